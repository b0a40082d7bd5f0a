import numpy as np
import pytest

from experiments.problems import cases
from irtd_jax.baselines import wtucker


def test_it_recovers_a_noiseless_tensor_of_order_four():
    truth = cases.tucker_tensor((8, 7, 6, 5), (2, 3, 2, 2))
    fit = wtucker(truth, cases.random_mask(truth.shape, 0.5), rank=(2, 3, 2, 2))
    assert fit.core.shape == (2, 3, 2, 2)
    assert cases.relative_error(fit.reconstruct(), truth) < 1e-4


def test_with_nothing_missing_a_matrix_gets_its_truncated_svd():
    matrix = np.random.default_rng(0).standard_normal((12, 9))
    u, s, vt = np.linalg.svd(matrix)
    fit = wtucker(matrix, rank=2)
    assert fit.converged
    np.testing.assert_allclose(fit.reconstruct(), (u[:, :2] * s[:2]) @ vt[:2], atol=1e-3)


def test_it_overfits_as_much_as_table_one_says():
    problem = cases.table1_problem("cp", 0.5)
    fit = wtucker(problem.data, rank=(12, 12, 12))
    assert cases.relative_error(fit.reconstruct(), problem.truth) == pytest.approx(0.1623, rel=0.1)
