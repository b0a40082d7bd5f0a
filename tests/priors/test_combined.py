"""A constraint together with smoothness or side information, on one mode."""

import numpy as np
import pytest

import irtd_jax as irtd


def spectra(seed):
    rng = np.random.default_rng(seed)
    peaks = np.exp(-(((np.arange(120)[:, None] - [40, 70]) / 14) ** 2))
    truth = np.einsum("ir,jr,kr->ijk", peaks, *rng.gamma(0.7, size=(2, 8, 2)))
    data = truth + 0.5 * np.sqrt(np.mean(truth**2)) * rng.normal(size=truth.shape)
    return peaks, truth, np.where(rng.random(truth.shape) < 0.6, np.nan, data)


def error(fit, truth, at=slice(None)):
    return np.linalg.norm((np.asarray(fit.reconstruct()) - truth)[at]) / np.linalg.norm(truth[at])


@pytest.mark.parametrize("model", [irtd.Auto, irtd.CP])
def test_smooth_non_negative_spectra_beat_those_that_are_only_non_negative(model, seed=0):
    _, truth, data = spectra(seed)
    both, one = (
        irtd.decompose(data, method=model(nonnegative=True, smooth=modes), rank=2)
        for modes in ((0,), ())
    )
    assert error(both, truth) < 0.8 * error(one, truth) and both.ordered[0]
    assert min(np.min(factor) for factor in both.factors) >= 0


@pytest.mark.parametrize("model", [irtd.Auto, irtd.CP])
def test_a_kernel_fills_empty_slices_with_non_negative_rows(model, tmp_path, seed=0):
    _, truth, data = spectra(seed)
    data[65:75] = np.nan
    kernel = irtd.priors.Kernel(np.exp(-((np.arange(120)[:, None] - np.arange(120)) ** 2) / 400))
    fit = irtd.decompose(data, method=model(nonnegative=True, priors={0: kernel}), rank=2)
    bound = 1.3 * error(irtd.decompose(data, method=model(priors={0: kernel}), rank=2), truth)
    assert error(fit, truth) < min(bound, 0.2) and np.min(fit.factors[0]) >= 0
    irtd.save(tmp_path / "fit.npz", fit)
    again = irtd.decompose(data, method=irtd.load(tmp_path / "fit.npz").method, rank=2)
    assert np.min(again.factors[0]) >= 0 and error(again, truth) < bound


@pytest.mark.parametrize("seed", [0, 1, 8])
def test_a_weak_smooth_column_does_not_collapse_under_a_tucker_model_s_constraints(seed):
    _, truth, data = spectra(seed)
    data[35:45] = np.nan
    with pytest.warns(irtd.cautions.EmptySliceWarning, match="interpolated"):
        both, free = (
            irtd.decompose(data, method=irtd.Auto(nonnegative=signed, smooth=(0,)), rank=2)
            for signed in (True, False)
        )
    assert error(both, truth, slice(35, 45)) < 1.3 * error(free, truth, slice(35, 45))


def test_a_smooth_column_may_have_one_peak(seed=0):
    _, truth, data = spectra(seed)
    method = irtd.CP(priors={0: irtd.priors.Unimodal()}, nonnegative=True, smooth=(0,))
    fit = irtd.decompose(data, method=method, rank=2)
    for column in np.asarray(fit.factors[0]).T:
        steps, peak = np.diff(column), column.argmax()
        assert steps[:peak].min() >= 0 and steps[peak:].max() <= 0
    assert error(fit, truth) < 0.1
