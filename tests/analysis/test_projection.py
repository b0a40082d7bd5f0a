import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irtd_jax as irtd
from experiments.problems import dirt
from experiments.problems.cases import corrupt, relative_error, tucker_tensor

TRUTH, DATA, _ = corrupt(tucker_tensor((60, 30, 25), (3, 4, 5)), 0.8, 10)
NEW = DATA[50:]


@pytest.fixture(scope="module")
def fit():
    return irtd.decompose(DATA[:50])


def error(projected):
    return relative_error(projected.reconstruct(), TRUTH[50:])


def test_new_slices_are_nearly_as_good_as_from_a_refit(fit):
    new = fit.project(NEW)
    assert new.shape == NEW.shape
    chex.assert_trees_all_equal((new.core, new.factors[1:]), (fit.core, fit.factors[1:]))
    assert error(new) < 1.1 * relative_error(irtd.decompose(DATA).reconstruct()[50:], TRUTH[50:])
    places = np.argwhere(np.isnan(NEW))
    misses = np.abs(new.predict(places) - TRUTH[50:][*places.T])
    assert 0.8 < np.mean(misses < 1.645 * new.std(places)) < 0.96


def test_a_row_is_its_ridge_regression(fit):
    core, (first, second, third) = jax.device_get(fit.tucker)
    few = np.where(np.arange(25) < 1, NEW[0], np.nan)  # so few that the prior matters
    seen, mean = ~np.isnan(few), first.mean(axis=0)
    design = np.einsum("abc,jb,kc->jka", core, second, third)[seen]
    prior = fit.noise_std**2 * np.linalg.inv(first.T @ first / 50 - 0.99 * np.outer(mean, mean))
    wanted = np.linalg.solve(design.T @ design + prior, design.T @ few[seen] + prior @ mean)
    assert_allclose(fit.project(few).factors[0][0], wanted, atol=1e-4)


def test_jit_vmap_a_list_and_a_loaded_fit_agree(fit, tmp_path):
    irtd.save(tmp_path / "fit.npz", fit)
    found = [
        jax.jit(lambda fit, new: fit.project(new).reconstruct())(fit, NEW),
        jax.vmap(lambda one: fit.project(one).reconstruct()[0])(NEW),
        fit.project(dirt.as_listed(NEW)).reconstruct(),
        irtd.load(tmp_path / "fit.npz")
        .project(np.nan_to_num(NEW, nan=7), ~np.isnan(NEW))
        .reconstruct(),
    ]
    for model in found:
        assert_allclose(model, fit.project(NEW).reconstruct(), atol=1e-4)


def test_a_wrong_value_is_discounted_and_leaves_the_other_slices_alone(fit):
    spoilt = NEW.copy()
    spoilt[3, 4, 5] = -9999
    clean, found = fit.project(NEW), fit.project(spoilt)
    assert error(found) < 1.02 * error(clean)
    assert_allclose(found.factors[0][4:], clean.factors[0][4:], atol=1e-5)
    assert found.outliers(spoilt).tolist() == [[3, 4, 5]]


@pytest.mark.parametrize("mode", [0, -1])
@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.OutlierWarning")
def test_slices_of_dirty_data_in_mixed_units_get_the_fit_s_own_quality(mode):
    problem = dirt.dirty_problem(dirt.DIRT["The units and the 5%"])
    fit = irtd.decompose(problem.data)
    found = fit.project(problem.data, mode=mode)
    assert dirt.error(found.reconstruct(), problem) < 1.05 * dirt.error(fit.reconstruct(), problem)


@pytest.mark.parametrize(
    ("new", "mode", "message"),
    [
        (NEW[:, 1:], 0, r"need the shape \(any, 30, 25\), not \(10, 29, 25\)"),
        (NEW, 3, "no mode 3"),
        (np.where(np.arange(10)[:, None, None] == 2, np.nan, NEW), 0, "in new slice 2"),
        (np.nan * NEW, 0, "nothing is observed"),
    ],
)
def test_unusable_slices_are_refused(fit, new, mode, message):
    with pytest.raises(ValueError, match=message):
        fit.project(new, mode=mode)


def test_r2_is_that_of_the_new_values(fit):
    for new in NEW, np.random.default_rng(0).normal(size=(2, 30, 25)):
        found = fit.project(new)
        expected = 1 - np.nanmean((new - found.reconstruct()) ** 2) / np.nanvar(new)
        assert found.explained_variance == pytest.approx(expected, abs=2e-3)


@pytest.mark.parametrize("background", [0, 1e-3])
def test_the_events_of_mostly_empty_slices_are_no_outliers(background):
    rng = np.random.default_rng(0)
    data = background * rng.normal(size=(40, 40, 40))
    data[:6, :6, :6] = np.einsum("i,j,k->ijk", *rng.uniform(1, 2, (3, 6)))
    data[:6, :6, :6] += rng.normal(0, 0.1, (6, 6, 6))
    fit = irtd.decompose(data, method=irtd.CP(smooth=(), scale=(), robust=False), rank=1)
    expected, new = np.asarray(fit.reconstruct())[5:7], data[5:7].copy()
    assert relative_error(fit.project(new).reconstruct(), expected) < 0.02
    if not background:  # a wrong value is still one, among events or alone
        new[:, 2, 2] = 500
        assert relative_error(fit.project(new).reconstruct(), expected) < 0.02
