"""Which padded core shape to compile for. A compile costs about a thousand small iterations.

The choices depend on counted work and never on a clock, so that a fit repeats exactly.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from irtd_jax.engine.model import RankRange
from irtd_jax.engine.state import State
from irtd_jax.observations import Given
from irtd_jax.observations.base import Sampling
from irtd_jax.searches.rules import SEARCH
from irtd_jax.searches.term_moves import COMPONENTS
from irtd_jax.structures.full_core import LONG_LIST
from irtd_jax.tucker import Tucker
from irtd_jax.updates.noise import degrees_of_freedom

LADDER = (8, 12, 16, 24, 32, 48, 64, 96, 128, 192, 256)  # few padded ranks, so few programs


def iteration_flops(shape: Sequence[int], entries: float, capacity: Sequence[int]) -> float:
    """A rough cost of one iteration over ``entries`` dense entries: the rows' equations."""
    pairs = zip(shape, np.broadcast_to(capacity, len(shape)).tolist(), strict=True)
    return sum(entries * (rank + 4) ** 2 + 4 * length * rank**3 for length, rank in pairs)


def _lengths(state: State) -> list[int]:
    return [len(factor) for factor in state.own_model().factors]


def _rung(rank: int) -> int:
    return next((size for size in LADDER if size >= rank), -(-rank // 128) * 128)


def fitting(rank: Sequence[int], ceiling: Sequence[int]) -> tuple[int, ...]:
    """The smallest capacity on the ladder that holds ``rank``."""
    return tuple(min(_rung(int(r)), most) for r, most in zip(rank, ceiling, strict=True))


@dataclasses.dataclass(frozen=True)
class CapacityPlan:
    """The trade of compiles against work on padding. Sizes count dense entries."""

    compile_flops: float = 2e11  # about what can be computed in the time of one compile
    most_waste: float = 5e9  # the work spent on padding after which a shrinking core drops it
    spare: int = 2  # free slices that a round of growth needs in each mode
    first_components: int = 16
    wide_from: float = 150_000  # smaller data compiles faster with less room
    large: float = 2e7  # from here the driver looks at every iteration
    guessed_from: float = 4e6  # from here a round lasts as long as a compile that may be wasted
    averaged_from: float = 4e6  # from here the mask's mean outweighs a compile that may be wasted
    averaged_flops: float = 1.8e8  # the same for CP, whose iterations are many more
    # From here CP's search outweighs a Tucker fit: on a CPU, and (not measured) on an accelerator.
    compressed_from: tuple[float, float] = 4e6, 4e8
    compressed_row: int = 1000  # for each factor row, below which the rows cost most of a sweep
    ample: int = 20  # observations for each free number, below which those two seldom serve
    costly: float = 4e9  # flops of a Tucker iteration, from which growth may be tested

    def first(self, given: Given, ranks: RankRange) -> tuple[int, ...]:
        """Room for `Auto`'s start: more where there are values enough for it to use more."""
        size, values = LADDER[0], given.values.size
        if len(ranks.most) == 1:  # a diagonal core costs little to pad
            least = ranks.room * (ranks.least > 0)
            return tuple(np.clip(self.first_components, least, ranks.room).tolist())
        per_number = values / ((size + 1) * sum(given.shape))
        if given.work >= self.wide_from and per_number > SEARCH.ample:
            size = SEARCH.most_start
        elif given.listed and values > LONG_LIST and per_number > SEARCH.long_list_ample:
            size = LADDER[1]
        while size > 2 and math.prod(min(size, most) for most in ranks.most.tolist()) > 2**15:
            size -= 1
        return tuple(np.clip(size, ranks.least, ranks.most).tolist())

    def for_growth(self, state: State, entries: float, ceiling: Sequence[int]) -> tuple[int, ...]:
        """The capacity for the next round: the present one, while it has slices to spare."""
        capacity, rank, spare = state.capacity, state.search.occupied(state).tolist(), self.spare
        modes = list(zip(rank, capacity, ceiling, strict=True))
        if all(r + spare <= size or size == most for r, size, most in modes):
            return capacity
        if len(rank) > 4:  # the core's size is a high power of the rank, so pad little
            return tuple(min(max(size, r + max(spare, r // 2)), most) for r, size, most in modes)
        shape = _lengths(state)
        if 200 * iteration_flops(shape, entries, capacity) < self.compile_flops:
            # A cheap iteration can afford the padding that saves further compiles.
            wanted = fitting([2 ** (r + r // 2 + 1).bit_length() for r in rank], ceiling)
        else:
            wanted = fitting([r + max(spare, r // 4) for r in rank], ceiling)
        return tuple(map(max, wanted, capacity))

    def for_iterating(self, state: State, entries: float) -> tuple[int, ...]:
        """The capacity to iterate at: the rank itself, where ten iterations pay for a compile."""
        shape, rank = _lengths(state), tuple(state.search.occupied(state).tolist())
        now, then = (iteration_flops(shape, entries, size) for size in (state.capacity, rank))
        return (
            rank if 10 * (now - then) > self.compile_flops and then < 0.8 * now else state.capacity
        )

    def may_average(self, state: State, sampling: Sampling, given: Given) -> bool:
        """Whether to try the equations of `observations.averaged` for a source of this state."""
        dense = given.direct and not given.listed
        if not (dense and state.structure.MAY_AVERAGE) or state.search.ranks.whole:
            return False
        rank = state.rank.clip(SEARCH.least_start)
        likelihoods = [noise.likelihood for noise in state.noises]
        if not state.structure.DESCENDS:
            plain = not any(likelihood.reweights for likelihood in likelihoods)
            return plain and given.work >= self.averaged_from and self.is_ample(rank, sampling)
        # The fewer the holes, the less a row's Gram matrix can stray from the mean's.
        ample = self.is_ample(rank, sampling, (1 - sampling.fraction) ** 3)
        costly = iteration_flops(given.shape, given.work, state.capacity) >= self.averaged_flops
        return ample and costly and all(likelihood.QUADRATIC for likelihood in likelihoods)

    def may_overfit(self, state: State, sampling: Sampling, entries: float) -> bool:
        """Whether a fit is costly, and has enough free numbers to learn much of the noise, or so
        many terms that it would never settle. Scarce data has no entries to spare for a test."""
        rank, many = state.rank.tolist(), COMPONENTS.many
        if len(rank) == 1:
            costly, endless = rank[0] >= many, rank[0] >= 2 * many
        else:
            costly, endless = iteration_flops(_lengths(state), entries, rank) >= self.costly, False
        spare = costly and self.is_ample(state.rank, sampling, SEARCH.scarce / self.ample)
        return spare and (endless or not self.is_ample(state.rank, sampling))

    def is_ample(self, rank: Any, sampling: Sampling, share: Any = 1) -> bool:
        """Whether there are many observations, or that ``share`` of many, for each free number."""
        free = degrees_of_freedom(rank, sampling.lengths)
        return bool(sampling.total >= share * self.ample * free)

    def waste(self, state: State, entries: float) -> tuple[tuple[int, ...], float]:
        """The capacity that a pruned core could shrink to, and the work saved in an iteration."""
        shape, method = _lengths(state), state.method
        smaller = fitting(state.rank.tolist(), state.capacity)
        now, then = (
            iteration_flops(shape, entries, size) + method.core_flops(entries, size)
            for size in (state.capacity, smaller)
        )
        return smaller, (now - then) * (then < 0.6 * now)


PLAN = CapacityPlan()


class Averaging(NamedTuple):
    """When the mask's mean may be tried. It mostly fails on spare slices that hold a few entries,
    which the exact equations soon remove. So each refusal only doubles the pause."""

    since: int = 0  # an iteration
    pause: int = 2

    def refused(self, iteration: int) -> "Averaging":
        return Averaging(iteration + self.pause, 2 * self.pause)


class Growing:
    """The capacities of a fit that starts small."""

    MAY_BE_LISTED = True

    def first(self, given: Given, ranks: RankRange) -> tuple[int, ...]:
        """For a cold start."""
        return PLAN.first(given, ranks)

    def for_start(self, given: Given, ranks: RankRange, rank: Any) -> tuple[int, ...]:
        """For a warm start of this ``rank``."""
        first = self.first(given, ranks)
        return SHRINKING.for_start(given, ranks, rank) if np.greater(rank, first).any() else first

    def for_iterating(self, state: State, entries: float) -> tuple[int, ...]:
        """For the next stretch. The mask's mean and a variational fit keep what they have."""
        kept = (
            entries <= PLAN.large or not state.structure.MAY_AVERAGE or state.averaged is not None
        )
        return state.capacity if kept else PLAN.for_iterating(state, entries)

    def waste(self, state: State, entries: float) -> tuple[tuple[int, ...], float]:
        """`CapacityPlan.waste`. Padding is room to grow, so none of it is wasted."""
        return state.capacity, 0

    def row_numbers(self, length: int, rank: int) -> int:
        """How many numbers the row solves of one factor hold."""
        return 3 * length * rank**2


class Shrinking(Growing):
    """Those of a fit that starts from the largest core, and only prunes."""

    MAY_BE_LISTED = False

    def first(self, given: Given, ranks: RankRange) -> tuple[int, ...]:
        return tuple(ranks.room.tolist())

    def for_start(self, given: Given, ranks: RankRange, rank: Any) -> tuple[int, ...]:
        return fitting(np.maximum(rank, ranks.least).tolist(), ranks.room.tolist())

    def for_iterating(self, state: State, entries: float) -> tuple[int, ...]:
        return state.capacity

    def waste(self, state: State, entries: float) -> tuple[tuple[int, ...], float]:
        return PLAN.waste(state, entries)

    def row_numbers(self, length: int, rank: int) -> int:
        return 0  # they are solved in chunks


GROWING, SHRINKING = Growing(), Shrinking()


def with_full_columns(model: Tucker, ranks: RankRange) -> Tucker:
    """A model on the host, with orthonormal columns for the slices that were asked for and that
    the data left empty."""
    factors = list(model.factors)
    for mode in np.flatnonzero(ranks.least) if model.core.ndim > 1 else ():
        factor = np.asarray(factors[mode])
        empty = np.linalg.norm(factor, axis=0) < 0.5
        if empty.any():
            factors[mode] = np.where(empty, np.linalg.qr(factor)[0], factor)  # type: ignore[call-overload]
    return Tucker(model.core, factors)
