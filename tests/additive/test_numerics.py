import jax
import numpy as np
import pytest
import pyttb
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import minimize
from scipy.special import xlogy

import irtd_jax as irtd
from experiments.speed import additive as benchmark
from irtd_jax.inputs.data import checked_data, with_unlisted_zeros
from irtd_jax.tucker import Tucker
from irtd_jax.updates import multiplicative
from tests.additive.planted import COUNTS, METHOD, error, rates, with_zeros

SHAPE = (7, 6, 5)


def deviance(y, mean):
    return 2 * (xlogy(y, y / mean) - y + mean)


@jax.jit
def kernels(values, model):
    data = values.observe(scaled=False)
    return multiplicative.total_deviance(data, model), multiplicative.row_counts(data, model, 1)


def drawn(seed):
    rng = np.random.default_rng(seed)
    model = Tucker(1 + rng.random(2), [0.1 + rng.random((n, 2)) for n in SHAPE])
    return rng.poisson(rates(seed, SHAPE, 2)).astype(float), rng.random(SHAPE) < 0.7, model


@pytest.mark.parametrize("form", ["holes", "weights", "list", "zeros"])
def test_the_deviance_and_the_update_against_numpy(form):
    y, seen, model = drawn(0)
    w = np.ones(SHAPE) if form == "zeros" else seen * (1 + (form == "weights") * np.arange(5.0))
    values = {
        "holes": checked_data(y, seen),
        "weights": checked_data(y, None, w),
        "list": checked_data(irtd.Entries(np.argwhere(seen), y[seen], SHAPE)),
        "zeros": with_unlisted_zeros(with_zeros(y)),
    }[form]
    loss, (exposures, counts) = kernels(values.in_working_dtype(), model)

    w = w / w[w > 0].mean()
    (a, b, c), mean = model.factors, np.einsum("r,ir,jr,kr->ijk", model.core, *model.factors)
    even = np.einsum("i,j,k->ijk", w.sum((1, 2)), w.sum((0, 2)), w.sum((0, 1))) / w.sum() ** 2
    extra = 0.1 * np.sqrt((np.sum(w * y) + 1) / (np.sum(w * y**2) + 1)) * (even - w)
    assert loss == pytest.approx(np.sum(w * deviance(y, mean) + 2 * extra * mean), rel=1e-5)
    sums = [np.einsum("ijk,r,ir,kr->jr", x, model.core, a, c) for x in (w + extra, w * y / mean)]
    np.testing.assert_allclose(exposures, sums[0], rtol=1e-5)
    np.testing.assert_allclose(counts, b * sums[1], rtol=1e-5)


@settings(max_examples=20, deadline=None, derandomize=True)
@given(st.integers(0, 2**16))
def test_an_update_lowers_the_deviance_and_keeps_the_sum_of_the_counts(seed):
    y, seen, model = drawn(seed)
    values, (a, b, c) = checked_data(y, seen).in_working_dtype(), model.factors
    before, (exposures, counts) = kernels(values, model)
    rows = multiplicative.updated_rows(exposures, counts, b.mean(axis=0))
    assert kernels(values, Tucker(model.core, [a, rows, c]))[0] < before
    assert np.sum(rows * exposures) == pytest.approx(y[seen].sum(), rel=0.01)


def test_the_fit_is_that_of_cp_apr():
    np.random.seed(0)
    theirs = pyttb.cp_apr(pyttb.tensor(COUNTS), 3, maxiters=200, printitn=0)[0]
    fit, events = irtd.decompose(COUNTS, method=METHOD, rank=3), with_zeros(COUNTS)
    own = benchmark.deviance(events, *fit.compact)
    assert own == pytest.approx(deviance(COUNTS, np.asarray(fit.reconstruct())).sum(), rel=1e-4)
    assert own < benchmark.deviance(events, theirs.weights, theirs.factor_matrices) + 1
    assert error(fit, theirs.full().data) < 0.002


def test_a_projected_row_is_the_likeliest():
    fit = irtd.decompose(COUNTS[:20], method=METHOD)
    design = np.einsum("r,jr,kr->jkr", fit.weights, *fit.factors[1:]).reshape(-1, 3).astype(float)
    for y, row in zip(COUNTS[20:], fit.project(COUNTS[20:]).factors[0], strict=True):

        def loss(row, y=y):
            return deviance(y.ravel(), design @ np.asarray(row, float)).sum()

        assert loss(row) < minimize(loss, np.full(3, 0.1), bounds=[(1e-9, None)] * 3).fun + 0.02


def test_the_gradient_meets_finite_differences():
    rng, shape = np.random.default_rng(0), (8, 7, 6)
    counts = rng.poisson(np.einsum("ir,jr,kr->ijk", *(rng.gamma(2, 1.5, (n, 2)) for n in shape)))
    probe, step = rng.normal(size=(2, *shape))
    with jax.enable_x64():

        @jax.jit
        @jax.value_and_grad
        def score(weights):
            fit = irtd.solve(1.0 * counts, method=METHOD, rank=2, weights=weights, tol=1e-7)
            return (probe * fit.reconstruct()).sum()

        slope = float(score(1 + 1e-3 * step)[0] - score(1 - 1e-3 * step)[0]) / 2e-3
        assert np.sum(score(np.ones(shape))[1] * step) == pytest.approx(slope, rel=0.01)
