"""The programs that the driver calls. States cross the boundary as NumPy arrays."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import jax
from jax import Array
from jax.sharding import NamedSharding
from jax.sharding import PartitionSpec as P

from irtd_jax.engine.model import RankRange, WarmStart
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.execution.compiling import OPTIMISED, UNOPTIMISED
from irtd_jax.execution.program import Program
from irtd_jax.likelihoods import Likelihood
from irtd_jax.methods.base import Method
from irtd_jax.observations import Given, Observations, Split
from irtd_jax.observations.base import Sampling
from irtd_jax.solver import loop
from irtd_jax.status import STRETCH, History
from irtd_jax.structures.full_core import is_long_list

T = TypeVar("T")

# Up to so many values, all but the iterations take milliseconds, and are not worth optimising.
FEW_VALUES = 2**16


Samplings = tuple[Sampling, ...]


def _level(sources: Sources) -> int:
    return _level_for(sum(source.data.values.size for source in sources))


def _level_for(values: int) -> int:
    return UNOPTIMISED if values <= FEW_VALUES else OPTIMISED


def _samplings(sources: Sources) -> Samplings:
    return tuple(source.data.sampling for source in sources)


@functools.cache
def _program(function: Callable, level: int, static: tuple[str, ...] = ()) -> Program:
    return Program(function, level, static)


@functools.cache
def _replicated(function: Callable) -> Callable:
    @functools.wraps(function)
    def replicated(sources: Sources, *arguments: object, **named: object) -> object:
        result = function(sources, *arguments, **named)
        if sources[0].data.split is None:
            return result
        # Every process must be able to read the result.
        return jax.lax.with_sharding_constraint(
            result, NamedSharding(sources[0].data.split.mesh, P())
        )

    return replicated


def _lean(arguments: tuple) -> Iterator[object]:
    return (each.without_solves() if isinstance(each, State) else each for each in arguments)


def on_devices(function: Callable[..., T], sources: Sources, *arguments: object) -> T:
    """``function(sources, *arguments)`` as a `Program`, with its result on the devices."""
    return _program(function, _level(sources))(sources, *_lean(arguments))


def call(function: Callable[..., T], sources: Sources, *arguments: object) -> T:
    """The same with its result on the host. States leave their solves behind."""
    return _program(_replicated(function), _level(sources)).on_host(sources, *_lean(arguments))


def prepare(function: Callable, sources: Sources, *arguments: object) -> None:
    """Begin to compile a `call` that is to come."""
    _program(_replicated(function), _level(sources)).prepare(sources, *_lean(arguments))


def _observe(given: Given, family: Likelihood, *, split: Split | None) -> Observations:
    return family.observe(given, split)


def observe(given: Given, family: Likelihood, split: Split | None) -> Observations:
    """The observations on the devices."""
    return _program(_observe, _level_for(given.values.size), ("split",))(given, family, split=split)


def _start(
    sources: Sources, method: Method, ranks: RankRange, key: Array, *, capacity: tuple[int, ...]
) -> tuple[State, Samplings]:
    return method.start(sources, capacity, ranks, key), _samplings(sources)


def start(
    sources: Sources, method: Method, ranks: RankRange, key: Any, capacity: tuple[int, ...]
) -> tuple[Any, Samplings, bool]:
    """The cold start, how the data is sampled, and whether such a fit is still to be compiled."""
    program = _program(_replicated(_start), _level(sources), ("capacity",))
    before = program.traces
    state, sampling = program.on_host(sources, method, ranks, key, capacity=capacity)
    return state, sampling, program.traces > before


def resume(
    sources: Sources, method: Method, warm: WarmStart, ranks: RankRange, key: Array
) -> tuple[Any, Samplings]:
    """The warm start, and how the data is sampled."""
    return method.resume(sources, warm, ranks, key), _samplings(sources)


def _iterate(sources: Sources, state: State, tol: Array, stop: Array) -> tuple[State, History]:
    return loop.iterate(sources, state, loop.empty_history(state, STRETCH), tol, stop)


ITERATIONS = Program(_replicated(_iterate), OPTIMISED)


def iterate(sources: Sources, state: State, tol: Any, stop: Any) -> tuple[State, History]:
    """At most a `STRETCH` of iterations."""
    return ITERATIONS.on_host(sources, state, tol, stop)


def _fibre_orders(sources: Sources) -> tuple[Array, ...]:
    return sources[0].data.fibre_orders()  # type: ignore[attr-defined]


def for_growth(sources: Sources, state: State) -> Sources:
    """The ``sources`` with what every round would work out again: a long list's sorts, which are
    two fifths of a Tucker round."""
    data: Any = sources[0].data
    if len(state.rank) == 1 or not is_long_list(data):
        return sources
    data = dataclasses.replace(data, orders=on_devices(_fibre_orders, sources))
    return (sources[0].replace(data=data),)


def grow(sources: Sources, state: State) -> State:
    """Begin a round of growth."""
    return state.method.begin_round(sources, state)
