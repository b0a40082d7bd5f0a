"""Tables as people have them: labels, keys, clocks, angles, meters and codes."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pandas.testing import assert_frame_equal, assert_series_equal

import irtd_jax as irtd
from irtd_jax.filling import MissingCodeWarning
from tests.filling.samples import ROWS, drifting, mixed, related

HOURS = pd.date_range("2025-03-01", periods=24 * 40, freq="h")


def rms(values):
    return np.sqrt(np.nanmean(np.square(np.asarray(values, float))))


def outages(length, every, lasting):
    return (np.arange(length) + every // 2) % every < lasting


@pytest.fixture
def rng():
    return np.random.default_rng(3)


@pytest.mark.parametrize("dtype", [object, "string", "category", "boolean"])
def test_a_group_s_effect_survives_in_the_filled_values(impute, rng, dtype):
    treated = rng.random(ROWS) < 0.5
    truth = pd.DataFrame({"before": rng.normal(size=ROWS)})
    truth["after"] = truth.before + 3 * treated + 0.3 * rng.normal(size=ROWS)
    truth["arm"] = pd.array(treated if dtype == "boolean" else np.where(treated, "a", "b"), dtype)
    gone = rng.random(ROWS) < 0.4
    filled = impute(truth.assign(after=truth.after.mask(gone))).filled
    assert rms((filled.after - truth.after)[gone]) < 0.4  # without the arm, 1.5
    assert_series_equal(filled.arm, truth.arm)


def test_labels_are_filled_on_request_with_their_share_of_errors_and_their_draws(impute, rng):
    truth, frame = mixed(rng)
    assert_frame_equal(impute(frame).filled[["kind", "name"]], frame[["kind", "name"]])
    result, gone = impute(frame, fill_categories=True), frame.kind.isna()
    assert_series_equal(result.filled.name, frame.name)
    assert result.filled.dtypes.equals(frame.dtypes) and result.filled.owner.notna().all()
    wrong = (result.filled.kind != truth.kind)[gone].mean()
    assert wrong < 0.5 * (truth.kind != truth.kind.mode()[0]).mean()
    assert result.errors(1)[2] == pytest.approx(wrong, abs=0.1)
    assert result.simple_errors(1)[2] == pytest.approx(2 / 3, abs=0.1)
    draws = result.draws(20)[:, :, 2]
    assert {*draws.ravel()} == {*truth.kind} and (draws == frame.kind.to_numpy(object))[
        :, ~gone
    ].all()
    assert 0.5 < (draws == result.filled.kind.to_numpy(object))[:, gone].mean() < 0.95


def test_a_table_of_labels_alone_is_filled(impute, rng):
    truth = pd.DataFrame(np.where(related(rng, rank=1, noise=0.1) > 0, "yes", "no"))
    frame = truth.mask(rng.random(truth.shape) < 0.1)
    assert (impute(frame, fill_categories=True).filled != truth)[frame.isna()].mean(axis=None) < 0.3
    with pytest.raises(TypeError, match="fill_categories"):
        impute(frame)


def test_codes_get_only_values_that_occur_unless_they_are_called_numbers(impute, rng):
    truth, frame = mixed(rng)
    result, codes = impute(frame), ["district", "smoker"]
    for table in (result.filled, *result.interval(0.8)):
        assert all(table[name].isin(truth[name]).all() for name in codes)
    assert (result.filled.district != truth.district)[frame.district.isna()].mean() < 0.3
    assert result.treated == {
        "district": "code",
        "smoker": "code",
        "owner": "code",
        "kind": "category",
    }
    assert not impute(frame, treat={"smoker": "number"}).filled.smoker.isin([0, 1]).all()


def test_the_imputer_takes_labels_and_passes_over_one_that_is_new(rng):
    truth, frame = mixed(rng)
    imputer, new = irtd.Imputer().fit(frame[:200]), frame[200:].copy()
    new.loc[200, ["x", "kind"]] = np.nan, "unheard of"
    filled = imputer.transform(new)
    assert filled.kind[200] == "unheard of" and filled.drop(columns="name").notna().all(axis=None)
    assert rms((filled.x - truth.x[200:])[new.x.isna()]) < 0.6 * truth.x.std()
    assert_frame_equal(imputer.transform(new[:7]), filled[:7], atol=1e-3)


@pytest.mark.parametrize("index", [[], ["day"], ["site", "day"]])
def test_a_long_frame_is_filled_within_each_site(impute, index):
    rng = np.random.default_rng(0)
    level = rng.uniform(0, 500, 6) + rng.normal(size=(100, 6)).cumsum(axis=0)
    keys = pd.MultiIndex.from_product(
        [pd.date_range("2025", periods=100), [*"abcdef"]], names=["day", "site"]
    )
    truth = (
        pd.DataFrame({"level": level.ravel()}, keys).reset_index().sample(frac=0.97, random_state=0)
    )
    frame = truth.assign(level=truth.level.mask(rng.random(len(truth)) < 0.2))
    by_site = frame.pivot(index="day", columns="site", values="level").interpolate(
        limit_direction="both"
    )
    rival = by_site.stack().reindex(pd.MultiIndex.from_frame(frame[["day", "site"]])).to_numpy()
    given, gone = frame.set_index(index) if index else frame, frame.level.isna().to_numpy()
    result = impute(given)
    assert result.filled.index.equals(given.index) and result.draws(1).shape == (1, len(frame), 1)
    errors = [rms((np.asarray(f) - truth.level)[gone]) for f in (result.filled.level, rival)]
    assert errors[0] < 1.07 * errors[1] and result.errors(1) == pytest.approx(errors[0], rel=0.25)
    indices, values, _ = result.held_out
    assert np.array_equal(frame.level.to_numpy()[indices[:, 0]], values)


def test_a_daily_cycle_is_carried_through_outages_of_days(impute, rng):
    sun = np.maximum(np.cos((HOURS.hour.to_numpy() - 12) / 4.1), 0) * (abs(HOURS.hour - 12) < 6)
    ours, theirs = [], []
    for clouds in rng.uniform(0.3, 1, (3, 40)):  # one draw loses a dozen days, too few to judge by
        truth = pd.Series(sun * np.repeat(clouds, 24), HOURS)
        series = truth.mask(outages(len(HOURS), 200, 55))
        result, gone = impute(series), series.isna()
        ours.append((result.filled - truth)[gone])
        theirs.append((series.groupby(HOURS.hour).transform("mean") - truth)[gone])
        assert not result.filled[sun == 0].any() and result.simple.name == "mean by time of day"
    assert rms(ours) < 1.05 * rms(theirs)


def test_a_long_pause_is_a_break_and_costs_no_accuracy(impute, rng):
    truth = pd.Series(
        drifting(rng, (600,)), HOURS[:600] + pd.to_timedelta(np.arange(600) // 200 * 900, "D")
    )
    series = truth.mask(rng.random(600) < 0.2)
    assert rms(impute(series).filled - truth) < 1.05 * rms(series.interpolate("time") - truth)


@pytest.mark.parametrize(("start", "turn"), [(0, 360), (-180, 360), (-np.pi, 2 * np.pi)])
def test_an_angle_is_filled_across_its_wrap(impute, rng, start, turn):
    truth = pd.Series(
        0.02 * turn * rng.normal(0.3, 1, len(HOURS)).cumsum() % turn + start, name="x"
    )
    series = truth.mask(outages(len(truth), 10, 3))
    result = impute(series)
    errors = [
        np.abs((f - truth + turn / 2) % turn - turn / 2).max() / turn
        for f in (result.filled, impute(series, treat={"x": "number"}).filled)
    ]
    assert result.treated == {"x": "angle"} and errors[0] < 0.1 < errors[1]
    assert result.filled.between(start, start + turn).all() and result.error < 0.03 * turn


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(0, 2**32))
def test_a_meter_is_filled_between_its_neighbours(seed):
    rng = np.random.default_rng(seed)
    use = rng.gamma(0.5, 2, ROWS) * (np.arange(ROWS) % 60 < 35)
    series = pd.Series(500 + use.cumsum(), name="kWh").mask(outages(ROWS, 31, 6))
    result = irtd.impute(series)
    assert result.treated == {"kWh": "meter"} and result.filled.is_monotonic_increasing
    for end in (*result.interval(0.9), *result.draws(2)):
        assert not np.any((end < series.ffill()) | (end > series.bfill()))


@pytest.mark.parametrize("share", [0.02, 0.3])
def test_a_code_for_missing_is_named_kept_and_has_no_say(impute, rng, share):
    truth, chance = pd.DataFrame(related(rng).round(2)), rng.random((ROWS, 6))
    frame = truth.mask(chance > 0.9).mask(chance < share, -9999)
    with pytest.warns(MissingCodeWarning, match="-9999"):
        filled = impute(frame).filled
    told = impute(frame.mask(chance < share)).filled
    errors = [rms((table - truth).to_numpy()[chance > 0.9]) for table in (filled, told)]
    assert errors[0] < 1.05 * errors[1] and np.all(filled.to_numpy()[chance < share] == -9999)


def test_only_the_named_columns_are_filled_and_the_others_inform_them(impute, rng):
    truth, frame = mixed(rng)
    filled = impute(frame, columns=["x"]).filled
    assert_frame_equal(filled.drop(columns="x"), frame.drop(columns="x"))
    assert rms((filled.x - truth.x)[frame.x.isna()]) < 0.6 * truth.x.std()


@settings(max_examples=5, deadline=None, derandomize=True)
@given(st.integers(1, 6), st.integers(0, 2**32))
def test_a_gap_is_filled_if_it_is_short_enough_counting_the_times_that_are_skipped(most, seed):
    rng = np.random.default_rng(seed)
    whole = pd.Series(drifting(rng, (100,)), HOURS[:100]).mask(rng.random(100) < 0.4)
    lengths = whole.isna().groupby(whole.notna().cumsum()).transform("sum") * whole.isna()
    listed = whole.notna() | (rng.random(100) < 0.8) | HOURS[:100].isin(HOURS[[0, 99]])
    filled = irtd.impute(whole[listed], max_gap=most, ways=["straight line"]).filled
    assert filled.isna().equals(lengths[listed] > most)


@pytest.mark.parametrize("name", ["id", "nanoseconds"])
def test_large_integers_keep_every_digit(impute, rng, name):
    large = pd.array(
        [None, *(2**60 + (10**9 + 7) * n for n in rng.permutation(ROWS - 1).tolist())], "Int64"
    )
    frame = pd.DataFrame(related(rng), columns=[*"abcdef"]).assign(**{name: large})
    frame["a"] = frame.a.mask(rng.random(ROWS) < 0.2)
    filled = impute(frame).filled[name]
    assert_series_equal(filled[1:], frame[name][1:])
    assert pd.isna(filled[0]) == (name == "id")


@pytest.mark.parametrize(
    ("request_", "kind", "message"),
    [
        ({"columns": ["bmi"]}, ValueError, "no column 'bmi'.*'x', 'y'"),
        ({"columns": []}, ValueError, "empty"),
        ({"columns": "kind"}, ValueError, "fill_categories"),
        ({"max_gap": 0}, ValueError, "max_gap"),
        ({"treat": {"x": "date"}}, ValueError, "no kind 'date'.*'angle'"),
        ({"treat": ["x"]}, TypeError, "treat must map"),
        ({"fill_categories": "yes"}, TypeError, "True or False"),
        ({"ways": 3}, TypeError, "list of names"),
    ],
)
def test_a_bad_request_is_refused_with_the_choices(rng, request_, kind, message):
    with pytest.raises(kind, match=message):
        irtd.impute(mixed(rng)[1], **request_)
