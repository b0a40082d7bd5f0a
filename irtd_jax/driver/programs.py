"""The compiled programs that the driver calls. States cross the boundary as NumPy arrays."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
from jax import Array
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from irtd_jax import loop
from irtd_jax.constants import LONGEST_RUN
from irtd_jax.fit import History
from irtd_jax.limits import mappings_are_scarce
from irtd_jax.methods import scoring
from irtd_jax.methods.state import Method, State
from irtd_jax.methods.uneven import Learned
from irtd_jax.observations import Observations
from irtd_jax.tucker import Tucker

# On a CPU these halve the compile time, and the code runs no slower.
QUICK_COMPILE = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
_traced = threading.Event()  # since `make_room` last looked, which is too slow for every fit


@functools.cache
def _compiler_options() -> dict[str, Any] | None:
    if jax.default_backend() != "cpu":
        return None
    try:
        jax.jit(lambda: None, compiler_options=QUICK_COMPILE).lower().compile()
    except jax.errors.JaxRuntimeError:  # this version of XLA has dropped one of them
        return None
    return QUICK_COMPILE


def quick_jit(function: Callable, static: tuple[str, ...] = ()) -> Callable:
    """``jax.jit`` for the driver's own calls. It looks for a device at the first call only."""

    @functools.wraps(function)
    def noted(*arguments: Any, **named: Any) -> Any:
        _traced.set()
        return function(*arguments, **named)

    @functools.cache
    def compiled() -> Callable:
        return jax.jit(noted, static_argnames=static, compiler_options=_compiler_options())

    return lambda *arguments, **named: compiled()(*arguments, **named)


def make_room() -> None:
    """Drop JAX's compiled programs if so many have piled up that another could crash it."""
    if _traced.is_set():
        _traced.clear()
        if mappings_are_scarce():
            jax.clear_caches()


def _program(function: Callable, static: tuple[str, ...] = ()) -> Callable:
    @functools.wraps(function)
    def replicated(data: Observations, *arguments: Any, **named: Any) -> Any:
        result = function(data, *arguments, **named)
        if data.split is None:
            return result
        # Every process must be able to read the result.
        return jax.lax.with_sharding_constraint(result, NamedSharding(data.split.mesh, P()))

    compiled = quick_jit(replicated, static)
    return lambda *arguments, **named: jax.device_get(compiled(*arguments, **named))


observe = quick_jit(lambda given, split: given.observe(split), ("split",))


@functools.partial(_program, static=("capacity",))
def start(data: Observations, method: Method, key: Array, *, capacity: tuple) -> tuple:
    """The cold start, and how the data is sampled."""
    return method.start(data, capacity, key, lean=True), data.sampling


@_program
def resume(
    data: Observations,
    method: Method,
    model: Tucker,
    rank: Array,
    key: Array,
    learned: Learned | None,
) -> tuple:
    """The start from a padded ``model`` in the data's units, and how the data is sampled."""
    return method.resume(data, model, rank, key, learned), data.sampling


@_program
def grow(data: Observations, state: State) -> State:
    """Begin a round of growth."""
    return state.method.begin_round(data, state)


@_program
def iterate(data: Observations, state: State, tol: Array, stop: Array) -> tuple[State, History]:
    """At most `LONGEST_RUN` iterations."""
    return loop.iterate(data, state, loop.empty_history(state, LONGEST_RUN), tol, stop)


@_program
def restart(data: Observations, state: State) -> State:
    """Start again, under uneven noise."""
    return state.method.restart(data, state)


@_program
def finish(data: Observations, state: State) -> State:
    """Fold the slices' units into the factors."""
    return state.method.finish(data, state)


compare = _program(scoring.compare)
