import numpy as np
import pandas as pd
import pytest

import irtd_jax as irtd


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "in").mkdir()
    return tmp_path / "in"


def test_matrices_are_stacked_in_natural_order(folder, complete):
    tensor = np.arange(24.0).reshape(3, 2, 4)
    tensor[2, 1, 1] = np.nan
    for name, matrix in zip(("s2", "s9", "s10"), tensor, strict=True):
        np.save(folder / name, matrix)
    (folder / "README.txt").write_text("Three samples")
    np.testing.assert_array_equal(irtd.read(folder), tensor)
    np.testing.assert_array_equal(irtd.read([folder / "s9.npy", folder / "s2.npy"]), tensor[1::-1])
    target = complete(folder, number=5)[1]
    assert sorted(path.name for path in target.iterdir()) == ["s10.npy", "s2.npy", "s9.npy"]
    np.testing.assert_array_equal(np.load(target / "s10.npy"), np.nan_to_num(tensor[2], nan=5))
    assert np.load(complete(folder, ".npz")[1])["labels_0"].tolist() == ["s2", "s9", "s10"]
    np.save(folder / "s11", np.ones((2, 5)))
    with pytest.raises(ValueError, match=r"s2\.npy is 2 x 4.*s11\.npy is 2 x 5"):
        irtd.read(folder)


def test_tables_are_matched_by_their_times_and_names(folder, stations, complete):
    stations.to_csv(folder.parent / "whole.csv", index=False)
    expected = irtd.read(folder.parent / "whole.csv")
    expected[1, :10] = np.nan
    frames = dict(iter(stations.groupby("station")))
    frames["North"] = frames["North"].iloc[9:, ::-1]
    for name, frame in frames.items():
        frame.to_csv(folder / f"{name}.csv", index=False)
    source, target = complete(folder)
    np.testing.assert_array_equal(source.data, expected)
    for name, frame in frames.items():
        assert (target / f"{name}.csv").read_text() == frame.fillna(12.3).to_csv(index=False)


@pytest.mark.parametrize("form", ["%m/%d/%Y %H:%M", "%d/%m/%Y %H:%M"])
def test_one_file_s_dates_settle_those_of_the_others(folder, complete, form):
    hours = pd.date_range("2024-03-11", periods=72, freq="h")
    frame = pd.DataFrame(
        {"time": hours.strftime(form), "a": np.arange(72) + 0.5, "b": 0.1 * hours.hour}
    )
    for day, rows in frame.groupby(hours.day):
        rows.to_csv(folder / f"{day}.csv", index=False)
    np.testing.assert_array_equal(complete(folder)[0].axes[0].positions, hours)


def test_a_column_that_is_empty_or_constant_in_one_file_still_holds_values(
    folder, stations, complete
):
    stations.loc[stations.station == "North", ["PM2.5", "NO2"]] = [np.nan, 0]
    for name, frame in stations.groupby("station"):
        frame.to_csv(folder / f"{name}.csv", index=False)
    source, target = complete(folder)
    assert source.data[1, 0, 1] == 0
    assert pd.read_csv(target / "North.csv")["PM2.5"].notna().all()


@pytest.mark.parametrize("values", [["T"], ["T", "PM2.5"]])
def test_files_that_follow_one_another_are_one_series(folder, stations, complete, values):
    for day, frame in stations.groupby(stations.time.dt.day):
        frame[["station", "time", *values]].to_csv(folder / f"{day}.csv", index=False)
    source, target = complete(folder)
    assert source.data.shape[:2] == (3, 72)
    assert len(pd.read_csv(target / "1.csv")) == 72
