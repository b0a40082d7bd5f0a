from functools import partial

import jax
import numpy as np
import pytest

from experiments.problems import cases
from irtd_jax import Entries
from irtd_jax.baselines import halrtc, lrti, wtucker

PROBLEM = cases.corrupt(cases.cp_tensor((8, 7), 2), 0.2, snr_db=30)
SOLVERS = {"lrti": partial(lrti, lambda1=5), "halrtc": halrtc, "wtucker": partial(wtucker, rank=2)}
each_baseline = pytest.mark.parametrize("solver", SOLVERS.values(), ids=list(SOLVERS))


@each_baseline
def test_hidden_values_change_no_bit(solver):
    results = [
        solver(np.where(PROBLEM.mask, PROBLEM.data, hidden), PROBLEM.mask).reconstruct()
        for hidden in (np.nan, np.inf, 123.0)
    ]
    assert cases.relative_error(results[0], PROBLEM.truth) < 0.5
    np.testing.assert_array_equal(results[0], results[1])
    np.testing.assert_array_equal(results[0], results[2])


@each_baseline
@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_the_result_scales_with_the_data(solver, unit):
    plain = solver(PROBLEM.data, PROBLEM.mask).reconstruct()
    scaled = solver(PROBLEM.data * unit, PROBLEM.mask).reconstruct()
    np.testing.assert_allclose(np.asarray(scaled) / unit, plain, atol=0.02)


@each_baseline
@pytest.mark.parametrize("level", [0.0, 3.0])
def test_constant_data_is_fitted(solver, level):
    fit = solver(np.full((8, 7), level), PROBLEM.mask)
    model = np.asarray(fit.reconstruct())
    assert fit.converged
    assert np.isfinite(model).all()
    np.testing.assert_allclose(model[PROBLEM.mask], level, atol=0.2)


@each_baseline
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_float64_mode_keeps_the_datas_type(solver, dtype):
    with jax.enable_x64():
        assert solver(PROBLEM.data.astype(dtype)).reconstruct().dtype == dtype


@each_baseline
def test_listed_and_traced_data_are_refused(solver):
    with pytest.raises(TypeError, match="dense array"):
        solver(Entries([[0, 0]], [1.0], (2, 2)))
    with pytest.raises(TypeError, match="use solve"):
        jax.jit(solver)(PROBLEM.data)


@pytest.mark.parametrize(
    ("name", "setting", "value", "error"),
    [
        ("lrti", "lambda1", 0, ValueError),
        ("lrti", "lambda1", "big", TypeError),
        ("lrti", "prune_ratio", 1, ValueError),
        ("lrti", "max_rank", 2.5, TypeError),
        ("halrtc", "weights", (1, 1, 1), ValueError),
        ("halrtc", "weights", (0, 0), ValueError),
        ("halrtc", "rho", np.nan, ValueError),
        ("halrtc", "growth", 0.9, ValueError),
        ("halrtc", "tol", [0.1, 0.2], ValueError),
        ("wtucker", "rank", (2, 2, 2), ValueError),
        ("wtucker", "rank", None, TypeError),
        ("wtucker", "max_iter", 0, ValueError),
    ],
)
def test_a_bad_setting_is_named(name, setting, value, error):
    with pytest.raises(error, match=setting):
        SOLVERS[name](PROBLEM.data, **{setting: value})
