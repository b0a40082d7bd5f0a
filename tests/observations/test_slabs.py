"""Large dense arrays are handled a slab at a time. Here the slabs are made tiny."""

import jax
import numpy as np
import pytest

from irtd_jax.observations import observe, slabs
from tests.observations.test_kernels import as_dense, assert_close
from tests.updates import naive

CASES = {
    "slabs that overlap": naive.random_case(0, (23, 13, 7), (2, 3, 2)),
    "short first mode": naive.random_case(1, (2, 24, 18), (2, 3, 4)),
    "matrix": naive.random_case(2, (37, 29), (3, 2)),
}


@pytest.fixture(autouse=True)
def tiny_slabs(monkeypatch):
    monkeypatch.setattr(slabs, "SLAB", 100)
    monkeypatch.setattr(slabs, "FEWEST_COLUMNS", 16)


@pytest.mark.parametrize("name", CASES)
def test_kernels_by_slabs_equal_the_naive_forms(name):
    values, mask, core, factors = case = CASES[name]
    modes = range(core.ndim)

    @jax.jit
    def kernels(given):
        data = observe(given)
        residual = data.residual(core, factors)
        return data, {
            "residual": residual,
            "normal": data.normal(core, factors),
            "rows": [data.row_equations(core, factors, mode) for mode in modes],
            "covariances": [data.row_covariance(residual, mode)(None) for mode in modes],
            "energies": data.slice_sums(residual, lambda e: e**2),
            "tail": data.tail(residual, lambda e: e**2),
            "local": data.local_energies(residual, factors),
            "change": data.squared_change(residual, 2 * core, factors),
        }

    data, found = kernels(1e20 * as_dense(case))
    assert data.flags.dtype == bool
    assert_close(data.values, values)
    assert_close(data.scale, 1e20)
    fitted = mask * naive.expand(core, factors)
    misses, h = values - fitted, naive.kronecker(factors)
    assert_close(found["residual"], misses)
    assert_close(naive.vec(found["normal"]), h.T @ naive.vec(fitted))
    assert_close(naive.vec(found["local"]), h.T**2 @ naive.vec(misses**2))
    assert_close(found["change"], np.sum(fitted**2))
    assert_close(found["tail"][0], np.sum(misses**4))
    assert_close(found["tail"][1], np.max(misses**2))
    for mode in modes:
        rows = naive.unfold(misses, mode)
        gram = rows @ rows.T
        bias = (1 - mask.mean()) * np.diag(np.diag(gram))
        assert_close(found["covariances"][mode], gram - bias)
        assert_close(found["energies"][mode], np.diag(gram))
        assert_close(data.sampling.counts[mode], naive.unfold(mask, mode).sum(axis=1))
        for side in zip(found["rows"][mode], naive.row_equations(case, mode), strict=True):
            assert_close(*side)


def test_gradients_pass_through_the_slabs():
    values, mask, core, factors = case = CASES["slabs that overlap"]

    def misfit(core):
        return (observe(as_dense(case)).residual(core, factors) ** 2).sum()

    misses = values - mask * naive.expand(core, factors)
    wanted = -2 * naive.kronecker(factors).T @ naive.vec(misses)
    assert_close(naive.vec(jax.jit(jax.grad(misfit))(core)), wanted)
