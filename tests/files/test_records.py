"""Tables as people keep them: several values, times in any form, and columns that are neither."""

import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irtd_jax as irtd
from irtd_jax.files import digits, writing
from irtd_jax.files.source import Filling

VALUES = ["PM2.5", "NO2", "T"]
ALL_ROWS = Filling(rows="all")


@pytest.fixture
def saved(tmp_path):
    def save(frame, **settings):
        frame.to_csv(tmp_path / "in.csv", **{"index": False} | settings)
        return tmp_path / "in.csv"

    return save


def on_the_hour(frame):
    hours = pd.date_range(frame.time.min(), frame.time.max(), freq="h")
    keys = pd.MultiIndex.from_product([frame.station.unique(), hours])
    return frame.set_index(["station", "time"])[VALUES].reindex(keys).to_numpy().reshape(3, -1, 3)


def parts(time):
    return {part: getattr(time.dt, part) for part in ("year", "month", "day", "hour")}


TIMES = {
    "iso": lambda t: {"time": t},
    "zone": lambda t: {"time": t.dt.strftime("%Y-%m-%dT%H:%M:%S+02:00")},
    "american": lambda t: {"when": t.dt.strftime("%m/%d/%Y %H:%M")},
    "unix": lambda t: {"timestamp": (t - pd.Timestamp(0)) // pd.Timedelta("1s")},
    "date and time": lambda t: {"Date": t.dt.strftime("%d.%m.%Y"), "Time": t.dt.strftime("%H:%M")},
    "dotted time": lambda t: {"Date": t.dt.date, "Time": t.dt.strftime("%H.%M.%S")},
    "date and hour": lambda t: {"date": t.dt.strftime("%Y%m%d"), "hour": t.dt.hour},
    "digits to the hour": lambda t: {"MESS_DATUM": t.dt.strftime("%Y%m%d%H")},
    "digits to the minute": lambda t: {"TIMESTAMP_START": t.dt.strftime("%Y%m%d%H%M")},
    "named by its form": lambda t: {"YYYYMMDD": t.dt.strftime("%Y%m%d"), "HH": t.dt.hour},
    "hhmm": lambda t: {"date": t.dt.date, "time": t.dt.strftime("%H%M")},
    "parts": parts,
    "month names": lambda t: parts(t) | {"month": t.dt.strftime("%b")},
    "day of year": lambda t: {"year": t.dt.year, "DOY": t.dt.day_of_year, "hr": t.dt.hour},
    "twice": lambda t: parts(t) | {"utc": t + pd.Timedelta("5h")},
}


@pytest.mark.parametrize("form", TIMES)
def test_time_is_one_mode_with_its_skipped_hours(stations, saved, complete, form):
    def spelled(frame):
        return pd.concat(
            [frame.station, pd.DataFrame(TIMES[form](frame.time)), frame[VALUES]], axis=1
        )

    path = saved(spelled(stations).sample(frac=1, random_state=0))
    np.testing.assert_array_equal(irtd.read(path), on_the_hour(stations))
    added = pd.read_csv(complete(path, filling=ALL_ROWS)[1], dtype=str)[len(stations) :]
    skipped = pd.to_datetime(["2024-04-29 05:00", "2024-04-30 06:00"] * 3)
    expected = spelled(stations.loc[[0, 0, 70, 70, 140, 140]].assign(time=skipped)).astype(str)
    np.testing.assert_array_equal(added.drop(columns=VALUES), expected.drop(columns=VALUES))


def with_extras(frame):
    random = np.random.default_rng(1)
    return frame.assign(
        No=np.arange(len(frame)) + 1,
        source="agency",
        remarks=np.where(random.random(len(frame)) < 0.05, "checked", ""),
        sky=random.choice(["sun", "rain"], len(frame)),
        city=frame.station.map({"East": "Ulm", "North": "Ulm", "South": "Bonn"}),
        height=frame.station.map({"East": 10.5, "North": 80.0, "South": 31.0}),
    )


@pytest.mark.parametrize("seed", range(4))
def test_other_columns_are_carried_wherever_they_stand(stations, saved, complete, seed):
    frame = with_extras(stations).sample(frac=1, axis=1, random_state=seed)
    source, target = complete(saved(frame))
    assert sorted(source.data.shape) == [3, 3, 72]
    assert sorted(source.axes[-1].labels) == sorted(VALUES)
    for words in (
        "'No' (a row number)",
        "'source' (constant)",
        "(follows from 'station')",
        "'sky'",
    ):
        assert words in source.notes[1]
    expected = frame.fillna({"PM2.5": 12.3}).to_csv(index=False)
    assert target.read_text() == expected


def test_a_count_is_one_value_among_others_and_a_ticket_is_text(stations, saved):
    tickets = [n**2 if n % 4 else f"A/{n}" for n in range(len(stations))]
    frame = stations[["station", "time"]].assign(count=stations.NO2, speed=stations.NO2 % 7)
    assert irtd.read(saved(frame.assign(ticket=tickets))).shape == (3, 72, 2)


def test_a_numbered_station_is_a_key_and_a_count_is_not(stations, saved):
    numbered = stations.assign(station=stations.station.map({"East": 7, "North": 8, "South": 30}))
    path = saved(numbered.rename(columns={"station": "stn"})[["NO2", "T", "stn", "PM2.5", "time"]])
    np.testing.assert_array_equal(irtd.read(path), on_the_hour(stations)[..., [1, 2, 0]])


@pytest.mark.parametrize("value", ["T,NO2", ["T", "NO2"], ["5", "no2"]])
def test_value_takes_a_list(stations, saved, value):
    found = irtd.read(saved(stations), value=value)
    np.testing.assert_array_equal(found, on_the_hour(stations)[..., [2, 1]])


def test_one_value_gains_rows_with_their_dependent_columns(stations, saved, complete):
    frame = with_extras(stations).drop(columns=["NO2", "T"]).drop(index=[150])
    path = saved(frame)
    added = pd.read_csv(complete(path)[1])[len(frame) :]
    assert len(added) == 7 and added[["No", "sky", "remarks"]].isna().all(axis=None)
    last = added[["station", "city", "height", "source", "PM2.5"]].iloc[-1]
    assert last.tolist() == ["South", "Bonn", 31, "agency", 12.3]
    assert len(pd.read_csv(complete(path, filling=Filling(rows="listed"))[1])) == len(frame)


@pytest.mark.parametrize("keys", [None, "site,month,day"])
@pytest.mark.parametrize("masked", [False, True])
def test_there_is_no_31_april(saved, complete, keys, masked):
    days = pd.date_range("2023-03-01", "2023-05-31")
    frame = pd.concat(
        [pd.DataFrame({"site": s, "month": days.month, "day": days.day}) for s in "AB"]
    )
    frame["flow"] = np.random.default_rng(0).normal(size=len(frame))
    path = saved(frame.sample(frac=0.8, random_state=0))
    assert irtd.read(path, keys=keys).shape == (2, 3, 31)
    copy = pd.read_csv(complete(path, keys=keys, filling=Filling(masked=masked))[1])
    columns = ["site", "month", "day"]
    np.testing.assert_array_equal(copy[columns].sort_values(columns), frame[columns])


@pytest.mark.parametrize("step", ["B", "bh", "MS", "ME", "QS", "W"])
def test_only_steps_of_the_table_s_own_calendar_are_added(saved, complete, step):
    times = pd.date_range("2021-01-04", periods=120, freq=step)
    frame = pd.DataFrame({"time": times, "a": np.arange(120) ** 0.5, "b": np.arange(120) ** 0.7})
    copy = pd.read_csv(complete(saved(frame.drop(index=[7, 20])), filling=ALL_ROWS)[1])
    assert pd.to_datetime(copy.time[118:]).tolist() == times[[7, 20]].tolist()


def test_days_by_hours_stay_two_modes_for_a_decomposition(stations, saved, complete):
    time = stations.pop("time")
    path = saved(stations.assign(date=time.dt.date, hour=time.dt.hour).drop(columns=["NO2", "T"]))
    assert irtd.read(path).shape == (3, 3, 24)
    assert complete(path)[0].data.shape == (3, 72)


@pytest.mark.parametrize("header", [True, False])
def test_a_timestamp_beside_a_rating_is_no_mode(saved, complete, monkeypatch, header):
    random = np.random.default_rng(0)
    user, item = np.divmod(random.choice(40 * 50, 600, replace=False), 50)
    columns = {"userId": user, "movieId": item, "rating": random.integers(1, 6, 600)}
    path = saved(
        pd.DataFrame(columns).assign(timestamp=random.integers(9e8, 15e8, 600)), header=header
    )
    entries = irtd.read(path)
    assert entries.shape == (40, 50)
    np.testing.assert_array_equal(entries.values, columns["rating"])
    monkeypatch.setattr(writing, "MOST_ADDED_ROWS", 1000)
    with pytest.raises(ValueError, match=r"add 1,400 rows.*--rows listed"):
        complete(path)


@pytest.mark.parametrize("year", ["{}", "{0} [YR{0}]"])
@pytest.mark.parametrize("indicators", [1, 2])
def test_years_across_the_header(tmp_path, complete, year, indicators):
    years = [1990, 2000, 2001, 2002]
    values = np.random.default_rng(0).normal(size=(7, indicators, 4)).round(3)
    names = ",".join(year.format(y) for y in years)
    lines = ['"Data Source","Indicators",', "", f"Country Name,Country Code,Indicator,{names},"]
    for (c, i), _ in np.ndenumerate(values[..., 0]):
        lines.append(f'"Land, {c}",L{c},I{i},' + "".join(f"{v}," for v in values[c, i]))
    (tmp_path / "in.csv").write_text("\n".join([*lines, ",,,", "Last Updated: 2024,,,"]))
    source, target = complete(tmp_path / "in.csv")
    np.testing.assert_array_equal(source.data, values.squeeze())
    np.testing.assert_array_equal(source.axes[-1].positions, years)
    assert target.read_text().splitlines()[-1].startswith("Last Updated")


@pytest.mark.parametrize("gappy", [["bill"], ["bill", "wing"]])
def test_samples_with_categories_keep_their_rows(saved, gappy):
    random = np.random.default_rng(0)
    numbers = pd.DataFrame(random.normal(200, 9, (90, 3)).round(), columns=["bill", "wing", "mass"])
    numbers.loc[::9, gappy] = np.nan
    frame = numbers.assign(sex=random.choice(["f", "m", ""], 90), kind=random.choice([*"abc"], 90))
    np.testing.assert_array_equal(irtd.read(saved(frame)), numbers)


def test_a_matrix_is_read_row_for_row_though_an_hour_repeats(saved):
    hours = pd.date_range("2024-10-26", periods=150, freq="h", tz="Europe/Berlin").tz_localize(None)
    frame = pd.DataFrame(np.random.default_rng(0).normal(size=(150, 2)), hours, ["a", "b"])
    np.testing.assert_array_equal(irtd.read(saved(frame, index=True, index_label="time")), frame)


def test_rows_keep_the_file_s_order_beside_a_mask(stations, saved, complete):
    frame = stations.loc[69::-1, ["time", "NO2", "T"]]
    assert complete(saved(frame))[0].data[0, 1] == frame["T"][0]
    source = complete(saved(frame), filling=Filling(masked=True))[0]
    np.testing.assert_array_equal(source.data, frame[["NO2", "T"]])


def test_repeated_rows_are_averaged_and_keep_their_own_values(stations, saved, complete):
    frame = pd.concat([stations, stations.loc[[1]].assign(NO2=1000)])
    source, target = complete(saved(frame))
    assert source.data[0, 1, 1] == (1000 + stations.NO2[1]) / 2
    np.testing.assert_array_equal(pd.read_csv(target).NO2, frame.NO2)


@pytest.mark.parametrize("units", [",,µg/m³,ppb,°C", ",,-,-,-", "name,UTC,%,-,K"])
def test_a_row_of_units_is_kept_and_filled_cells_are_flagged(stations, saved, complete, units):
    header, *rows = saved(stations).read_text().splitlines()
    path = saved(stations)
    path.write_text("\n".join([header, units, *rows]), encoding="utf-8")
    copy = pd.read_csv(complete(path, filling=Filling(flag_filled=True))[1])
    assert copy["NO2"][0] == units.split(",")[3]
    np.testing.assert_array_equal(copy["PM2.5_filled"][1:], stations["PM2.5"].isna())
    assert not copy["NO2_filled"].any()


@pytest.mark.parametrize("key", ["station", "time"])
@pytest.mark.parametrize("values", [["T"], VALUES])
def test_a_blank_key_is_named_with_its_line(stations, saved, key, values):
    stations.loc[40, key] = None
    with pytest.raises(ValueError, match=f"line 42 has no key in '{key}'"):
        irtd.read(saved(stations[["station", "time", *values]]))


def test_labels_that_differ_by_a_slip_get_a_warning(stations, saved):
    stations.loc[[80, 90], "station"] = ["NORTH", "North."]
    with pytest.warns(UserWarning, match="'North' and 'NORTH' and 'North.'"):
        irtd.read(saved(stations))


@pytest.mark.parametrize(("column", "sentinel"), [("NO2", -200), ("T", -9999), ("T", 999.9)])
def test_a_repeated_extreme_gets_a_warning(stations, saved, column, sentinel):
    stations.loc[3:6, column] = sentinel
    with pytest.warns(UserWarning, match=f"4 times in '{column}'.*--missing={sentinel}"):
        irtd.read(saved(stations))
    assert np.isnan(irtd.read(saved(stations), missing=sentinel)[0, 3]).any()


@pytest.mark.parametrize(
    ("value", "error", "decimals", "text"),
    [
        (12.3456789, 0.5, 1, "12.3"),
        (12.3456789, 0.5, 15, "12.35"),
        (12.3456789, 0.0, 15, "12.34568"),
        (1234.56789, 80.0, 15, "1235"),
        (0.00123456, 80.0, 15, "0.00123"),
        (-0.04, 1.0, 1, "0.0"),
        (1.234567e-20, 1e-22, 30, "1.235e-20"),
    ],
)
def test_digits_follow_the_column_and_the_error(value, error, decimals, text):
    known = np.array([-1e9, 1e9])
    assert digits.spelled(np.array([value]), [np.array([error])], known, decimals) == [text]


@settings(max_examples=100, derandomize=True, deadline=None, database=None)
@given(st.lists(st.floats(-1e6, 1e6), min_size=1, max_size=5), st.integers(0, 3))
def test_rounding_keeps_within_the_bounds(values, decimals):
    known = np.array([min(values), min(values) + 5e6])
    numbers = [float(text) for text in digits.spelled(np.array(values), [], known, decimals)]
    assert min(numbers) >= min(values) - 1e-6
    np.testing.assert_allclose(numbers, values, atol=10.0**-decimals, rtol=1e-6)


@pytest.mark.parametrize("word", [":", "***", "..."])
def test_statistical_offices_marks_are_gaps(stations, saved, word):
    np.testing.assert_array_equal(irtd.read(saved(stations, na_rep=word)), on_the_hour(stations))


def test_ratings_between_double_colons_are_written_back_so(tmp_path, complete):
    (tmp_path / "in.dat").write_text("1::1::4.5\n1::2::3.5\n2::2::1.5\n")
    copy = complete(tmp_path / "in.dat", number=2.5)[1]
    assert copy.read_text() == "1::1::4.5\n1::2::3.5\n2::2::1.5\n2::1::2.5\n"
