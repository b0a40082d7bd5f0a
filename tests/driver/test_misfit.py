"""Fits that the data contradicts, or does not support, say so."""

import warnings

import jax
import numpy as np
import pytest

import irtd_jax as irtd
from experiments.problems.cases import relative_error
from experiments.problems.dirt import as_listed
from irtd_jax import cautions
from irtd_jax.analysis.uncertainty import slice_uncertainty

LEAN = {"smooth": (), "scale": (), "robust": False}


def product(*factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def warned(data, **arguments):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit = irtd.decompose(data, **arguments)
    return fit, {each.category: str(each.message) for each in caught}


@pytest.mark.parametrize("mean", [0, 20])
def test_terms_that_diverge_and_cancel(mean):
    """This tensor has the rank 3, and no best model of rank 2 (de Silva and Lim, 2008)."""
    rng = np.random.default_rng(0)
    (a, b, c), (x, y, z) = rng.normal(size=(2, 3, 12, 1))
    data = mean + product(x, b, c) + product(a, y, c) + product(a, b, z)
    data += rng.normal(0, 0.01, data.shape)
    said = warned(data, method=irtd.CP(**LEAN), rank=2 + bool(mean))[1]
    assert "cancel" in said[cautions.ComponentsWarning]


def test_a_negative_baseline_cancels_nothing():
    rng = np.random.default_rng(0)
    data = product(*(1 + rng.random((3, 12, 1)))) - 5 + rng.normal(0, 0.001, (12, 12, 12))
    fit, said = warned(data, method=irtd.CP(**LEAN), rank=2)
    assert not said and fit.explained_variance > 0.999


@pytest.mark.parametrize("method", [irtd.Auto(**LEAN), irtd.CP(**LEAN)], ids=["Auto", "CP"])
@pytest.mark.parametrize("form", [np.asarray, as_listed], ids=["dense", "listed"])
def test_values_in_the_holes_that_dwarf_the_data(method, form):
    rng = np.random.default_rng(0)
    a, b, c = 1 + rng.random((3, 12, 1))
    a[:2], b[:2] = 40, 40
    data = product(a, b, c) + rng.normal(0, 0.01, (12, 12, 12))
    data[:2, :2] = np.nan
    said = warned(form(data), method=method, rank=1)[1]
    assert "in the holes reach" in said[cautions.UndeterminedWarning]


@pytest.mark.parametrize(
    "method",
    [irtd.Auto(nonnegative=True), irtd.CP(nonnegative=True), irtd.CP(nonnegative=(0, 1, 2))],
    ids=["Auto", "CP", "each mode"],
)
def test_a_non_negative_model_of_negative_data(method):
    rng = np.random.default_rng(0)
    parts = product(*rng.gamma(0.3, size=(3, 12, 2)))
    noise = rng.normal(0, 0.3 * parts.std(), parts.shape)
    fit, said = warned(parts + noise - parts.std(), method=method)
    assert "below zero" in said[cautions.MisfitWarning]
    assert min(map(np.min, (fit.core, *fit.factors))) >= 0
    assert np.mean(parts + noise < 0) > 0.3 and not warned(parts + noise, method=method)[1]


def test_a_negative_weight_of_a_start_is_not_kept():
    a, b, c = np.random.default_rng(0).random((3, 12, 1))
    start, method = (np.array([-1.0]), [a, b, c]), irtd.CP(nonnegative=True)
    fit = irtd.decompose(product(a, b, c), method=method, init=start)
    assert min(fit.weights) > 0 and relative_error(fit.reconstruct(), product(a, b, c)) < 0.01


@pytest.mark.parametrize("floor", [0, 50])
def test_values_that_are_stored_as_a_floor_below_a_threshold(floor):
    rng = np.random.default_rng(0)
    elution = np.exp(-(((np.arange(12)[:, None] - [4, 8]) / 1.5) ** 2))
    masses = (rng.random((60, 2)) < 0.1) * rng.lognormal(0, 1, (60, 2))
    counts = rng.poisson(3000 * product(elution, masses, rng.lognormal(0, 0.5, (8, 2))))
    data = np.where(counts < 50, floor, counts)
    assert f"exactly {floor}" in warned(data, method=irtd.Auto(**LEAN))[1][cautions.MisfitWarning]
    assert not warned(data, method=irtd.Auto(**LEAN), rank=3)[1]


def test_sparse_parts_without_noise_are_no_threshold():
    parts = np.random.default_rng(0).random((3, 20, 3)) * (np.arange(20)[:, None] // 7 == range(3))
    fit, said = warned(product(*parts), method=irtd.Auto(**LEAN))
    assert fit.rank == (3, 3, 3) and not said


def test_counts_that_are_fitted_worse_than_by_their_mean():
    rng = np.random.default_rng(14)
    counts = rng.poisson(10 * product(*(rng.gamma(0.3, size=(n, 3)) for n in (20, 15, 12))))
    fit, said = warned(counts, method=irtd.Auto(likelihood="counts"), max_rank=8)
    assert (fit.explained_variance < -0.03) == (cautions.MisfitWarning in said)
    assert fit.explained_variance > 0.5 or said


@pytest.mark.parametrize("shape", [(1, 1, 8), (8, 1)])
def test_one_fibre_has_no_rank_to_find(shape):
    data = np.random.default_rng(0).random(shape)
    assert "single fibre" in warned(data, method=irtd.CP())[1][cautions.TooFewObservationsWarning]
    assert relative_error(irtd.decompose(data, method=irtd.CP(), rank=1).reconstruct(), data) < 0.01


def test_a_mean_does_not_make_scarce_data_look_precise():
    rng = np.random.default_rng(0)
    truth = product(*(rng.normal(size=(n, 4)) for n in (30, 12, 8)))
    data = np.where(rng.random(truth.shape) < 0.2, truth + rng.normal(0, 0.3, truth.shape), np.nan)
    for mean in 0, 200:
        assert cautions.TooFewObservationsWarning in warned(data + mean)[1]


@pytest.mark.parametrize("method", [irtd.Auto(**LEAN), irtd.CP(**LEAN)], ids=["Auto", "CP"])
def test_the_slices_uncertainty_is_that_of_std(method):
    rng = np.random.default_rng(0)
    data = 3 + product(*rng.normal(size=(3, 12, 2))) + rng.normal(0, 0.2, (12, 12, 12))
    fit = irtd.decompose(data, rng.random(data.shape) < 0.6, method)
    parts = jax.device_get((fit.compact, fit.row_covariances, fit.noise_scales))
    found = slice_uncertainty(*parts, 0.2)
    expected = np.mean(fit.std(np.argwhere(data == data)) ** 2) / (np.var(fit.reconstruct()) + 0.04)
    assert sum(map(np.mean, found)) == pytest.approx(float(expected), rel=1e-3)
