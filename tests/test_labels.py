"""A fit remembers its data's labels, and whatever else has labels is matched to them."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from numpy.testing import assert_allclose

import irtd_jax as irtd
from irtd_jax.files.saved import Saved, write_saved
from irtd_jax.files.source import Axis

RNG = np.random.default_rng(0)
VALUES = np.einsum("ir,jr,kr->ijk", *RNG.normal(size=(3, 10, 2))) + RNG.normal(0, 0.02, (10,) * 3)
ORDER = RNG.permutation(10)
COORDS = {
    "whole numbers": np.arange(300, 310),
    "fractions": np.float32(300.1) + np.arange(10, dtype=np.float32),
    "text": list("abcdefghij"),
    "dates": pd.date_range("2020-01-01", periods=10),
    "dates in a zone": pd.date_range("2020-03-25", periods=10, tz="Europe/Paris"),
}


def labelled(coords=COORDS["whole numbers"]):
    return xr.DataArray(VALUES, {"sample": np.arange(10), "x": coords}, ("sample", "x", "y"))


def scores(fit, *arguments):
    return np.asarray(fit.project(*arguments).factors[0])


@pytest.fixture(scope="module")
def fit():
    return irtd.decompose(labelled())


@pytest.mark.parametrize("kind", COORDS)
def test_new_samples_are_matched_also_by_a_loaded_fit(kind, tmp_path):
    data = labelled(COORDS[kind])
    irtd.save(tmp_path / "fit.npz", fit := irtd.decompose(data))
    new = data[:3].isel(x=ORDER).transpose("y", "sample", "x")
    for each in fit, irtd.load(tmp_path / "fit.npz"), jax.device_get(fit):
        assert_allclose(scores(each, new), scores(fit, VALUES[:3]), atol=1e-5)


def test_one_slice_a_mask_and_another_name_for_the_samples(fit):
    data, mask = labelled(), RNG.random((10, 10)) < 0.5
    expected = scores(fit, VALUES[0], mask)
    one, flags = data[0].isel(x=ORDER).T, data[0].copy(data=mask)
    assert_allclose(scores(fit, one, flags), expected, atol=1e-5)
    assert_allclose(scores(fit, one, mask[ORDER].T), expected, atol=1e-5)
    renamed = data[:3].rename(sample="patient").transpose("y", "x", "patient")
    assert_allclose(scores(fit, renamed), scores(fit, VALUES[:3]), atol=1e-5)


def test_a_label_that_the_new_samples_lack_is_named(fit):
    with pytest.raises(ValueError, match=r"label .*300.* of the fitted data"):
        fit.project(labelled(np.arange(301, 311)))


def test_a_frame_s_columns_are_matched_after_any_kind_of_fit(tmp_path):
    frame = pd.DataFrame(VALUES.reshape(100, 10), columns=COORDS["text"])
    plain = irtd.decompose(frame.to_numpy())
    write_saved(tmp_path / "fit.npz", Saved(plain, [Axis("row", None), Axis("x", COORDS["text"])]))
    fits = [
        irtd.decompose(frame),
        irtd.solve(frame, method=plain.method, max_rank=3),
        irtd.impute(frame, method=irtd.Auto()).fit,
        irtd.decompose_coupled([frame, frame.to_numpy()], ["ij", "ik"])[0],
        irtd.load(tmp_path / "fit.npz"),  # as the command writes it
    ]
    for fit in fits:
        assert_allclose(
            scores(fit, frame.iloc[:3, ORDER]), scores(fit, frame.values[:3]), atol=1e-5
        )
        assert_allclose(scores(fit, frame.iloc[0, ORDER]), scores(fit, frame.values[0]), atol=1e-5)


def test_outliers_are_indexed_as_in_the_array_that_is_passed(fit):
    data = labelled().copy()
    data[1, 2, 3] += 5
    other = data.isel(x=ORDER).transpose("y", "sample", "x")
    assert fit.outliers(other).tolist() == [[3, 1, ORDER.tolist().index(2)]]


def test_a_start_is_matched(fit):
    again = irtd.decompose(labelled().isel(x=ORDER), init=fit)
    assert again.history.error[0] < 2 * fit.noise_std


def test_other_labels_cause_no_new_trace_and_none_come_back_stale(fit):
    other, traces = irtd.decompose(labelled(np.arange(300, 310)[::-1])), []

    @jax.jit
    def same(fit):
        traces.append(None)
        return fit

    same(fit)
    returned = same(other)
    assert len(traces) == 1
    new = labelled(np.arange(300, 310)[::-1])[:3]
    assert_allclose(scores(returned, new), scores(other, new), atol=1e-5)


@pytest.mark.parametrize("kind", ["Kernel", "Graph", "Features", "a kernel with one index"])
def test_side_information_of_xarray_is_matched(kind):
    places = np.linspace(0, 1, 10)
    matrix, names = np.exp(-((places[:, None] - places) ** 2) / 0.1), COORDS["whole numbers"]
    prior = getattr(irtd.priors, kind, irtd.priors.Kernel)
    array = xr.DataArray(matrix, {"x": names, "other": names}).isel(x=ORDER, other=ORDER[::-1])
    if kind not in vars(irtd.priors):
        array = xr.DataArray(matrix[ORDER][:, ORDER], {"x": names[ORDER]}, ("x", "other"))
    data = labelled().where(labelled().x != 304)
    found, expected = (
        irtd.decompose(data, method=irtd.Auto(priors={1: prior(each)})).reconstruct()
        for each in (array, matrix)
    )
    assert_allclose(found, expected, atol=0.02)


def test_a_likelihood_s_arrays_are_matched():
    class Exposed(irtd.Likelihood):
        def __init__(self, exposure):
            self.exposure = exposure

        def log_prob(self, y, eta):
            return y * eta - self.exposure * jnp.exp(eta)

        def mean(self, eta):
            return jnp.exp(eta)

    exposure = xr.DataArray(np.geomspace(20, 2000, 10), {"x": COORDS["whole numbers"]})
    rates = np.exp(VALUES / 4)
    counts = labelled().copy(data=RNG.poisson(exposure.values[:, None] * rates))
    fit = irtd.decompose(counts, method=irtd.Auto(likelihood=Exposed(exposure[ORDER])))
    assert np.median(abs(np.log(fit.reconstruct() / rates))) < 0.03
