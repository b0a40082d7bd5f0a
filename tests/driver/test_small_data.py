import numpy as np
import pytest
from numpy.testing import assert_allclose

import irtd_jax as irtd
from experiments.problems.cases import corrupt, relative_error, tucker_tensor

TABLE = np.outer([1.0, 2, 3, 4], [1.0, 2, 3])


def test_a_mode_of_length_one_and_a_max_rank_above_a_length_just_work():
    truth, data, _ = corrupt(tucker_tensor((30, 1, 25), (2, 1, 2)), 0.3, 30)
    fit = irtd.decompose(data, max_rank=40)
    assert (fit.rank, fit.status) == ((2, 1, 2), irtd.Status.CONVERGED)
    assert relative_error(fit.reconstruct(), truth) < 0.03
    assert relative_error(irtd.complete(data), truth) < 0.05


def test_a_single_cell_is_its_own_fit():
    fit = irtd.decompose([[-2.5]])
    assert fit.rank == (1, 1)
    assert_allclose(fit.reconstruct(), [[-2.5]], rtol=1e-3)


@pytest.mark.parametrize("hole", [(0, 0), (1, 1), (3, 2)])
def test_a_hole_in_a_multiplication_table_is_filled_without_validation(hole):
    data = TABLE.copy()
    data[hole] = np.nan
    with pytest.warns(UserWarning, match="too few observations to hold any out"):
        assert_allclose(irtd.complete(data), TABLE, rtol=0.01)


def test_an_identity_matrix_is_reproduced_or_called_noise():
    fit = irtd.decompose(np.eye(4, 3))
    misses = np.abs(fit.reconstruct() - np.eye(4, 3))
    assert fit.converged and misses.max() <= 1e-3 + 3 * fit.noise_std


@pytest.mark.parametrize("layout", ["dense", "listed"])
def test_one_observation_is_kept_and_the_rest_is_finite_and_doubted(layout):
    data = np.where(TABLE == 9, TABLE, np.nan)
    data = data if layout == "dense" else irtd.Entries([[2, 2]], [9.0], TABLE.shape)
    with pytest.warns(UserWarning, match="no observation|too few"):
        filled = irtd.complete(data)
    assert filled[2, 2] == 9
    assert ((filled >= 0) & (filled <= 9.01)).all()


def test_a_table_too_small_to_test_a_model_on_gets_its_column_s_mean():
    with pytest.warns(UserWarning, match="too few observations"):
        assert irtd.complete([[1.5, 2], [np.nan, 3], [2.5, 4]])[1, 0] == 2
