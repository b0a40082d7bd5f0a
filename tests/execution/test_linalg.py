"""Batches of LAPACK calls can deadlock a CPU. A hang is a race, so read the program."""

import re
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.test_util import check_grads

import irtd_jax as irtd
from irtd_jax.execution import back_end, linalg
from irtd_jax.observations.even import Even
from irtd_jax.updates.factor_rows import solve_even_rows


def lapack_batches(function, *arrays):
    if jax.default_backend() != "cpu":
        pytest.skip("only a CPU calls LAPACK")
    calls = re.findall(r"custom_call @lapack_.*", jax.jit(function).lower(*arrays).as_text())
    assert calls
    return [call for call in calls if re.search(r": \(tensor<(\d+x){3}", call)]


def definite(rng, count, size, dtype=np.float32):
    roots = rng.normal(size=(count, size, 2 * size))
    roots = roots + 1j * rng.normal(size=roots.shape) if np.dtype(dtype).kind == "c" else roots
    return (roots @ roots.conj().mT / size).astype(dtype)


def test_a_batch_is_noticed_and_unbatched_makes_none():
    matrices = jnp.ones((2, 5, 3))
    assert lapack_batches(jax.vmap(jnp.linalg.qr), matrices)
    assert not lapack_batches(jax.vmap(linalg.qr), matrices)
    assert not lapack_batches(jax.vmap(linalg.inverse), jnp.ones((2, 3, 40, 40)))


@pytest.mark.parametrize("method", [irtd.Auto(), irtd.Paper()], ids=["Auto", "Paper"])
def test_a_batch_of_fits_or_of_gradients_hands_lapack_no_batch(method):
    def loss(data):
        fit = irtd.solve(data, max_rank=3, method=method)
        return sum(jnp.sum(part**2) for part in jax.tree.leaves((fit.tucker, fit.row_covariances)))

    assert not lapack_batches(jax.vmap(jax.value_and_grad(loss)), jnp.ones((2, 7, 6, 5)))


def test_two_threads_can_fit_long_matrices_at_once():
    script = """
from concurrent.futures import ThreadPoolExecutor
import numpy as np, irtd_jax as irtd
def rank(seed):
    rng = np.random.default_rng(seed)
    data = rng.normal(size=(5000, 3)) @ rng.normal(size=(3, 30)) + rng.normal(0, 0.1, (5000, 30))
    return irtd.decompose(data, compile=seed < 4).rank
assert set(ThreadPoolExecutor(2).map(rank, range(6))) == {(3, 3)}
"""
    subprocess.run([sys.executable, "-c", script], check=True, timeout=300)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
@pytest.mark.parametrize(("count", "size"), [(1, 1), (7, 5), (700, 3), (2, 40)])
def test_solve_agrees_with_numpy(count, size, dtype):
    rng = np.random.default_rng(0)
    matrices, targets = definite(rng, count, size, dtype), rng.normal(size=(count, size, 2))
    expected = np.linalg.solve(matrices, targets)
    found = linalg.solve(matrices, targets.astype(dtype))
    np.testing.assert_allclose(found, expected, rtol=1e-3, atol=1e-4)


@pytest.mark.parametrize("function", [linalg.inverse, linalg.cholesky])
def test_first_and_second_derivatives_match_finite_differences(function):
    with jax.enable_x64():
        matrices = definite(np.random.default_rng(0), 2, 3, np.complex128)
        check_grads(jax.jit(lambda a: function(a + a.conj().mT)), (matrices,), 2, ["rev"])


@pytest.mark.parametrize("platform", ["cpu", "gpu"])
@pytest.mark.parametrize("tol", [0.0, 0.2, 2.0])
def test_a_few_conjugate_gradients_are_jaxs_own(platform, tol):
    rng = np.random.default_rng(0)
    matrix, b = jax.numpy.asarray(definite(rng, 1, 12, np.complex64)[0]), np.ones(12, np.complex64)
    with back_end.tracing_for(platform):
        found = linalg.conjugate_gradients(lambda x: matrix @ x, b, tol, 6)
    wanted = jax.scipy.sparse.linalg.cg(matrix, b, tol=tol, maxiter=6)[0]
    np.testing.assert_allclose(found, wanted, atol=1e-4)


@pytest.mark.parametrize("dtype", [np.float32, np.complex64])
def test_rows_whose_grams_are_multiples_of_one_are_solved_together(dtype):
    rng, sizes = np.random.default_rng(0), np.geomspace(1, 1e4, 6)
    gram = (definite(rng, 1, 6, dtype)[0] * np.outer(sizes, sizes)).astype(dtype)
    shares, ridge = np.float32([0, 0.01, 1, 7]), np.diag(rng.random(6) + 1).astype(dtype)
    targets = ((shares > 0)[:, None] * definite(rng, 1, 6, dtype)[0, :4] * sizes).astype(dtype)
    wanted = np.linalg.solve(shares[:, None, None] * gram + ridge + 0j, targets[..., None])[..., 0]
    start = (1.1 * (wanted if dtype is np.complex64 else wanted.real) + 1 / sizes).astype(dtype)
    found = solve_even_rows(Even(shares, gram), targets, ridge, start)
    np.testing.assert_allclose(found * sizes, wanted * sizes, rtol=1e-3, atol=1e-3)
