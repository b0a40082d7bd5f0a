import numpy as np
import pandas as pd
import pytest
import xarray as xr

import irtd_jax as irtd
from irtd_jax.files.formats.netcdf import netCDF4
from irtd_jax.files.source import Filling

# xarray's own use of NumPy, as it writes the files that are read here.
pytestmark = pytest.mark.filterwarnings("ignore::DeprecationWarning:xarray")
DIMS = ("time", "lat", "lon")
PACKED = {"dtype": "int16", "scale_factor": 0.01, "add_offset": 10.0, "_FillValue": 32767}


@pytest.fixture
def sea():
    values = np.arange(60.0).reshape(3, 4, 5) / 4
    values[:, 0, 0] = values[1, 2, 3] = np.nan  # land, and a cloud
    return xr.Dataset(
        {
            "sst": (DIMS, values, {"units": "degC"}),
            "quality": (DIMS, np.ones(values.shape, "i1"), {"flag_values": [0, 1]}),
            "lat_edges": (("lat", "side"), np.ones((4, 2))),
        },
        {
            "time": pd.to_datetime(["2020-01-01", "2020-01-02", "2020-01-05"]),
            "lat": ("lat", [1.5, 2.5, 3.5, 4.5], {"bounds": "lat_edges"}),
        },
        {"title": "Sea"},
    )


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("encoding", [{}, PACKED])
def test_only_the_holes_change(tmp_path, sea, complete, version, encoding):
    sea.to_netcdf(tmp_path / "in.nc", format=version, encoding={"sst": encoding})
    source, target = complete(tmp_path / "in.nc", number=7.25)
    np.testing.assert_allclose(source.data, sea.sst)
    assert source.axes[0].labels == ["2020-01-01", "2020-01-02", "2020-01-05"]
    expected, copy = xr.load_dataset(tmp_path / "in.nc"), xr.load_dataset(target)
    expected.sst[1, 2, 3] = 7.25
    xr.testing.assert_identical(copy, expected)
    assert encoding.items() <= copy.sst.encoding.items()


def test_land_is_filled_on_request_and_within_the_packing(tmp_path, sea, complete):
    sea.to_netcdf(tmp_path / "in.nc", encoding={"sst": PACKED})
    filling = Filling(fill_empty=True, flag_filled=True)
    copy = xr.load_dataset(complete(tmp_path / "in.nc", number=1e4, filling=filling)[1])
    np.testing.assert_allclose(copy.sst[:, 0, 0], 10 + 327.66)
    np.testing.assert_array_equal(copy.sst_filled, sea.sst.isnull())


def test_variables_of_the_same_dimensions_are_a_mode(tmp_path, sea, complete):
    sea.assign(salt=sea.sst[:, ::-1].variable + 30).to_netcdf(tmp_path / "in.nc")
    source, target = complete(tmp_path / "in.nc")
    assert source.axes[3].labels == ["sst", "salt"]
    assert xr.load_dataset(target).salt.isnull().sum() == 3
    np.testing.assert_array_equal(irtd.read(tmp_path / "in.nc", variable="sst"), sea.sst)


def test_values_outside_the_valid_range_or_never_written_are_missing(tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        file.createDimension("y", 2), file.createDimension("x", 2)
        variable = file.createVariable("v", "f4", ("y", "x"))
        variable[0], variable.valid_max = [1, 500], np.float32(100)
    np.testing.assert_array_equal(irtd.read(tmp_path / "in.nc"), [[1, np.nan], [np.nan] * 2])


@pytest.mark.parametrize("version", ["NETCDF4", "NETCDF3_CLASSIC"])
@pytest.mark.parametrize("kept", [40, -8])
def test_a_truncated_file_is_refused(tmp_path, sea, version, kept):
    path = tmp_path / "in.nc"
    sea.to_netcdf(path, format=version)
    path.write_bytes(path.read_bytes()[:kept])
    with pytest.raises(ValueError, match=r"in\.nc: it is truncated"):
        irtd.read(path)


def test_a_header_that_announces_too_much_is_refused(tmp_path):
    with netCDF4.Dataset(tmp_path / "in.nc", "w") as file:
        for name in DIMS:
            file.createDimension(name, 10**5)
        file.createVariable("v", "f4", DIMS, chunksizes=(1, 10, 10))
    with pytest.raises(ValueError, match="GB of memory"):
        irtd.read(tmp_path / "in.nc")


def test_a_variable_in_a_group_is_read_with_its_outer_coordinates(tmp_path, sea, complete):
    outer = sea[["time", "lat"]].assign(scans=("time", [1.0, 2, 3]))
    tree = xr.DataTree.from_dict({"/": outer, "/level2/ocean": sea[["sst"]]})
    tree.to_netcdf(tmp_path / "in.nc")
    source, target = complete(tmp_path / "in.nc", number=7.25, filling=Filling(flag_filled=True))
    np.testing.assert_array_equal(source.data, sea.sst)
    assert source.axes[0].labels == ["2020-01-01", "2020-01-02", "2020-01-05"]
    assert "read level2/ocean/sst (--variable); scans not read" in source.notes
    copy = xr.load_dataset(target, group="level2/ocean")
    assert copy.sst[1, 2, 3] == 7.25 and copy.sst_filled.sum() == 1


def test_like_groups_are_asked_about(tmp_path, sea):
    tree = xr.DataTree.from_dict({"day": sea[["sst"]], "night": sea[["sst"]] - 1})
    tree.to_netcdf(tmp_path / "in.nc")
    with pytest.raises(ValueError, match=r"several of its groups.*day/sst.*night/sst"):
        irtd.read(tmp_path / "in.nc")
    np.testing.assert_array_equal(irtd.read(tmp_path / "in.nc", variable="night/sst"), sea.sst - 1)
