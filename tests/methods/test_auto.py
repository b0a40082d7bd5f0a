import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irtd_jax as irtd
from experiments.problems.cases import (
    TRUE_RANK,
    corrupt,
    cp_tensor,
    random_mask,
    relative_error,
    rms,
    table1_problem,
    tucker_tensor,
)

CUBE, RANK = (32, 32, 32), TRUE_RANK["tucker"]
TRUTH, DATA, MASK = table1_problem("tucker", 0.8)


def error(fit, truth):
    return relative_error(fit.reconstruct(), truth)


@pytest.mark.parametrize(
    ("name", "missing", "most"),
    [
        ("cp", 0.5, 1.05 * 0.0660),
        ("cp", 0.8, 0.1157),
        ("tucker", 0.5, 1.05 * 0.0500),
        ("tucker", 0.8, 0.0857),
    ],
)
def test_table_1_s_rank_noise_and_error_are_found_untuned(name, missing, most):
    errors = []
    for seed in range(5):
        truth, data, _ = table1_problem(name, missing, seed)
        fit = irtd.decompose(data)
        assert (fit.rank, fit.status) == (TRUE_RANK[name], irtd.Status.CONVERGED)
        assert fit.noise_std == pytest.approx(10**-0.5, rel=0.05)
        assert fit.ordered_modes == ()
        errors.append(error(fit, truth))
    assert np.mean(errors) < most


@pytest.mark.parametrize(
    ("shape", "rank"),
    [
        (CUBE, (1, 1, 1)),
        (CUBE, (1, 4, 4)),
        ((60, 50), (4, 4)),
        ((12, 11, 10, 9), (2, 3, 4, 2)),
        ((8, 8, 7, 7, 6), (2, 3, 2, 2, 3)),
        ((500, 20, 6), (5, 4, 3)),
        ((50, 50, 50), (20, 15, 18)),
    ],
    ids=str,
)
def test_the_true_rank_is_found(shape, rank):
    for seed in range(2):
        truth, data, _ = corrupt(tucker_tensor(shape, rank, seed), 0.5, 20, seed)
        fit = irtd.decompose(data)
        assert fit.rank == fit.core.shape == rank
        assert error(fit, truth) < 0.08


@pytest.mark.parametrize("seed", range(3))
def test_a_component_a_hundred_times_weaker_is_kept(seed):
    data = corrupt(cp_tensor(CUBE, [1, 0.2, 0.04, 0.008], seed), 0.5, 50, seed).data
    assert irtd.decompose(data).rank == (4, 4, 4)


@pytest.mark.parametrize("missing", [0, 0.5, 0.8])
def test_without_noise_the_fit_is_exact(missing):
    fit = irtd.decompose(corrupt(TRUTH, missing, np.inf).data)
    assert (fit.rank, fit.status) == (RANK, irtd.Status.CONVERGED)
    assert fit.core.dtype == np.float32 and error(fit, TRUTH) < 1e-4


@pytest.mark.filterwarnings("ignore:too few observations")
@pytest.mark.parametrize(("shape", "rank"), [((8, 6), 1), ((12, 10), 2)])
def test_a_small_matrix_without_noise_keeps_no_spare_slice(shape, rank):
    for seed in range(20):
        rng = np.random.default_rng(seed)
        left, right = (rng.normal(seed % 2 * 2, 1, (length, rank)) for length in shape)
        truth = left @ right.T
        fit = irtd.decompose(np.where(rng.random(shape) < 0.25, np.nan, truth))
        assert fit.rank == (rank, rank) and error(fit, truth) < 0.01


def test_float64_is_exact_far_beyond_float32():
    with jax.enable_x64():
        fit = irtd.decompose(corrupt(TRUTH, 0.5, np.inf).data)
        assert fit.rank == RANK
        assert fit.core.dtype == np.float64 and error(fit, TRUTH) < 1e-11


def test_with_nothing_missing_it_denoises():
    fit = irtd.decompose(corrupt(TRUTH, 0).data)
    assert fit.rank == RANK and error(fit, TRUTH) < 0.04


def test_a_large_offset_costs_one_more_slice():
    fit = irtd.decompose(DATA + 1000)
    assert fit.rank == tuple(r + 1 for r in RANK)
    assert rms(np.asarray(fit.reconstruct()) - 1000 - TRUTH) < 0.12


@pytest.mark.filterwarnings("ignore:too few observations")
@pytest.mark.parametrize(("name", "missing", "most"), [("tucker", 0.95, 0.23), ("cp", 0.93, 0.27)])
def test_near_the_sampling_limit(name, missing, most):
    problems = [table1_problem(name, missing, seed) for seed in range(10)]
    assert np.mean([error(irtd.decompose(data), truth) for truth, data, _ in problems]) <= most


@pytest.mark.parametrize("scale", [1e-20, -1, 1e20])
def test_scaling_the_data_scales_the_result(scale):
    fit, scaled = irtd.decompose(DATA), irtd.decompose(scale * DATA)
    assert scaled.rank == fit.rank
    assert scaled.noise_std / abs(scale) == pytest.approx(fit.noise_std, rel=1e-3)
    assert error(fit, np.asarray(scaled.reconstruct(), float) / scale) < 1e-3


@pytest.mark.parametrize("max_rank", [8, (20, 9, 32), 1000])
def test_a_generous_max_rank_changes_nothing(max_rank):
    fit = irtd.decompose(DATA, max_rank=max_rank)
    assert (fit.rank, fit.status) == (RANK, irtd.Status.CONVERGED)
    assert error(fit, irtd.decompose(DATA).reconstruct()) < 1e-3


def test_more_strength_gives_a_lower_rank():
    data = corrupt(cp_tensor(CUBE, [1, 0.3, 0.1, 0.03]), 0.5, 25).data
    ranks = [sum(irtd.decompose(data, method=irtd.Auto(s)).rank) for s in (2.25, 100, 300)]
    assert ranks[0] > ranks[1] > ranks[2]


@pytest.mark.parametrize("level", [0.0, -3.0])
def test_a_constant_tensor_comes_back_at_rank_one(level):
    fit = irtd.decompose(np.where(MASK, level, np.nan))
    assert (fit.rank, fit.status) == ((1, 1, 1), irtd.Status.CONVERGED)
    assert_allclose(fit.reconstruct(), level, rtol=1e-4)
    assert fit.noise_std < 1e-4


@pytest.mark.parametrize("seed", range(3))
def test_pure_noise_is_left_as_noise(seed):
    noise = np.random.default_rng(seed).normal(size=CUBE)
    fit = irtd.decompose(2 * noise, random_mask(CUBE, 0.5, 10 + seed))
    assert fit.rank == (1, 1, 1) and fit.converged
    assert rms(fit.reconstruct()) < 0.1
    assert fit.noise_std == pytest.approx(2, rel=0.05)
