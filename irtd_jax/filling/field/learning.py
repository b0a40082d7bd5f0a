"""The field that best explains completed data: the M step of stochastic EM."""

import jax.numpy as jnp
from jax import Array

from irtd_jax.filling.constants import SPECTRUM_FLOOR, WHITENING
from irtd_jax.filling.field import spectrum
from irtd_jax.filling.field.bases import Field, Kind, Kinds, analyse
from irtd_jax.tucker import along, matmul, mode_product, unfold


def relearn(field: Field, completed: Array, share: Array, *, kinds: Kinds) -> Field:
    """New bases and a new spectrum from ``completed``, whose holes are drawn and not averaged.

    Its first mode lists draws of the same data, of which ``share`` was observed.
    """
    samples = tuple(mode for mode, kind in enumerate(kinds) if kind == Kind.SAMPLES)
    mean = jnp.mean(completed, samples, keepdims=True) if len(samples) > 1 else field.mean
    core, bases = analyse(completed - mean, field, kinds), list(field.bases)
    cells, shrinkage = completed[0].size, jnp.ones((), core.dtype)
    for mode, basis in enumerate(field.bases):
        if kinds[mode] == Kind.VARIABLES and basis is not None:
            others = jnp.mean(jnp.log(field.spectrum), mode, keepdims=True)
            whitened = unfold(core * jnp.exp(-WHITENING * others / 2), mode)
            energies, rotation = jnp.linalg.eigh(matmul(whitened, whitened.T))
            energies, rotation = energies[::-1], rotation[:, ::-1]
            core, bases[mode] = mode_product(core, rotation.T, mode), matmul(basis, rotation)
            gains = eigenvalue_gains(energies, cells / len(basis))
            shrinkage = shrinkage * along(gains, mode, core.ndim)
    power = jnp.mean(core**2, samples, keepdims=True)
    learned = spectrum.estimate(power, share * (cells / power.size), kinds) * shrinkage
    return Field(bases, learned + SPECTRUM_FLOOR, mean)


def eigenvalue_gains(energies: Array, count: float) -> Array:
    """What to multiply the eigenvalues of a covariance of ``count`` samples by, for new samples.

    Sampling spreads them apart. This is Ledoit and Wolf's quadratic-inverse shrinkage, which draws
    each toward its neighbours and so keeps the small ones of nearly equal variables small.
    """
    crowding = min(len(energies) / count, 0.9)
    width = crowding**0.7 / len(energies) ** 0.35
    energies = jnp.maximum(energies / jnp.max(energies + spectrum.TINY), 1e-7)
    apart = 1 - energies[None] / energies[:, None]
    real, imaginary = (jnp.mean(top / (apart**2 + width**2), 1) for top in (apart, width))
    return 1 / ((1 - crowding + crowding * real) ** 2 + (crowding * imaginary) ** 2)
