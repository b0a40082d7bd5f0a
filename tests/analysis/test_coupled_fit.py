"""The result for coupled arrays: one object, which predicts one array from another."""

import pickle

import jax
import numpy as np
import pandas as pd
import pytest
import scipy.io
import xarray as xr

import irtd_jax as irtd

NAMES = ["ijk", "il"]


def planted(seed, draw="normal"):
    """Sixty samples of a tensor, and of a matrix with a mean in each column."""
    rng = np.random.default_rng(seed)
    a, b, c, d = (getattr(rng, draw)(size=(n, 3)) for n in (60, 12, 10, 8))
    truths = np.einsum("ir,jr,kr->ijk", a, b, c), a @ d.T + np.linspace(3, 9, 8)
    return truths, [truth + 0.05 * rng.normal(size=truth.shape) for truth in truths]


TRUTHS, ARRAYS = planted(0)


@pytest.fixture(scope="module")
def fits():
    return irtd.decompose_coupled([x[:45] for x in ARRAYS], NAMES)


def rmse(fit, truth):
    return float(np.sqrt(np.mean((np.asarray(fit.reconstruct()) - truth) ** 2)))


def test_new_samples_of_one_array_predict_the_other_as_a_refit_would(fits):
    new = fits.project([ARRAYS[0][45:], None])
    hidden = np.where(np.arange(60)[:, None] < 45, ARRAYS[1], np.nan)
    refit = irtd.decompose_coupled([ARRAYS[0], hidden], NAMES)[1].reconstruct()[45:]
    assert rmse(new[1], TRUTHS[1][45:]) < 1.1 * np.sqrt(np.mean((refit - TRUTHS[1][45:]) ** 2))
    assert rmse(new[1], TRUTHS[1][45:]) < 0.03 and new[0].explained_variance > 0.99
    assert rmse(fits.project([None, ARRAYS[1][45:]])[0], TRUTHS[0][45:]) < 0.08
    at = np.argwhere(np.ones((15, 8)))
    misses = np.abs(new[1].predict(at) - TRUTHS[1][45:].ravel())
    assert 0.75 < np.mean(misses < 1.645 * new[1].std(at)) <= 1


def test_the_row_is_the_stated_regression_on_both_arrays():
    arrays = planted(1)[1]
    arrays[1] = arrays[1] - np.linspace(3, 9, 8)
    fits = irtd.decompose_coupled([x[:45] for x in arrays], NAMES, irtd.CP(robust=False, scale=()))
    assert fits[0].component_numbers == fits[1].component_numbers
    (first, (a, b, c)), (second, (_, d)) = jax.device_get([fit.compact for fit in fits])
    cells = np.eye(12, 10, dtype=bool)
    sample = np.where(cells, arrays[0][50], np.nan)
    designs = (first * b[:10] * c) / fits[0].noise_std, second * d / fits[1].noise_std
    values = sample[cells] / fits[0].noise_std, arrays[1][50] / fits[1].noise_std
    design, precision = np.vstack(designs), np.linalg.inv(np.cov(a.T))
    target = design.T @ np.concatenate(values) + precision @ a.mean(axis=0)
    row = np.linalg.solve(design.T @ design + precision, target)
    found = fits.project([sample[None], arrays[1][50:51]])[0].factors[0][0]
    np.testing.assert_allclose(found, row, atol=1e-4)


def test_counts_are_predicted_from_a_tensor_and_a_tensor_from_counts():
    rng = np.random.default_rng(0)
    a, b, c, d = (rng.normal(size=(n, 2)) for n in (60, 12, 10, 80))
    tensor, means = np.einsum("ir,jr,kr->ijk", a, b, c), np.exp(2 + 0.3 * a @ d.T)
    data, counts = tensor + 0.1 * rng.normal(size=tensor.shape), rng.poisson(means)
    fits = irtd.decompose_coupled([data[:45], counts[:45]], NAMES, likelihoods=[None, "counts"])
    assert rmse(fits.project([data[45:], None])[1], means[45:]) < 0.25 * means[45:].std()
    assert rmse(fits.project([None, counts[45:]])[0], tensor[45:]) < 0.2 * tensor[45:].std()


def test_new_samples_keep_a_constraint():
    truths, arrays = planted(0, "random")
    fits = irtd.decompose_coupled([x[:45] for x in arrays], NAMES, irtd.CP(nonnegative=True))
    assert rmse(fits.project([arrays[0][45:], None])[1], truths[1][45:]) < 0.06
    assert np.min(fits.project([-arrays[0][45:], None])[1].factors[0]) == 0


def test_new_samples_are_aligned_by_their_labels():
    labels = [f"s{n:02}" for n in range(60)]
    tensor = xr.DataArray(ARRAYS[0], {"i": labels}, [*"ijk"])
    frame = pd.DataFrame(ARRAYS[1], labels, [*"abcdefgh"])
    fits = irtd.decompose_coupled([tensor[:45], frame[:45]], NAMES)
    new = fits.project([tensor[45:55], frame.iloc[:49:-1, ::-1]])
    assert rmse(new[1], TRUTHS[1][45:]) < 0.05 and rmse(new[0], TRUTHS[0][45:]) < 0.08


def test_it_is_saved_loaded_and_pickled_as_one(fits, tmp_path):
    irtd.save(tmp_path / "fits.npz", fits)
    wanted = fits.project([ARRAYS[0][45:], None])[1].reconstruct()
    for again in irtd.load(tmp_path / "fits.npz"), pickle.loads(pickle.dumps(fits)):
        assert isinstance(again, irtd.CoupledFit) and again.names == fits.names
        assert [f.component_numbers for f in again] == [f.component_numbers for f in fits]
        np.testing.assert_array_equal(again[0].std([[1, 2, 3]]), fits[0].std([[1, 2, 3]]))
        np.testing.assert_array_equal(
            again.project([ARRAYS[0][45:], None])[1].reconstruct(), wanted
        )
    irtd.save(tmp_path / "fits.mat", fits)
    variables = scipy.io.loadmat(tmp_path / "fits.mat", squeeze_me=True)
    assert list(variables["array_1_names"]) == ["i", "l"]
    np.testing.assert_array_equal(variables["array_1_factors"][1], fits[1].factors[1])


@pytest.mark.parametrize(
    ("new", "mode", "cause"),
    [
        ([None, None], None, "at least one array"),
        (ARRAYS[0], None, "a list with one item for each of the 2"),
        ([ARRAYS[0][:3], ARRAYS[1][:4]], None, r"\[3, 4\] samples"),
        ([ARRAYS[0][:, :5], None], None, "shape"),
        ([ARRAYS[0], None], "z", "mode must name"),
        ([None, ARRAYS[1]], "j", "has the mode 'j'"),
        ([np.nan * ARRAYS[0][:2], None], None, "nothing is observed"),
    ],
)
def test_mistakes_are_named(fits, new, mode, cause):
    with pytest.raises(ValueError, match=cause):
        fits.project(new, mode)
