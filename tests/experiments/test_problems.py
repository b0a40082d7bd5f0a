import numpy as np
import pytest

from experiments.harness import rivals
from experiments.problems import cases
from experiments.problems.holes import HOLES


@pytest.mark.parametrize(("name", "rank"), [("cp", [6, 6, 6]), ("tucker", [3, 4, 5])])
def test_synthetic_cases_have_the_papers_rank(name, rank):
    truth, data, mask = cases.table1_problem(name, 0.8, seed=3)
    unfoldings = [np.moveaxis(truth, mode, 0).reshape(32, -1) for mode in range(3)]
    assert [np.linalg.matrix_rank(matrix) for matrix in unfoldings] == rank
    assert mask.mean() == pytest.approx(0.2, abs=0.01)
    np.testing.assert_array_equal(np.isnan(data), ~mask)
    np.testing.assert_array_equal(data, cases.table1_problem(name, 0.8, seed=3).data)
    assert (mask != cases.table1_problem(name, 0.8, seed=4).mask).any()


def test_noise_has_exactly_the_snr():
    truth = 40 * cases.cp_tensor((5, 6, 7), 2)
    noise = cases.with_noise(truth, 10) - truth
    assert np.sum(truth**2) / np.sum(noise**2) == pytest.approx(10, rel=1e-12)


def test_the_pictures_score_counts_hidden_values_only():
    problem = cases.hide(np.zeros((2, 2)), np.array([[True, False], [False, True]]))
    assert cases.hidden_mse(np.array([[9.0, 1], [3, 9]]), problem) == pytest.approx(5)


@pytest.mark.parametrize("holes", ["70% of pixels", "scratches", "text"])
def test_holes_take_whole_pixels(holes):
    mask = HOLES[holes]((60, 90, 3))
    assert mask.shape == (60, 90, 3)
    assert 0.2 < mask.mean() < 0.99
    assert (mask == mask[:, :, :1]).all()


def test_linear_interpolation_by_hand():
    data = np.array([[1, np.nan, 5, np.nan], [np.nan] * 4])
    filled = rivals.linear_interpolation(data, ~np.isnan(data), mode=1)
    assert filled.tolist() == [[1, 3, 5, 5], [3, 3, 3, 3]]


@pytest.mark.parametrize("holes", ["50% of values", "70% of pixels"])
def test_biharmonic_and_tensorly_restore_a_ramp(holes):
    ramp = np.add.outer(np.add.outer(np.arange(24), np.arange(20)), np.arange(3)) / 50
    problem = cases.hide(ramp, HOLES[holes](ramp.shape))
    assert cases.hidden_mse(rivals.biharmonic(problem.data, problem.mask), problem) < 1e-3
    tucker = rivals.tensorly_tucker(problem.data, problem.mask, (2, 2, 2), "svd")
    assert cases.hidden_mse(tucker, problem) < 0.1 * ramp.var()
