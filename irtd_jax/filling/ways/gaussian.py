"""Learning a field by stochastic EM, and filling with it."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from irtd_jax.driver.programs import quick_jit
from irtd_jax.filling.constants import (
    DRAWING,
    EM_ROUNDS,
    FILLING,
    LEARNING,
    LOW_CORNER,
    MORE_ROUNDS,
    NUGGET,
    WARM_ROUNDS,
)
from irtd_jax.filling.field.bases import Field, Kind, Kinds
from irtd_jax.filling.field.conditional import Pull, conditional
from irtd_jax.filling.field.learning import relearn
from irtd_jax.filling.field.start import first_field
from irtd_jax.filling.study.scaling import Scaling
from irtd_jax.filling.study.slices import rest_of
from irtd_jax.filling.ways.frame import Frame

_conditional = quick_jit(conditional, ("kinds",))
_relearn = quick_jit(relearn, ("kinds",))


class Evidence(NamedTuple):
    """Standardised data in its frame."""

    values: np.ndarray  # 0 in the holes
    seen: np.ndarray
    excess: np.ndarray | None  # each value's noise variance beyond the best ones', up to a factor
    power: float  # of the preconditioner


class Gaussian(NamedTuple):
    """A field, with the way from the data to it."""

    frame: Frame
    scaling: Scaling
    dtype: np.dtype
    field: Any = None
    noise: float = 0.0  # the factor that makes `Evidence.excess` a variance

    def learned(
        self,
        data: np.ndarray,
        excess: np.ndarray | None,
        rng: np.random.Generator,
        near: np.ndarray | None = None,
    ) -> "Gaussian":
        """The field learned from ``data``, starting from this one if there is one.

        ``near`` is a fill of the same holes, from which the solves are shorter.
        """
        evidence, kinds, model = self._evidence(data, excess), self.frame.kinds, self
        share, rounds = evidence.seen.mean(dtype=self.dtype), WARM_ROUNDS
        if model.field is None:
            field = first_field(evidence.values[:1], evidence.seen[:1], kinds)
            model = model._replace(field=field, noise=1 / float(np.mean(1 / field.spectrum)))
            rounds = EM_ROUNDS + round(MORE_ROUNDS * _missing_share(evidence.seen, kinds))
        drawn = model._solved(evidence, self._start(evidence, near), None, LEARNING)
        if self.field is None:  # draws from a guess would add a roughness that is slow to unlearn
            model = model._replace(field=_relearn(model.field, drawn, share, kinds=kinds))
        for _ in range(rounds):
            drawn = model._solved(evidence, drawn, rng, LEARNING)
            learned: Field = _relearn(model.field, drawn, share, kinds=kinds)
            model = model._replace(field=learned, noise=_noise_factor(evidence, drawn))
        return model

    def assumed(self, data: np.ndarray) -> "Gaussian":
        """A fixed field, smooth and noisy. It serves where a learned one is misled by detail that
        does not carry into the holes, such as each vehicle's own speed along its track."""
        evidence = self._evidence(data, None)
        field = first_field(evidence.values[:1], evidence.seen[:1], self.frame.kinds, LOW_CORNER)
        return self._replace(field=field._replace(spectrum=field.spectrum + NUGGET), noise=NUGGET)

    def mean(
        self,
        data: np.ndarray,
        excess: np.ndarray | None,
        effort: tuple[int, float],
        near: np.ndarray | None = None,
    ) -> np.ndarray:
        """The holes' conditional mean, or their median under a warp."""
        evidence = self._evidence(data, excess)
        return self._in_units(self._solved(evidence, self._start(evidence, near), None, effort)[0])

    def deviations(
        self, data: np.ndarray, excess: np.ndarray | None, rng: np.random.Generator
    ) -> Iterator[np.ndarray]:
        """Independent draws of the holes less `mean`, without end."""
        evidence = self._evidence(data, excess)
        centre = self._solved(evidence, evidence.values, None, FILLING)
        mean = self._in_units(centre[0])
        while True:
            for copy in self._solved(evidence, centre, rng, DRAWING):
                yield self._in_units(copy) - mean

    def _evidence(self, data: np.ndarray, excess: np.ndarray | None) -> Evidence:
        values = self.frame.arranged(self.scaling.forward(data).astype(self.dtype), np.nan)
        seen = ~np.isnan(values)
        if excess is not None:
            excess = np.where(seen, self.frame.arranged(excess.astype(self.dtype), 0), 0)
        return Evidence(np.where(seen, values, 0), seen, excess, _power(seen, self.frame.kinds))

    def _start(self, evidence: Evidence, near: np.ndarray | None) -> np.ndarray:
        if near is None:
            return evidence.values
        guess = self.frame.arranged(self.scaling.forward(near).astype(self.dtype), 0)
        return np.where(evidence.seen, evidence.values, guess)

    def _in_units(self, copy: np.ndarray) -> np.ndarray:
        return self.scaling.backward(self.frame.restored(copy))

    def _solved(
        self,
        evidence: Evidence,
        start: np.ndarray,
        rng: np.random.Generator | None,
        effort: tuple[int, float],
    ) -> np.ndarray:
        def normal() -> np.ndarray:
            return np.zeros_like(start) if rng is None else rng.standard_normal(start.shape, dtype)

        free, pull, dtype = ~evidence.seen, None, start.dtype
        if evidence.excess is not None:
            loose, variance = evidence.excess > 0, self.noise * evidence.excess + 1e-6
            target = evidence.values + np.sqrt(variance) * normal()
            free, pull = free | loose, Pull(loose / variance, target)  # type: ignore[arg-type]
        kinds = self.frame.kinds
        return np.asarray(
            _conditional(
                self.field, start, free, normal(), pull, *effort, evidence.power, kinds=kinds
            )
        )


def _power(seen: np.ndarray, kinds: Kinds) -> float:
    """A lone hole is solved best with no preconditioner, and a wide one with the covariance."""
    holes = ~seen[:1]
    runs = (np.moveaxis(holes, mode, 0) for mode, kind in enumerate(kinds) if kind == Kind.ORDERED)
    beside = [np.count_nonzero(run[1:] & run[:-1]) / (holes.sum() + 1) for run in runs]
    return 0.15 + 0.4 * float(max(beside, default=holes.mean()))


def _missing_share(seen: np.ndarray, kinds: Kinds) -> float:
    """That of the variables which have the holes: it sets how slowly EM converges."""
    modes = [None, *(mode for mode, kind in enumerate(kinds) if kind == Kind.VARIABLES)]
    shares = (1 - np.mean(seen, rest_of(seen.ndim, mode)) for mode in modes)
    return max(float(np.sum(share**2) / (np.sum(share) + 1e-9)) for share in shares)


def _noise_factor(evidence: Evidence, drawn: np.ndarray) -> float:
    """The EM update, counting most the values that are least precise and so tell most."""
    if evidence.excess is None or not evidence.excess.any():
        return 0.0
    say = 1 / (1 + evidence.excess)
    squares = np.square(drawn - evidence.values, dtype=float) * evidence.seen
    return float(np.sum(say * squares) / np.sum(1 - say, dtype=float))
