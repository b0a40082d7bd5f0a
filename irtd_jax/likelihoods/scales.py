"""A noise level for each slice: the deviation at an entry is σ Π_n s_n[i_n].

Dividing a slice by a number keeps the Tucker rank. So the solver fits the data divided by a unit
for each slice, which puts its penalty, start and growth in the right units too.
"""

import dataclasses
import math
from collections.abc import Callable, Sequence
from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.execution.branching import lightly_when, when
from irtd_jax.likelihoods import slice_statistics as slices
from irtd_jax.likelihoods.base import Likelihood
from irtd_jax.likelihoods.least_squares import LeastSquares, clear_mean
from irtd_jax.likelihoods.working import Iterate, Working, constant_model
from irtd_jax.observations import Observations
from irtd_jax.tucker import inner


@dataclasses.dataclass(frozen=True)
class SliceScales(LeastSquares):
    """Heteroscedastic noise. The tables, (N, longest mode), hold a logarithm for each slice."""

    inner: LeastSquares  # the noise once the slices are level
    free: Array | None  # (N,): the modes whose deviations are learned; None if none can be
    learned: Array  # those deviations
    known: Array  # the deviations that the user's weights give to whole slices
    units: Array  # what the slices are divided by; the rest of a deviation becomes a weight
    # For each mode, whether another array has its factor too. Its slices can then have no units.
    shared: tuple[bool, ...] = ()

    # An ordered mode keeps one unit, or its factor would lose its smoothness. Its slices'
    # deviations become weights, up to this ratio either way.
    ORDERED_REACH = math.log(10)
    # The modes move at once and may correct the same fault, so each takes a share of its step. The
    # shares must add up to under 2, or the scales swing for ever.
    STEP, JOINT_STEP = 0.7, 1.8
    EM_STEPS = 4  # on a model that the noise has not seen

    @classmethod
    def untrained(cls, noise: LeastSquares, data: Observations, wanted: Array | None) -> Self:
        """Nothing learned yet. The user's weights have the last word where they differ."""
        known = _from_weights(data)
        free = None if wanted is None else wanted & (known == 0).all(axis=1)
        return cls(noise, free, jnp.zeros_like(known), known, known)

    def with_scales(self, logs: Array) -> Self:
        """The same noise with these log deviations in its free modes."""
        if self.free is None:
            return self
        learned = jnp.where(self.free[:, None], logs, 0)
        return self.replace(learned=learned, units=self._allowed(learned + self.known))

    @property
    def log_units(self) -> Array:
        return self.units

    @property
    def log_scales(self) -> Array:
        return self.learned

    @property
    def discounts(self) -> Array:
        return self.inner.discounts  # type: ignore[return-value]

    def started(self, data: Observations) -> tuple[Self, Array, Array]:
        def in_units(_: tuple) -> tuple[Self, Array, Array]:
            noise = (
                self if self.free is None else self.with_scales(self._from_sizes(data, self.free))
            )
            scale = data.scale * slices.typical_size(
                data.values * slices.product(data, -noise.units)
            )
            noise, mean = noise._adapted(data, constant_model(data, 0, scale))
            return noise, scale, mean

        scaled = data.weighted or (self.free is not None and self.free.any())
        return when(self.discounts | scaled, in_units, super().started(data))

    def undiscounted(self) -> Self:
        return self.replace(inner=self.inner.undiscounted())

    def adapted(self, data: Observations, model: Iterate) -> Self:
        return self._adapted(data, model)[0]

    def _adapted(self, data: Observations, model: Iterate) -> tuple[Self, Array]:
        """The inner noise after a guess and some EM steps, and the values' mean under it."""
        level = self._in_units(data, model.scale)[0]

        def em_step(_: Array, carry: tuple[LeastSquares, Array]) -> tuple[LeastSquares, Array]:
            working, noise = carry[0].linearised(level, model)
            seen = working.data
            return noise, clear_mean(seen, inner(seen.targets, seen.values) / seen.sampling.total)

        start = self.inner.adapted(level, model), jnp.zeros((), data.values.dtype)
        noise, mean = jax.lax.fori_loop(0, self.EM_STEPS, em_step, start)
        return self.replace(inner=noise), mean

    def linearised(self, data: Observations, model: Iterate) -> tuple[Working, Self]:
        level, gain = self._in_units(data, model.scale)
        shared = jnp.all((self.units == 0) | model.ordered[:, None])
        working, noise = self.inner.in_one_unit(shared).linearised(level, model)
        learned = jnp.zeros_like(self.learned)
        if self.free is not None:
            refined = when(
                self.free.any(), lambda _: self._refined(data, model, working.squares), learned
            )
            learned = jnp.where(self.free[:, None], refined, 0)
        reach = jnp.where(model.ordered, self.ORDERED_REACH, 0).astype(data.dtype)[:, None]
        units = learned + self.known - jnp.clip(learned + self.known, -reach, reach)
        working = working._replace(error=working.error * jnp.sqrt(gain))
        return working, self.replace(inner=noise, learned=learned, units=self._allowed(units))

    def working(self, data: Observations, model: Iterate) -> Working:
        return self.replace(free=None).linearised(data, model)[0]

    @property
    def reweights(self) -> bool:
        return True

    levelled = Likelihood.levelled  # type: ignore[assignment]
    unit_for = Likelihood.unit_for  # type: ignore[assignment]

    def tied(self, modes: tuple[int, ...]) -> Self:
        if not modes:
            return self
        among = np.isin(np.arange(len(self.known)), modes)
        tables = {name: vars(self)[name] for name in ("learned", "known", "units")}
        means: dict = {
            name: sum(table[n] for n in modes) / len(modes) for name, table in tables.items()
        }
        return self.replace(
            free=None if self.free is None else jnp.where(among, self.free[modes[0]], self.free),
            **{name: jnp.where(among[:, None], means[name][None], tables[name]) for name in tables},
        )

    def rebuilt(self, settings: Likelihood, data: Observations) -> Self:
        return self.replace(known=_from_weights(data))

    def relative_loss(self, test: Observations, own: Array, rival: Array, kept: Array) -> Array:
        weights = test.mask * slices.product(test, -2 * self.learned)
        return super().relative_loss(test.reweighted(test.values, weights), own, rival, kept)

    def _allowed(self, units: Array) -> Array:
        return jnp.where(np.array(self.shared)[:, None], 0, units) if self.shared else units

    def _in_units(self, data: Observations, scale: Array) -> tuple[Observations, Array]:
        """The observations in the slices' units, and the mean divided out of their weights."""

        def divided(parts: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            weights = parts[1] * slices.product(data, 2 * (self.units - self.learned))
            gain = jnp.sum(weights) / data.sampling.total
            return parts[0] * slices.product(data, -self.units), weights / gain, gain

        parts = data.values * (data.scale / scale), data.mask, jnp.ones((), data.dtype)
        if data.weighted:
            values, weights, gain = divided(parts)
        else:
            values, weights, gain = lightly_when(jnp.any(self.learned != 0), divided, parts)
        return data.reweighted(values, weights), gain

    def _from_sizes(self, data: Observations, free: Array) -> Array:
        """The slices' log sizes beyond the known units: before any fit, all the data is noise."""
        present = jnp.sign(jnp.abs(data.values) * jnp.sign(data.mask))
        counts = slices.slice_table(data, present)

        def logs(found: Array) -> tuple[Array, Array]:
            sizes = jnp.abs(data.values) * slices.product(data, -self.known - found)
            sums = slices.slice_table(data, present * slices.safe_log(sizes))
            # The log of a squared Gaussian has the variance π² / 2.
            return 2 * sums / jnp.maximum(counts, 1), counts / (np.pi**2 / 2)

        return _mode_by_mode(logs, jnp.zeros_like(counts), free)

    def _refined(self, data: Observations, model: Iterate, squares: Array) -> Array:
        """The log deviations, moved toward what the standardised ``squares`` show.

        With d real parts and the variance v, E exp(−z²/4) = (1 + v / 2d)^(−d/2). That gives each
        slice's v from however far away, and lets no value count for more than one.
        """
        evidence, losses = slices.informative(data), -jnp.expm1(-squares / 4)
        counts = slices.slice_table(data, evidence)
        means = slices.slice_table(data, evidence * losses) / (counts + 0.5)
        left = 1 - slices.absorbed_share(model, counts, data.sampling)
        variances = jnp.expm1(-2 / data.parts * jnp.log1p(-means))
        errors = slices.safe_log(variances / jnp.maximum(left, 0.02))

        total = jnp.sum(evidence) + 1e-6
        noise = inner(evidence, (losses - inner(evidence, losses) / total) ** 2) / total
        slope = inner(evidence, (1 - losses) * squares / 4) / total
        information = counts * jnp.maximum(left, 0.02) * slope**2 / (noise + 1e-3)
        errors -= slices.mode_means(errors, information)
        wanted = slices.credible(2 * self.learned + errors, information) / 2
        step = min(self.STEP, self.JOINT_STEP / len(counts)) * jnp.maximum(left, 0.2)
        moved = self.learned + step * (wanted - self.learned)
        return jnp.where(jnp.any(wanted != 0, axis=1, keepdims=True), moved, 0)


def with_shared_modes(noise: Likelihood, shared: Sequence[bool]) -> Likelihood:
    """``noise`` with its slices' deviations as weights, not units, in the ``shared`` modes."""
    if not (isinstance(noise, SliceScales) and any(shared)):
        return noise
    noise = noise.replace(shared=tuple(shared))
    return noise.replace(units=noise._allowed(noise.units))


def _from_weights(data: Observations) -> Array:
    """The log deviations that the user's weights give to whole slices."""
    counts = slices.stacked(data.sampling.counts)
    if not data.weighted:
        return np.zeros(counts.shape, counts.dtype)  # type: ignore[return-value]

    def logs(found: Array) -> tuple[Array, Array]:
        rest = slices.safe_log(data.mask * slices.product(data, 2 * found))
        return -slices.slice_table(data, rest) / jnp.maximum(counts, 1), counts / 2

    return _mode_by_mode(logs, jnp.zeros_like(counts), np.True_)


def _mode_by_mode(
    logs: Callable[[Array], tuple[Array, Array]], zeros: Array, wanted: Array | np.bool_
) -> Array:
    """Log deviations, from the log variances and their information that the modes before leave."""

    def one_mode(found: Array, chosen: Array) -> tuple[Array, None]:
        return jnp.where((chosen & wanted)[:, None], slices.credible(*logs(found)) / 2, found), None

    return jax.lax.scan(one_mode, zeros, jnp.eye(len(zeros), dtype=bool))[0]
