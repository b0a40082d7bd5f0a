"""The fit as pure functions with fixed shapes, for use under ``jit``, ``vmap`` and ``grad``."""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec as P

from irtd_jax.aliases import Data, Key, Mask, Scalar, Weights
from irtd_jax.engine import iteration
from irtd_jax.engine.model import Modes, RankRange, WarmStart
from irtd_jax.engine.source import Source, Sources
from irtd_jax.entries import Entries
from irtd_jax.execution.ledger import running
from irtd_jax.execution.program import program
from irtd_jax.fit import Fit
from irtd_jax.inputs.data import checked_key
from irtd_jax.inputs.labels import labels_of
from irtd_jax.inputs.likelihood_check import screened
from irtd_jax.inputs.measurements import Measurements, checked_input
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.base import Method
from irtd_jax.observations import Given, Split, split_of
from irtd_jax.selection.noise_model import Choosing
from irtd_jax.selection.run import Run
from irtd_jax.solver import loop, result
from irtd_jax.solver.controls import (
    Rank,
    Start,
    by_number,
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
    data: Data | Entries | Measurements,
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
    modes: Sequence[int | str] | None = None,
) -> Fit:
    """`decompose` as a pure function with fixed shapes, for ``jit``, ``vmap`` and ``grad``.

    Derivatives come from implicit differentiation of the converged fit, at the rank that it found.

    Args:
        data: Y, a real or complex array (I_1, ..., I_N), NaN or masked where missing; `Entries`; or
            `Measurements`, whose mask and weights are pytrees like their values.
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
        modes: Decompose only these modes, as in `decompose`. It is static.

    Returns:
        A fit whose core is padded with zeros to ``max_rank``, whose ``rank`` is an array (N,), and
        whose history has ``max_iter`` rows, zero past the last iteration. Its ``status`` takes the
        place of `decompose`'s warnings about how the fit ended.

    >>> data = jnp.outer(jnp.arange(1.0, 5), jnp.arange(1.0, 4))
    >>> fit = jax.jit(lambda data: solve(data, max_rank=2))(data)
    >>> fit.core.shape, fit.rank.tolist()
    ((2, 2), [1, 1])
    """
    method, modes = by_number(method, modes, labels_of(data).dims)
    given, method = checked_problem(data, mask, weights, method, rank)
    given, method, ranks, start = _checked(data, given, method, max_rank, rank, modes, init)
    fits = solved(
        [given], [method], (_numbers(given, method),), method, ranks, start, max_iter, tol, key
    )
    return dataclasses.replace(fits[0], _labels=labels_of(data))


def init(
    data: Data | Entries | Measurements,
    mask: Mask = None,
    method: Method = AUTO,
    *,
    max_rank: Rank = None,
    key: Key = None,
    weights: Weights = None,
    init: Start = None,
    rank: Rank = None,
    modes: Sequence[int | str] | None = None,
) -> Run:
    """The solver's state before the first `step`, for a loop of your own.

    Args:
        data: Y, a real or complex array (I_1, ..., I_N), NaN or masked where missing; `Entries`; or
            `Measurements`, whose mask and weights are pytrees like their values.
        mask: True where observed, shaped like the values. What lies under a false cell is ignored.
        method: `Auto` without validation, or `Paper`. Its numbers may be traced.
        max_rank: The shape of the padded core: one integer, or one for each mode. It is static.
        key: A seed or a JAX key, for the held-out entries and for long modes' start.
        weights: 1 / variance of each value, up to a constant. It broadcasts to the values, and
            0 means missing.
        init: A `Fit` or any pair (core, factors) to start from.
        rank: Exactly this rank, as in `decompose`. It is static. ``max_rank`` is then needed only
            for the modes that are left to be found.
        modes: Decompose only these modes, as in `decompose`. It is static.

    Returns:
        A pytree with ``rank``, ``iteration``, ``done``, ``tucker`` and ``reconstruct()``.

    >>> init(jnp.ones((4, 3)), max_rank=2).core.shape
    (2, 2)
    """
    method, modes = by_number(method, modes, labels_of(data).dims)
    given = checked_input(data, mask, weights)
    given, method, ranks, start = _checked(data, given, method, max_rank, rank, modes, init)
    starter = functools.partial(_init, shapes=_shapes(ranks))
    return _across_devices(starter, [given], method, ranks, start, checked_key(key))


def step(
    state: Run,
    data: Data | Entries | Measurements,
    mask: Mask = None,
    *,
    tol: Scalar | None = None,
    weights: Weights = None,
) -> Run:
    """One iteration of the method that was given to `init`, as a pure function.

    Args:
        state: What `init` or `step` returned. One that is ``done`` stays as it is.
        data: Y, an array (I_1, ..., I_N), `Entries` or `Measurements`, as `init` was given.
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
    given = checked_input(data, mask, weights)
    shape = tuple(len(factor) for factor in state.state.own_model().factors)
    if given.shape != shape:
        raise ValueError(f"the state is for shape {shape}, not {given.shape}: call init again")
    state.state.method.family.check(given)
    given = state.state.method.symmetry.without_implied(given, data)
    _, tol = checked_stop(state.state.method, None, _default_tol(tol, given))
    return _across_devices(_step, [given], state, tol)


def solved(
    givens: Sequence[Given],
    methods: Sequence[Method],
    modes: Modes,
    method: Method,
    ranks: RankRange,
    start: WarmStart | None,
    max_iter: int | None,
    tol: Scalar | None,
    key: Key,
) -> tuple[Fit, ...]:
    """The fits of checked arrays, each with its own one of the ``methods`` and its factors'
    numbers, under the joint ``method``."""
    max_iter, tol = checked_stop(method, max_iter, _default_tol(tol, givens[0]))
    solver = functools.partial(_solve, modes=modes, shapes=_shapes(ranks), max_iter=max_iter)
    return _across_devices(
        solver, givens, tuple(methods), method, ranks, start, tol, checked_key(key)
    )


def check_traceable(method: Method) -> None:
    """Refuse a method that only the driver can run."""
    if method.validated:
        raise ValueError(
            "solve cannot take validate=True, which changes shapes: use decompose, or leave it out"
        )


def _checked(
    data: Any, given: Given, method: Any, max_rank: Any, rank: Rank, modes: Any, init: Start
) -> tuple[Given, Method, RankRange, WarmStart | None]:
    ranks = checked_ranks(given.shape, max_rank, rank, modes, method=method)
    asked = np.array(rank, object)
    asked = np.broadcast_to(asked, asked.shape or len(given.shape))
    whole = ranks.whole if len(asked) == len(given.shape) else ()
    if max_rank is None and any(r is None and n not in whole for n, r in enumerate(asked)):
        raise TypeError(
            "max_rank sets the shapes and must be given, unless rank fixes every mode; "
            "decompose needs none"
        )
    method = checked_method(method, given, ranks, data)
    check_traceable(method)
    given = method.symmetry.without_implied(given, data)
    return given, method, ranks, checked_start(init, given, method, ranks, labels_of(data))


def _shapes(ranks: RankRange) -> Shapes:
    return Shapes(tuple(ranks.room.tolist()), tuple(ranks.most.tolist()))


def _default_tol(tol: Any, given: Given) -> Any:
    return FLOAT64_TOL if tol is None and given.real_dtype == np.float64 else tol


def _across_devices(function: Callable, givens: Sequence[Given], *arguments: Any) -> Any:
    """Call ``function`` with the data's split, leaving the rest of the layout to the compiler."""
    givens = tuple(given.in_working_dtype() for given in givens)
    function = functools.partial(function, split=split_of(values := givens[0].values))
    if isinstance(values, jax.Array):
        mesh = jax.typeof(values).sharding.mesh
        if mesh.explicit_axes:
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(function, out_sharding=P())(givens, *arguments)
    with running():
        return function(givens, *arguments)


def _numbers(given: Given, method: Method) -> tuple[int, ...]:
    return method.symmetry.shared(range(len(given.shape)))


def _source(given: Given, method: Method, modes: tuple[int, ...], split: Split | None) -> Source:
    mirrored = method.symmetry.mirrored(screened(method.family, given))
    return Source(method.family.observe(mirrored, split), method.family, modes)


def _begun(
    sources: Sources,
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
        state = method.start(sources, capacity, ranks, key, general=not free)
    else:
        start = start._replace(model=start.model.resized(capacity))
        state = method.resume(
            sources, start, ranks, key, general=start.is_general if free else True
        )
    state = state.with_solves() if solves else state
    run = Choosing.begin(state, start is not None and start.has_chosen) if free else Run(state)
    return dataclasses.replace(run, _shape=shapes.shown)


@program("modes", "shapes", "max_iter", "split")
def _solve(
    givens: tuple[Given, ...],
    methods: tuple[Method, ...],
    method: Method,
    ranks: RankRange,
    start: WarmStart | None,
    tol: Array,
    key: Array,
    *,
    modes: Modes,
    shapes: Shapes,
    max_iter: int,
    split: Split | None,
) -> tuple[Fit, ...]:
    sources = tuple(_source(*each, split) for each in zip(givens, methods, modes, strict=True))
    fixed, settings, start, stop = jax.lax.stop_gradient((sources, method, start, tol))
    run = _begun(fixed, settings, ranks, start, key, shapes, solves=givens[0].direct)
    state, history = loop.whole_fit(fixed, run, stop, max_iter)
    state = state.cut(shapes.shown)
    status = result.final_status(state, not ranks.given and jnp.any(ranks.caps(state.rank)))
    state, covariances = differentiable(sources, method, state)
    covariances = covariances or iteration.covariances(sources, state)
    unmirrored = tuple(
        source.replace(data=source.family.observe(given, split)) if source.symmetry else source
        for source, given in zip(sources, givens, strict=True)
    )
    deviations, shares = result.described(unmirrored, state)
    fits = []
    for k, estimate in enumerate(iteration.finish(sources, state)):
        fields: Any = {
            "status": status,
            "noise_std": deviations[k],
            "explained_variance": shares[k].explained,
        }
        fields["mean_weight"] = result.mean_weight(givens[k], on_host=False)
        fit = result.as_fit(state, k, estimate, covariances, history, methods[k], **fields)
        if len(sources) == 1:  # a slice that was asked for and left empty still counts
            fit = dataclasses.replace(fit, rank=jnp.maximum(jnp.asarray(fit.rank), ranks.least))
        fits.append(fit)
    return tuple(fits)


@program("shapes", "split")
def _init(
    givens: tuple[Given],
    method: Method,
    ranks: RankRange,
    start: WarmStart | None,
    key: Array,
    *,
    shapes: Shapes,
    split: Split | None,
) -> Run:
    source = _source(givens[0], method, _numbers(givens[0], method), split)
    return _begun((source,), method, ranks, start, key, shapes, solves=False)


@program("split")
def _step(givens: tuple[Given], run: Run, tol: Array, *, split: Split | None) -> Run:
    sources = (_source(givens[0], run.state.method, run.state.modes[0], split),)
    run = dataclasses.replace(run, state=run.state.rebased(sources))
    return loop.advance(sources, run, loop.empty_history(run.state, 1), tol, run.iteration + 1)[0]
