"""Parquet: columns of any type, stored indices, and tables in parts."""

import datetime
import decimal
import uuid

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest

import irtd_jax as irtd
from irtd_jax.files.source import Filling

ALL_ROWS = Filling("all")
CARRIED = {
    "string_view": (str, pa.string_view()),
    "binary_view": (lambda n: bytes([200, n]), pa.binary_view()),
    "large_string": (str, pa.large_string()),
    "fixed_binary": (lambda n: bytes([255, n]), pa.binary(2)),
    "list": (lambda n: [n, np.nan], pa.list_(pa.float64())),
    "list_of_views": (lambda n: [str(n)], pa.list_(pa.string_view())),
    "fixed_list": (lambda n: [n, 1], pa.list_(pa.int8(), 2)),
    "struct": (lambda n: {"a": n}, pa.struct([("a", pa.int8())])),
    "map": (lambda n: [("a", n)], pa.map_(pa.string(), pa.int8())),
    "duration": (datetime.timedelta, pa.duration("ms")),
    "bool": (lambda n: n > 2, pa.bool_()),
    "dictionary": (str, pa.dictionary(pa.int8(), pa.string())),
    "uuid": (lambda n: uuid.UUID(int=n).bytes, pa.uuid()),
    "null": (lambda n: None, pa.null()),
}


@pytest.mark.parametrize("follows", [False, True])
@pytest.mark.parametrize("name", CARRIED)
def test_a_column_of_any_type_is_carried(tmp_path, stations, complete, name, follows):
    cell, kind = CARRIED[name]
    numbers = stations.station.str.len() if follows else stations.NO2 % 5
    table = pa.table(stations).append_column("x", pa.array(map(cell, numbers), kind))
    pq.write_table(table, path := tmp_path / "in.parquet")
    before, after = pq.read_table(path), pq.read_table(complete(path, filling=ALL_ROWS)[1])
    assert after.schema.equals(before.schema) and len(after) == len(before) + 6
    assert repr(after["x"].to_pylist()[:-6]) == repr(before["x"].to_pylist())
    assert after["x"][-1].is_valid == (follows and name != "null") or name == "bool"


@pytest.mark.parametrize("kind", [pa.float16(), pa.decimal128(6, 2), pa.uint64()])
def test_values_of_any_type_are_filled(tmp_path, stations, complete, kind):
    cells = [None, *(decimal.Decimal(n) for n in stations.NO2[1:].tolist())]
    column = pa.array(cells).cast(pa.int64()).cast(pa.float32()).cast(kind)
    pq.write_table(pa.table(stations).append_column("x", column), path := tmp_path / "in.parquet")
    after = pq.read_table(complete(path, number=12)[1])["x"]
    assert (
        after.type == kind
        and after[0].as_py() == 12
        and after[1:].equals(pa.chunked_array([column[1:]]))
    )


@pytest.mark.parametrize(
    "index",
    [
        lambda n: pd.RangeIndex(100, 100 + 2 * n, 2, name="row"),
        lambda n: pd.Index(np.arange(n)[::-1] ** 2),
        lambda n: pd.Index(np.arange(n, dtype="u1") + 45, name="id"),
        lambda n: pd.Index([f"r{row}" for row in range(n)]),
    ],
)
def test_a_stored_index_stays_whole_and_unique(tmp_path, stations, complete, index):
    stations.set_axis(index(len(stations))).to_parquet(path := tmp_path / "in.parquet")
    after = pd.read_parquet(complete(path, filling=ALL_ROWS)[1]).index
    assert after.is_unique and not after.hasnans and len(after) == len(stations) + 6
    assert after[:-6].equals(index(len(stations))) and after.name == index(1).name


@pytest.mark.parametrize("name", ["part-0000{}-c000.snappy", "part.{}", "data_{}"])
def test_parts_are_one_table(tmp_path, stations, complete, name):
    (folder := tmp_path / "in").mkdir()
    stations.to_parquet(tmp_path / "whole.parquet")
    for number, rows in enumerate([slice(0, 61), slice(61, 61), slice(61, None)]):
        stations[rows].to_parquet(folder / f"{name.format(number)}.parquet")
    np.testing.assert_array_equal(irtd.read(folder), irtd.read(tmp_path / "whole.parquet"))
    whole = pd.read_parquet(complete(tmp_path / "whole.parquet", filling=ALL_ROWS)[1])
    for ending in ("", ".parquet"):
        target = complete(folder, ending, filling=ALL_ROWS)[1]
        assert pd.read_parquet(target).reset_index(drop=True).equals(whole)


@pytest.mark.parametrize("keys", [["station"], ["day", "station"]])
def test_folders_of_partitions_are_columns(tmp_path, stations, complete, keys):
    frame = stations[stations.time.dt.hour == 0].assign(day=lambda f: f.time.dt.day_of_year)
    frame = frame.drop(columns="time").iloc[:-1]
    frame.to_parquet(tmp_path / "in", partition_cols=keys, index=False)
    source, target = complete(tmp_path / "in", filling=ALL_ROWS, keys="station,day")
    copy = pd.read_parquet(target)
    assert source.data.shape == (3, 3, 3) and copy.notna().all(axis=None)
    assert len(copy) == len(copy.drop_duplicates(["station", "day"])) == 9


def test_a_file_for_each_station_is_still_a_mode(tmp_path, stations):
    for name, frame in stations.groupby("station"):
        frame.to_parquet(tmp_path / f"{name}.parquet", index=False)
    assert irtd.read(tmp_path).shape == (3, 70, 3)


def test_local_midnights_gain_their_days_in_their_zone(tmp_path, complete):
    days = pd.date_range("2024-03-10", periods=40, tz="America/Santiago")
    frame = pd.DataFrame({"date": days, "a": np.arange(40) + 0.5, "b": np.arange(40) ** 0.5})
    frame.drop(index=range(26, 31)).to_parquet(path := tmp_path / "in.parquet", index=False)
    assert sorted(pd.read_parquet(complete(path, filling=ALL_ROWS)[1]).date) == [*days]
