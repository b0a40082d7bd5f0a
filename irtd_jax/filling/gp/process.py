"""Learning a Gaussian process by stochastic EM, and filling with it."""

import dataclasses
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from irtd_jax.execution import back_end
from irtd_jax.execution.program import Program
from irtd_jax.filling.gp.bases import Prior
from irtd_jax.filling.gp.conditional import Effort, Noisy, conditional
from irtd_jax.filling.gp.grid import Grid
from irtd_jax.filling.gp.learning import relearn
from irtd_jax.filling.gp.start import first_prior
from irtd_jax.filling.structure.layout import Kind, Kinds
from irtd_jax.filling.structure.scaling import Scaling
from irtd_jax.filling.structure.slices import rest_of

FILLING = Effort(100, 0.01)
_on_device = Program(conditional, static=("kinds",)).on_host


class Evidence(NamedTuple):
    """Standardised data on its grid."""

    values: np.ndarray  # 0 in the holes
    seen: np.ndarray
    excess: np.ndarray | None  # each value's noise variance beyond the best ones', up to a factor
    power: float  # of the preconditioner


@dataclasses.dataclass(frozen=True)
class Process:
    """A prior, with the way from the data to it."""

    grid: Grid
    scaling: Scaling
    dtype: np.dtype
    prior: Prior | None = None
    noise: float = 0.0  # the factor that makes `Evidence.excess` a variance
    cold_rounds: int = 3  # of EM from no prior, for complete data
    missing_rounds: int = 7  # more, times the share missing, which sets how slowly EM converges
    warm_rounds: int = 2  # from a prior of nearly the same data
    learning: Effort = Effort(16, 0.1)  # noqa: RUF009 - each solve goes on from the last draw
    drawing: Effort = Effort(50, 0.03)  # noqa: RUF009 - a draw's own spread hides a looser solve

    def fit(
        self,
        data: np.ndarray,
        excess: np.ndarray | None,
        rng: np.random.Generator,
        near: np.ndarray | None = None,
    ) -> Self:
        """The process learned from ``data``, starting from this one's prior if it has one.

        ``near`` is a fill of the same holes, from which the solves are shorter.
        """
        evidence, kinds = self._evidence(data, excess, copied=True), self.grid.kinds
        share, rounds, prior = float(evidence.seen.mean()), self.warm_rounds, self.prior
        model = self
        if prior is None:
            prior = first_prior(evidence.values[:1], evidence.seen[:1], kinds)
            noise = 1 / float(np.mean(1 / prior.spectrum))
            model = dataclasses.replace(self, prior=prior, noise=noise)
            missing = _missing_share(evidence.seen, kinds)
            rounds = self.cold_rounds + round(self.missing_rounds * missing)
        drawn = model._solve(evidence, self._start(evidence, near), None, self.learning)
        if self.prior is None:  # draws from a guess would add a roughness that is slow to unlearn
            prior = relearn(prior, drawn, share, kinds)
            model = dataclasses.replace(model, prior=prior)
        for _ in range(rounds):
            drawn = model._solve(evidence, drawn, rng, self.learning)
            prior = relearn(prior, drawn, share, kinds)
            model = dataclasses.replace(model, prior=prior, noise=_noise_factor(evidence, drawn))
        return model

    def fixed(self, data: np.ndarray, corner: float, nugget: float) -> Self:
        """A Matérn prior that is not learned, plus white noise of the variance ``nugget``."""
        evidence = self._evidence(data, None)
        prior = first_prior(evidence.values, evidence.seen, self.grid.kinds, corner)
        prior = prior._replace(spectrum=prior.spectrum + nugget)
        return dataclasses.replace(self, prior=prior, noise=nugget)

    def mean(
        self,
        data: np.ndarray,
        excess: np.ndarray | None,
        effort: Effort,
        near: np.ndarray | None = None,
    ) -> np.ndarray:
        """The holes' conditional mean, or their median under a warp."""
        evidence = self._evidence(data, excess)
        return self._in_units(self._solve(evidence, self._start(evidence, near), None, effort)[0])

    def deviations(
        self,
        data: np.ndarray,
        excess: np.ndarray | None,
        rng: np.random.Generator,
        near: np.ndarray | None = None,
    ) -> Iterator[np.ndarray]:
        """Independent draws of the holes less `mean`, without end."""
        evidence = self._evidence(data, excess, copied=True)
        # A draw less the mean is a draw given zeros. Only a warp needs the mean, for its slope.
        zeros = evidence._replace(values=np.zeros_like(evidence.values))
        centre = zeros.values[0]
        if self.scaling.warp is not None:
            centre = self._solve(evidence, self._start(evidence, near), None, self.learning)[0]
        mean = self._in_units(centre)
        while True:
            for copy in self._solve(zeros, zeros.values, rng, self.drawing):
                yield self._in_units(centre + copy) - mean

    def _evidence(
        self, data: np.ndarray, excess: np.ndarray | None, copied: bool = False
    ) -> Evidence:
        values = self.grid.arranged(self.scaling.forward(data).astype(self.dtype), np.nan, copied)
        seen = ~np.isnan(values)
        if excess is not None:
            excess = np.where(seen, self.grid.arranged(excess.astype(self.dtype), 0), 0)
        return Evidence(np.where(seen, values, 0), seen, excess, _power(seen, self.grid.kinds))

    def _start(self, evidence: Evidence, near: np.ndarray | None) -> np.ndarray:
        if near is None:
            return evidence.values
        guess = self.grid.arranged(self.scaling.forward(near).astype(self.dtype), 0)
        return np.where(evidence.seen, evidence.values, guess)

    def _in_units(self, copy: np.ndarray) -> np.ndarray:
        return self.scaling.backward(self.grid.restored(copy))

    def _solve(
        self, evidence: Evidence, start: np.ndarray, rng: np.random.Generator | None, effort: Effort
    ) -> np.ndarray:
        assert self.prior is not None
        free, noisy = ~evidence.seen, None
        if evidence.excess is not None:
            loose, variance = evidence.excess > 0, self.noise * evidence.excess + 1e-6
            jitter = rng.standard_normal(start.shape, start.dtype) if rng else 0
            free = free | loose
            noisy = Noisy(loose / variance, evidence.values + np.sqrt(variance) * jitter)
        noise = rng.standard_normal(start.shape, start.dtype) if rng else None
        solve: Any = conditional if back_end.is_cpu() else _on_device
        kinds = self.grid.kinds
        return solve(self.prior, start, free, noise, noisy, effort, evidence.power, kinds=kinds)


def _power(seen: np.ndarray, kinds: Kinds) -> float:
    """A lone hole is solved best with no preconditioner, and a wide one with the covariance."""
    holes = ~seen[:1]
    runs = (np.moveaxis(holes, mode, 0) for mode, kind in enumerate(kinds) if kind == Kind.ORDERED)
    beside = [np.count_nonzero(run[1:] & run[:-1]) / (holes.sum() + 1) for run in runs]
    return 0.15 + 0.4 * float(max(beside, default=holes.mean()))


def _missing_share(seen: np.ndarray, kinds: Kinds) -> float:
    """The share missing from those variables that have the most holes."""
    modes = [None, *(mode for mode, kind in enumerate(kinds) if kind == Kind.VARIABLES)]
    shares = (1 - np.mean(seen, rest_of(seen.ndim, mode)) for mode in modes)
    return max(float(np.sum(share**4) / (np.sum(share**3) + 1e-30)) for share in shares)


def _noise_factor(evidence: Evidence, drawn: np.ndarray) -> float:
    """The EM update, counting most the values that are least precise and so tell most."""
    if evidence.excess is None or not evidence.excess.any():
        return 0.0
    weights = 1 / (1 + evidence.excess)
    squares = np.square(drawn - evidence.values, dtype=float) * evidence.seen
    return float(np.sum(weights * squares) / np.sum(1 - weights, dtype=float))
