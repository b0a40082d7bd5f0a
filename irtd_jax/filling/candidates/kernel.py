"""Kernel ridge regression of each of a table's variables on the others.

That serves interactions and thresholds, such as an effect that holds in one group alone.
"""

import dataclasses
from typing import NamedTuple

import numpy as np

from irtd_jax.filling.candidates.neighbours import NearestNeighbours
from irtd_jax.filling.candidates.process import Refinement, Standardised
from irtd_jax.filling.fold import Fold
from irtd_jax.filling.structure.inference import Structure
from irtd_jax.filling.structure.layout import Kind
from irtd_jax.filling.structure.scaling import Scaling, by_variable, warp_for


class Regression(NamedTuple):
    """For one variable: y(x) = mean + Σ_i k(relevance · x, points_i) coefficients_i."""

    columns: np.ndarray  # true for the variable's own
    relevance: np.ndarray
    points: np.ndarray
    coefficients: np.ndarray
    mean: np.ndarray


@dataclasses.dataclass(frozen=True)
class KernelRidge(Refinement[tuple[Scaling, list[Regression]]]):
    """With a Laplace kernel, plus a linear one that carries trends beyond the rows it has seen.

    Each input counts by its linear coefficient.
    """

    most_variables: int = 25  # each costs a Cholesky factor, and among more, all rows lie far apart
    most_rows: int = 800  # that are learned from, since the cost is their cube
    length: float = 2.0  # of the kernel, in the inputs' deviations
    noise: float = 0.1  # the ridge, as a share of the kernel's variance
    shrinkage: float = 0.05  # the ridge of the linear coefficients, for each row
    name = "kernel regression"

    def applies(self, structure: Structure) -> bool:
        few = 2 < structure.encoding.count <= self.most_variables
        by_rows = structure.layout.kinds[0] == Kind.SAMPLES and structure.layout.variable_mode == 1
        return few and by_rows and NearestNeighbours().applies(structure)

    def fit(self, fold: Fold) -> tuple[Scaling, list[Regression]]:
        from scipy.linalg import cho_factor, cho_solve

        encoding, warp = fold.structure.encoding, warp_for(fold.data, 1)
        centre, spread, _ = by_variable(warp.forward(fold.data) if warp else fold.data, 1)
        scaling = Scaling(centre, np.where(encoding.plain, spread, fold.structure.units), warp)
        inputs, regressions = self._inputs(scaling, fold), []
        for variable in range(encoding.count):
            own, rows = (
                encoding.sources == variable,
                np.flatnonzero(~np.isnan(fold.data[:, variable])),
            )
            if not rows.size:
                continue
            rows = rows[np.linspace(0, len(rows) - 1, min(len(rows), self.most_rows)).astype(int)]
            x, y = inputs[rows][:, ~own], fold.data[rows][:, own]
            gram = x.T @ x + self.shrinkage * len(x) * np.eye(x.shape[1])
            slopes = np.linalg.solve(
                gram, x.T @ ((y - y.mean(axis=0)) / fold.structure.units[:, own])
            )
            relevance = np.linalg.norm(slopes, axis=1) + 1e-3
            relevance /= self.length * np.sqrt(relevance**2 @ x.var(axis=0) + 1e-12)
            points = (x * relevance).astype(fold.structure.dtype)
            kernel = _kernel(points, points)
            kernel[np.diag_indices(len(x))] += self.noise
            factor = cho_factor(kernel.T, overwrite_a=True, check_finite=False)
            coefficients = cho_solve(factor, y - y.mean(axis=0), check_finite=False)
            regressions.append(Regression(own, relevance, points, coefficients, y.mean(axis=0)))
        return scaling, regressions

    def predict(self, model: tuple[Scaling, list[Regression]], fold: Fold) -> np.ndarray:
        inputs, prediction = self._inputs(model[0], fold), fold.predict(Standardised()).copy()
        asked = fold.asked
        for own, relevance, points, coefficients, mean in model[1]:
            holes = np.flatnonzero(asked[:, own.argmax()])
            for rows in np.array_split(holes, len(holes) // (4 * self.most_rows) + 1):
                kernel = _kernel(inputs[rows][:, ~own] * relevance, points)
                prediction[np.ix_(rows, own)] = mean + kernel @ coefficients
        return prediction

    def _inputs(self, scaling: Scaling, fold: Fold) -> np.ndarray:
        """The rows, standardised, with the process's fill in their holes."""
        return scaling.forward(fold.predict(Standardised()))


def _kernel(one: np.ndarray, other: np.ndarray) -> np.ndarray:
    """k(a, b) = exp(−‖a − b‖) + a·b, for every pair of rows."""
    products = one @ other.T
    kernel = np.sum(one**2, axis=1, keepdims=True) + np.sum(other**2, axis=1)
    kernel -= 2 * products
    kernel[kernel < 1e-5] = 0  # the root would magnify the rounding between equal rows
    np.sqrt(kernel, out=kernel)
    return np.exp(-kernel, out=kernel) + products
