"""CP with its rank found: the paper's penalty on a diagonal core."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.aliases import Scalar
from irtd_jax.execution.branching import when
from irtd_jax.methods import starts
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.cp_iteration import CPIteration
from irtd_jax.methods.cp_search import (
    COMPONENTS,
    GROW_FIRST,
    CPState,
)
from irtd_jax.methods.state import Estimate, RankRange, register_method
from irtd_jax.observations import Given, Observations
from irtd_jax.observations.base import take
from irtd_jax.priors.constraints import Constraint, NonNegative, Unimodal
from irtd_jax.priors.smoothness import looks_grouped, looks_ordered
from irtd_jax.tucker import Tucker, matmul, squared

MOST_COMPONENTS = 256  # unless max_rank asks for more


@register_method
@dataclasses.dataclass(frozen=True)
class CP(Auto):
    """The CP (PARAFAC) model η = Σ_r λ_r · a_1r ∘ ... ∘ a_Nr, with its number of components found.

    Over the weights λ and unit columns a_nr, it decreases

    > −2σ² Σ log p(y | η) + w Σ_r g(p λ_r² / w), where w = κ σ² (Σ_n √I_n)² / 4,

    by alternating ridge regression. p is the observed fraction and σ² the residual variance. In
    `decompose` and `solve`, ``rank`` and ``max_rank`` count its components.

    Args:
        strength: κ. A larger one gives fewer components. At 1, a component survives if it is
            stronger than any that white noise would show.

    ``validate``, ``smooth``, ``scale``, ``robust``, ``penalty``, ``likelihood``, ``priors``,
    ``symmetric`` and ``nonnegative`` are those of `Auto`.

    >>> import irtd_jax as irtd
    >>> rng = np.random.default_rng(0)
    >>> data = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 8, 10)))
    >>> fit = irtd.decompose(data + rng.normal(0, 0.01, data.shape), method=CP())
    >>> weights, factors = fit.components()
    >>> weights.shape, factors[0].shape
    ((10,), (8, 10))
    """

    strength: Scalar = 1.0

    STATE = CPState

    @property
    def constrained(self) -> bool:
        return True  # a diagonal core does not survive a rotation

    def full_rank(self, shape: Sequence[int]) -> tuple[int, ...]:
        return (math.prod(shape) // max(shape),)

    def suited(self, given: Given, ranks: RankRange) -> Self:
        by_mode = (np.repeat(rank, len(given.shape)) for rank in (ranks.least, ranks.most))
        return Auto.suited(self, given, RankRange(*by_mode))  # type: ignore[arg-type]

    def for_max_error(self) -> Self:
        raise ValueError("max_error needs irtd.Auto(): give CP a rank, or let it find one")

    def start(
        self,
        data: Observations,
        capacity: tuple[int, ...],
        ranks: RankRange,
        key: Array,
        general: ArrayLike = True,
    ) -> CPState:
        noise = self._noise(data, general)
        state = starts.cold(self, data, noise, (1,) * len(data.shape), ranks, key)
        core, factors = Tucker(state.core.ravel(), state.factors).resized(capacity)
        return self._prepared(
            data, state.replace(core=core, factors=tuple(factors), rank=state.rank[:1])
        )

    def _iteration(self, data: Observations, state: Any) -> Any:
        priors = self.row_priors(state)
        return CPIteration(self.strength, self.penalty, priors, self.symmetry, data, state)

    def _prepared(self, data: Observations, state: Any) -> CPState:
        state = state.replace(likelihood=state.likelihood.tied(self.symmetric))
        if self.is_nonnegative(len(data.shape)):  # no step changes the sign that a start brings
            state = state.replace(core=jnp.maximum(state.core, 0))
        return state.with_round(GROW_FIRST)

    def is_nonnegative(self, order: int) -> bool:
        # Under a link, a negative weight is how non-negative factors give a low base rate.
        signs = (isinstance(self.prior_on(n), NonNegative | Unimodal) for n in range(order))
        return self.nonnegative is True or (all(signs) and self.family.QUADRATIC)

    def _looks_smooth(self, factor: Array, seen: Array) -> Array:
        # Smoothing within groups of samples would make their scores depend on how they are filed.
        ordered = looks_ordered(factor, seen)
        return when(ordered, lambda _: ~looks_grouped(factor, seen), ordered)

    def normalised(self, data: Observations, state: Any) -> CPState:
        return (
            self._iteration(data, state).normalised(data).searching(age=jnp.int32(COMPONENTS.ramp))
        )

    def fixed_point_map(self, data: Observations, state: Any, solution: Any) -> CPState:
        noise = state.likelihood.rebuilt(self.family, data).tied(self.symmetric)
        return self._iteration(data, state.replace(likelihood=noise)).descend(data)

    def finish(self, data: Observations, state: Any) -> Estimate:
        return self._estimate(state)

    def _estimate(self, state: CPState, offsets: int = 0) -> Estimate:
        """Unit columns, and the largest term first but for so many leading ``offsets``."""
        core, factors = state.tucker
        gains = []
        for mode, factor in enumerate(factors):
            peaks = jax.lax.stop_gradient(jnp.max(jnp.abs(factor), axis=0))
            peaks = jnp.where(peaks > 0, peaks, 1)
            squares = jnp.sum(squared(factor / peaks[None]), axis=0)
            gain = 1 / (peaks * jnp.sqrt(jnp.where(squares > 0, squares, 1)))
            if not isinstance(self.prior_on(mode), Constraint):  # each column mostly positive
                gain = (
                    gain * _phases(jnp.sum(factor * jnp.abs(factor / peaks[None]), axis=0)).conj()
                )
            gains.append(gain.astype(core.dtype))
        core = core / math.prod(gains)
        free = (n for n in range(len(factors)) if not isinstance(self.prior_on(n), Constraint))
        for mode in [n for n in free if n not in self.symmetric][:1]:  # it takes the weights' signs
            gains[mode], core = gains[mode] * _phases(core), core * _phases(core).conj()
        order = jnp.argsort(jnp.where(np.arange(len(core)) < offsets, -np.inf, -jnp.abs(core)))
        changes = tuple(take(jnp.diag(gain), order, axis=1) for gain in gains)
        return Estimate(take(core, order), tuple(map(matmul, factors, changes)), changes)


def _phases(values: Array) -> Array:
    values = jnp.where(values == 0, 1, values)
    return values / jnp.abs(values)
