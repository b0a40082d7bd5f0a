"""Problems made piece by piece, so that a process's peak memory is the fit's."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from experiments.problems import cases

CUBE_RANK = (8, 10, 12)
LISTED_RANK = CP_RANK = 10
# Entries, shape and the factors' mean. Each slice of the long modes holds as many in both.
LISTS = [
    (10**6, (10_000, 5_000, 1_000), 0.5),
    (10**7, (100_000, 50_000, 1_000), 0.5),
]
_SCORED = 10**5  # entries, enough for three digits of a relative error


class Unseen(NamedTuple):
    """True values (m,) at random indices (m, 3)."""

    indices: np.ndarray
    values: np.ndarray

    def error(self, fit: Any) -> float:
        """The relative error of a fit's predictions."""
        return cases.relative_error(np.asarray(fit.predict(self.indices)), self.values)


def cube(side: int) -> tuple[np.ndarray, Unseen]:
    """A cube of `CUBE_RANK` at 20 dB with 80% missing."""
    rng = np.random.default_rng(0)
    factors = [rng.standard_normal((side, rank)) for rank in CUBE_RANK]
    core = rng.standard_normal(CUBE_RANK) / np.sqrt(np.prod(CUBE_RANK))
    data = np.empty((side,) * 3, np.float32)
    for row, plane in zip(factors[0], data, strict=True):
        noise = rng.normal(0, 0.1, plane.shape)
        plane[:] = factors[1] @ np.tensordot(row, core, 1) @ factors[2].T + noise
        plane[rng.random(plane.shape) < 0.8] = np.nan
    indices = rng.integers(side, size=(_SCORED, 3), dtype=np.int32)
    return data, Unseen(indices, _values_at(core, factors, indices))


def cp_cube(side: int, nonnegative: bool) -> cases.Problem:
    """A cube of `CP_RANK` terms at 20 dB with 80% missing."""
    rng, size = np.random.default_rng(0), (3, side, CP_RANK)
    factors = rng.gamma(0.7, size=size) if nonnegative else rng.normal(size=size)
    return cases.corrupt(np.einsum("ir,jr,kr->ijk", *factors, optimize=True), 0.8, 20)


def listed(count: int, shape: Sequence[int], mean: float) -> tuple[np.ndarray, np.ndarray, Unseen]:
    """Indices and values from a tensor of `LISTED_RANK` at 20 dB, with factors about ``mean``."""
    rng = np.random.default_rng(0)
    core = rng.standard_normal((LISTED_RANK,) * 3).astype(np.float32)
    factors = [rng.normal(mean, 1, (n, LISTED_RANK)).astype(np.float32) for n in shape]
    indices, unseen = (rng.integers(shape, size=(m, 3), dtype=np.int32) for m in (count, _SCORED))
    values = _values_at(core, factors, indices)
    values += rng.normal(0, 0.1 * cases.rms(values), count).astype(np.float32)
    return indices, values, Unseen(unseen, _values_at(core, factors, unseen))


def _values_at(core: np.ndarray, factors: Sequence[np.ndarray], indices: np.ndarray) -> np.ndarray:
    parts = []
    for part in np.array_split(indices, 100):
        a, b, c = (factor[column] for factor, column in zip(factors, part.T, strict=True))
        parts.append(np.einsum("mbc,mb,mc->m", np.tensordot(a, core, 1), b, c))
    return np.concatenate(parts)
