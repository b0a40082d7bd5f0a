import numpy as np
import pytest

from experiments.problems import cases
from irtd_jax.baselines import lrti


def test_it_finds_the_rank_and_the_printed_error_of_table_one():
    problem = cases.table1_problem("cp", 0.5)
    fit = lrti(problem.data, lambda1=0.2)
    assert fit.converged
    assert fit.rank == 6
    assert [factor.shape for factor in fit.factors] == [(32, 6)] * 3
    assert cases.relative_error(fit.reconstruct(), problem.truth) == pytest.approx(0.0676, rel=0.1)


def test_it_ends_at_a_stationary_point_of_its_objective():
    problem = cases.corrupt(5 * cases.cp_tensor((6, 5, 4, 3), 2), 0.3, snr_db=20)
    fit = lrti(problem.data, lambda1=2, tol=0, max_iter=1500)
    scale = cases.rms(problem.data[problem.mask])
    factors = [np.asarray(factor, float) / scale**0.25 for factor in fit.factors]
    model = np.einsum("ar,br,cr,dr->abcd", *factors)
    np.testing.assert_allclose(fit.reconstruct(), model * scale, atol=1e-3)
    residual = np.where(problem.mask, problem.data / scale - model, 0)
    assert fit.rank >= 2
    for mode, letter in enumerate("abcd"):
        others = ",".join(f"{other}r" for other in "abcd" if other != letter)
        pull = np.einsum(
            f"abcd,{others}->{letter}r", residual, *factors[:mode], *factors[mode + 1 :]
        )
        np.testing.assert_allclose(2 * pull, factors[mode], atol=5e-3)


def test_a_short_mode_under_a_wide_start_gets_its_ridge_solution():
    problem = cases.corrupt(cases.cp_tensor((16, 9, 2), 3), 0.3)
    fit = lrti(problem.data, lambda1=4, prune_ratio=1e30, max_iter=1)
    assert (fit.rank, fit.iterations, fit.converged) == (16, 1, False)
    scale = cases.rms(problem.data[problem.mask])
    first, second, last = (np.asarray(factor, float) / scale ** (1 / 3) for factor in fit.factors)
    for k in range(2):
        rows, columns = np.nonzero(problem.mask[:, :, k])
        design, seen = first[rows] * second[columns], problem.data[rows, columns, k] / scale
        expected = np.linalg.solve(design.T @ design + np.eye(16) / 4, design.T @ seen)
        np.testing.assert_allclose(last[k], expected, atol=1e-3)
