"""CP with its rank found: the paper's penalty on a diagonal core."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Self, cast

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.aliases import Scalar
from irtd_jax.engine.model import RankRange
from irtd_jax.engine.search import Search
from irtd_jax.engine.state import State
from irtd_jax.engine.structure import Structure
from irtd_jax.execution.branching import when
from irtd_jax.likelihoods import Counts, Likelihood
from irtd_jax.likelihoods.additive import AdditiveCounts
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.base import register_method
from irtd_jax.observations import Given
from irtd_jax.penalties import LOG_SUM
from irtd_jax.priors.combined import constraint_alone
from irtd_jax.priors.constraints import NonNegative, Unimodal
from irtd_jax.priors.smoothness import looks_grouped, looks_ordered
from irtd_jax.searches.given_terms import GivenTerms
from irtd_jax.searches.stepwise import StepwiseSearch
from irtd_jax.searches.terms import TermSearch
from irtd_jax.structures.additive import Additive
from irtd_jax.structures.diagonal_core import DiagonalCore


@register_method
@dataclasses.dataclass(frozen=True)
class CP(Auto):
    """The CP (PARAFAC) model η = Σ_r λ_r · a_1r ∘ ... ∘ a_Nr, with its number of components found.

    Over the weights λ and unit columns a_nr, it decreases

    > −2σ² Σ log p(y | η) + w Σ_r g(p λ_r² / w), where w = κ σ² (Σ_n √I_n)² / 4,

    by alternating ridge regression. p is the observed fraction and σ² the residual variance. In
    `decompose` and `solve`, ``rank`` and ``max_rank`` count its components. It keeps all that stand
    above white noise, which suits filling; `survey` finds how many can be read.

    With ``likelihood="counts"`` and ``nonnegative=True``, η is itself the rate, so that the
    components add. It then decreases the Poisson deviance 2 Σ [y log(y / η) − y + η] by
    multiplicative updates. A component must lower that by κ (Σ_n √I_n)² times the counts' variance
    over their mean. That model takes no ``priors``, ``smooth`` or ``penalty``.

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
    >>> counts = rng.poisson(np.einsum("ir,jr,kr->ijk", *rng.gamma(1, size=(3, 15, 2))))
    >>> irtd.decompose(counts, method=CP(likelihood="counts", nonnegative=True)).rank
    (2, 2, 2)
    """

    strength: Scalar = 1.0

    @property
    def family(self) -> Likelihood:
        own = cast(Likelihood, self.likelihood)
        if self.nonnegative is True and type(own) is Counts:
            return AdditiveCounts(own.dispersion)
        return own

    @property
    def iteration_limit(self) -> int:
        return 2000

    @property
    def may_be_variational(self) -> bool:
        return False

    def full_rank(self, shape: Sequence[int]) -> tuple[int, ...]:
        return (math.prod(shape) // max(shape),)

    def suited(self, given: Given, ranks: RankRange) -> Self:
        return Auto.suited(
            self, given, jax.tree.map(lambda x: np.repeat(x, len(given.shape)), ranks)
        )

    def _check_link(self) -> None:
        if not (self.family.ADDITIVE and self.nonnegative is True):
            return Auto._check_link(self)
        refused = {
            "priors": any(type(own) is not NonNegative for own in (self.priors or {}).values()),
            "smooth": self.smooth not in ("auto", ()),
            "penalty": type(self.penalty) is not type(LOG_SUM),
        }
        for name in (name for name, given in refused.items() if given):
            raise ValueError(
                f"additive counts are fitted by multiplicative updates, which take no {name}: "
                "leave it out, or leave out nonnegative=True for counts with a log link"
            )

    def for_max_error(self) -> Self:
        raise ValueError("max_error needs irtd.Auto(): give CP a rank, or let it find one")

    def _parts(self, ranks: RankRange) -> tuple[type[Structure], type[Search]]:
        if self.family.ADDITIVE:
            return Additive, StepwiseSearch
        return DiagonalCore, GivenTerms if ranks.given else TermSearch

    def _prepared(self, state: State) -> State:
        # No step changes the sign that a start brings. A coupled source's offset may have either.
        if len(state.modes) > 1 or not self.is_nonnegative(len(state.modes[0])):
            return state
        weights = state.model.cores[0]
        # Multiplicative updates could never leave a rate of zero.
        weights = jnp.abs(weights) if self.family.ADDITIVE else jnp.maximum(weights, 0)
        return state.replace(model=state.model._replace(cores=(weights,)))

    def is_nonnegative(self, order: int) -> bool:
        # Under a link, a negative weight is how non-negative factors give a low base rate.
        signs = (
            isinstance(constraint_alone(self.prior_on(n)), NonNegative | Unimodal)
            for n in range(order)
        )
        return self.nonnegative is True or (all(signs) and self.family.QUADRATIC)

    def _looks_smooth(self, factor: Array, seen: Array) -> Array:
        # Smoothing within groups of samples would make their scores depend on how they are filed.
        ordered = looks_ordered(factor, seen)
        return when(ordered, lambda _: ~looks_grouped(factor, seen), ordered)
