"""A series folded into days by time of day, or years by time of year, which makes it a tensor."""

import dataclasses
from collections.abc import Iterator

import numpy as np

from irtd_jax.filling.candidates.mean import Mean
from irtd_jax.filling.fold import Candidate, Fold
from irtd_jax.filling.gp.grid import grid_for
from irtd_jax.filling.gp.process import Process
from irtd_jax.filling.structure.inference import Structure
from irtd_jax.filling.structure.layout import SURE, Kind, Layout, likeness
from irtd_jax.filling.structure.scaling import Scaling
from irtd_jax.filling.structure.slices import moments, slice_moments


@dataclasses.dataclass(frozen=True)
class FoldedProcess(Candidate[Process]):
    """A Gaussian process of the folded series, standardised at each phase."""

    explained: float = 0.05  # of some variable's variance by the phase, for a cycle to matter
    fullness: float = 0.5  # the least share of the folded grid that the times must take up
    prior_count: float = 3.0  # values' worth that a phase's spread takes from its series'
    name = "folded field"

    def applies(self, structure: Structure) -> bool:
        if structure.cycle is None:
            return False
        _, _, turns, phases = structure.cycle
        cells = len(np.unique(turns)) * len(np.unique(phases))
        return self.fullness * cells <= len(np.unique(turns * (phases.max() + 1) + phases))

    def is_promising(self, fold: Fold) -> bool:
        """Only if some variable has a cycle."""
        structure = fold.structure
        assert structure.cycle is not None
        means, count = structure.cycle.means(fold.data)
        squares = ((fold.data - means) / structure.units) ** 2 * count / np.maximum(count - 1, 1)
        left = slice_moments(squares, structure.layout.variable_mode).mean
        return bool(np.any((left > 0) & (left < 1 - self.explained)))

    @property
    def process(self) -> Candidate | None:
        return self

    def fit(self, fold: Fold) -> Process:
        structure, folded = fold.structure, self._folded(fold.data, fold)
        start = fold.earlier.model(self) if fold.earlier and self in fold.earlier.models else None
        scales = self._scaling(folded, fold)
        grid = grid_for(folded.shape, self._layout(structure, scales.forward(folded)))
        start = dataclasses.replace(start or Process(grid, scales, structure.dtype), scaling=scales)
        rng = np.random.default_rng([*structure.known.key, 4])
        return start.fit(folded, self._excess(fold), rng)

    def predict(self, model: Process, fold: Fold) -> np.ndarray:
        mean = model.mean(self._folded(fold.data, fold), self._excess(fold), fold.effort)
        return self._unfolded(mean, fold)

    def deviations(self, fold: Fold, rng: np.random.Generator) -> Iterator[np.ndarray]:
        draws = fold.model(self).deviations(self._folded(fold.data, fold), self._excess(fold), rng)
        return (self._unfolded(draw, fold) for draw in draws)

    def _unfolded(self, folded: np.ndarray, fold: Fold) -> np.ndarray:
        assert fold.structure.cycle is not None
        return np.moveaxis(folded[self._places(fold)], 0, fold.structure.cycle.mode)

    def _places(self, fold: Fold) -> tuple[np.ndarray, ...]:
        assert fold.structure.cycle is not None
        return tuple(np.unique(part, return_inverse=True)[1] for part in fold.structure.cycle[2:])

    def _folded(self, array: np.ndarray, fold: Fold) -> np.ndarray:
        """As (turns, phases, ...). A turn with no times is left out, and so is a break."""
        assert fold.structure.cycle is not None
        places, series = self._places(fold), np.moveaxis(array, fold.structure.cycle.mode, 0)
        folded = np.full((*(part.max() + 1 for part in places), *series.shape[1:]), np.nan)
        folded[places] = series
        return folded

    def _excess(self, fold: Fold) -> np.ndarray | None:
        return None if fold.excess is None else np.nan_to_num(self._folded(fold.excess, fold))

    def _scaling(self, folded: np.ndarray, fold: Fold) -> Scaling:
        count, centre, spread = moments(folded, (0,))
        usual = np.sqrt(np.mean(spread**2, axis=1, keepdims=True))
        trust = count / (count + self.prior_count)
        means = moments(self._folded(fold.predict(Mean()), fold), (0, 1)).mean
        return Scaling(np.where(count > 0, centre, means), trust * spread + (1 - trust) * usual)

    def _layout(self, structure: Structure, standardised: np.ndarray) -> Layout:
        """Days that are no more like the next than like any other are independent samples."""
        assert structure.cycle is not None
        rest = [mode for mode in range(len(structure.shape)) if mode != structure.cycle.mode]
        turns = Kind.ORDERED if likeness(standardised, 0) > SURE else Kind.SAMPLES
        kinds = (turns, Kind.ORDERED, *(structure.layout.kinds[mode] for mode in rest))
        return Layout(
            kinds, None, (0, 1), (None, None, *(structure.layout.positions[m] for m in rest))
        )
