"""Planted tensors are recovered through operators of many kinds."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import irtd_jax as irtd
from experiments.problems.measurements import (
    Measured,
    film,
    noisy,
    planted,
    predictors,
    regression,
)
from irtd_jax import cautions

SHAPE, RANK = (30, 20, 36), (3, 4, 3)


def two_totals(x):
    return {"a": x.reshape(6, 5, 20, 36).sum(1), "b": 1000 * x.reshape(30, 20, 9, 4).sum(3)}


def totals(seed, rank=RANK, snr=(30, 20), mean=0):
    truth = planted(rng := np.random.default_rng(seed), SHAPE, rank) + mean
    pairs = zip(two_totals(truth).items(), snr, strict=True)
    return Measured({name: noisy(rng, v, each) for (name, v), each in pairs}, two_totals, truth)


def through(forward, seed=0, rank=(3, 3, 4), snr=30, missing=0):
    truth = planted(rng := np.random.default_rng(seed), (24, 24, 20), rank)
    values = noisy(rng, forward(truth), snr)
    return Measured(np.where(rng.random(values.shape) < missing, np.nan, values), forward, truth)


def blur(x):
    kernel = np.exp(-((np.arange(24)[:, None] - np.arange(24)) ** 2) / 1.6)
    return jnp.einsum("ai,bj,ijk->abk", kernel, kernel, x)


def check(problem, rank, limit, **settings):
    fit = irtd.decompose(problem.data, **settings)
    assert np.all(np.equal(fit.rank, rank)) and problem.error(fit.reconstruct()) < limit
    return fit


@pytest.mark.parametrize("seed", range(5))
def test_two_totals_give_the_rank_and_each_leaf_s_noise(seed):
    fit = check(problem := totals(seed), RANK, 0.025)
    errors = [
        np.std(problem.values[name] - clean) for name, clean in two_totals(problem.truth).items()
    ]
    assert_allclose(fit.leaf_noise_std, errors, rtol=0.04)
    assert fit.noise_std == fit.leaf_noise_std[0] and not fit.robust
    assert fit.history.error[-1] == pytest.approx(errors[0], rel=0.06)
    assert fit.explained_variance == pytest.approx(1 - (0.001 * 4 + 0.01 * 5) / 9, abs=1e-3)


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(("snr", "limit"), [((200, 200), 1e-3), ((200, 20), 0.02)])
def test_exact_totals_keep_no_spare_slice(seed, snr, limit):
    assert not check(totals(seed, snr=snr), RANK, limit).robust


def test_totals_of_data_with_a_mean():
    check(totals(0, snr=(40, 30), mean=3), (4, 5, 4), 0.015)


@pytest.mark.parametrize("seed", range(4))
def test_cp_keeps_no_term_that_hides_from_both_totals(seed):
    check(totals(seed, 4), 4, 0.025, method=irtd.CP())


@pytest.mark.parametrize("seed", [0, 2])
def test_a_few_exact_numbers_do_not_take_all_the_weight(seed):
    def forward(x):
        return two_totals(x) | {"c": x.sum(), "d": x.sum((0, 1))}

    values, _, truth = totals(seed)
    assert check(Measured(forward(truth) | values, forward, truth), RANK, 0.02).iterations < 60


@pytest.mark.parametrize("rank", [(2, 3, 3), 3])
@pytest.mark.parametrize(
    ("correlation", "mean", "limit"), [(0, 0, 0.06), (0.7, 0, 0.15), (0, 3, 0.3)]
)
def test_regression_on_correlated_or_uncentred_predictors(rank, correlation, mean, limit):
    truth = planted(rng := np.random.default_rng(0), (14, 15, 16), rank)
    problem = regression(rng, predictors(rng, 900, truth.shape, correlation) + mean, truth)
    check(problem, rank, limit, method=irtd.Auto() if np.ndim(rank) else irtd.CP())


def test_a_complex_film_through_coils():
    check(film(np.random.default_rng(0), 24, 16), (4, 4, 3), 0.03)


@pytest.mark.parametrize(
    ("forward", "missing", "limit"),
    [
        (blur, 0.3, 0.04),
        (jnp.fft.fftn, 0.92, 0.02),
        (lambda x: jnp.cumsum(x, 2), 0, 0.03),
        (lambda x: jnp.concatenate([jnp.diff(x, axis=n).ravel() for n in range(3)]), 0.7, 0.01),
        (lambda x: 1e-15 * x[::-1], 0.5, 0.01),
        (lambda x: 1e15 * x[::-1], 0.5, 0.01),
    ],
)
def test_other_operators(forward, missing, limit):
    check(through(forward, missing=missing), (3, 3, 4), limit)


@pytest.mark.parametrize(
    "method", [irtd.Auto(), irtd.CP(), irtd.Auto(penalty=irtd.penalties.Schatten())]
)
def test_a_mask_as_an_operator_matches_the_plain_fit(method):
    values, _, truth = through(lambda x: x, rank=3, snr=15, missing=0.7)
    seen = ~np.isnan(values)
    plain = irtd.decompose(values, method=method, tol=1e-3)
    data = irtd.Measurements(values[seen], lambda x: x[seen], truth.shape)
    fit = irtd.decompose(data, method=method, tol=1e-3)
    gap, error = (np.linalg.norm(plain.reconstruct() - x) for x in (fit.reconstruct(), truth))
    assert fit.rank == plain.rank and gap < 0.03 * error
    assert fit.noise_std == pytest.approx(plain.noise_std, rel=1e-3)
    assert fit.explained_variance == pytest.approx(plain.explained_variance, abs=1e-4)


def test_hidden_values_have_no_say():
    problem, rng = totals(0), np.random.default_rng(1)
    mask = {name: rng.random(v.shape) < 0.8 for name, v in problem.values.items()}

    def fitted(hidden, **named):
        values = {name: np.where(mask[name], v, hidden) for name, v in problem.values.items()}
        return irtd.decompose(problem._replace(values=values).data, **named).reconstruct()

    assert_array_equal(fitted(1e300, mask=mask), fitted(-3, mask=mask))
    assert_array_equal(fitted(np.nan), fitted(-3, mask=mask))


def test_a_leaf_with_nothing_observed_changes_nothing():
    values, forward, truth = through(blur)
    problem = Measured((values, np.full(3, np.nan)), lambda x: (forward(x), x[0, 0, :3]), truth)
    fit, alone = check(problem, (3, 3, 4), 0.04), irtd.decompose(through(blur).data)
    assert fit.explained_variance == pytest.approx(alone.explained_variance, abs=1e-5)
    assert np.isnan(fit.leaf_noise_std[1])


def test_weights_count_within_each_leaf():
    problem, rng = totals(0, snr=(200, 30)), np.random.default_rng(1)
    deviations = np.where(rng.random((6, 20, 36)) < 0.5, 1, 0.05)
    problem.values["a"] += deviations * rng.normal(size=deviations.shape)
    unweighted = problem.error(
        irtd.decompose(problem.data, method=irtd.Auto(robust=False)).reconstruct()
    )
    check(problem, RANK, unweighted / 3, weights={"a": deviations**-2, "b": 1e-9})


def test_validation_reports_the_error_in_the_values_unit():
    problem = through(lambda x: 50 * blur(x))
    fit = check(problem, (3, 3, 4), 0.04, method=irtd.Auto(validate=True))
    assert fit.validation_error == pytest.approx(np.std(problem.values) / 10**1.5, rel=0.1)


def test_a_start_saves_iterations_and_a_rank_is_kept():
    cold = irtd.decompose((problem := totals(0)).data)
    assert check(problem, RANK, 0.02, init=cold).iterations < cold.iterations / 2
    assert irtd.decompose(problem.data, rank=(3, 5, 3)).rank == (3, 5, 3)


def test_outliers_are_discounted_and_listed():
    problem, places = totals(0), [17, 800, 4000]
    problem.values["b"].flat[places] += np.array([3e5, 2e5, -1e5])
    with pytest.warns(cautions.OutlierWarning):
        fit = check(problem, RANK, 0.02)
    assert fit.robust and fit.outliers(problem.data)[:3].tolist() == [[1, k] for k in places]


@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.UndeterminedWarning")
def test_a_picture_s_low_frequencies_are_no_outliers():
    from tensorly.datasets import load_indian_pines

    truth = np.asarray(load_indian_pines().tensor, float)[:24, :24, :96:8]
    lines = np.random.default_rng(1).random((24, 1, 12)) < 0.4
    lines[0] = True
    values = np.where(lines, np.fft.fft2(truth, axes=(0, 1)), np.nan)
    problem = Measured(values, lambda x: jnp.fft.fft2(x, axes=(0, 1)), truth)
    fit, zeros = irtd.decompose(problem.data), np.fft.ifft2(np.nan_to_num(values), axes=(0, 1))
    assert not fit.robust and problem.error(fit.reconstruct()) < problem.error(zeros.real)


@pytest.mark.parametrize("method", [irtd.Auto(), irtd.CP()])
@pytest.mark.parametrize(
    "forward",
    [
        lambda x: x.reshape(6, 4, 24, 20).sum(1),
        lambda x: x.sum(2),
        lambda x: x.sum((1, 2)),
        lambda x: jnp.concatenate([x[:1] + x[1:2], x[2:]]),
    ],
)
def test_an_operator_that_hides_part_of_the_model_gets_a_warning(method, forward):
    with pytest.warns(cautions.IRTDWarning) as caught:
        irtd.decompose(through(forward, rank=3).data, method=method)
    assert cautions.UndeterminedWarning in [w.category for w in caught]


def test_smoothness_splits_a_total_over_time():
    rng, time = np.random.default_rng(0), np.linspace(0, 1, 36)[:, None]
    truth = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(2, 20, 3)), np.sin(time * [3, 6, 9] + 1))
    values = noisy(rng, truth.reshape(20, 20, 12, 3).sum(3), 20)
    problem = Measured(values, lambda x: x.reshape(20, 20, 12, 3).sum(3), truth)
    with pytest.warns(cautions.UndeterminedWarning):
        check(problem, 3, problem.error(values.repeat(3, 2) / 3) / 3)


def test_the_other_warnings_apply():
    rng = np.random.default_rng(0)
    scarce = regression(rng, predictors(rng, 120, (14, 15, 16)), planted(rng, (14, 15, 16), 3))
    coded = through(blur)
    coded.values.flat[::400] = -9999
    empty = through(blur)
    empty.values[..., 3] = np.nan
    offset = through(lambda x: jnp.diff(x, axis=0, prepend=x[-1:]))
    for kind, problem, settings in [
        (cautions.TooFewObservationsWarning, scarce, {}),
        (cautions.RepeatedValueWarning, coded, {}),
        (cautions.EmptySliceWarning, empty, {}),
        (cautions.RankLimitWarning, through(blur), {"max_rank": 2}),
        (cautions.ConvergenceWarning, through(blur), {"max_iter": 2}),
        (cautions.MisfitWarning, through(blur), {"method": irtd.CP(nonnegative=True), "rank": 2}),
        (cautions.MisfitWarning, offset._replace(values=offset.values + 5), {}),
    ]:
        with pytest.warns(cautions.IRTDWarning) as caught:
            irtd.decompose(problem.data, **settings)
        assert kind in [w.category for w in caught]


@pytest.mark.parametrize("method", [irtd.Auto(), irtd.CP()])
def test_a_saved_fit_has_the_model_and_the_same_refusals(method, tmp_path):
    fit = irtd.decompose(totals(0, 3).data, method=method)
    irtd.save(tmp_path / "fit.npz", fit)
    loaded = irtd.load(tmp_path / "fit.npz")
    assert_array_equal(loaded.reconstruct(), fit.reconstruct())
    assert_array_equal(loaded.leaf_noise_std, fit.leaf_noise_std)
    assert len(loaded.components()[0]) == 3 and irtd.plot(loaded).axes
    for ask in loaded.std, loaded.interval, fit.std:
        with pytest.raises(ValueError, match="operator couples"):
            ask([[0, 0, 0]])
    with pytest.raises(ValueError, match="cannot project"):
        loaded.project(np.ones(SHAPE))
