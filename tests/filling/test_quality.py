"""Each test stands for a kind of data, and compares with the simple method for that kind."""

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import irtd_jax as irtd
from irtd_jax.filling.result import ready_fit
from tests.filling.samples import (
    COLUMNS,
    ROWS,
    drifting,
    error,
    line,
    regression,
    related,
    with_holes,
)

UNITS = np.geomspace(1e-4, 1e5, COLUMNS)


@pytest.fixture
def rng():
    return np.random.default_rng(1)


def test_a_table_in_mixed_units_is_filled_as_by_the_true_regression(rng):
    truth = (related(rng) + 5) * UNITS
    data = with_holes(truth, rng)
    result = irtd.impute(data)
    assert error(result.filled, data, truth) < 1.06 * error(regression(data, truth), data, truth)
    assert_array_equal(result.filled, irtd.complete(data))
    assert sum(result.ways.values()) == pytest.approx(1)


def test_low_rank_is_fitted_where_it_can_win_and_otherwise_when_it_is_asked_for(impute, rng):
    exact = related(rng, noise=0)
    data = with_holes(exact, rng, 0.05)
    result = impute(data)
    assert ready_fit(result) and error(result.filled, data, exact) < 0.01
    result = impute(data + 0.3 * rng.normal(size=data.shape))
    assert not ready_fit(result) and result.fit.shape == data.shape


def test_shuffling_a_table_does_not_change_the_quality(impute, rng):
    truth = related(rng) + np.repeat(rng.normal(0, 0.7, (3, COLUMNS)), ROWS // 3, axis=0)
    data, order = with_holes(truth, rng), np.ix_(rng.permutation(ROWS), rng.permutation(COLUMNS))
    shuffled = error(impute(data[order]).filled, data[order], truth[order])
    grouped = impute(data)
    assert shuffled == pytest.approx(error(grouped.filled, data, truth), rel=0.05)
    assert grouped.ordered_modes == ()


def test_log_normal_columns_are_filled_as_if_logs_had_been_taken(impute, rng):
    logs = 0.6 * related(rng) + rng.uniform(2, 10, COLUMNS)
    data, truth = with_holes(np.exp(logs), rng), np.exp(logs)
    filled, told = impute(data).filled, np.exp(regression(np.log(data), logs))
    assert filled.min() >= 0 and error(filled, data, truth) < 1.15 * error(told, data, truth)


def test_holes_that_depend_on_another_column_bias_nothing(impute, rng):
    truth = rng.normal(size=(ROWS, 1)) + 0.3 * rng.normal(size=(ROWS, COLUMNS))
    data = truth.copy()
    data[truth[:, 0] > 0.3, 1] = np.nan
    assert abs(np.mean((impute(data).filled - truth)[np.isnan(data)])) < 0.15


@pytest.mark.parametrize("bounds", ["auto", None])
def test_constant_columns_are_filled_exactly(impute, rng, bounds):
    truth = np.hstack([related(rng, columns=COLUMNS - 2), np.full((ROWS, 2), [0, 0.1])])
    assert_allclose(
        impute(with_holes(truth, rng), bounds=bounds).filled[:, -2:], truth[:, -2:], 1e-14
    )


def test_yes_or_no_stays_between_them(impute, rng):
    truth = 1.0 * (related(rng) > 0)
    data = with_holes(truth, rng)
    filled = impute(data).filled
    assert filled.min() >= 0 and filled.max() <= 1
    assert error(filled, data, truth) < 1.05 * error(regression(data, truth), data, truth)


@pytest.mark.filterwarnings("ignore:on held-out entries")
def test_two_columns_and_a_dozen_rows_beat_the_mean(impute):
    ours = mean = 0
    for rng in map(np.random.default_rng, range(4)):
        truth = rng.multivariate_normal([170, 70], [[100, 114], [114, 144]], 12)
        data = truth.copy()
        data[[2, 5, 9], [0, 1, 1]] = np.nan
        ours += error(impute(data).filled, data, truth)
        mean += error(np.nanmean(data, axis=0), data, truth)
    assert ours < 0.7 * mean


SERIES = {
    "walks": (lambda rng: rng.normal(size=(ROWS, COLUMNS)).cumsum(axis=0), 1.03),
    "totals": (lambda rng: 1.0 * rng.poisson(np.exp(drifting(rng) + 3)).cumsum(axis=0), 1.03),
    "sensors": (lambda rng: (drifting(rng, (ROWS, 1)) + 0.2 * drifting(rng) + 9) * UNITS, 0.5),
    "rain": (
        lambda rng: np.maximum(drifting(rng, (ROWS, 1), 0.7) + drifting(rng) / 3, 0) ** 2,
        0.7,
    ),
}


@pytest.mark.parametrize("name", SERIES)
def test_series_never_lose_to_a_straight_line(impute, rng, name):
    make, most = SERIES[name]
    truth = make(rng)
    data = with_holes(truth, rng)
    result = impute(data)
    assert error(result.filled, data, truth) < most * error(line(data), data, truth)
    assert truth.min() < 0 or result.filled.min() >= 0
    assert result.simple.name == "straight line" and result.error < 1.02 * result.simple.error


def test_one_series_carries_its_daily_cycle_across_a_gap(rng):
    truth = np.sin(np.arange(1500) * 2 * np.pi / 24) + 0.3 * drifting(rng, (1500,))
    data = np.where(np.arange(1500) % 250 > 220, np.nan, truth)
    result = irtd.impute(data)
    assert result.fit is None and result.errors(0).shape == (1500,)
    assert error(result.filled, data, truth) < 0.6 * error(line(data[:, None])[:, 0], data, truth)


def test_a_sentinel_and_a_spike_are_kept_named_and_harmless(impute, rng):
    truth = drifting(rng, memory=0.995) + 20
    data = with_holes(truth, rng)
    data[100:103, 2], data[200:203, 4] = (
        [np.nan, -9999, np.nan],
        [np.nan, truth[201, 4] + 3, np.nan],
    )
    result = impute(data)
    assert result.outliers.tolist() == [[101, 2], [201, 4]] and result.filled[101, 2] == -9999
    assert np.abs(result.filled - truth)[np.isnan(data)].max() < 0.7


def test_values_of_little_weight_count_for_little(impute, rng):
    truth = drifting(rng, memory=0.99)
    noise = np.where(rng.random(truth.shape) < 0.3, 1.0, 0.02)
    data = with_holes(truth + noise * rng.normal(size=truth.shape), rng)
    weighed, plain = (error(impute(data, weights=w).filled, data, truth) for w in (noise**-2, None))
    assert weighed < 0.7 * plain


def test_values_below_a_detection_limit_stay_there_and_not_at_its_edge(impute, rng):
    truth = np.exp(0.5 * related(rng))
    limit = np.quantile(truth, 0.2, axis=0)
    data = np.where(truth < limit, np.nan, truth)
    filled = impute(data, bounds=(0, np.where(truth < limit, limit, np.inf))).filled
    assert np.all((filled > 0) & ((filled < limit) == (truth < limit)))
    assert error(filled, data, truth) < 0.7 * error(limit, data, truth)


def test_bounds_can_be_set_or_lifted(impute, rng):
    data = with_holes(np.maximum(related(rng), 0), rng)
    assert impute(data, bounds=None).filled.min() < 0
    filled = impute(data, bounds=(0.25, None)).filled
    assert filled[np.isnan(data)].min() >= 0.25 and filled.min() == 0


@pytest.mark.parametrize(
    ("bounds", "kind", "message"),
    [
        ("none", ValueError, "auto"),
        (0, TypeError, r"\(low, high\)"),
        ((0, 1, 2), ValueError, "3 items"),
        ((1, 0), ValueError, "no room"),
        (("a", 1), TypeError, "text"),
        ((np.zeros(5), None), ValueError, "does not broadcast"),
    ],
)
def test_bad_bounds_are_refused(bounds, kind, message):
    with pytest.raises(kind, match=message):
        irtd.impute(np.ones((9, 4)), bounds=bounds)


def test_a_curved_relation_is_filled_from_similar_rows(impute, rng):
    angle = rng.uniform(0, 2 * np.pi, (ROWS, 1))
    truth = np.sin(angle * [1, 1, 2, 2, 3, 3] + [0, 1.5] * 3) + 0.05 * rng.normal(
        size=(ROWS, COLUMNS)
    )
    data = with_holes(truth, rng, 0.1)
    assert error(impute(data).filled, data, truth) < 0.5 * error(
        regression(data, truth), data, truth
    )


def test_an_effect_within_one_group_is_filled_by_kernel_regression(impute, rng):
    truth = rng.normal(size=(ROWS, 4))
    truth[:, 0] = np.maximum(truth[:, 1], 0) * (truth[:, 2] > 0) + 0.05 * rng.normal(size=ROWS)
    data = np.where((rng.random(truth.shape) < 0.3) & (np.arange(4) == 0), np.nan, truth)
    found = error(impute(data, ways=["kernel regression"]).filled, data, truth)
    assert found < 0.6 * error(regression(data, truth), data, truth)


def test_a_nearly_empty_row_keeps_its_own_level_and_sign(impute, rng):
    years = np.linspace(0, 1, 40)
    truth = rng.uniform(2, 8, (100, 1)) * (1 - rng.uniform(0.3, 0.7, (100, 1)) * years)
    truth += 0.1 * drifting(rng, (40, 100)).T
    truth[0], truth[1], truth[2] = 1.2, np.abs(1 - 2 * years) ** 3, years - 0.5
    data = with_holes(truth, rng, 0.03)
    data[0, :-4] = data[1, 14:26] = np.nan
    filled = impute(data).filled
    assert np.abs(filled[0] - 1.2).max() < 0.3 and filled[1].min() >= 0


@pytest.mark.parametrize("shared", [0, 1])
def test_a_slowly_logged_variable_is_no_worse_than_its_line(impute, rng, shared):
    truth = drifting(rng, (1200, 1), 0.8) + 0.3 * drifting(rng, (1200, 4), 0.8)
    truth[:, 0] = drifting(rng, (1200,), 0.998) + shared * truth[:, 1]
    data = np.where((np.arange(1200)[:, None] % 12 > 0) & (np.arange(4) == 0), np.nan, truth)
    most = 0.7 if shared else 1.05
    assert error(impute(data).filled, data, truth) < most * error(line(data), data, truth)


def test_ways_can_be_chosen(impute, rng):
    data = with_holes(drifting(rng), rng)
    result = impute(data, ways=["straight line"], bounds=None)
    assert result.ways == {"straight line": 1}
    assert_allclose(result.filled, line(data))
    assert {*impute(data, ways=["mean", "smoothed field"]).ways} <= {"mean", "smoothed field"}
    with pytest.raises(ValueError, match=r"no way 'spline'.*'straight line'.*'low rank'"):
        impute(data, ways=["spline"])
    with pytest.raises(ValueError, match=r"'steered field' does not apply.*'field'"):
        impute(data, ways=["steered field"])


def test_the_progress_bar_names_each_stage(impute, rng, capsys):
    impute(with_holes(drifting(rng), rng), progress=True).interval(0.9)
    shown = capsys.readouterr().err
    assert "fold 1: straight line" in shown and "all the data: " in shown
    assert "measuring the errors" in shown
