"""The first guess at a field, from the values that are seen together."""

import numpy as np

from irtd_jax.constants import LONGEST_DCT_MATRIX
from irtd_jax.filling.constants import CORNER, LEAST_EIGENVALUE
from irtd_jax.filling.field.bases import Field, Kind, Kinds
from irtd_jax.tucker import other_modes
from irtd_jax.updates.smoothness import dct_matrix, laplacian_eigenvalues


def first_field(
    values: np.ndarray, seen: np.ndarray, kinds: Kinds, corner: float = CORNER
) -> Field:
    """The start for standardised ``values``, which are 0 where not ``seen``."""
    bases: list[np.ndarray | None] = []
    variance, roughness = np.ones([1] * values.ndim), np.asarray(corner)
    for mode, length in enumerate(values.shape):
        rest, basis = other_modes(values.ndim, mode), None
        if kinds[mode] == Kind.ORDERED:
            basis = dct_matrix(length).T if length <= LONGEST_DCT_MATRIX else None
            frequencies = laplacian_eigenvalues(np.arange(length), length)
            roughness = roughness + np.expand_dims(frequencies, rest)
        elif kinds[mode] == Kind.VARIABLES:
            spread, basis = np.linalg.eigh(_covariance(values, seen, mode))
            least = max(LEAST_EIGENVALUE * spread.mean(), -spread[0])
            variance = variance * np.expand_dims(np.maximum(spread, least), rest)
        bases.append(None if basis is None else basis.astype(values.dtype))
    spectrum = variance * roughness ** (-1.0 if kinds.count(Kind.ORDERED) < 2 else -1.5)
    spectrum = (spectrum / spectrum.mean()).astype(values.dtype)
    mean = np.zeros(spectrum.shape if kinds.count(Kind.SAMPLES) > 1 else (), values.dtype)
    return Field(bases, spectrum, mean)  # type: ignore[arg-type]


def _covariance(values: np.ndarray, seen: np.ndarray, mode: int) -> np.ndarray:
    """The slices' covariance. Each pair's correlation uses only the places where both are seen,
    which keeps the small eigenvalues of nearly equal slices, such as colours, accurate."""
    length = values.shape[mode]
    rows, mask = (np.moveaxis(a, mode, 0).reshape(length, -1).astype(float) for a in (values, seen))
    energies, together = rows**2 @ mask.T, mask @ mask.T
    correlation = rows @ rows.T / np.sqrt(energies * energies.T + 1e-30) * together / (together + 2)
    np.fill_diagonal(correlation, 1)
    deviations = np.sqrt((np.diag(energies) + 1) / (np.diag(together) + 1))
    return correlation * np.outer(deviations, deviations)
