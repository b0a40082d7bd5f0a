"""The fit as pure functions with fixed shapes, for use under ``jit``, ``vmap`` and ``grad``."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import PartitionSpec as P

from irtd_jax import loop
from irtd_jax.entries import Entries
from irtd_jax.fit import Fit
from irtd_jax.implicit import differentiable
from irtd_jax.inputs import (
    checked_data,
    checked_key,
    checked_method,
    checked_rank,
    checked_stop,
    in_working_dtype,
)
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.state import Method, State, with_dtype
from irtd_jax.observations import Split, observe, split_of
from irtd_jax.observations.base import working_dtype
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
    data, mask, method, capacity = _checked(data, mask, method, max_rank)
    max_iter, tol = checked_stop(method, max_iter, _default_tol(tol, data))
    solver = functools.partial(_solve, capacity=capacity, max_iter=max_iter)
    return _across_devices(solver, data, mask, method, tol, checked_key(key))


def init(
    data: Any, mask: Any = None, method: Method = AUTO, *, max_rank: Any, key: Any = None
) -> State:
    """The state before the first `step`, with a core of shape ``max_rank``.

    >>> init(jnp.ones((4, 3)), max_rank=2).core.shape
    (2, 2)
    """
    data, mask, method, capacity = _checked(data, mask, method, max_rank)
    starter = functools.partial(_init, capacity=capacity)
    return _across_devices(starter, data, mask, method, checked_key(key))


def step(state: State, data: Any, mask: Any = None, *, tol: Any = None) -> State:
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
    data, mask = checked_data(data, mask)
    shape = tuple(len(factor) for factor in state.factors)
    if tuple(data.shape) != shape:
        raise ValueError(f"the state is for shape {shape}, not {data.shape}: call init again")
    _, tol = checked_stop(state.method, None, _default_tol(tol, data))
    return _across_devices(_step, data, mask, state, tol)


def _checked(data: Any, mask: Any, method: Any, max_rank: Any) -> tuple:
    data, mask = checked_data(data, mask)
    if max_rank is None:
        raise TypeError("max_rank sets the shapes and must be given; decompose needs none")
    capacity = checked_rank(max_rank, data.shape)
    method = checked_method(method, data, capacity)
    if getattr(method, "validate", False):
        raise ValueError("validate=True needs the driver: use decompose, or Auto(validate=False)")
    return data, mask, with_dtype(method, working_dtype(_values(data).dtype)), capacity


def _values(data: Any) -> Any:
    return data.values if isinstance(data, Entries) else data


def _default_tol(tol: Any, data: Any) -> Any:
    precise = working_dtype(_values(data).dtype) == np.float64
    return FLOAT64_TOL if tol is None and precise else tol


def _across_devices(function: Callable, data: Any, *arguments: Any) -> Any:
    """Call ``function`` with the data's split, leaving the rest of the layout to the compiler."""
    data = in_working_dtype(data)
    values = _values(data)
    function = functools.partial(function, split=split_of(values))
    if isinstance(values, jax.Array):
        mesh = jax.typeof(values).sharding.mesh
        if mesh.explicit_axes:
            with jax.sharding.use_abstract_mesh(mesh):
                return jax.sharding.auto_axes(function, out_sharding=P())(data, *arguments)
    return function(data, *arguments)


@functools.partial(jax.jit, static_argnames=("capacity", "max_iter", "split"))
def _solve(
    data: Any,
    mask: Any,
    method: Method,
    tol: Any,
    key: Any,
    *,
    capacity: tuple[int, ...],
    max_iter: int,
    split: Split | None,
) -> Fit:
    observed = observe(data, mask, split)
    fixed, settings, tol = jax.lax.stop_gradient((observed, method, tol))
    state, history = loop.run(fixed, settings._start(fixed, capacity, key), tol, max_iter)
    limited = np.less(capacity, full_rank(observed.shape))
    held = jnp.any(limited & (state.rank == np.array(capacity, np.int32)))
    state = differentiable(observed, method, state)
    return loop.as_fit(state, loop.final_status(state, held), history)


@functools.partial(jax.jit, static_argnames=("capacity", "split"))
def _init(
    data: Any, mask: Any, method: Method, key: Any, *, capacity: tuple, split: Split | None
) -> State:
    return method._start(observe(data, mask, split), capacity, key)


@functools.partial(jax.jit, static_argnames="split")
def _step(data: Any, mask: Any, state: State, tol: Any, *, split: Split | None) -> State:
    observed = observe(data, mask, split)
    state = state._replace(core=state.core * (state.scale / observed.scale), scale=observed.scale)
    state = loop.grow_if_due(observed, state)
    return loop.iterate(observed, state, loop.empty_history(state, 1), tol, state.iteration + 1)[0]
