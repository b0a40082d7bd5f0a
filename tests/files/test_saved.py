import dataclasses
import os
from pathlib import Path

import jax
import numpy as np
import pytest
import scipy.io

import irtd_jax as irtd
from irtd_jax.files.atomic import replacing
from irtd_jax.files.saved import read_saved

# Written by version 0.1.0, from a made-up table whose value is (site + 1) * (day + 1).
FORMAT_1 = Path(__file__).with_name("fit_format_1.npz")


@pytest.fixture
def fit():
    return irtd.load(FORMAT_1)


def test_the_first_format_stays_readable():
    fit, axes, *_ = read_saved(FORMAT_1)
    np.testing.assert_allclose(fit.reconstruct(), np.outer([1, 2, 3, 4], [1, 2, 3]), rtol=1e-2)
    assert (fit.rank, fit.status, axes[1]) == (
        (1, 1),
        irtd.Status.CONVERGED,
        ("day", ["Mon", "Tue", "Wed"]),
    )


def test_the_first_format_has_even_noise(fit):
    assert [scales.tolist() for scales in fit.noise_scales] == [[1] * 4, [1] * 3]
    assert not fit.robust and fit.row_covariances is None


def test_the_second_format_stays_readable():
    # Of outer(1..40, [1, 1e3, 2, 3e-3, 4, 5]), 1% of each column's step as noise, and one -9999.
    fit = irtd.load(FORMAT_1.with_name("fit_format_2.npz"))
    steps = np.array([1, 1e3, 2, 3e-3, 4, 5])
    np.testing.assert_allclose(
        fit.reconstruct() / steps, np.arange(1, 41)[:, None] + 0 * steps, atol=0.1
    )
    np.testing.assert_allclose(fit.noise_std * fit.noise_scales[1], 0.01 * steps, rtol=0.6)
    assert fit.robust and 0.002 < fit.std([[20, 0]])[0] < 0.02


def test_the_third_format_stays_readable():
    # Of Poisson counts with the means outer(1..20, 1..8), by the release before priors.
    fit = irtd.load(FORMAT_1.with_name("fit_format_3.npz"))
    np.testing.assert_allclose(fit.predict([[19, 7], [9, 4]]), [160, 50], rtol=0.15)
    assert fit.likelihood.name == "Counts" and fit.method is None and fit.std([[9, 4]])[0] > 0


def test_the_fourth_format_stays_readable():
    # Of outer(1..12, 1..6, 1..4) with noise of 0.1, by CP, with a prior on two of its modes.
    fit = irtd.load(FORMAT_1.with_name("fit_format_4.npz"))
    truth = np.einsum("i,j,k->ijk", *(np.arange(1.0, n + 1) for n in (12, 6, 4)))
    np.testing.assert_allclose(fit.reconstruct(), truth, atol=0.2)
    assert fit.weights.shape == (1,) and 0 < fit.std([[1, 2, 3]])[0] < fit.noise_std < 0.1
    assert fit.method.nonnegative == (0,) and np.min(fit.project(-truth[:2]).factors[0]) == 0
    holey = np.where(np.arange(6)[:, None] == 3, np.nan, truth)
    np.testing.assert_allclose(irtd.decompose(holey, method=fit.method).reconstruct(), truth, 0.02)
    with pytest.raises(ValueError, match="saved without them"):
        fit.new_items([[7.0]])


def test_the_fifth_format_stays_readable():
    # Of outer(1..12, 1..6) with noise of 0.1, coupled to Poisson counts about exp(3 + (1..12) / 6).
    fits = irtd.load(FORMAT_1.with_name("fit_format_5.npz"))
    assert fits.names == (("i", "j"), ("i", "k")) and fits[1].likelihood.name == "Counts"
    counts = fits.project([6 * np.arange(1.0, 7)[None], None])[1].reconstruct()
    np.testing.assert_allclose(counts, np.exp(4), rtol=0.15)


@pytest.mark.parametrize("suffix", [".npz", ".mat"])
def test_a_fit_keeps_its_priors_and_symmetry(tmp_path, suffix):
    rng = np.random.default_rng(0)
    nodes = rng.normal(size=(20, 2))
    data = np.einsum("ir,jr,kr->ijk", nodes, nodes, np.eye(6, 2) + np.eye(6, 2, -2))
    data += 0.05 * rng.normal(size=data.shape)
    data[0] = data[:, 0] = np.nan
    priors = {0: irtd.priors.Features(nodes), 2: irtd.priors.Sparse(4)}
    fit = irtd.decompose(data, method=irtd.Auto(priors=priors, symmetric=(0, 1)))
    irtd.save(tmp_path / f"fit{suffix}", fit)
    if suffix == ".mat":
        assert scipy.io.loadmat(tmp_path / "fit.mat")["prior_0_basis"].shape == (20, 3)
        return
    loaded = irtd.load(tmp_path / "fit.npz")
    np.testing.assert_array_equal(loaded.std([[0, 1, 0]]), fit.std([[0, 1, 0]]))
    again = irtd.decompose(data, method=loaded.method)
    np.testing.assert_allclose(again.reconstruct(), fit.reconstruct(), atol=0.01)


@pytest.mark.parametrize(
    "changes",
    [
        {"strength": None, "validation_error": None},
        {"strength": 4.5, "validation_error": 0.25, "status": irtd.Status.VALIDATING},
        {"ordered": (True, False), "core": np.full((1, 1), 1e200)},
    ],
)
def test_every_field_survives(tmp_path, fit, changes):
    fit = dataclasses.replace(fit, **changes)
    irtd.save(tmp_path / "fit.npz", fit)
    loaded = irtd.load(tmp_path / "fit.npz")
    jax.tree.map(np.testing.assert_array_equal, loaded, fit)
    assert repr(loaded) == repr(fit)


def test_numpy_and_matlab_users_can_rebuild_the_tensor(tmp_path, fit):
    irtd.save(tmp_path / "fit.npz", fit)
    irtd.save(tmp_path / "fit.mat", fit)
    with np.load(tmp_path / "fit.npz", allow_pickle=False) as file:
        arrays = dict(file)
    matlab = scipy.io.loadmat(tmp_path / "fit.mat")
    assert matlab["core"].dtype == np.float64
    for core, (left, right) in [
        (arrays["core"], (arrays["factor_0"], arrays["factor_1"])),
        (matlab["core"], matlab["factors"][0]),
    ]:
        np.testing.assert_allclose(left @ core @ right.T, fit.reconstruct(), rtol=1e-5)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"irtd_format": 6}, "format 6, newer.*upgrade"),
        ({"irtd_format": None}, "not a saved fit"),
        ({"factor_1": None}, "damaged"),
        ({"factor_1": np.ones((3, 2))}, "do not match"),
        ({"core": np.array([[{}]])}, "pickled"),
    ],
)
def test_a_faulty_fit_is_refused(tmp_path, changes, message):
    with np.load(FORMAT_1) as file:
        arrays = {
            name: array for name, array in (dict(file) | changes).items() if array is not None
        }
    np.savez(tmp_path / "fit.npz", **arrays)
    with pytest.raises(ValueError, match=message):
        irtd.load(tmp_path / "fit.npz")


def test_a_fit_is_not_read_as_data():
    with pytest.raises(ValueError, match="saved fit, not data"):
        irtd.read(FORMAT_1)


def test_a_failed_write_leaves_the_old_file_and_nothing_else(tmp_path):
    path = tmp_path / "out.txt"
    path.write_text("old")
    with pytest.raises(KeyboardInterrupt), replacing(path) as scratch:
        scratch.write_text("half")
        raise KeyboardInterrupt
    assert (path.read_text(), os.listdir(tmp_path)) == ("old", ["out.txt"])


def test_a_write_follows_a_link_and_keeps_the_permissions(tmp_path):
    real, link = tmp_path / "real.txt", tmp_path / "link.txt"
    real.touch(mode=0o600)
    link.symlink_to(real)
    with replacing(link) as scratch:
        scratch.write_text("new")
    assert (link.is_symlink(), real.read_text(), real.stat().st_mode & 0o777) == (
        True,
        "new",
        0o600,
    )
