"""Mixed units, noisy sensors and wrong values. One shape serves all, since each costs compiles."""

import dataclasses
from functools import partial

import chex
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from scipy.ndimage import gaussian_filter

import irtd_jax as irtd
from experiments.problems import dirt
from experiments.problems.cases import corrupt, rms, tucker_tensor
from experiments.problems.dirt import DIRT, dirty_problem, error
from irtd_jax.driver.job import checked_job

pytestmark = pytest.mark.filterwarnings("ignore::irtd_jax.cautions.OutlierWarning")
RANK, SEEDS = (3, 4, 5), range(3)
EVEN = irtd.Auto(scale=(), robust=False)
MOST = {
    "One value ×1000": 1.1,
    "One value −9999": 1.1,
    "5% off by up to ±10": 1.3,
    "20% off by up to ±5": 1.5,
    "Units from 1e-3 to 1e6": 1.1,
    "Noise from 0.1× to 5×": 1.4,
    "The units and the 5%": 1.4,
}
BOTH = dirty_problem(DIRT["The units and the 5%"])


def fitted(problem, layout=dirt.as_dense, **settings):
    return irtd.decompose(layout(problem.data), **settings)


def clean_error(seed=0):
    problem = dirty_problem((), seed)
    return error(fitted(problem).reconstruct(), problem)


def flags(fit, data, **more):
    flagged = np.zeros(fit.shape, bool)
    flagged[tuple(fit.outliers(data, **more).T)] = True
    return flagged


@pytest.mark.parametrize("name", MOST)
def test_the_rank_is_found_and_the_error_stays_near_the_clean_one(name):
    problems = [dirty_problem(DIRT[name], seed) for seed in SEEDS]
    fits = list(map(fitted, problems))
    assert [(fit.rank, fit.converged) for fit in fits] == [(RANK, True)] * len(SEEDS)
    errors = [error(fit.reconstruct(), p) for fit, p in zip(fits, problems, strict=True)]
    assert sum(errors) < MOST[name] * sum(map(clean_error, SEEDS))


def test_a_list_gives_the_dense_fit_and_its_outliers():
    dense, listed = fitted(BOTH), fitted(BOTH, dirt.as_listed)
    assert listed.rank == RANK
    wanted = error(dense.reconstruct(), BOTH)
    assert error(listed.reconstruct(), BOTH) == pytest.approx(wanted, rel=0.02)
    assert (flags(listed, dirt.as_listed(BOTH.data)) != flags(dense, BOTH.data)).sum() <= 2


@pytest.mark.parametrize("shift", [1.2, 3, 15, 1e20])
def test_one_wrong_value_of_any_size_is_named_and_takes_no_rank(shift):
    problem = dirty_problem((partial(dirt.one_value, times=1, plus=shift),))
    fit = fitted(problem)
    assert fit.rank == RANK and error(fit.reconstruct(), problem) < 1.05 * clean_error()
    assert_array_equal(fit.outliers(problem.data), np.argwhere(problem.shifts))


@pytest.mark.parametrize(
    "name", ["5% off by up to ±10", "20% off by up to ±5", "The units and the 5%"]
)
def test_outliers_finds_the_wrong_values_worst_first_and_spares_the_good(name):
    problem = dirty_problem(DIRT[name])
    fit = fitted(problem)
    flagged, good = flags(fit, problem.data), (problem.shifts == 0) & ~np.isnan(problem.data)
    assert flagged[np.abs(problem.shifts) >= 10 * dirt.NOISE].mean() >= 0.98
    assert flagged[good].mean() < 0.001
    sizes = np.abs(problem.shifts[tuple(fit.outliers(problem.data).T)])
    assert np.corrcoef(sizes, np.arange(len(sizes)))[0, 1] < -0.95


@pytest.mark.parametrize("snr_db", [10, 20, np.inf])
def test_clean_data_takes_the_steps_of_even_noise_and_has_no_outliers(snr_db):
    data = corrupt(tucker_tensor(dirt.SHAPE, RANK), 0.5, snr_db).data
    fit, even = irtd.decompose(data), irtd.decompose(data, method=EVEN)
    chex.assert_trees_all_equal(fit, even)
    assert fit.outliers(data).shape == (0, 3) and not fit.robust
    assert all((scales == 1).all() for scales in fit.noise_scales)


def test_without_scale_and_robust_a_sentinel_still_ruins_the_fit():
    problem = dirty_problem(DIRT["One value −9999"])
    assert error(fitted(problem, method=EVEN, max_rank=32).reconstruct(), problem) > 1


def test_the_noise_scales_give_each_slice_s_noise_and_the_factors_stay_orthonormal():
    fit = fitted(BOTH)
    assert_allclose(fit.noise_std * fit.noise_scales[2], dirt.NOISE * BOTH.units, rtol=0.25)
    assert all((scales == 1).all() for scales in fit.noise_scales[:2])
    assert "scaled_modes=(2,)" in repr(fit)
    for factor in map(np.asarray, fit.factors):
        assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-5)


@pytest.mark.parametrize("unit", [1e-6, 1e9])
def test_one_slice_in_another_unit_keeps_its_digits_and_the_others_theirs(unit):
    clean, units = dirty_problem(()), np.where(np.arange(32) == 5, unit, 1)[:, None]
    problem = clean._replace(data=(clean.data * units).astype("f"), units=units)
    misses = np.asarray(fitted(problem).reconstruct()) / units - problem.truth
    assert np.sqrt(np.mean(misses**2, axis=(0, 2))).max() < 2 * clean_error()


def test_noise_with_student_s_tails_costs_neither_rank_nor_much_error():
    clean = dirty_problem(())
    noise = dirt.NOISE * np.random.default_rng(0).standard_t(2, dirt.SHAPE)
    fit = irtd.decompose(0 * clean.data + clean.truth + noise)
    # The best possible is √(5/3) = 1.29 times the Gaussian's.
    assert fit.rank == RANK and error(fit.reconstruct(), clean) < 1.65 * clean_error()


def test_among_heavy_bursts_a_sentinel_is_named_first_and_the_fit_loses_nothing():
    clean, rng = dirty_problem(()), np.random.default_rng(0)
    bursts = gaussian_filter(rng.normal(size=dirt.SHAPE), 0.8)
    data = clean.data + 0.1 * (bursts / bursts.std()) ** 3
    naive = irtd.decompose(data, method=irtd.Auto(9, smooth=(), scale=(), robust=False))
    data[3, 4, 5] = -9999
    fit = irtd.decompose(data, method=irtd.Auto(9, smooth=()))
    assert fit.outliers(data)[0].tolist() == [3, 4, 5]
    assert error(fit.reconstruct(), clean) < error(naive.reconstruct(), clean)


def test_a_pile_of_zeros_does_not_make_the_other_values_outliers():
    truth = tucker_tensor(dirt.SHAPE, (1, 1, 1))
    showers = np.maximum(corrupt(truth, 0.5, 10).data - 0.7, 0)
    fit = irtd.decompose(showers, method=irtd.Auto(9, smooth=()))
    wet = showers > 0
    assert wet.sum() < 0.2 * np.isfinite(showers).sum()
    assert flags(fit, showers)[wet].mean() < 0.03
    assert rms((fit.reconstruct() - showers)[wet]) < 0.5 * rms(showers[wet])


@pytest.mark.parametrize(
    "name", ["5% off by up to ±10", "Noise from 0.1× to 5×", "The units and the 5%"]
)
def test_validation_keeps_the_rank_and_is_not_swayed_by_held_out_outliers(name):
    problem = dirty_problem(DIRT[name])
    fit = fitted(problem, method=irtd.Auto(validate=True))
    assert fit.rank == RANK and error(fit.reconstruct(), problem) < MOST[name] * clean_error()
    noise = problem.data - (problem.truth + problem.shifts) * problem.units
    assert fit.validation_error == pytest.approx(np.sqrt(np.nanmean(noise**2)), rel=0.2)


@pytest.mark.parametrize("value", [5, -9999, 1e20])
def test_a_lone_wrong_value_that_is_held_out_spoils_neither_the_error_nor_the_refit(value):
    problem, method = dirty_problem(()), irtd.Auto(validate=True)
    data = problem.data.copy()
    held = np.argwhere(checked_job(data, None, method, *[None] * 5).held_out())
    place = tuple(min(held, key=lambda index: abs(data[*index])))
    data[place] = value
    assert checked_job(data, None, method, *[None] * 5).held_out()[place]
    fit = irtd.decompose(data, method=method)
    assert fit.rank == RANK and error(fit.reconstruct(), problem) < 1.05 * clean_error()
    assert fit.validation_error == pytest.approx(dirt.NOISE, rel=0.1)
    assert fit.outliers(data).tolist() == [list(place)]


def test_hidden_values_change_no_bit():
    mask = ~np.isnan(BOTH.data)
    fits = [irtd.decompose(np.where(mask, BOTH.data, hidden), mask) for hidden in (0, np.inf)]
    chex.assert_trees_all_equal(*fits)


def test_a_saved_fit_keeps_its_noise_and_resumes_where_it_was(tmp_path):
    fit = fitted(BOTH)
    irtd.save(tmp_path / "fit.npz", fit)
    loaded = irtd.load(tmp_path / "fit.npz")
    assert loaded.robust
    assert_array_equal(loaded.outliers(BOTH.data), fit.outliers(BOTH.data))
    resumed = fitted(BOTH, init=loaded)
    assert resumed.rank == RANK and resumed.iterations < fit.iterations
    assert error(resumed.reconstruct(), BOTH) == pytest.approx(error(fit.reconstruct(), BOTH), 0.02)


def test_named_modes_alone_get_scales():
    problem = dirty_problem(DIRT["Noise from 0.1× to 5×"])
    fit = fitted(problem, method=irtd.Auto(scale=(-1,), robust=False))
    assert [np.ptp(scales) > 0 for scales in fit.noise_scales] == [False, False, True]
    assert not fit.robust and error(fit.reconstruct(), problem) < 1.4 * clean_error()


@pytest.mark.parametrize(
    ("settings", "kind", "message"),
    [
        ({"scale": "all"}, ValueError, 'scale must be "auto" or a tuple'),
        ({"scale": 1}, TypeError, 'scale must be "auto" or a tuple'),
        ({"scale": (3,)}, ValueError, "names a mode that the data lacks"),
        ({"robust": "yes"}, ValueError, '"auto", True or False'),
        ({"robust": 1}, TypeError, "True or False"),
    ],
)
def test_a_wrong_setting_names_the_remedy(settings, kind, message):
    with pytest.raises(kind, match=message):
        irtd.decompose(BOTH.data, method=irtd.Auto(**settings))


def test_outliers_needs_the_fit_s_own_shape_and_no_scales():
    problem = dirty_problem(DIRT["One value −9999"])
    fit = dataclasses.replace(fitted(problem), noise_scales=None)
    assert_array_equal(fit.outliers(problem.data), np.argwhere(problem.shifts))
    with pytest.raises(ValueError, match="pass its data"):
        fit.outliers(problem.data[1:])
