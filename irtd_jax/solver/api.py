"""The fit as pure functions with fixed shapes, for use under ``jit``, ``vmap`` and ``grad``."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec as P

from irtd_jax.aliases import Data, Key, Mask, Scalar, Weights
from irtd_jax.entries import Entries
from irtd_jax.execution.ledger import running
from irtd_jax.execution.program import program
from irtd_jax.fit import Fit
from irtd_jax.inputs.data import checked_data, checked_key
from irtd_jax.inputs.labels import labels_of
from irtd_jax.inputs.likelihood_check import screened
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.state import Method, RankRange, WarmStart
from irtd_jax.observations import Given, Observations, Split, split_of
from irtd_jax.selection.noise_model import Choosing
from irtd_jax.selection.run import Run
from irtd_jax.solver import loop, result
from irtd_jax.solver.controls import (
    Rank,
    Start,
    checked_method,
    checked_ranks,
    checked_start,
    checked_stop,
)
from irtd_jax.solver.implicit import differentiable
from irtd_jax.solver.zeros import checked_problem

AUTO = Auto()
FLOAT64_TOL = 1e-5  # tight enough for finite differences to meet the implicit derivative


class Shapes(NamedTuple):
    """Of the padded core: while the rank is searched for, and as the caller sees it."""

    capacity: tuple[int, ...]
    shown: tuple[int, ...]


def solve(
    data: Data | Entries,
    mask: Mask = None,
    method: Method = AUTO,
    *,
    max_rank: Rank = None,
    max_iter: int | None = None,
    tol: Scalar | None = None,
    key: Key = None,
    weights: Weights = None,
    init: Start = None,
    rank: Rank = None,
) -> Fit:
    """`decompose` as a pure function with fixed shapes, for ``jit``, ``vmap`` and ``grad``.

    Derivatives come from implicit differentiation of the converged fit, at the rank that it found.

    Args:
        data: Y, a real or complex array (I_1, ..., I_N), NaN or masked where missing; or `Entries`.
        mask: True where observed, shaped like the values. What lies under a false cell is ignored.
        method: `Auto` without validation, or `Paper`. Its numbers may be traced.
        max_rank: The shape of the padded core: one integer, or one for each mode. It is static.
        max_iter: The most iterations, as in `decompose`. It is static.
        tol: Stop when an iteration changes the tensor by less than this, as in `decompose`. In
            float64 the default is 1e-5.
        key: A seed or a JAX key, for the held-out entries and for long modes' start.
        weights: 1 / variance of each value, up to a constant. It broadcasts to the values, and
            0 means missing.
        init: A `Fit` or any pair (core, factors) to start from.
        rank: Exactly this rank, as in `decompose`. It is static. ``max_rank`` is then needed only
            for the modes that are left to be found.

    Returns:
        A fit whose core is padded with zeros to ``max_rank``, whose ``rank`` is an array (N,), and
        whose history has ``max_iter`` rows, zero past the last iteration. Its ``status`` takes the
        place of `decompose`'s warnings about how the fit ended.

    >>> data = jnp.outer(jnp.arange(1.0, 5), jnp.arange(1.0, 4))
    >>> fit = jax.jit(lambda data: solve(data, max_rank=2))(data)
    >>> fit.core.shape, fit.rank.tolist()
    ((2, 2), [1, 1])
    """
    given, method = checked_problem(data, mask, weights, method, rank)
    given, method, ranks, start = _checked(data, given, method, max_rank, rank, init)
    max_iter, tol = checked_stop(method, max_iter, _default_tol(tol, given))
    solver = functools.partial(_solve, shapes=_shapes(ranks), max_iter=max_iter)
    fit = _across_devices(solver, given, method, ranks, start, tol, checked_key(key))
    return dataclasses.replace(fit, _labels=labels_of(data))


def init(
    data: Data | Entries,
    mask: Mask = None,
    method: Method = AUTO,
    *,
    max_rank: Rank = None,
    key: Key = None,
    weights: Weights = None,
    init: Start = None,
    rank: Rank = None,
) -> Run:
    """The solver's state before the first `step`, for a loop of your own.

    Args:
        data: Y, a real or complex array (I_1, ..., I_N), NaN or masked where missing; or `Entries`.
        mask: True where observed, shaped like the values. What lies under a false cell is ignored.
        method: `Auto` without validation, or `Paper`. Its numbers may be traced.
        max_rank: The shape of the padded core: one integer, or one for each mode. It is static.
        key: A seed or a JAX key, for the held-out entries and for long modes' start.
        weights: 1 / variance of each value, up to a constant. It broadcasts to the values, and
            0 means missing.
        init: A `Fit` or any pair (core, factors) to start from.
        rank: Exactly this rank, as in `decompose`. It is static. ``max_rank`` is then needed only
            for the modes that are left to be found.

    Returns:
        A pytree with ``rank``, ``iteration``, ``done``, ``tucker`` and ``reconstruct()``.

    >>> init(jnp.ones((4, 3)), max_rank=2).core.shape
    (2, 2)
    """
    given = checked_data(data, mask, weights)
    given, method, ranks, start = _checked(data, given, method, max_rank, rank, init)
    starter = functools.partial(_init, shapes=_shapes(ranks))
    return _across_devices(starter, given, method, ranks, start, checked_key(key))


def step(
    state: Run,
    data: Data | Entries,
    mask: Mask = None,
    *,
    tol: Scalar | None = None,
    weights: Weights = None,
) -> Run:
    """One iteration of the method that was given to `init`, as a pure function.

    Args:
        state: What `init` or `step` returned. One that is ``done`` stays as it is.
        data: Y, an array (I_1, ..., I_N) or `Entries`, of the shape that `init` was given.
        mask: True where observed, shaped like the values. What lies under a false cell is ignored.
        tol: Stop when an iteration changes the tensor by less than this, as in `decompose`. In
            float64 the default is 1e-5.
        weights: 1 / variance of each value, up to a constant. It broadcasts to the values, and
            0 means missing.

    Returns:
        The next state, with the same shapes and types.

    >>> data = jnp.outer(jnp.arange(1.0, 5), jnp.arange(1.0, 4))
    >>> state = init(data, max_rank=2)
    >>> while not state.done:
    ...     state = step(state, data)
    >>> state.rank.tolist()
    [1, 1]
    """
    if not isinstance(state, Run):
        raise TypeError("step takes the state first: step(irtd.init(data, max_rank=...), data)")
    given = checked_data(data, mask, weights)
    shape = tuple(len(factor) for factor in state.factors)
    if given.shape != shape:
        raise ValueError(f"the state is for shape {shape}, not {given.shape}: call init again")
    state.state.method.family.check(given)
    given = state.state.method.symmetry.without_implied(given, data)
    _, tol = checked_stop(state.state.method, None, _default_tol(tol, given))
    return _across_devices(_step, given, state, tol)


def _checked(
    data: Any, given: Given, method: Any, max_rank: Any, rank: Rank, init: Start
) -> tuple[Given, Method, RankRange, WarmStart | None]:
    if max_rank is None and (rank is None or (np.iterable(rank) and None in rank)):  # type: ignore[operator]
        raise TypeError(
            "max_rank sets the shapes and must be given, unless rank fixes every mode; "
            "decompose needs none"
        )
    ranks = checked_ranks(given.shape, max_rank, rank, method=method)
    method = checked_method(method, given, ranks, data)
    if method.validated:
        raise ValueError("validate=True needs the driver: use decompose, or Auto(validate=False)")
    given = method.symmetry.without_implied(given, data)
    return given, method, ranks, checked_start(init, given, method, ranks, labels_of(data))


def _shapes(ranks: RankRange) -> Shapes:
    return Shapes(tuple(ranks.room.tolist()), tuple(ranks.most.tolist()))


def _default_tol(tol: Any, given: Given) -> Any:
    return FLOAT64_TOL if tol is None and given.real_dtype == np.float64 else tol


def _across_devices(function: Callable, given: Given, *arguments: Any) -> Any:
    """Call ``function`` with the data's split, leaving the rest of the layout to the compiler."""
    given = given.in_working_dtype()
    function = functools.partial(function, split=split_of(given.values))
    if isinstance(given.values, jax.Array):
        mesh = jax.typeof(given.values).sharding.mesh
        if mesh.explicit_axes:
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(function, out_sharding=P())(given, *arguments)
    with running(entries=given.work):
        return function(given, *arguments)


def _observed(given: Given, method: Method, split: Split | None) -> Observations:
    return method.family.observe(method.symmetry.mirrored(screened(method.family, given)), split)


def _begun(
    data: Observations,
    method: Method,
    ranks: RankRange,
    start: WarmStart | None,
    key: Array,
    shapes: Shapes,
    solves: bool,
) -> Run:
    """The run before its first iteration, with room to keep its row ``solves`` or without."""
    free, capacity = method.chooses_noise, shapes.capacity
    if start is None:
        state = method.start(data, capacity, ranks, key, general=not free)
    else:
        start = start._replace(model=start.model.resized(capacity))
        state = method.resume(data, start, ranks, key, general=start.is_general if free else True)
    state = method.with_solves(state) if solves else state
    run = Choosing.begin(state, start is not None and start.has_chosen) if free else Run(state)
    return dataclasses.replace(run, _shape=shapes.shown)


@program("shapes", "max_iter", "split")
def _solve(
    given: Given,
    method: Method,
    ranks: RankRange,
    start: WarmStart | None,
    tol: Array,
    key: Array,
    *,
    shapes: Shapes,
    max_iter: int,
    split: Split | None,
) -> Fit:
    observed = _observed(given, method, split)
    fixed, settings, start, stop = jax.lax.stop_gradient((observed, method, start, tol))
    run = _begun(fixed, settings, ranks, start, key, shapes, solves=True)
    state, history = loop.whole_fit(fixed, run, stop, max_iter)
    state = state.cut(shapes.shown)
    limited = np.less(shapes.shown, method.full_rank(observed.shape)) & (ranks.least < ranks.most)
    held = jnp.any(limited & (state.rank == ranks.most))
    state, covariances = differentiable(observed, method, state)
    estimate, status = method.finish(observed, state), result.final_status(state, held)
    if method.symmetry:
        observed = method.family.observe(given, split)
        described = result.against_unmirrored(observed, state)
        state = state.replace(deviation=described.deviation)
    explained = result.shares(observed, described if method.symmetry else state).explained
    fit = result.as_fit(state, estimate, covariances, status, history, explained)
    rank, weight = (
        jnp.maximum(jnp.asarray(fit.rank), ranks.least),
        result.mean_weight(given, on_host=False),
    )
    return dataclasses.replace(fit, rank=rank, mean_weight=weight)


@program("shapes", "split")
def _init(
    given: Given,
    method: Method,
    ranks: RankRange,
    start: WarmStart | None,
    key: Array,
    *,
    shapes: Shapes,
    split: Split | None,
) -> Run:
    return _begun(_observed(given, method, split), method, ranks, start, key, shapes, solves=False)


@program("split")
def _step(given: Given, run: Run, tol: Array, *, split: Split | None) -> Run:
    observed = _observed(given, run.state.method, split)
    run = dataclasses.replace(run, state=run.state.rebased(observed))
    return loop.advance(observed, run, loop.empty_history(run.state, 1), tol, run.iteration + 1)[0]
