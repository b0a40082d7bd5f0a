"""Which padded core shape to compile for. A compile costs about a thousand small iterations.

The choices depend on counted work and never on a clock, so that a fit repeats exactly.
"""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from irtd_jax.constants import (
    AMPLE,
    AVERAGED_AMPLE,
    AVERAGED_FROM,
    COMPILE_FLOPS,
    LADDER,
    LEAST_START,
    LONG_LIST,
    LONG_LIST_AMPLE,
    MOST_START,
    SPARE,
    WIDE_FROM,
)
from irtd_jax.methods.state import State
from irtd_jax.observations import Given
from irtd_jax.observations.base import Sampling
from irtd_jax.updates.noise import degrees_of_freedom


def iteration_flops(shape: Sequence[int], entries: float, capacity: Sequence[int]) -> float:
    """A rough cost of one iteration over ``entries`` dense entries: the rows' equations."""
    pairs = zip(shape, capacity, strict=True)
    return sum(entries * (rank + 4) ** 2 + 4 * length * rank**3 for length, rank in pairs)


def _rung(rank: int) -> int:
    return next((size for size in LADDER if size >= rank), -(-rank // 128) * 128)


def first_capacity(given: Given, ceiling: Sequence[int]) -> tuple[int, ...]:
    """Room for `Auto`'s start: more where there are values enough for it to use more."""
    size, values = LADDER[0], given.values.size
    per_number = values / ((size + 1) * sum(given.shape))
    if given.work >= WIDE_FROM and per_number > AMPLE:
        size = MOST_START
    elif given.listed and values > LONG_LIST and per_number > LONG_LIST_AMPLE:
        size = LADDER[1]
    while size > 2 and math.prod(min(size, most) for most in ceiling) > 2**15:
        size -= 1
    return tuple(min(size, most) for most in ceiling)


def fitting(rank: Sequence[int], ceiling: Sequence[int]) -> tuple[int, ...]:
    """The smallest capacity on the ladder that holds ``rank``."""
    return tuple(min(_rung(int(r)), most) for r, most in zip(rank, ceiling, strict=True))


def for_growth(state: State, entries: float, ceiling: Sequence[int]) -> tuple[int, ...]:
    """The capacity for the next round: the present one, while it has slices to spare."""
    capacity, rank = state.core.shape, state.rank.tolist()
    modes = list(zip(rank, capacity, ceiling, strict=True))
    if all(r + SPARE <= size or size == most for r, size, most in modes):
        return capacity
    if len(rank) > 4:  # the core's size is a high power of the rank, so pad little
        return tuple(min(max(size, r + max(SPARE, r // 2)), most) for r, size, most in modes)
    shape = [len(factor) for factor in state.factors]
    if 200 * iteration_flops(shape, entries, capacity) < COMPILE_FLOPS:
        # A cheap iteration can afford the padding that saves further compiles.
        wanted = fitting([2 ** (r + r // 2 + 1).bit_length() for r in rank], ceiling)
    else:
        wanted = fitting([r + max(SPARE, r // 4) for r in rank], ceiling)
    return tuple(map(max, wanted, capacity))


def for_iterating(state: State, entries: float) -> tuple[int, ...]:
    """The capacity to iterate at: the rank itself, where ten iterations would pay for a compile."""
    shape, rank = [len(factor) for factor in state.factors], tuple(state.rank.tolist())
    now, then = (iteration_flops(shape, entries, size) for size in (state.core.shape, rank))
    return rank if 10 * (now - then) > COMPILE_FLOPS and then < 0.8 * now else state.core.shape


def may_average(state: State, sampling: Sampling, given: Given) -> bool:
    """Whether to try the equations of `observations.averaged` at the state's rank."""
    if given.listed or given.work < AVERAGED_FROM or not state.method.GROWS:
        return False
    free = degrees_of_freedom(state.rank.clip(LEAST_START), sampling.lengths)
    plain = state.noise is None and state.beliefs is None
    return plain and bool(sampling.total >= AVERAGED_AMPLE * free)


def for_beliefs(rank: Sequence[int], ceiling: Sequence[int]) -> tuple[int, ...]:
    """The capacity for uncertain rows, which gain from slices too weak for a plain fit to keep."""
    # The core is still a point estimate, so in a tensor a large one overfits.
    least = 12 if len(rank) == 2 else 8 if len(rank) <= 4 else 3
    return tuple(min(max(least, r), most) for r, most in zip(rank, ceiling, strict=True))


def waste(state: State, entries: float) -> tuple[tuple[int, ...], float]:
    """The capacity that a pruned core could shrink to, and the work saved in an iteration."""
    shape, method = [len(factor) for factor in state.factors], state.method
    smaller = fitting(state.rank.tolist(), state.core.shape)
    now, then = (
        iteration_flops(shape, entries, size) + method.core_flops(entries, size)
        for size in (state.core.shape, smaller)
    )
    return smaller, (now - then) * (then < 0.6 * now)


def resized(state: Any, capacity: Sequence[int]) -> Any:
    """A `State` or a `Tucker` with its padding cut or extended, on the host."""

    def fitted(array: np.ndarray, shape: Sequence[int]) -> np.ndarray:
        common = tuple(slice(min(pair)) for pair in zip(array.shape, shape, strict=True))
        result = np.zeros(shape, array.dtype)
        result[common] = array[common]
        return result

    pairs = zip(state.factors, capacity, strict=True)
    return state._replace(
        core=fitted(state.core, capacity),
        factors=tuple(fitted(factor, (len(factor), size)) for factor, size in pairs),
    )
