"""The prior that best explains completed data: the M step of stochastic EM."""

import numpy as np

from irtd_jax.filling.gp import spectrum
from irtd_jax.filling.gp.bases import Prior, product, transform
from irtd_jax.filling.structure.layout import Kind, Kinds
from irtd_jax.filling.structure.slices import as_rows, by_slice

SPECTRUM_FLOOR = 1e-4  # of the variance. It bounds the condition number of the solves
# One basis serves every frequency. Whitened fully, the many fine ones would choose it alone, and
# what the variables share at coarse scales would be lost across long gaps.
WHITENING = 0.5


def relearn(prior: Prior, completed: np.ndarray, share: float, kinds: Kinds) -> Prior:
    """New bases and a new spectrum from ``completed``, whose holes are drawn and not averaged.

    Its first mode lists draws of the same data, of which ``share`` was observed.
    """
    samples = tuple(mode for mode, kind in enumerate(kinds) if kind == Kind.SAMPLES)
    mean = np.mean(completed, samples, keepdims=True) if len(samples) > 1 else prior.mean
    core, bases = transform(completed - mean, prior, kinds), list(prior.bases)
    cells, shrinkage = completed[0].size, np.ones(())
    for mode, basis in enumerate(prior.bases):
        if basis is not None:
            others = np.mean(np.log(prior.spectrum), mode, keepdims=True)
            whitened = as_rows(core * np.exp(-WHITENING * others / 2), mode)
            energies, rotation = np.linalg.eigh(whitened @ whitened.T)
            energies, rotation = energies[::-1], rotation[:, ::-1].copy()
            core, bases[mode] = product(core, rotation.T, mode), basis @ rotation
            gains = eigenvalue_gains(energies, cells / len(basis))
            shrinkage = shrinkage * by_slice(gains, core.ndim, mode)
    power = np.mean(core**2, samples, keepdims=True)
    learned = spectrum.estimate(power, share * cells / power.size, kinds) * shrinkage
    return Prior(bases, (learned + SPECTRUM_FLOOR).astype(core.dtype), mean)


def eigenvalue_gains(energies: np.ndarray, count: float) -> np.ndarray:
    """What to multiply the eigenvalues of a covariance of ``count`` samples by, for new samples.

    Sampling spreads them apart. This is Ledoit and Wolf's quadratic-inverse shrinkage, which draws
    each toward its neighbours and so keeps the small ones of nearly equal variables small.
    """
    crowding = min(len(energies) / count, 0.9)
    width = crowding**0.7 / len(energies) ** 0.35
    energies = np.maximum(energies / np.max(energies + spectrum.TINY), 1e-7)
    apart = 1 - energies[None] / energies[:, None]
    real, imaginary = (np.mean(top / (apart**2 + width**2), 1) for top in (apart, width))
    return 1 / ((1 - crowding + crowding * real) ** 2 + (crowding * imaginary) ** 2)
