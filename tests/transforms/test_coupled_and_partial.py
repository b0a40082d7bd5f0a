"""`solve_coupled` and ``solve(modes=)`` under jit, vmap and grad."""

import jax
import numpy as np
import pytest

import irtd_jax as irtd

LEAN = {"smooth": (), "scale": (), "robust": False}
NAMES = ["ijk", "il"]


def pair(seed, rank=2):
    """A tensor that lacks two samples, a matrix with a mean, and the tensor's truth."""
    rng = np.random.default_rng(seed)
    a, b, c, d = (0.5 + rng.normal(size=(n, rank)) for n in (16, 7, 6, 9))
    truth = np.einsum("ir,jr,kr->ijk", a, b, c)
    tensor, matrix = (x + 0.05 * rng.normal(size=x.shape) for x in (truth, 4 + a @ d.T))
    tensor[:2] = np.nan
    return tensor, matrix, truth


def kernels(seed, ranks=(3, 2)):
    rng = np.random.default_rng(seed)
    factors = [0.5 + rng.normal(size=size) for size in zip((12, 10), ranks, strict=True)]
    truth = np.einsum("abk,ia,jb->ijk", rng.normal(size=(*ranks, 5)), *factors)
    data = truth + 0.05 * rng.normal(size=truth.shape)
    return np.where(rng.random(truth.shape) < 0.2, np.nan, data)


def along(loss, point, slopes, rng):
    """The derivative in a random direction: from the ``slopes``, and by a central difference."""
    steps = jax.tree.map(lambda x: 1e-3 * rng.normal(size=x.shape), point)
    ends = [loss(jax.tree.map(lambda x, h, s=s: x + s * h, point, steps))[0] for s in (1, -1)]
    return sum(jax.tree.leaves(jax.tree.map(np.vdot, slopes, steps))), (ends[0] - ends[1]) / 2


def test_a_batch_of_coupled_fits_is_the_driver_s():
    problems, method = [pair(rank, rank) for rank in (1, 2)], irtd.CP(**LEAN)
    tensors, matrices, truths = map(np.stack, zip(*problems, strict=True))
    fit = jax.jit(jax.vmap(lambda *arrays: irtd.solve_coupled(arrays, NAMES, method, max_rank=3)))
    first, second = fit(tensors, matrices)
    assert first.rank[:, 0].tolist() == [1, 2] and second.rank[:, 0].tolist() == [2, 3]
    assert np.std(first.reconstruct() - truths) < 0.04
    driven = irtd.decompose_coupled(problems[1][:2], NAMES, method)
    np.testing.assert_allclose(second.reconstruct()[1], driven[1].reconstruct(), atol=0.01)
    np.testing.assert_allclose(second.noise_std[1], driven[1].noise_std, rtol=0.01)


@pytest.mark.parametrize("likelihood", ["gaussian", "counts"])
def test_a_coupled_gradient_meets_a_finite_difference(likelihood):
    tensor, matrix, _ = pair(0)
    rng = np.random.default_rng(0)
    if likelihood == "counts":
        matrix = rng.poisson(np.exp(2 + matrix / 3)).astype(float)

    @jax.jit
    @jax.value_and_grad
    def loss(point):
        arrays, weights = [point[0], matrix], [None, 1 + point[1] ** 2]
        each = {"likelihoods": [None, likelihood], "weights": weights, "tol": 1e-7}
        first, second = irtd.solve_coupled(arrays, NAMES, irtd.CP(**LEAN), max_rank=3, **each)
        return (first.reconstruct()[:4] ** 2).sum() + second.predict([[3, 3]])[0] + first.noise_std

    with jax.enable_x64():
        point = tensor, 0.3 * rng.random(matrix.shape)
        slopes = loss(point)[1]
        assert not np.any(slopes[0][:2]) and np.any(slopes[1])
        np.testing.assert_allclose(*along(loss, point, slopes, rng), rtol=0.01)


def test_a_batch_of_partial_fits_is_the_driver_s():
    data, method = np.stack([kernels(0), kernels(1, (2, 2))]), irtd.Auto(**LEAN)
    fits = jax.jit(jax.vmap(lambda y: irtd.solve(y, method=method, modes=(0, 1), max_rank=5)))(data)
    assert fits.rank.tolist() == [[3, 2, 5], [2, 2, 5]]
    np.testing.assert_array_equal(fits.factors[2][0], np.eye(5))
    driven = irtd.decompose(data[0], method=method, modes=(0, 1))
    np.testing.assert_allclose(fits.reconstruct()[0], driven.reconstruct(), atol=0.01)


def test_a_partial_fit_s_gradient_meets_a_finite_difference():
    @jax.jit
    @jax.value_and_grad
    def loss(data):
        fit = irtd.solve(data, method=irtd.Auto(**LEAN), modes=(0, 1), rank=(3, 2), tol=1e-7)
        return (fit.reconstruct() ** 3).sum() + 100 * fit.core[0, 0, 1]

    with jax.enable_x64():
        data = kernels(0)
        np.testing.assert_allclose(
            *along(loss, data, loss(data)[1], np.random.default_rng(0)), 0.01
        )


def test_a_loop_of_one_s_own_can_leave_a_mode_whole():
    data = kernels(0)
    state = irtd.init(data, method=irtd.Auto(**LEAN), modes=(0, 1), max_rank=5)
    while not state.done:
        state = irtd.step(state, data)
    assert state.rank.tolist() == [3, 2, 5] and np.nanstd(state.reconstruct() - data) < 0.05


def test_mistakes_are_named():
    arrays = pair(0)[:2]
    with pytest.raises(TypeError, match="max_rank sets the shapes"):
        irtd.solve_coupled(arrays, NAMES)
    with pytest.raises(TypeError, match=r"use irtd\.solve_coupled"):
        jax.jit(lambda *each: irtd.decompose_coupled(each, NAMES))(*arrays)
    with pytest.raises(TypeError, match="max_rank sets the shapes"):
        irtd.solve(arrays[0], modes=(0, 1), rank=(2, None))
