"""The compiled programs that the driver calls. States cross the boundary as NumPy arrays."""

import functools
import threading
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import Array
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from irtd_jax.limits import mappings_are_scarce
from irtd_jax.methods.state import Estimate, Method, RankRange, S, State, WarmStart
from irtd_jax.observations import Observations
from irtd_jax.observations.base import Sampling
from irtd_jax.solver import loop
from irtd_jax.status import STRETCH, History

T = TypeVar("T")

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


@functools.cache
def on_devices(function: Callable) -> Callable:
    """``function`` compiled, with its result left where it is."""
    return quick_jit(function)


@functools.cache
def _program(function: Callable, static: tuple[str, ...] = ()) -> Callable:
    @functools.wraps(function)
    def replicated(data: Observations, *arguments: object, **named: object) -> object:
        result = function(data, *arguments, **named)
        if data.split is None:
            return result
        # Every process must be able to read the result.
        return jax.lax.with_sharding_constraint(result, NamedSharding(data.split.mesh, P()))

    compiled = quick_jit(replicated, static)
    return lambda *arguments, **named: jax.device_get(compiled(*arguments, **named))


def call(function: Callable[..., T], data: Observations, *arguments: object) -> T:
    """``function(data, *arguments)``, compiled, on the host. States leave their solves behind."""
    lean = (a.without_solves() if isinstance(a, State) else a for a in arguments)
    return _program(function)(data, *lean)


observe = quick_jit(lambda given, split, scaled: given.observe(split, scaled), ("split", "scaled"))


@functools.partial(_program, static=("capacity",))
def start(
    data: Observations, method: Method, ranks: RankRange, key: Array, *, capacity: tuple[int, ...]
) -> tuple[State, Sampling]:
    """The cold start, and how the data is sampled."""
    return method.start(data, capacity, ranks, key), data.sampling


@_program
def resume(
    data: Observations, method: Method, warm: WarmStart, ranks: RankRange, key: Array
) -> tuple[State, Sampling]:
    """The warm start, and how the data is sampled."""
    return method.resume(data, warm, ranks, key), data.sampling


@_program
def iterate(data: Observations, state: State, tol: Array, stop: Array) -> tuple[State, History]:
    """At most a `STRETCH` of iterations."""
    return loop.iterate(data, state, loop.empty_history(state, STRETCH), tol, stop)


def grow(data: Observations, state: S) -> S:
    """Begin a round of growth."""
    return state.method.begin_round(data, state)


def finish(data: Observations, state: State) -> Estimate:
    """Fold the slices' units into the factors."""
    return state.method.finish(data, state)
