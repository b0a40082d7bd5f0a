"""Each series' mean."""

import numpy as np

from irtd_jax.filling.fold import Candidate, Fold
from irtd_jax.filling.structure.inference import Structure
from irtd_jax.filling.structure.layout import Kind
from irtd_jax.filling.structure.scaling import by_variable
from irtd_jax.filling.structure.slices import moments


class Mean(Candidate[np.ndarray]):
    """The mean over a series' times or samples, or its variable's if it was never seen."""

    name, simple = "mean", True

    def applies(self, structure: Structure) -> bool:
        return True

    def fit(self, fold: Fold) -> np.ndarray:
        layout = fold.structure.layout
        over = tuple(
            mode
            for mode, kind in enumerate(layout.kinds)
            if kind != Kind.VARIABLES and mode != layout.variable_mode
        )
        count, mean, _ = moments(fold.data, over)
        return np.where(count > 0, mean, by_variable(fold.data, layout.variable_mode).centre)

    def predict(self, model: np.ndarray, fold: Fold) -> np.ndarray:
        return np.broadcast_to(model, fold.data.shape)
