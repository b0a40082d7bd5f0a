import pickle

import numpy as np
import pandas as pd
import pytest
import xarray
from numpy.testing import assert_allclose, assert_array_equal
from sklearn.datasets import load_breast_cancer
from sklearn.impute import SimpleImputer
from sklearn.linear_model import Ridge
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.utils.estimator_checks import check_estimator

import irtd_jax as irtd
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

RNG = np.random.default_rng(0)
TRUTH = related(RNG)
DATA, NAMES = with_holes(TRUTH, RNG), list("abcdef")


def test_a_data_frame_keeps_its_labels_and_its_other_columns(impute):
    frame = pd.DataFrame(DATA, [f"sample {i}" for i in range(ROWS)], NAMES)
    frame = frame.assign(
        a=frame.a.round().astype("Int64"), b=frame.b.astype("Float32"), f=range(ROWS)
    )
    frame.insert(2, "site", pd.Categorical(["x", None, "y"] * (ROWS // 3)))
    frame["note"] = ["text", None] * (ROWS // 2)
    before, result = frame.copy(), impute(frame)
    pd.testing.assert_frame_equal(frame, before)
    assert result.errors(1).shape == (COLUMNS,) and result.draws(2).shape == (2, ROWS, COLUMNS)
    for table in (result.filled, result.interval(0.9)[0]):
        pd.testing.assert_frame_equal(table[["site", "f", "note"]], frame[["site", "f", "note"]])
        assert table.columns.equals(frame.columns) and not table[NAMES].isna().any(axis=None)
        assert table.dtypes[["a", "b", "c"]].astype(str).tolist() == [
            "Float64",
            "Float32",
            "float64",
        ]
    numbers = frame[NAMES].to_numpy(float, na_value=np.nan)
    assert_allclose(
        result.filled[NAMES].to_numpy(float)[~np.isnan(numbers)], numbers[~np.isnan(numbers)]
    )
    assert not result.std["f"].any()


def test_complete_gives_an_array_for_a_data_frame(impute):
    filled = irtd.complete(pd.DataFrame(DATA).astype("Float64"))
    assert type(filled) is np.ndarray
    assert_array_equal(filled, impute(DATA).filled)


def test_a_mask_is_matched_by_its_labels(impute):
    frame = pd.DataFrame(TRUTH, columns=NAMES).assign(note="text")
    mask = pd.DataFrame(~np.isnan(DATA), columns=NAMES).iloc[::-1, ::-1]
    assert_array_equal(impute(frame, mask).filled[NAMES], impute(DATA).filled)


def test_bounds_follow_the_columns_names(impute):
    frame = pd.DataFrame(DATA, columns=NAMES).assign(note="text")
    filled = impute(frame, bounds=(pd.Series({"c": 5.0}), None)).filled
    assert filled.c[frame.c.isna()].min() >= 5 > filled.a[frame.a.isna()].max()


@pytest.mark.parametrize("kind", ["index", "column", "xarray"])
def test_uneven_times_are_respected(impute, kind):
    rng = np.random.default_rng(0)
    minutes = np.cumsum(rng.choice([1, 1, 1, 12], 120))
    truth = drifting(rng, (minutes[-1] + 1, 2), 0.99)[minutes]
    data, times = (
        with_holes(truth, rng),
        pd.Timestamp("2025-01-01") + pd.to_timedelta(minutes, "min"),
    )
    given = {
        "index": pd.DataFrame(data, times.tz_localize("UTC")),
        "column": pd.DataFrame(data).assign(time=times),
        "xarray": xarray.DataArray(data, {"minute": minutes}, ("minute", "sensor")),
    }[kind]
    filled = np.asarray(irtd.complete(given) if kind != "xarray" else impute(given).filled)[:, :2]
    timed, blind = (error(line(data, at), data, truth) for at in (minutes, None))
    assert error(filled, data, truth) < 1.05 * timed < 0.95 * blind


def test_a_short_series_comes_back_as_a_series_filled_by_lines():
    series = pd.Series([1, None, 4, None], [0.0, 1, 3, 4], "Int64", "depth")
    with pytest.warns(UserWarning, match="too few observations"):
        filled = irtd.impute(series).filled
    pd.testing.assert_series_equal(
        filled, pd.Series([1, 2, 4, 4], series.index, "Float64", "depth")
    )


def test_a_column_with_no_observation_is_named(impute):
    frame = pd.DataFrame(DATA * np.geomspace(1, 1e5, COLUMNS), columns=NAMES).assign(d=np.nan)
    with pytest.warns(UserWarning, match="no observation in column 'd': nothing reveals its unit"):
        assert np.isfinite(impute(frame).filled.to_numpy()).all()


def test_packing_that_cannot_hold_the_filled_values_is_dropped(impute):
    data = xarray.DataArray(DATA)
    data.encoding = {"dtype": "int16", "scale_factor": 0.001, "zlib": True}
    assert impute(data).filled.encoding == data.encoding
    assert impute(data, bounds=(40, None)).filled.encoding == {"zlib": True}


def test_a_dataset_is_filled_as_one_tensor_and_keeps_what_is_not_measured(impute):
    rng = np.random.default_rng(0)
    truth = drifting(rng, (ROWS, 1)) + 0.1 * drifting(rng, (ROWS, 2))
    data, days = with_holes(truth, rng), xarray.date_range("2000", periods=ROWS, calendar="360_day")
    order, flags = rng.permutation(ROWS), np.where(np.arange(ROWS) % 7, 1, np.nan)
    variables = {"a": ("time", data[:, 0]), "b": ("time", data[:, 1]), "a_qc": ("time", flags)}
    dataset = xarray.Dataset(variables, {"time": days}, {"title": "two sensors"}).isel(time=order)
    filled = impute(dataset).filled
    xarray.testing.assert_identical(filled.drop_vars(["a", "b"]), dataset.drop_vars(["a", "b"]))
    both = filled.sortby("time")[["a", "b"]].to_dataarray().to_numpy().T
    assert error(both, data, truth) < 0.7 * error(line(data), data, truth)


def test_the_imputer_is_as_good_as_impute_on_a_table_in_many_units(impute):
    truth = load_breast_cancer().data
    data = with_holes(truth, np.random.default_rng(0), 0.3)
    ours, best = (
        error(f, data, truth) for f in (irtd.Imputer().fit_transform(data), impute(data).filled)
    )
    assert ours < 1.05 * best < 0.45 * error(np.nanmean(data, axis=0), data, truth)


def test_the_imputer_names_an_empty_column():
    with pytest.warns(irtd.filling.UnobservedSliceWarning, match="column 'd'"):
        irtd.Imputer().fit(pd.DataFrame(DATA, columns=NAMES).assign(d=np.nan))


def test_the_imputer_fills_new_samples_each_on_its_own():
    imputer = pickle.loads(pickle.dumps(irtd.Imputer().fit(DATA[:200])))
    filled, best = imputer.transform(DATA[200:]), regression(DATA, TRUTH)[200:]
    assert error(filled, DATA[200:], TRUTH[200:]) < 1.1 * error(best, DATA[200:], TRUTH[200:])
    beside_others = imputer.transform(np.vstack([DATA[200:210], 3 + DATA]))[:10]
    assert_allclose(beside_others, filled[:10], atol=1e-4)


@pytest.mark.parametrize("shape", [(40, 90), (40, 9, 10)])
def test_the_imputer_serves_wide_tables_and_tensors(shape):
    rng = np.random.default_rng(0)
    truth = np.einsum("ir,jr,kr->ijk", *(rng.normal(size=(n, 2)) for n in (50, 9, 10)))
    data = with_holes(truth + 0.05 * rng.normal(size=truth.shape), rng).reshape(50, *shape[1:])
    imputer = irtd.Imputer().fit(data[:40])
    assert error(imputer.transform(data[40:]), data[40:], truth.reshape(data.shape)[40:]) < 0.35
    assert np.isfinite(imputer.transform(np.full_like(data[:1], np.nan))).all()
    with pytest.raises(ValueError, match=r"features|shape"):
        imputer.transform(data[..., 1:])


def test_the_imputer_helps_a_pipeline_and_keeps_pandas_labels():
    frame, target = pd.DataFrame(DATA, columns=NAMES), TRUTH[:, 0]
    ours, mean = (
        cross_val_score(make_pipeline(imputer, Ridge()), frame, target, cv=3).mean()
        for imputer in (irtd.Imputer(), SimpleImputer())
    )
    assert ours > mean
    filled = irtd.Imputer().set_output(transform="pandas").fit_transform(frame[:200])
    assert filled.columns.tolist() == NAMES and filled.notna().all(axis=None)


@pytest.mark.filterwarnings("ignore::sklearn.exceptions.SkipTestWarning")
def test_the_imputer_passes_scikit_learn_s_checks():
    check_estimator(irtd.Imputer())
