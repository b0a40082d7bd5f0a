"""The operator and its kernels, against the same equations with an explicit matrix."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.optimize import nnls

import irtd_jax as irtd
from irtd_jax.inputs.measurements import checked_input
from irtd_jax.observations.even import by_row
from irtd_jax.priors.base import INDEPENDENT, RowProblem
from irtd_jax.updates.coupled_solve import Coupling, conjugate_core, solved

SHAPE = (4, 3, 5)
QUICK = settings(max_examples=6, deadline=None, derandomize=True)


@pytest.fixture(autouse=True)
def double():
    with jax.enable_x64():
        yield


def drawn(rng, shape, dtype):
    return rng.normal(size=shape) + (1j * rng.normal(size=shape) if dtype is complex else 0)


def observed(rng, dtype):
    """Observations through a random matrix, and that matrix as they have scaled it."""
    matrix, values = drawn(rng, (50, 60), dtype), drawn(rng, 50, dtype)
    data = irtd.Measurements(values, lambda x: matrix @ x.ravel(), SHAPE, dtype)
    data = checked_input(data, rng.random(50) < 0.8, rng.random(50)).observe()
    return data, matrix * float(data.gains[0])


@QUICK
@given(st.integers(0, 99), st.sampled_from([float, complex]))
def test_the_adjoint_is_the_conjugate_transpose(seed, dtype):
    data, matrix = observed(rng := np.random.default_rng(seed), dtype)
    tensor, vector = drawn(rng, SHAPE, dtype), drawn(rng, 50, dtype)
    assert_allclose(data.forward(tensor), matrix @ tensor.ravel())
    assert_allclose(data.back(vector).ravel(), matrix.conj().T @ vector)


def test_complex_values_of_a_real_tensor_count_as_two_numbers():
    tensor = np.random.default_rng(0).normal(size=SHAPE)
    values = np.fft.fftn(tensor)
    values[0, 0, 1] = complex(np.nan, 1)
    data = checked_input(irtd.Measurements(values, jnp.fft.fftn, SHAPE), None, None).observe()
    assert data.sampling.total == 2 * (tensor.size - 1)
    assert_allclose(data.mask * data.forward(tensor), data.values * data.scale, atol=1e-12)


@QUICK
@given(st.integers(0, 99), st.sampled_from([float, complex]))
def test_the_core_s_step_solves_its_ridge_regression(seed, dtype):
    data, matrix = observed(rng := np.random.default_rng(seed), dtype)
    factors = [np.linalg.qr(drawn(rng, (n, 2), dtype))[0] for n in SHAPE]
    core, ridge = drawn(rng, (2, 2, 2), dtype), rng.random((2, 2, 2))
    design = matrix @ np.kron(np.kron(*factors[:2]), factors[2])
    weighted = design.conj().T * np.asarray(data.mask)
    wanted = np.linalg.solve(weighted @ design + np.diag(ridge.ravel()), weighted @ data.values)
    found = conjugate_core(data, data.residual(core, factors), core, factors, ridge, None)
    assert_allclose(found.ravel(), wanted, atol=1e-9)


def rows_of_mode_0(seed, dtype):
    """A `RowProblem` with a unit ridge, and its normal equations written out."""
    data, matrix = observed(rng := np.random.default_rng(seed), dtype)
    core, factors = drawn(rng, (2, 2, 2), dtype), [drawn(rng, (n, 2), dtype) for n in SHAPE]
    factors[0] = abs(factors[0]).astype(dtype)
    rest = np.einsum("abc,jb,kc->jka", core, *factors[1:]).reshape(-1, 2)
    design = matrix @ np.kron(np.eye(4), rest)
    weighted = design.conj().T * np.asarray(data.mask)
    grams, targets = data.row_equations(core, factors, 0)
    hessian, grams = data.row_hessian(core, factors, 0), by_row(grams)
    coupling = Coupling(lambda a: hessian(a) - jnp.einsum("irs,is->ir", grams, a), 0.0)
    prior = np.zeros(2, dtype), np.eye(2, dtype=dtype), factors[0], np.ones(4), 1.0
    problem = RowProblem(grams, targets, *prior, coupling=coupling)
    return problem, weighted @ design + np.eye(8), weighted @ data.values


@pytest.mark.parametrize("dtype", [float, complex])
def test_coupled_rows_solve_their_joint_equations(dtype):
    problem, matrix, right = rows_of_mode_0(0, dtype)
    assert_allclose(INDEPENDENT.solve(problem).factor.ravel(), np.linalg.solve(matrix, right))


@pytest.mark.parametrize("seed", range(3))
def test_coupled_rows_under_a_constraint_match_scipy(seed):
    problem, matrix, right = rows_of_mode_0(seed, float)
    root = np.linalg.cholesky(matrix)
    wanted = nnls(root.T, np.linalg.solve(root, right))[0]
    assert 0 < np.count_nonzero(wanted) < 8
    assert_allclose(irtd.priors.NonNegative().solve(problem).factor.ravel(), wanted, atol=1e-6)


def test_a_complex_solve_has_the_derivative_of_a_direct_one():
    rng = np.random.default_rng(0)
    root, right = drawn(rng, (6, 6), complex), drawn(rng, 6, complex)

    def loss(solve, shift):
        return jnp.sum(solve(root @ root.conj().T + shift * np.eye(6)).imag ** 2)

    def ours(matrix):
        return solved(lambda x: matrix @ x, right, lambda x: x / jnp.diag(matrix).real, None)

    slopes = (jax.grad(loss, 1)(f, 1.0) for f in (ours, lambda m: jnp.linalg.solve(m, right)))
    assert_allclose(*slopes, rtol=1e-8)
