from typing import NamedTuple

import numpy as np
import pytest

import irtd_jax as irtd

LENGTHS = 14, 9, 16, 12, 11, 15, 10, 13  # one shape for most tests, which then share a compile


class Planted(NamedTuple):
    slices: list
    truth: list
    scores: np.ndarray
    loadings: np.ndarray

    def error(self, fit):
        truth = np.vstack(self.truth)
        return np.linalg.norm(np.vstack(fit.reconstruct()) - truth) / np.linalg.norm(truth)

    def congruence(self, fit):
        pairs = (None, [self.scores, self.loadings]), (None, [fit.scores, fit.loadings])
        return irtd.match(*pairs).congruences.min()


def _planted(seed=0, rank=2, columns=12, lengths=LENGTHS, noise=0.05, missing=0, mean=0):
    rng = np.random.default_rng(seed)
    loadings = rng.normal(size=(columns, rank)) + mean
    scores = rng.uniform(0.2, 2, (len(lengths), rank))
    mixing = np.eye(rank) + 0.3 * rng.normal(size=(rank, rank))
    bases = [np.linalg.qr(rng.normal(size=(length, rank)))[0] for length in lengths]
    truth = [p @ (mixing * c) @ loadings.T for p, c in zip(bases, scores, strict=True)]
    noise *= np.vstack(truth).std()
    slices = [x + noise * rng.normal(size=x.shape) for x in truth]
    slices = [np.where(rng.random(x.shape) < missing, np.nan, x) for x in slices]
    return Planted(slices, truth, scores, loadings)


@pytest.fixture(scope="session")
def planted():
    return _planted


@pytest.fixture(scope="session")
def slices():
    return _planted().slices


@pytest.fixture(scope="session")
def fit(slices):
    return irtd.decompose_parafac2(slices)


@pytest.fixture(scope="session")
def padded(slices):
    room = (((0, max(LENGTHS) - len(x)), (0, 0)) for x in slices)
    return np.stack(
        [np.pad(x, r, constant_values=np.nan) for x, r in zip(slices, room, strict=True)]
    )
