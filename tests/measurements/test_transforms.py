"""`solve` on measurements, under ``jit``, ``vmap`` and ``grad``."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from numpy.testing import assert_allclose

import irtd_jax as irtd
from experiments.problems.measurements import noisy, planted

SHAPE, LEAN = (10, 9, 8), {"smooth": (), "robust": False}


def two_views(width, x):
    kernel = jnp.exp(-((np.arange(10)[:, None] - np.arange(10)) ** 2) / (2 * width**2))
    return jnp.tensordot(kernel[::2], x, 1), 100 * x.reshape(10, 9, 4, 2).sum(3)


def measured(seed, width=0.6, dtype=float):
    truth = planted(rng := np.random.default_rng(seed), SHAPE, 2, dtype)
    values = [noisy(rng, part, 25) for part in two_views(width, truth)]
    values[0][rng.random(values[0].shape) < 0.2] = np.nan
    return truth, tuple(values)


@pytest.mark.parametrize(
    ("method", "dtype"),
    [(irtd.Auto(**LEAN), complex), (irtd.CP(**LEAN), float), (irtd.Auto(smooth=(2,)), float)],
    ids=["complex", "cp", "smooth"],
)
def test_derivatives_in_the_values_and_the_operator_match_finite_differences(method, dtype):
    with jax.enable_x64():
        values = measured(0, dtype=dtype)[1]
        direction, weights = np.random.default_rng(1).normal(size=(2, *SHAPE))

        @jax.jit
        @jax.value_and_grad
        def loss(point):
            moved = values[0] + point[1] * direction[::2], values[1]
            data = irtd.Measurements(moved, lambda x: two_views(point[0], x), SHAPE, dtype)
            fit = irtd.solve(data, method=method, max_rank=3, tol=1e-7)
            return jnp.sum(weights * fit.reconstruct().real) + jnp.sum(jnp.log(fit.leaf_noise_std))

        point = np.array([0.6, 0])
        slopes = [(loss(point + h)[0] - loss(point - h)[0]) / 2e-4 for h in 1e-4 * np.eye(2)]
        assert_allclose(loss(point)[1], slopes, rtol=1e-3)


def test_a_batch_of_operators_and_values():
    widths = np.array([0.5, 0.6, 0.7], np.float32)
    truths, values = zip(*map(measured, range(3), widths), strict=True)

    def fitted(width, values):
        data = irtd.Measurements(values, Partial(two_views, width), SHAPE)
        return irtd.solve(data, max_rank=4)

    fits = jax.jit(jax.vmap(fitted))(widths, jax.tree.map(lambda *each: np.stack(each), *values))
    assert np.all(fits.rank == 2) and np.all(fits.converged)
    assert np.std(fits.reconstruct() - np.array(truths), axis=(1, 2, 3)).max() < 0.04


def test_new_arrays_in_the_operator_compile_nothing(compiles):
    problems = [(measured(k, w), jnp.asarray(w)) for k, w in enumerate((0.5, 0.7))]
    solve = jax.jit(lambda data: irtd.solve(data, method=irtd.Auto(**LEAN), rank=2).reconstruct())
    for (truth, values), width in problems:
        compiles.clear()
        data = irtd.Measurements(values, Partial(two_views, width), SHAPE)
        found = (
            solve(data),
            irtd.decompose(data, None, irtd.Auto(**LEAN), compile=True).reconstruct(),
        )
        assert np.std(np.array(found) - truth) < 0.04
    assert not compiles


def test_steps_reach_the_same_fit():
    truth, values = measured(0)
    data = irtd.Measurements(values, Partial(two_views, 0.6), SHAPE)
    state = irtd.init(data, method=irtd.Auto(**LEAN), max_rank=3)
    while not state.done:
        state = irtd.step(state, data)
    assert np.std(state.reconstruct() - truth) < 0.04
