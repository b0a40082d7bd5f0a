import jax
import numpy as np
import pytest
import scipy.linalg
from hypothesis import given, settings
from hypothesis import strategies as st

import irtd_jax as irtd
from experiments.problems import data
from irtd_jax import cautions
from irtd_jax.engine.parafac2 import Matrices
from irtd_jax.tucker import Tucker


def relative_error(slices, model):
    return np.linalg.norm(np.vstack(slices) - np.vstack(model)) / np.linalg.norm(np.vstack(slices))


def test_an_iteration_fills_and_projects_as_the_equations_say():
    rng = np.random.default_rng(0)
    values, mask = rng.normal(size=(3, 7, 5)), rng.random((3, 7, 5)) < 0.7
    mask[1, 5:], mask[:, :5, 0], mask[::2, 5:, 0] = False, True, True
    weights, factors = (
        np.array([3.0, 2]),
        [rng.random((3, 2)), *(rng.normal(size=(n, 2)) for n in (2, 5))],
    )

    def projected(values, mask, model):
        stack, bases = Matrices.of(values, mask, 2, holes=True).projected(model, np.float32(0.5))
        return stack.values, stack.floor, bases

    stack, floor, bases = jax.jit(projected)(values * mask, 1.0 * mask, Tucker(weights, factors))
    outside = 0
    for k, length in enumerate((7, 5, 7)):
        model, filled = (
            factors[1] * weights * factors[0][k] @ factors[2].T,
            values[k, :length].copy(),
        )
        covariance = model.T @ model / length + 0.25 * np.eye(5)
        for row, seen in zip(filled, mask[k], strict=False):
            row[~seen] = covariance[~seen][:, seen] @ np.linalg.solve(
                covariance[seen][:, seen], row[seen]
            )
        best = scipy.linalg.polar(filled @ model.T)[0]
        np.testing.assert_allclose(bases[k, :length], best, atol=1e-4)
        np.testing.assert_allclose(stack[k], best.T @ filled, atol=1e-4)
        outside += np.sum((filled - best @ best.T @ filled) ** 2)
    assert float(floor) == pytest.approx(outside, rel=1e-4)


@pytest.mark.parametrize("kind", [{}, {"missing": 0.2}, {"mean": 10, "noise": 0.002}, {"noise": 0}])
def test_the_rank_and_the_components_are_found(planted, kind):
    for seed in range(5):
        case = planted(seed, **kind)
        fit = irtd.decompose_parafac2(case.slices)
        assert fit.rank == 2 and fit.status == irtd.Status.CONVERGED
        assert case.congruence(fit) > 0.99
        assert case.error(fit) < 0.6 * kind.get("noise", 0.05) + 1e-4


def test_the_result_is_in_its_standard_form(fit, slices, planted):
    assert [profile.shape for profile in fit.profiles] == [(len(x), 2) for x in slices]
    first, *others = (profile.T @ profile for profile in fit.profiles)
    np.testing.assert_allclose(others, [first] * len(others), atol=1e-5)
    np.testing.assert_allclose([first.diagonal(), np.linalg.norm(fit.loadings, axis=0)], 1, 1e-5)
    sizes = np.linalg.norm(fit.scores, axis=0)
    assert fit.scores.min() > 0 and sizes[0] > sizes[1]
    whole, model = np.vstack(slices), np.vstack(fit.reconstruct())
    assert fit.explained_variance == pytest.approx(1 - np.mean((whole - model) ** 2) / whole.var())
    assert fit.noise_std == pytest.approx(0.05 * np.vstack(planted().truth).std(), rel=0.05)


def test_drift_that_breaks_the_constraint_adds_no_component():
    rng = np.random.default_rng(0)
    spectra, amounts = rng.gamma(0.5, size=(30, 3)), rng.lognormal(0, 0.6, (12, 3))
    runs = []
    for row in amounts:  # each peak drifts by itself
        centres = np.array([12, 20, 28]) + rng.uniform(-1, 1, 3) + rng.uniform(-4, 4)
        clean = np.exp(-(((np.arange(40)[:, None] - centres) / 5) ** 2)) * row @ spectra.T
        runs.append(clean + rng.normal(0, 1e-3, clean.shape))
    fit = irtd.decompose_parafac2(runs, nonnegative=True)
    assert fit.rank == 3 and fit.noise_std > 2e-3 and fit.loadings.min() >= 0
    assert irtd.match((None, [amounts, spectra]), (None, [fit.scores, fit.loadings])).score > 0.98


def test_as_many_components_as_columns_are_found(planted):
    case = planted(rank=2, columns=2, lengths=(20,) * 20, noise=0.02)
    fit = irtd.decompose_parafac2(case.slices)
    assert fit.rank == 2 and case.congruence(fit) > 0.99
    assert irtd.decompose_parafac2(planted(rank=1, columns=2, lengths=(20,) * 20).slices).rank == 1


def test_rows_with_few_values_do_not_run_away(planted):
    case = planted(missing=0.65, noise=0.2)
    with pytest.warns(cautions.EmptySliceWarning):
        fit = irtd.decompose_parafac2(
            [np.vstack([np.full(12, np.nan), x[1:]]) for x in case.slices], rank=2
        )
    truth, model = (np.vstack([x[1:] for x in each]) for each in (case.truth, fit.reconstruct()))
    assert np.linalg.norm(model - truth) < 0.5 * np.linalg.norm(truth - truth.mean(axis=0))


def test_a_row_with_no_value_is_interpolated_with_a_warning(slices):
    slices = [x.copy() for x in slices]
    slices[2][4:6] = slices[3][-1] = np.nan
    with pytest.warns(cautions.EmptySliceWarning, match="3 of the rows.*slice 2"):
        profiles = irtd.decompose_parafac2(slices).profiles
    np.testing.assert_allclose(profiles[2][3:7], np.linspace(*profiles[2][[3, 6]], 4), atol=1e-6)
    np.testing.assert_array_equal(profiles[3][-1], profiles[3][-2])


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(-25, 25), st.permutations(range(8)), st.integers(0, 100))
def test_units_and_the_order_of_slices_and_rows_do_not_matter(fit, slices, power, order, key):
    moved = irtd.decompose_parafac2([10.0**power * slices[k][::-1] for k in order], key=key)
    np.testing.assert_allclose(moved.scores / 10.0**power, fit.scores[order], rtol=2e-3)
    np.testing.assert_allclose(moved.loadings, fit.loadings, atol=1e-3)


def test_hidden_values_have_no_say_and_a_fit_repeats(planted):
    holed = planted(missing=0.2).slices
    masked = [np.ma.array(np.nan_to_num(x, nan=1e30), mask=np.isnan(x)) for x in holed]
    first, second = (irtd.decompose_parafac2(each) for each in (holed, masked))
    np.testing.assert_array_equal(np.vstack(first.reconstruct()), np.vstack(second.reconstruct()))


def test_zeros_give_zeros(slices):
    fit = irtd.decompose_parafac2([0 * x for x in slices], rank=2)
    assert not np.vstack(fit.reconstruct()).any() and fit.noise_std == 0


def test_new_slices_get_their_scores_and_their_holes_filled(planted):
    case = planted(lengths=(14, 9, 16, 12, 11, 15, 10, 13, 30, 5))
    fit = irtd.decompose_parafac2(case.slices[:8])
    new = [x.copy() for x in case.slices[8:]]
    new[0][:, 3] = new[1][:, 3] = np.nan
    found = fit.project(new)
    order = irtd.match((None, [case.loadings]), (None, [fit.loadings])).pairs[:, 1]
    units = np.mean(fit.scores[:, order] / case.scores[:8], axis=0)
    np.testing.assert_allclose(found.scores[:, order] / units, case.scores[8:], atol=0.06)
    assert relative_error(case.truth[8:], found.reconstruct()) < 0.04
    np.testing.assert_array_equal(found.loadings, fit.loadings)
    np.testing.assert_allclose(fit.project(new[1]).scores[0], found.scores[1], rtol=1e-3)


def test_a_given_rank_runs_under_jit_and_vmap_and_says_that_it_has_no_derivative(
    fit, slices, padded
):
    def fitted(slices):
        return irtd.decompose_parafac2(slices, rank=2)

    traced = jax.jit(jax.vmap(fitted))([np.stack([x, 3 * x]) for x in slices])
    np.testing.assert_allclose(traced.scores, [fit.scores, 3 * fit.scores], rtol=1e-3)
    np.testing.assert_allclose(traced.reconstruct()[1][0], fit.reconstruct()[1], atol=1e-3)
    shapes = jax.eval_shape(lambda x: fit.project(x).reconstruct(), padded)
    assert [each.shape for each in shapes] == [(16, 12)] * 8
    with pytest.raises(TypeError, match="no derivative"):
        jax.grad(lambda x: fitted(x).scores.sum())(padded)
    with pytest.raises(TypeError, match="give rank="):
        jax.jit(irtd.decompose_parafac2)(slices)


def test_limits_are_warned_of(slices):
    with pytest.warns(cautions.RankLimitWarning, match="max_rank=1"):
        assert irtd.decompose_parafac2(slices, max_rank=1).status == irtd.Status.MAX_RANK
    with pytest.warns(cautions.ConvergenceWarning):
        assert irtd.decompose_parafac2(slices, max_iter=3).iterations == 3
    with pytest.warns(cautions.ComponentsWarning, match="2 slices cannot determine"):
        irtd.decompose_parafac2(slices[:2])


def test_it_fits_no_worse_than_tensorly_and_converts_to_its_form(fit, slices):
    from tensorly.decomposition import parafac2
    from tensorly.parafac2_tensor import Parafac2Tensor, parafac2_to_slices

    theirs = parafac2_to_slices(parafac2(slices, 2, random_state=0))
    assert relative_error(slices, fit.reconstruct()) <= relative_error(slices, theirs) * (1 + 1e-5)
    converted = parafac2_to_slices(Parafac2Tensor(fit.to_tensorly()))
    assert relative_error(fit.reconstruct(), converted) < 1e-5


@pytest.mark.parametrize(("load", "tensorlys"), [(data.gcms, 0.037897), (data.nylon, 0.034862)])
def test_real_runs_are_fitted_as_well_as_by_tensorly(data_dir, load, tensorlys):
    """Its best of several seeds, at rank 3."""
    slices = load()
    assert (
        relative_error(slices, irtd.decompose_parafac2(slices, rank=3).reconstruct()) <= tensorlys
    )


def test_a_chromatograms_holes_are_filled_better_than_by_a_straight_line(data_dir):
    from experiments.real_data.parafac2 import _fill_errors

    errors = _fill_errors(data.gcms())
    assert errors["PARAFAC2"] < errors["Straight line"] / 2 < errors["Column mean"]


def test_the_survey_believes_the_planted_count(planted, tmp_path):
    case = planted()
    found = irtd.survey(case.slices, max_rank=3)
    assert found.rank == 2 and list(found.to_pandas()["verdict"])[1:] == ["recurs", "noise"]
    assert case.congruence(found.fits[2]) > 0.99
    assert found.to_pandas()["core_consistency"][2] > 99
    irtd.save(tmp_path, found)
    np.testing.assert_array_equal(irtd.load(tmp_path / "fit.npz").scores, found.fits[2].scores)
    titles = [axes.get_title() for axes in irtd.plot(found, case.slices).axes]
    assert "Core consistency (%)" in titles and "Profiles of 2, times its scores" in titles
