"""Each coupled array has the likelihood, weights, outliers and validation of a single one."""

import numpy as np
import pytest
import xarray as xr

import irtd_jax as irtd

NAMES = ["ijk", "il"]


def planted(seed, columns=30):
    """A tensor and a matrix with means, their noisy versions, and the generator."""
    rng = np.random.default_rng(seed)
    a, b, c, d = (0.4 + rng.normal(size=(n, 2)) for n in (40, 12, 10, columns))
    truths = np.einsum("ir,jr,kr->ijk", a, b, c), a @ d.T
    return truths, [truth + 0.1 * rng.normal(size=truth.shape) for truth in truths], rng


def error(fit, truth, at=slice(None)):
    return np.linalg.norm((np.asarray(fit.reconstruct()) - truth)[at]) / np.linalg.norm(truth[at])


@pytest.mark.parametrize("name", ["counts", "binary"])
def test_an_array_under_a_link_gains_from_its_partner_and_fills_what_that_lacks(name, seed=0):
    (tensor, eta), (data, _), rng = planted(seed, 100)
    means = np.exp(1 + 0.3 * eta) if name == "counts" else 1 / (1 + np.exp(1 - eta))
    values = rng.poisson(means) if name == "counts" else rng.random(means.shape) < means
    data[:6] = np.nan
    first, second = irtd.decompose_coupled([data, values], NAMES, likelihoods=[None, name])
    alone = irtd.decompose(values, method=irtd.CP(likelihood=name))
    assert error(second, means) < error(alone, means) and error(first, tensor, slice(6)) < 0.5
    assert (first.likelihood.name, second.likelihood.name) == ("Gaussian", name.title())
    assert second.method.likelihood.name == name.title() and 0.09 < first.noise_std < 0.11


def test_a_likelihood_of_the_user_s_is_saved_by_name_and_asked_for_again(tmp_path):
    class Exponential(irtd.Likelihood):
        def log_prob(self, y, eta):
            return -eta - y * np.e**-eta

        def mean(self, eta):
            return np.e**eta

    (_, eta), (data, _), rng = planted(0, 100)
    waits = rng.exponential(means := np.exp(0.4 * eta))
    fits = irtd.decompose_coupled([data, waits], NAMES, likelihoods=[None, Exponential()])
    assert np.std(np.log(fits[1].reconstruct() / means)) < 0.25
    irtd.save(tmp_path / "fits.npz", fits)
    with pytest.raises(ValueError, match="likelihood=Exponential"):
        irtd.load(tmp_path / "fits.npz")
    loaded = irtd.load(tmp_path / "fits.npz", Exponential())
    np.testing.assert_array_equal(loaded[1].reconstruct(), fits[1].reconstruct())


def test_weights_act_on_their_own_array_and_follow_its_labels(seed=6):
    (_, truth), (data, _), rng = planted(seed)
    deviations = np.where(rng.random(truth.shape) < 0.5, 3, 0.1)
    matrix = truth + deviations * rng.normal(size=truth.shape)
    method = irtd.CP(robust=False, scale=())
    weighted = irtd.decompose_coupled([data, matrix], NAMES, method, weights=[None, deviations**-2])
    plain = irtd.decompose_coupled([data, matrix], NAMES, method)
    assert error(weighted[1], truth) < min(0.04, error(plain[1], truth) / 4)

    samples = {"i": np.arange(40)}
    arrays = [
        xr.DataArray(x, samples, [*dims]) for x, dims in zip((data, matrix), NAMES, strict=True)
    ]
    weights = arrays[1].copy(data=deviations**-2).T
    turned = irtd.decompose_coupled(
        [arrays[0], arrays[1][:4:-1]], None, method, weights=[None, weights]
    )
    assert error(turned[1], truth) < 0.05


def test_outliers_are_found_in_the_array_that_has_them(seed=0):
    truths, (data, matrix), rng = planted(seed)
    wrong = rng.random(matrix.shape) < 0.03
    matrix = matrix + 20 * wrong
    with pytest.warns(irtd.cautions.OutlierWarning, match="array 1: "):
        first, second = irtd.decompose_coupled([data, matrix], NAMES)
    assert error(first, truths[0]) < 0.02 and error(second, truths[1]) < 0.04
    assert sorted(np.asarray(second.outliers(matrix)).tolist()) == np.argwhere(wrong).tolist()


def test_columns_in_mixed_units_and_noisy_samples_get_their_own_scales(seed=0):
    (tensor, truth), (data, matrix), rng = planted(seed)
    units = np.geomspace(1e-3, 1e3, 30)
    data[:5] += 2 * rng.normal(size=data[:5].shape)
    first, second = irtd.decompose_coupled([data, matrix * units], NAMES)
    assert np.std(second.reconstruct() / units - truth) < 0.05 and error(first, tensor) < 0.04
    assert np.min(first.noise_scales[0][:5]) > 8 * np.max(first.noise_scales[0][5:])
    np.testing.assert_allclose(second.noise_std * second.noise_scales[1] / units, 0.1, rtol=0.6)


def test_validation_reports_each_array_s_error_in_its_own_unit(seed=0):
    truths, (data, matrix), _ = planted(seed)
    fits = irtd.decompose_coupled([100 * matrix, data], NAMES[::-1], irtd.CP(validate=True))
    np.testing.assert_allclose([fit.validation_error for fit in fits], [10, 0.1], rtol=0.25)
    assert error(fits[0], 100 * truths[1]) < 0.04 and error(fits[1], truths[0]) < 0.02


@pytest.mark.parametrize("seed", range(3))
def test_clean_arrays_are_spared_the_trials_of_the_general_noise_model(seed):
    rng = np.random.default_rng(seed)
    a, b, c, d = (rng.normal(size=(n, 3)) for n in (257, 6, 5, 8))
    truths = np.einsum("ir,jr,kr->ijk", a, b, c), a @ d.T
    arrays = [2 + truth + 0.1 * rng.normal(size=truth.shape) for truth in truths]
    plain = irtd.decompose_coupled(arrays, NAMES, irtd.CP(robust=False, scale=()))
    assert irtd.decompose_coupled(arrays, NAMES)[0].iterations == plain[0].iterations


def test_hidden_values_of_no_weight_change_nothing():
    _, (data, matrix), rng = planted(0)
    weights = [None, (rng.random(matrix.shape) < 0.7).astype(float)]
    fits = [
        irtd.decompose_coupled([data, np.where(weights[1], matrix, x)], NAMES, weights=weights)
        for x in (0, 1e6)
    ]
    np.testing.assert_array_equal(fits[0][1].reconstruct(), fits[1][1].reconstruct())


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        ({"likelihoods": ["counts"]}, "likelihoods must be a list with one item for each of the 2"),
        ({"likelihoods": "counts"}, "likelihoods must be a list"),
        ({"likelihoods": [None, "poison"]}, "likelihood must be .*'counts'"),
        ({"likelihoods": [None, "counts"]}, "array 1: .*Counts"),
        ({"weights": np.ones(40)}, "weights must be a list"),
        ({"weights": [None, np.ones(7)]}, "array 1: weights has shape"),
        ({"weights": [-1, None]}, "array 0: .*weight"),
    ],
)
def test_mistakes_name_the_array(arguments, cause):
    with pytest.raises(ValueError, match=cause):
        irtd.decompose_coupled(planted(0)[1], NAMES, **arguments)
