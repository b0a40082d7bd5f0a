"""Planted tensors, and linear measurements of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

import irtd_jax as irtd


class Measured(NamedTuple):
    """Noisy ``values`` of ``forward(truth)``."""

    values: Any
    forward: Callable
    truth: np.ndarray

    @property
    def data(self) -> irtd.Measurements:
        return irtd.Measurements(self.values, self.forward, self.truth.shape, self.truth.dtype)

    def error(self, estimate: Any) -> float:
        """The relative error of a tensor."""
        return float(np.linalg.norm(np.asarray(estimate) - self.truth) / np.linalg.norm(self.truth))


def planted(
    rng: np.random.Generator, shape: tuple[int, ...], rank: Any, dtype: type = float
) -> np.ndarray:
    """A Tucker tensor of unit RMS and order 3, or for one number as its ``rank`` a CP tensor."""
    factors = [_normal(rng, size, dtype) for size in zip(shape, np.resize(rank, 3), strict=True)]
    if np.ndim(rank):
        tensor = np.einsum("abc,ia,jb,kc->ijk", _normal(rng, rank, dtype), *factors, optimize=True)
    else:
        tensor = np.einsum("ir,jr,kr->ijk", *factors)
    return tensor / np.sqrt(np.mean(abs(tensor) ** 2))


def _normal(rng: np.random.Generator, shape: Any, dtype: type) -> np.ndarray:
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)


def noisy(rng: np.random.Generator, values: Any, snr: float) -> np.ndarray:
    """The ``values`` with white noise at ``snr`` dB."""
    values = np.asarray(values)
    noise = _normal(rng, values.shape, complex if np.iscomplexobj(values) else float)
    return values + noise * np.linalg.norm(values) / np.linalg.norm(noise) * 10 ** (-snr / 20)


def predictors(
    rng: np.random.Generator, count: int, shape: tuple[int, ...], correlation: float = 0
) -> np.ndarray:
    """Gaussian samples (count, *shape), with this ``correlation`` of neighbours in each mode."""
    samples = rng.normal(size=(count, *shape))
    for length in shape:
        covariance = correlation ** abs(np.arange(length)[:, None] - np.arange(length))
        samples = np.tensordot(samples, np.linalg.cholesky(covariance), (1, 1))
    return samples


def regression(rng: np.random.Generator, samples: np.ndarray, truth: np.ndarray) -> Measured:
    """Each sample's inner product with the ``truth``, at 20 dB."""
    values = noisy(rng, np.tensordot(samples, truth, truth.ndim), 20)
    return Measured(values, lambda x: jnp.tensordot(samples, x, x.ndim), truth)


def film(rng: np.random.Generator, side: int, frames: int) -> Measured:
    """A complex film of rank (4, 4, 3), seen through four coils at 20 dB, on a random quarter of
    the lines of each frame's Fourier transform."""
    truth = planted(rng, (side, side, frames), (4, 4, 3), complex)
    y, x = np.indices((side, side)) / (side - 1)
    corners = (0, 0), (0, 1), (1, 0), (1, 1)
    logs = [2j * (a * x - b * y) - 2 * ((y - a) ** 2 + (x - b) ** 2) for a, b in corners]
    coils = np.exp(logs)[..., None]

    def forward(film: Any) -> Any:
        return jnp.fft.fft2(coils * film, axes=(1, 2))

    lines = rng.random((side, 1, frames)) < 0.25
    values = np.where(lines, noisy(rng, forward(truth), 20), np.nan).astype(np.complex64)
    return Measured(values, forward, truth)
