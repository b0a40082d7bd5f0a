import numpy as np
import pytest
from numpy.testing import assert_array_equal

import irtd_jax as irtd
from tests.filling.samples import COLUMNS, ROWS, drifting, related, with_holes

KINDS = {
    "table": related,
    "skewed": lambda rng: np.exp(0.5 * related(rng)),
    "series": drifting,
}


@pytest.mark.parametrize("name", KINDS)
def test_errors_intervals_and_draws_say_what_then_happens(impute, name):
    found = []
    for rng in map(np.random.default_rng, range(2)):
        truth = KINDS[name](rng)
        data = with_holes(truth, rng, 0.3)
        holes, result = np.isnan(data), impute(data)
        ends = [result.interval(0.9), result.interval(0.5)]
        ends.append(np.quantile(result.draws(40), [0.1, 0.9], axis=0, method="weibull"))
        actual = np.sqrt(np.mean((result.filled - truth)[holes] ** 2))
        ratios = [result.error / actual, np.sqrt(np.mean(result.std[holes] ** 2)) / actual]
        found.append(
            [((low <= truth) & (truth <= high))[holes].mean() for low, high in ends] + ratios
        )
    assert np.mean(found, axis=0)[:3] == pytest.approx([0.9, 0.5, 0.8], abs=0.05)
    assert np.mean(found, axis=0)[3:] == pytest.approx(1, abs=0.2)


def test_the_error_is_that_of_the_columns_that_have_the_holes(impute):
    rng = np.random.default_rng(0)
    truth = related(rng) * [100, 1, 1, 1, 1, 1]
    data = np.where((rng.random(truth.shape) < 0.3) & (np.arange(COLUMNS) == 0), np.nan, truth)
    result = impute(data)
    actual = np.sqrt(np.mean((result.filled - truth)[np.isnan(data)] ** 2))
    assert result.error == pytest.approx(actual, rel=0.2)
    assert result.errors(1)[0] == pytest.approx(result.error) and result.errors(-1)[1:].max() < 2
    indices, values, predictions = result.held_out
    assert_array_equal(data[tuple(indices.T)], values)
    assert 0 < np.abs(predictions - values).mean() < result.error


@pytest.mark.filterwarnings("ignore:on held-out entries")  # nothing can fill so long a gap
def test_a_column_with_one_hole_does_not_inherit_the_error_of_another_s_long_gap(impute):
    rng = np.random.default_rng(0)
    snow = np.round(20 * np.maximum(drifting(rng, (12_000, 2), 0.8)[:, 1] - 2, 0))
    rain = np.maximum(drifting(rng, (12_000,), 0.3), 0) ** 2
    data = np.column_stack([rain, snow])
    data[:923, 1] = data[4000, 0] = np.nan
    assert impute(data).errors(1)[0] == pytest.approx(rain.std(), rel=0.4)


def test_intervals_widen_inside_a_gap_and_close_at_observations(impute):
    rng = np.random.default_rng(0)
    data = with_holes(drifting(rng), rng, 0.1)
    data[[99, 141], 0], data[100:141, 0] = 0, np.nan
    result, seen = impute(data), ~np.isnan(data)
    low, high = result.interval(0.9)
    assert (high - low)[120, 0] > 1.5 * (high - low)[100, 0] > 0
    assert np.all((low <= result.filled) & (result.filled <= high))
    draws = result.draws(3, key=5)
    assert all(np.array_equal(part[seen], data[seen]) for part in (low, high, *draws))
    assert not result.std[seen].any() and draws.shape == (3, ROWS, COLUMNS)
    assert np.array_equal(draws, result.draws(3, key=5)) and not np.array_equal(
        draws, result.draws(3)
    )
    # A draw wanders through the gap as the series would, and is not noise about the mean.
    assert np.diff(draws[:, 100:141, 0]).std() < 0.7 * result.std[120, 0]


def test_skewed_data_gets_skewed_intervals_inside_its_bounds(impute):
    rng = np.random.default_rng(0)
    data = with_holes(np.exp(related(rng, noise=0.7)), rng)
    result, holes = impute(data), np.isnan(data)
    low, high = result.interval(0.9)
    assert min(low.min(), result.draws(5).min()) >= 0
    assert np.median((high - result.filled)[holes] / (result.filled - low)[holes]) > 1.3


def test_bad_requests_are_refused(impute):
    rng = np.random.default_rng(0)
    result = impute(with_holes(related(rng), rng))
    for level in (0, 1, 90, np.nan):
        with pytest.raises(ValueError, match="between 0 and 1"):
            result.interval(level)
    with pytest.raises(TypeError, match="between 0 and 1"):
        result.interval("0.9")
    with pytest.raises(ValueError, match="n must"):
        result.draws(0)
    with pytest.raises(ValueError, match="no mode 2"):
        result.errors(2)


def test_without_validation_the_holes_get_the_model_and_no_error_is_claimed():
    rng = np.random.default_rng(0)
    data = with_holes(related(rng), rng)
    result, holes = irtd.impute(data, method=irtd.Auto()), np.isnan(data)
    assert result.filled[holes] == pytest.approx(
        np.asarray(result.fit.reconstruct())[holes], abs=1e-4
    )
    assert result.error is None and result.ways == {"low rank": 1}
    with pytest.raises(ValueError, match="held-out"):
        result.interval(0.9)


@pytest.mark.filterwarnings("ignore::irtd_jax.filling.PoorFillWarning")
@pytest.mark.parametrize("kind", [related, drifting])
def test_the_simple_way_s_error_is_its_own_where_variables_go_missing_together(impute, kind):
    rng = np.random.default_rng(0)
    truth = kind(rng, **({"rows": 1500} if kind is related else {"shape": (1500, COLUMNS)}))
    truth[:, 1:4] = truth[:, :1] * [1, 2, 3] + 0.1 * truth[:, 1:4]
    data = truth.copy()
    data[rng.random(1500) < 0.15, :4] = data[rng.random(1500) < 0.5, 4] = np.nan
    result = impute(data)
    rival = impute(data, ways=[result.simple.name]).filled
    actual = np.sqrt(np.mean((rival - truth)[:, :5] ** 2, axis=0, where=np.isnan(data[:, :5])))
    assert result.simple_errors(1)[:5] == pytest.approx(actual, rel=0.25)
