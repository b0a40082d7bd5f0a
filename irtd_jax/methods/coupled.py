"""CP for several arrays that share factors (coupled matrix and tensor factorisation).

The state is that of one CP model. It has a factor for each distinct mode, and a last one whose rows
are the arrays' weights. Its first terms are their offsets, and its rank counts those places too.
"""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.likelihoods import Likelihood
from irtd_jax.likelihoods.least_squares import LeastSquares
from irtd_jax.likelihoods.working import Working
from irtd_jax.methods.cp import CP
from irtd_jax.methods.cp_iteration import CPIteration
from irtd_jax.methods.cp_search import CPState
from irtd_jax.methods.cp_sweep import Terms, offset_count, unshared_numbers
from irtd_jax.methods.state import Estimate, register_method
from irtd_jax.observations import Observations
from irtd_jax.observations.base import Sampling, sampling_from
from irtd_jax.tucker import Tucker, squared


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Coupling:
    """The arrays, each at unit RMS, and for each the factor of each of its modes."""

    arrays: tuple[Observations, ...]
    modes: tuple[tuple[int, ...], ...] = dataclasses.field(metadata={"static": True})

    split = None

    @functools.cached_property
    def sampling(self) -> Sampling:
        """For each factor, the observations in all the arrays that use it."""
        counts: dict[int, Any] = {}
        for data, names in zip(self.arrays, self.modes, strict=True):
            for name, own in zip(names, data.sampling.counts, strict=True):
                counts[name] = counts.get(name, 0) + own
        totals = jnp.stack([data.sampling.total for data in self.arrays])
        return sampling_from([*(counts[name] for name in sorted(counts)), totals])

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(map(len, self.sampling.seen))

    @property
    def values(self) -> Array:
        """The largest array's, whose size and type stand for all."""
        return max((data.values for data in self.arrays), key=np.size)

    @property
    def dtype(self) -> np.dtype:
        return self.arrays[0].dtype

    def free_numbers(self, model: Any) -> Array:
        """The effective degrees of freedom that each array spends on the joint ``model``."""
        ranks = jnp.sum(_terms(model).weights != 0, axis=1)
        return ranks * unshared_numbers(self.arrays, self.modes) + model.likelihood.leverages

    def losses(self, model: Any) -> Array:
        """Each array's RSS under the joint ``model``."""
        weights = _terms(model).weights
        return jnp.stack([
            data.energy(data.residual(weights[k], [model.factors[n] for n in self.modes[k]]))
            for k, data in enumerate(self.arrays)
        ])  # fmt: skip


@dataclasses.dataclass(frozen=True)
class SeparateNoise(LeastSquares):
    """A Gaussian noise for each array. The working residual is their RSS."""

    leverages: Any = None  # `Swept.leverages`, of the last sweep

    def started(self, data: Any) -> tuple[Self, Array, Array]:
        noise = self.replace(leverages=jnp.zeros(len(data.arrays), data.dtype))
        return noise, jnp.ones((), data.dtype), jnp.zeros((), data.dtype)

    def linearised(self, data: Any, model: Any) -> tuple[Working, Self]:
        losses, counts = data.losses(model), data.sampling.counts[-1]
        return Working(
            data, losses, jnp.sqrt(jnp.sum(losses) / jnp.sum(counts)), losses, losses
        ), self

    @property
    def reweights(self) -> bool:
        return True  # each array's by its own 1 / σ²


class CoupledIteration(CPIteration):
    def _terms(self, model: CPState | Tucker) -> Terms:
        return _terms(model)

    def _model(self, terms: Terms) -> Tucker:
        return Tucker(terms.used.astype(terms.weights.dtype), (*terms.factors, terms.weights))

    def _parts(self, data: Any) -> tuple[Sequence[Observations], Sequence[tuple[int, ...]]]:
        return data.arrays, data.modes

    def _learned(self, likelihood: Likelihood, leverages: Array) -> Likelihood:
        return likelihood.replace(leverages=leverages)

    def _losses(self, working: Working) -> Array:
        return working.residual

    def _variances(self, working: Working, state: CPState, losses: Array) -> Array:
        return variances(working.data, state, losses)

    def _evidence(self, totals: Array, spare: Array) -> Array:
        return totals  # leverage can leave a narrow array none to spare, and so no say in a drop


@register_method
@dataclasses.dataclass(frozen=True)
class Coupled(CP):
    """`CP` on a `Coupling`."""

    def _noise(self, *_: Any) -> Likelihood:  # type: ignore[override]
        return SeparateNoise()

    def finish(self, data: Any, state: Any) -> Estimate:
        # Each array's weights make up for the scaling of its own modes' columns, and of no others.
        estimate: Any = self._estimate(state, offset_count(len(data.arrays)))
        _, factors, changes = estimate
        gains = [jnp.sum(change, axis=0) for change in changes]
        own = jnp.stack([math.prod(gains[name] for name in (*names, -1)) for names in data.modes])
        return Estimate(jnp.ones_like(state.core), (*factors[:-1], factors[-1] / own), changes)

    def _iteration(self, data: Any, state: Any) -> Any:
        priors = self.row_priors(state)
        del priors[len(state.factors) - 1]
        return CoupledIteration(self.strength, self.penalty, priors, self.symmetry, data, state)


def variances(data: Any, state: CPState, losses: Array) -> Array:
    """Each array's σ² = RSS / (M − dof). A precise array takes up much of the shared rows' freedom;
    were that not counted, its σ² would fall, and it would take up more, until it was exact."""
    totals = data.sampling.counts[-1]
    found = losses / jnp.maximum(totals - data.free_numbers(state), totals / 100)
    # Many terms in a tiny array leave it no freedom. Its noise is still at most its variance, so
    # that they do not take its offset with them as they die.
    means = jnp.stack([jnp.sum(own.targets) for own in data.arrays]) / totals
    return jnp.minimum(found, jnp.maximum(1 - squared(means), losses / totals))


def _terms(model: Any) -> Terms:
    return Terms(model.factors[-1] * model.core[None], tuple(model.factors[:-1]))
