"""Counts whose rate is a sum of known parts."""

import numpy as np

import irtd_jax as irtd

METHOD = irtd.CP(likelihood="counts", nonnegative=True)
SHAPE = (30, 24, 16)


def rates(seed=0, shape=SHAPE, rank=3, size=2.0):
    rng = np.random.default_rng(seed)
    return np.einsum("ir,jr,kr->ijk", *(rng.gamma(0.5, size, (n, rank)) for n in shape))


def with_zeros(counts):
    return irtd.Entries(np.argwhere(counts), counts[counts != 0], counts.shape, fill_value=0)


def error(fit, truth):
    return np.linalg.norm(fit.reconstruct() - truth) / np.linalg.norm(truth)


RATES = rates()
COUNTS = np.random.default_rng(1).poisson(RATES).astype(float)
SEEN = np.random.default_rng(2).random(SHAPE) < 0.7
HOLEY = np.where(SEEN, COUNTS, np.nan)
