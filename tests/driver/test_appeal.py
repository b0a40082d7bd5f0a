import numpy as np
import pytest

import irtd_jax as irtd
from experiments.problems.cases import relative_error

SHAPE = (30, 40, 20)


def peaks(rng, length):
    return np.exp(-((np.linspace(0, 1, length)[:, None] - rng.random(3)) ** 2) / 0.01)


def sparse(rng, length):
    return rng.exponential(1, (length, 3)) * (rng.random((length, 3)) < 0.35)


def dense(rng, length):
    return rng.normal(size=(length, 3))


def problem(factor, noise, seed):
    rng = np.random.default_rng(seed)
    truth = 30 * np.einsum("ar,br,cr->abc", *(factor(rng, length) for length in SHAPE))
    holes = rng.random(SHAPE) < 0.4
    return truth, np.where(holes, np.nan, truth + noise * truth.std() * rng.normal(size=SHAPE))


@pytest.mark.parametrize("factor", [peaks, sparse])
@pytest.mark.parametrize("noise", [0, 0.001, 0.02])
def test_signal_in_a_few_slices_is_not_taken_for_wrong_values(factor, noise):
    for seed in range(4):
        truth, data = problem(factor, noise, seed)
        fit = irtd.decompose(data)
        assert fit.rank == (3, 3, 3) and relative_error(fit.reconstruct(), truth) < 0.01


@pytest.mark.parametrize("noise", [0, 0.02])
def test_nor_is_it_under_validation(noise):
    truth, data = problem(peaks, noise, 1)
    fit = irtd.decompose(data, method=irtd.Auto(validate=True))
    assert relative_error(fit.reconstruct(), truth) < 0.01


@pytest.mark.parametrize("fault", ["a block of one code", "a wild fibre", "loud slices"])
def test_faults_of_low_rank_are_still_faults(fault):
    truth, data = problem(dense, 0.05, 0)
    rng, units = np.random.default_rng(1), np.ones(SHAPE[2])
    if fault == "a block of one code":
        data[:6, :8, :4] = -9999
    elif fault == "a wild fibre":
        data[3, :, 5] = rng.normal(0, 3e3, SHAPE[1])
    else:
        units[:4] = 1e4
    fit = irtd.decompose(data * units)
    assert relative_error(fit.reconstruct() / units, truth) < 0.05
