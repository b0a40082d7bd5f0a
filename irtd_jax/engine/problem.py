"""What stays fixed during one sweep: the least-squares problems, the noise and the priors."""

import dataclasses
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

from jax import Array
from jax.typing import ArrayLike

from irtd_jax.engine.model import ByFactor, Modes
from irtd_jax.engine.source import Sources
from irtd_jax.likelihoods.working import Working
from irtd_jax.observations import Observations
from irtd_jax.observations.even import Grams, times_rows
from irtd_jax.penalties import Penalty
from irtd_jax.priors.base import Prior
from irtd_jax.tucker import Tucker
from irtd_jax.updates.coupled_solve import Coupling

# From a source's number, its model and a mode: the Gram matrices (I, R, R) and the right sides
# (I, R) of that factor's rows.
Equations = Callable[[int, Tucker, int], tuple[Grams, Array]]


class Easing(NamedTuple):
    """How the search weakens the penalty, to protect what it has just added."""

    share: ArrayLike  # of the penalty that is in force
    asked: Array | Any  # shaped like the rank: so many slices are fitted, and not shrunk away
    least_variance: ArrayLike = 0  # the penalty assumes no smaller σ²


@dataclasses.dataclass(frozen=True)
class Layout:
    """The factors: who has them, and what is known about them."""

    modes: Modes
    priors: Mapping[int, Prior]  # of each factor that is solved for, in the order of the updates
    seen: ByFactor  # (I,): 1 for each row that has an observation

    def own_model(self, model: Any, source: int) -> Tucker:
        """One source's core and factors, from a ``model`` with ``cores`` and ``factors``."""
        return Tucker(model.cores[source], [model.factors[n] for n in self.modes[source]])


@dataclasses.dataclass(frozen=True)
class Problem(Layout):
    """Minimise Σ_k [RSS_k + penalty_k] / σ_k² over the sources k. A structure's subclass adds the
    penalty's weights."""

    sources: Sources
    workings: Sequence[Working]
    variances: Any  # σ_k², by source
    strength: ArrayLike
    penalty: Penalty
    easing: Easing
    equations: Equations | None  # to stand in for the exact ones
    tol: ArrayLike | None  # the fit's, for the blocks that an operator couples; None to be exact

    @property
    def quadratic(self) -> list[bool]:
        """For each source, whether its likelihood is Gaussian."""
        return [source.family.QUADRATIC for source in self.sources]

    @property
    def arrays(self) -> list[Observations]:
        """Each source's working values and weights."""
        return [working.data for working in self.workings]

    def row_equations(self, source: int, model: Tucker, mode: int) -> tuple[Grams, Array]:
        if self.equations is not None:
            return self.equations(source, model, mode)
        return self.workings[source].data.row_equations(*model, mode)

    def coupling(self, source: int, model: Tucker, mode: int, grams: Grams) -> Coupling | None:
        """What the ``grams`` of `row_equations` leave out, where the rows are coupled."""
        hessian = self.workings[source].data.row_hessian(*model, mode)
        if hessian is None or self.equations is not None:
            return None
        return Coupling(lambda rows: hessian(rows) - times_rows(grams, rows), self.tol)

    def weighted(self, source: int, array: Array) -> Array:
        """A source's term of the objective, in the unit of the first one's σ²."""
        return array * (self.variances[0] / self.variances[source]) if source else array
