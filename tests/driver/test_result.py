import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irtd_jax as irtd
from experiments.problems.cases import rms, table1_problem

_, DATA, MASK = table1_problem("tucker", 0.8)


@pytest.fixture(scope="module")
def fit():
    return irtd.decompose(100 * DATA)


def test_the_factors_are_orthonormal_and_unpadded(fit):
    assert fit.shape == DATA.shape and fit.core.shape == fit.rank
    for factor, rank in zip(jax.device_get(fit.factors), fit.rank, strict=True):
        assert_allclose(factor.T @ factor, np.eye(rank), atol=1e-4)


def test_the_history_ends_at_the_result_in_the_data_s_units(fit):
    assert all(len(column) == fit.iterations for column in fit.history)
    assert tuple(fit.history.rank[-1]) == fit.rank
    misses = (fit.reconstruct() - 100 * DATA)[MASK]
    assert fit.history.error[-1] == pytest.approx(rms(misses), rel=1e-3)
    assert fit.validation_error is None


@pytest.mark.parametrize("count", [0, 1, 20_000])
def test_predict_equals_the_dense_tensor(fit, count):
    indices = np.argwhere(~MASK)[:count]
    wanted = np.asarray(fit.reconstruct())[tuple(indices.T)]
    assert_allclose(fit.predict(indices), wanted, atol=1e-3)


@pytest.mark.parametrize("index", [-1, 32])
def test_an_index_out_of_range_is_an_error_or_nan_if_traced(fit, index):
    indices = np.array([[0, 0, 0], [0, index, 0]])
    with pytest.raises(ValueError, match="out of range for mode 1"):
        fit.predict(indices)
    assert np.isnan(jax.jit(fit.predict)(indices)).tolist() == [False, True]


def test_the_repr_is_one_readable_line(fit):
    assert repr(fit) == (
        f"Fit(shape=(32, 32, 32), rank=(3, 4, 5), noise_std={fit.noise_std:.3g}, "
        f"status=converged, iterations={fit.iterations})"
    )
