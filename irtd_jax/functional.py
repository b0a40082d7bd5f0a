"""The fit as pure functions with fixed shapes, for use under ``jit``, ``vmap`` and ``grad``."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P

from irtd_jax import loop
from irtd_jax.fit import Fit
from irtd_jax.implicit import differentiable
from irtd_jax.inputs import (
    checked_data,
    checked_key,
    checked_method,
    checked_rank,
    checked_stop,
)
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.state import Method, State
from irtd_jax.observations import Given, Split, split_of
from irtd_jax.tucker import full_rank

AUTO = Auto()
FLOAT64_TOL = 1e-5  # tight enough for finite differences to meet the implicit derivative


def solve(
    data: Any,
    mask: Any = None,
    method: Method = AUTO,
    *,
    max_rank: Any,
    max_iter: int | None = None,
    tol: Any = None,
    key: Any = None,
    weights: Any = None,
) -> Fit:
    """The whole fit as one pure function. The arguments are those of `decompose`.

    The core has the shape ``max_rank`` and is padded with zeros, ``rank`` is an integer array,
    and the history has ``max_iter`` rows, zero past the last iteration. Nothing is printed:
    read ``fit.status``. Derivatives are those of the converged fit, at the rank that it found.

    >>> data = jnp.outer(jnp.arange(1.0, 5), jnp.arange(1.0, 4))
    >>> fit = jax.jit(lambda data: solve(data, max_rank=2))(data)
    >>> fit.core.shape, fit.rank.tolist()
    ((2, 2), [1, 1])
    """
    given = checked_data(data, mask, weights)
    method, capacity = _checked(given, method, max_rank)
    max_iter, tol = checked_stop(method, max_iter, _default_tol(tol, given))
    solver = functools.partial(_solve, capacity=capacity, max_iter=max_iter)
    return _across_devices(solver, given, method, tol, checked_key(key))


def init(
    data: Any,
    mask: Any = None,
    method: Method = AUTO,
    *,
    max_rank: Any,
    key: Any = None,
    weights: Any = None,
) -> State:
    """The state before the first `step`, with a core of shape ``max_rank``.

    >>> init(jnp.ones((4, 3)), max_rank=2).core.shape
    (2, 2)
    """
    given = checked_data(data, mask, weights)
    method, capacity = _checked(given, method, max_rank)
    starter = functools.partial(_init, capacity=capacity)
    return _across_devices(starter, given, method, checked_key(key))


def step(
    state: State, data: Any, mask: Any = None, *, tol: Any = None, weights: Any = None
) -> State:
    """One iteration of the method given to `init`. A state that is ``done`` stays as it is.

    Read ``state.rank``, ``state.tucker`` and ``state.reconstruct()`` along the way.

    >>> data = jnp.outer(jnp.arange(1.0, 5), jnp.arange(1.0, 4))
    >>> state = init(data, max_rank=2)
    >>> while not state.done:
    ...     state = step(state, data)
    >>> state.rank.tolist()
    [1, 1]
    """
    if not isinstance(state, State):
        raise TypeError("step takes the state first: step(irtd.init(data, max_rank=...), data)")
    given = checked_data(data, mask, weights)
    shape = tuple(len(factor) for factor in state.factors)
    if given.shape != shape:
        raise ValueError(f"the state is for shape {shape}, not {given.shape}: call init again")
    _, tol = checked_stop(state.method, None, _default_tol(tol, given))
    return _across_devices(_step, given, state, tol)


def _checked(given: Given, method: Any, max_rank: Any) -> tuple[Method, tuple[int, ...]]:
    if max_rank is None:
        raise TypeError("max_rank sets the shapes and must be given; decompose needs none")
    capacity = checked_rank(max_rank, given.shape)
    method = checked_method(method, given, capacity)
    if method.validated:
        raise ValueError("validate=True needs the driver: use decompose, or Auto(validate=False)")
    return method, capacity


def _default_tol(tol: Any, given: Given) -> Any:
    return FLOAT64_TOL if tol is None and given.dtype == np.float64 else tol


def _across_devices(function: Callable, given: Given, *arguments: Any) -> Any:
    """Call ``function`` with the data's split, leaving the rest of the layout to the compiler."""
    given = given.in_working_dtype()
    function = functools.partial(function, split=split_of(given.values))
    if isinstance(given.values, jax.Array):
        mesh = jax.typeof(given.values).sharding.mesh
        if mesh.explicit_axes:
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(function, out_sharding=P())(given, *arguments)
    return function(given, *arguments)


@functools.partial(jax.jit, static_argnames=("capacity", "max_iter", "split"))
def _solve(
    given: Given,
    method: Method,
    tol: Any,
    key: Any,
    *,
    capacity: tuple[int, ...],
    max_iter: int,
    split: Split | None,
) -> Fit:
    observed = given.observe(split)
    fixed, settings, tol = jax.lax.stop_gradient((observed, method, tol))
    state, history = loop.run(
        fixed, settings.with_solves(settings.start(fixed, capacity, key)), tol, max_iter
    )
    limited = np.less(capacity, full_rank(observed.shape))
    held = jnp.any(limited & (state.rank == np.array(capacity, np.int32)))
    state = method.finish(observed, differentiable(observed, method, state))
    return loop.as_fit(state, loop.final_status(state, held), history)


@functools.partial(jax.jit, static_argnames=("capacity", "split"))
def _init(given: Given, method: Method, key: Any, *, capacity: tuple, split: Split | None) -> State:
    return method.start(given.observe(split), capacity, key)


@functools.partial(jax.jit, static_argnames="split")
def _step(given: Given, state: State, tol: Any, *, split: Split | None) -> State:
    observed = given.observe(split)
    if state.noise is None:
        core = state.core * (state.scale / observed.scale)
        state = state._replace(core=core, scale=observed.scale)
    state = loop.grow_if_due(observed, state)
    return loop.iterate(observed, state, loop.empty_history(state, 1), tol, state.iteration + 1)[0]
