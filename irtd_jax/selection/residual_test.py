"""The test that a Gaussian fit's residual must pass. It is cheap, since most data passes it."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import Part
from irtd_jax.engine.source import Source
from irtd_jax.engine.state import State
from irtd_jax.likelihoods import slice_statistics as slices
from irtd_jax.methods.auto import Auto
from irtd_jax.searches.given_rank import has_spike
from irtd_jax.status import SIGNAL_LIMIT
from irtd_jax.tucker import expand, squared
from irtd_jax.updates.noise import FINEST


@dataclasses.dataclass(frozen=True)
class ResidualTest:
    """Bartlett's statistic over each mode's slices, the kurtosis, the largest residual, and no
    entry or fibre that is fitted by a slice of its own."""

    excess_kurtosis: float = 1.0  # a Gaussian's is 0
    # While the rank still grows, the signal that it has not taken up makes slices differ too: by
    # about half this, in `heteroscedasticity`'s unit.
    while_growing: float = 1.0
    shut_out: float = 0.02  # the least that components beyond max_rank leave, in the same unit
    alone: float = 0.02  # a row whose leverage is this near 1 is fitted whatever its values are
    # A peak stands on a ridge: each fibre through it has this many times the usual energy, and
    # together they have at least this share of its own. A wrong value's fibres are ordinary.
    ridge: float = 5.0
    ridge_share: float = 0.01
    least_spare: int = 30  # observations beyond the free numbers; fewer say nothing of the noise

    def fails(self, source: Source, part: Part, state: State, method: Auto, final: Array) -> Array:
        """Whether the residual of a source's ``part`` of the ``state`` shows what ``method`` may
        model: slice scales, or outliers.

        Unless the residual is ``final``, only gross faults count.
        """
        data, sampling = source.data, source.data.sampling
        working = part.likelihood.undiscounted().working(data, part)
        errors, total = working.data.standardised(working.residual), sampling.total
        # Measurements have no slices, so they count as one.
        table = slices.slice_table if data.direct else lambda _, *sum_: data.total(*sum_)[None]
        sums = table(data, errors, squared)
        sizes = table(data, working.data.standardised(working.data.targets), squared)
        variance, leverages = jnp.sum(sums[0]) / total, slices.row_leverages(part.factors)
        fourth_powers, peak = data.tail(errors, squared)
        variance, judged = (variance, total) if data.direct else _loudest(data, errors)
        excess = fourth_powers / judged / variance**2 - (1 + 2 / data.parts)
        fails: Any = False
        if data.direct:
            counts = slices.stacked(sampling.counts)
            spare = counts * (1 - slices.absorbed_share(part, counts, sampling))
            logs = slices.safe_log(sums / jnp.maximum(spare, 1e-3))
            information = jnp.where(sums > 0, spare * data.parts / 2, 0)
            # Components that max_rank shuts out make every mode unequal, beyond what tails explain.
            ranks, beyond_tails = state.search.ranks, information / (1 + jnp.maximum(excess, 0) / 2)
            capped = jnp.any((state.rank >= ranks.most) & (ranks.most < ranks.full))
            both = jnp.stack([information, beyond_tails])
            unequal, everywhere = jax.vmap(slices.heteroscedasticity, (None, 0))(logs, both)
            final &= ~(
                capped & jnp.all(everywhere > self.shut_out) & (peak / variance < SIGNAL_LIMIT**2)
            )
            scaled = np.array([method.scale == "auto" or n in method.scale for n in source.modes])
            bar = jnp.where(final, slices.NEGLIGIBLE, self.while_growing)
            fails = jnp.any(scaled & (unequal > bar))
        heavy = excess > self.excess_kurtosis + 20 / jnp.sqrt(judged)
        heavy |= peak / variance > 2 * jnp.log(total) + 16
        fails |= final & heavy & bool(method.robust)
        # What rounding leaves is never Gaussian. Each slice is judged in its own unit.
        fails &= jnp.any((sums > FINEST**2 * sizes) & (sizes > 0))

        # A wrong value that the model has taken up leaves no residual, but a slice of its own.
        # A fibre of them has one in every mode but its own.
        concentrations = state.structure.concentrations(part.factors)
        room = 1 - part.rank.astype(data.dtype) / sampling.lengths
        alone = jnp.sum((1 - jnp.max(concentrations, axis=1) < self.alone * room) & (room > 0))
        absorbed = has_spike(concentrations, part.rank, sampling) | (
            alone >= max(2, len(data.shape) - 1)
        )
        fails |= absorbed & ~self._is_peak(part, leverages, sampling.lengths) & bool(method.robust)
        return fails & (total > self.least_spare + slices.free_numbers(part, sampling))

    def _is_peak(self, part: Part, leverages: Array, lengths: Array) -> Array:
        """Whether the entry of the highest leverage is the top of the model's own signal."""
        places = jnp.argmax(leverages, axis=1)
        rows = [factor[places[n]][None] for n, factor in enumerate(part.factors)]
        top = jnp.sum(squared(expand(part.core, rows)))
        fibres = [jnp.sum(squared(expand(part.core, rows, skip=n))) for n in range(len(rows))]
        rest = jnp.stack(fibres) - top
        usual = (jnp.sum(squared(part.core)) - top) * lengths / jnp.prod(lengths)
        return jnp.all(rest > self.ridge * usual) & (jnp.sum(rest) > self.ridge_share * top)


def _loudest(data: Any, errors: Array) -> tuple[Array, Array]:
    """The largest of the leaves' variances, and how many values are about that loud. A leaf may
    be far more precise than its weight says, and would then pass for a peak at zero."""
    counts = data.leaf_sums(jnp.sign(data.mask))
    variances = data.leaf_sums(squared(errors)) / jnp.maximum(counts, 1)
    return (most := jnp.max(variances)), jnp.sum(counts * (variances / most) ** 2)


fails_residual_test = ResidualTest().fails
