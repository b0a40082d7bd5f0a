import dataclasses
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import irtd_jax as irtd
from experiments.problems import dirt
from experiments.problems.cases import corrupt, table1_problem, tucker_tensor

TRUTH, DATA, MASK = table1_problem("tucker", 0.8)
HIDDEN = np.argwhere(~MASK)


@pytest.fixture(scope="module")
def fit():
    return irtd.decompose(DATA)


def coverage(fit, truth, places=HIDDEN):
    misses = np.abs(fit.predict(places) - truth[*places.T])
    return np.mean(misses <= 1.645 * np.asarray(fit.std(places)))


@pytest.mark.parametrize("name", ["cp", "tucker"])
@pytest.mark.parametrize("missing", [0.5, 0.8])
def test_standard_errors_cover_the_truth_on_table_one(name, missing):
    problems = [table1_problem(name, missing, seed) for seed in range(3)]
    assert 0.85 < np.mean([coverage(irtd.decompose(p.data), p.truth) for p in problems]) < 0.95


def test_a_row_s_covariance_is_that_of_its_regression(fit):
    core, (_, second, third) = jax.device_get(fit.tucker)
    design = np.einsum("abc,jb,kc->jka", core, second, third)[MASK[5]]
    wanted = fit.noise_std**2 * np.linalg.inv(design.T @ design)
    assert_allclose(fit.row_covariances[0][5], wanted, atol=0.05 * wanted.max())


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_intervals_cover_new_observations(fit, level):
    values = corrupt(TRUTH, 0).data[~MASK]
    low, high = fit.interval(HIDDEN, level)
    assert np.mean((low <= values) & (values <= high)) == pytest.approx(level, abs=0.02)


def test_a_thin_slice_is_less_sure_and_a_list_is_as_sure_as_an_array():
    thin = np.where((np.arange(32) == 0)[:, None, None] & (np.arange(32) > 1), np.nan, DATA)
    dense, listed = (irtd.decompose(data).std(HIDDEN) for data in (thin, dirt.as_listed(thin)))
    assert dense[HIDDEN[:, 0] == 0].mean() > 2 * dense.mean()
    assert_allclose(listed, dense, rtol=0.1)


@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.OutlierWarning")
def test_errors_and_intervals_follow_each_slice_s_unit():
    problem = dirt.dirty_problem(dirt.DIRT["The units and the 5%"])
    fit, truth = irtd.decompose(problem.data), problem.truth * problem.units
    values = corrupt(problem.truth, 0, dirt.SNR_DB, 9).data * problem.units
    for chosen in (problem.units < 1, problem.units > 1e3):
        places = HIDDEN[chosen[HIDDEN[:, 2]]]
        assert 0.8 < coverage(fit, truth, places) < 0.96
        low, high = fit.interval(places)
        assert 0.86 < np.mean((low <= values[*places.T]) & (values[*places.T] <= high)) < 0.93


def test_solve_gives_the_driver_s_errors_under_jit():
    data = corrupt(tucker_tensor((20, 15), (2, 2)), 0.3, 20).data
    method, places = irtd.Auto(smooth=(), scale=(), robust=False), np.argwhere(np.isnan(data))
    traced = jax.jit(lambda d: irtd.solve(d, method=method, max_rank=4).interval(places))(data)
    assert_allclose(traced, irtd.decompose(data, None, method, 4).interval(places), atol=5e-3)


def test_they_survive_saving(fit, tmp_path):
    irtd.save(tmp_path / "fit.npz", fit)
    assert_array_equal(irtd.load(tmp_path / "fit.npz").interval(HIDDEN), fit.interval(HIDDEN))


def test_a_format_1_fit_says_what_it_lacks():
    old = irtd.load(Path(__file__).parents[1] / "files" / "fit_format_1.npz")
    for ask in (old.std, old.interval):
        with pytest.raises(ValueError, match=r"format 1 file.*init=fit"):
            ask([[0, 0]])


def test_the_remedy_gives_them_back(fit):
    again = irtd.decompose(DATA, init=dataclasses.replace(fit, row_covariances=None))
    assert_allclose(again.std(HIDDEN), fit.std(HIDDEN), rtol=0.05)


@pytest.mark.parametrize("level", [0, 1, 90, np.nan])
def test_a_level_outside_zero_and_one_is_refused(fit, level):
    with pytest.raises(ValueError, match="between 0 and 1"):
        fit.interval(HIDDEN, level)
