import re
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import irtd_jax as irtd

COLUMNS = list("abcdefghijkl")
STORED = Path(__file__).parent.parent / "files" / "fit_format_5_parafac2.npz"


@pytest.fixture
def frames(slices):
    def frame(k, x):
        return pd.DataFrame(x, pd.Index(k + np.arange(len(x)) / 2, name="time"), COLUMNS)

    return {f"run {k}": frame(k, x) for k, x in enumerate(slices)}


def test_every_form_of_the_slices_gives_one_fit(fit, slices, padded, frames):
    import polars

    long = pd.concat(frames, names=["batch"])
    forms = [padded, frames, long, long.groupby("batch"), long.reset_index(0).groupby("batch")]
    forms += [long.reset_index().groupby("batch")[COLUMNS], [*map(polars.from_numpy, slices)]]
    forms += [frames | {"run 3": frames["run 3"].iloc[:, ::-1]}, xr.DataArray(padded)]
    kinds = pd.CategoricalDtype(["none", *frames])
    forms += [long.reset_index(0).astype({"batch": kinds}).groupby("batch", observed=False)]
    forms += [[slices[0], *list(frames.values())[1:7], frames["run 7"].iloc[:, ::-1]]]
    named = [xr.DataArray(x, dims=["time", "mass"]) for x in slices]
    forms += [[*named[:7], named[7].T]]
    for form in forms:
        found = irtd.decompose_parafac2(form, rank=2)
        np.testing.assert_array_equal(np.vstack(found.reconstruct()), np.vstack(fit.reconstruct()))


def test_pandas_labels_are_kept_and_matched(frames, tmp_path):
    long = pd.concat(frames, names=["batch"])
    irtd.save(tmp_path / "fit.npz", first := irtd.decompose_parafac2(long, rank=2))
    for fit in first, irtd.load(tmp_path / "fit.npz"):
        tables = fit.to_pandas()
        assert tables["model"].index.equals(long.index) and list(tables["model"]) == COLUMNS
        assert tables["profiles"].index.names == ["batch", "time"]
        np.testing.assert_array_equal(tables["profiles"].loc["run 1"], first.profiles[1])
        np.testing.assert_array_equal(tables["scores"].loc["run 5"], first.scores[5])
        np.testing.assert_array_equal(fit.to_xarray()["time"][1, :9], frames["run 1"].index)
        new = fit.project({"again": frames["run 2"].iloc[:, ::-1]}).to_pandas()["scores"]
        np.testing.assert_allclose(new.loc["again"], first.scores[2], rtol=1e-3)


def test_xarrays_labels_are_kept(fit, padded):
    coords = {"sample": list("ABCDEFGH"), "time": np.arange(16) / 4, "mass": np.arange(50, 62)}
    found = irtd.decompose_parafac2(data := xr.DataArray(padded, coords), rank=2).to_xarray()
    xr.testing.assert_equal(found["model"].isnull(), data.isnull())
    np.testing.assert_array_equal(found["model"].sel(sample="B")[:9], fit.reconstruct()[1])
    assert found["loadings"].dims == ("mass", "component")


def test_a_saved_fit_is_whole(fit, slices, tmp_path):
    irtd.save(tmp_path / "fit.npz", fit)
    loaded = irtd.load(tmp_path / "fit.npz")
    assert repr(loaded) == repr(fit) and loaded.explained_variance == fit.explained_variance
    np.testing.assert_array_equal(np.vstack(loaded.reconstruct()), np.vstack(fit.reconstruct()))
    irtd.save(tmp_path / "fit.mat", fit)
    matlab = scipy.io.loadmat(tmp_path / "fit.mat")
    np.testing.assert_array_equal(matlab["profiles"], np.vstack(fit.profiles))
    np.savez(tmp_path / "cut.npz", **dict(np.load(tmp_path / "fit.npz")) | {"lengths": [3, 4]})
    with pytest.raises(ValueError, match="damaged"):
        irtd.load(tmp_path / "cut.npz")


def test_a_stored_fit_opens(planted):
    fit = irtd.load(STORED)
    assert planted().error(fit) < 0.03 and fit.to_pandas()["scores"].index[1] == "run 1"


def test_the_figure_shows_each_slices_profile_at_its_own_times(slices):
    frames = [pd.DataFrame(x, k / 8 + np.arange(len(x))) for k, x in enumerate(slices)]
    fit = irtd.decompose_parafac2(frames, rank=2)
    panels = {axes.get_title(): axes for axes in irtd.plot(fit, frames, names="$ab").axes}
    line = panels["Profiles of 2, times its scores"].lines[3]
    np.testing.assert_allclose(line.get_ydata(), fit.profiles[3][:, 1] * fit.scores[3, 1])
    np.testing.assert_allclose(line.get_xdata(), frames[3].index)
    residuals = panels[r"Residual (RMS) by \$"].lines[0].get_ydata()
    assert residuals[3] == pytest.approx(np.sqrt(np.mean((slices[3] - fit.reconstruct()[3]) ** 2)))
    with pytest.raises(ValueError, match="other slices"):
        irtd.plot(fit, frames[1:])


@pytest.mark.parametrize(
    ("last", "settings", "message"),
    [
        (np.ones((1, 12)), {"rank": 2}, "slice 8 has 1 row with values, fewer than the 2"),
        (np.full((1, 12), 1e-3), {}, "slice 8 has 1 row .* or give max_rank=1"),
        (np.ones((5, 11)), {}, "slice 8 has 11 columns, but slice 0 has 12"),
        (np.ones((0, 12)), {}, "slice 8 is empty"),
        (np.full((5, 12), np.nan), {}, "slice 8 is empty"),
        (np.ones(12), {}, r"slice 8 has the shape \(12,\)"),
        (np.where(np.eye(5, 12, 2), np.inf, 1), {}, "slice 8 is infinite at row 0, column 2"),
        (np.ones((5, 12)), {"rank": 13}, "more than the slices' 12 columns"),
        (np.ones((5, 12)), {"rank": 3, "max_rank": 2}, "above max_rank"),
    ],
)
def test_a_bad_slice_is_named(slices, last, settings, message):
    with pytest.raises(ValueError, match=message):
        irtd.decompose_parafac2([*slices, last], **settings)


def test_labels_name_what_is_wrong(frames, fit):
    with pytest.raises(ValueError, match="slice 'odd' has no single entry for the label 'c'"):
        irtd.decompose_parafac2(frames | {"odd": frames["run 0"].rename(columns={"c": "z"})})
    with pytest.raises(ValueError, match="column 'd' has no value in any slice"):
        irtd.decompose_parafac2([frame.assign(d=np.nan) for frame in frames.values()])
    with pytest.raises(TypeError, match="slice 'odd': column 'd' holds text"):
        irtd.decompose_parafac2(frames | {"odd": frames["run 0"].assign(d="x")})
    with pytest.raises(ValueError, match="slice 0 has 3 columns, but the fitted data has 12"):
        fit.project(np.ones((5, 3)))
    with pytest.raises(TypeError, match=re.escape("not ndarray of shape (5, 3)")):
        irtd.decompose_parafac2(np.ones((5, 3)))


def test_other_functions_point_to_parafac2(slices, padded):
    with pytest.raises(ValueError, match="decompose_parafac2"):
        irtd.decompose(slices)
    with pytest.raises(ValueError, match='method="parafac2"'):
        irtd.survey(slices, method=irtd.CP(nonnegative=True))
    with pytest.raises(ValueError, match="no mask or weights"):
        irtd.survey(padded, padded > 0, "parafac2")
