import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from irtd_jax.tucker import expand, unfold
from irtd_jax.updates import factor_rows
from tests.updates import naive


def ridge_factor(case, mode):
    def update(values, mask, core, factors):
        design = unfold(expand(core, factors, skip=mode), mode).T
        return factor_rows.ridge_rows(values, mask.astype(float), design, mode, 0.4)

    return np.asarray(jax.jit(update)(*case))


@pytest.mark.parametrize("mode", range(3))
def test_each_row_is_the_printed_ridge_solution(mode):
    case = naive.random_case()
    assert_allclose(ridge_factor(case, mode), naive.ridge_factor(case, mode, 0.4))


def test_uneven_chunks_change_nothing_and_an_unobserved_row_is_zero(monkeypatch):
    monkeypatch.setattr(factor_rows, "GRAM_BUDGET", 2 * 2**2)
    case = naive.random_case()
    case.mask[:, 3] = case.values[:, 3] = 0
    found = ridge_factor(case, 1)
    assert_allclose(found, naive.ridge_factor(case, 1, 0.4))
    assert not found[3].any()


def test_singular_grams_with_a_tiny_ridge_give_finite_rows_in_float32():
    designs = np.random.default_rng(0).normal(size=(200, 2, 8)).astype("f")
    ridge = 1e-12 * np.eye(8, dtype="f")
    rows = jax.jit(factor_rows.solve_rows)(designs.mT @ designs, designs.sum(axis=1), ridge)
    assert_allclose(designs @ np.asarray(rows)[:, :, None], 1, atol=1e-2)


def test_the_row_prior_is_centred_on_the_mean_of_the_seen_rows():
    seen = np.array([1.0, 1, 0, 1, 1, 1])
    factor = np.full((6, 3), 99.0)
    factor[seen > 0] = np.linalg.qr(np.random.default_rng(0).random((5, 3)))[0]
    mean, precision = jax.jit(factor_rows.mean_row_prior)(factor, seen, 2.0)
    wanted = factor[seen > 0].mean(axis=0)
    assert_allclose(mean, wanted)
    assert_allclose(precision, 2 * np.linalg.inv(np.eye(3) - 0.9 * 5 * np.outer(wanted, wanted)))


def test_a_borrowed_ridge_prices_a_factor_by_the_heavier_modes_slice_energies():
    core, factors = naive.random_case()[2:]
    ridges = jax.jit(factor_rows.borrowed_ridges)(core, np.array([9.0, 5.0, 1.0]), 0.0)
    moved = np.einsum("abc,kc->abk", core, factors[2])
    growth = [np.sum((moved**2).sum(axes) / (core**2).sum(axes)) for axes in ((1, 2), (0, 2))]
    assert_allclose(np.trace(factors[2] @ ridges[2] @ factors[2].T), np.dot([7, 3], growth))
    assert not np.any(ridges[0]) and not np.any(ridges[1])
