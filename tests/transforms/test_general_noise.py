"""Weights, scales and robustness through the pure functions."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irtd_jax as irtd
from experiments.problems.cases import corrupt, relative_error, tucker_tensor

SHAPE, RANK = (18, 16, 10), (2, 3, 2)
METHOD, RANDOM = irtd.Auto(smooth=()), np.random.default_rng(0)
TRUTH, CLEAN, MASK = corrupt(tucker_tensor(SHAPE, RANK, 3), 0.3, 20)
UNITS = RANDOM.permutation(np.geomspace(1e-3, 1e6, SHAPE[2]))
WRONG = CLEAN + (RANDOM.random(SHAPE) < 0.05) * RANDOM.uniform(-10, 10, SHAPE)


def test_each_member_of_a_batch_gets_the_noise_that_it_shows():
    batch = np.stack([CLEAN, WRONG, WRONG * UNITS])
    fits = jax.jit(jax.vmap(lambda data: irtd.solve(data, method=METHOD, max_rank=5)))(batch)
    assert fits.rank.tolist() == [list(RANK)] * 3 and fits.converged.all()
    assert fits.robust.tolist() == [False, True, True]
    assert (np.ptp(fits.noise_scales[2], axis=1) > 0).tolist() == [False, False, True]
    models = zip(fits.reconstruct(), (1, 1, UNITS), strict=True)
    clean, *dirty = (relative_error(model / units, TRUTH) for model, units in models)
    assert max(dirty) < 1.25 * clean


def test_steps_take_weights_and_start_again_when_the_noise_proves_uneven():
    weights = RANDOM.uniform(0.5, 2, SHAPE)
    state = irtd.init(WRONG * UNITS, method=METHOD, max_rank=5, weights=weights)
    for _ in range(300):
        state = irtd.step(state, WRONG * UNITS, weights=weights)
    assert state.done and tuple(state.rank.tolist()) == RANK
    assert relative_error(state.reconstruct() / UNITS, TRUTH) < 0.04


@pytest.mark.parametrize(
    ("method", "data", "units", "tol"),
    [(METHOD, WRONG * UNITS, UNITS, 1e-7), (irtd.Paper(0.5), CLEAN, 1.0, 1e-11)],
    ids=["auto", "paper"],
)
def test_gradients_in_the_data_and_the_weights_meet_finite_differences(method, data, units, tol):
    rng, step = np.random.default_rng(1), 1e-4
    weights, probe = rng.uniform(0.5, 2, SHAPE), rng.normal(size=SHAPE)

    def loss(data, weights):
        fit = irtd.solve(data, method=method, max_rank=4, weights=weights, tol=tol)
        return jnp.sum(fit.reconstruct() / units * probe)

    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(loss, (0, 1)))
        gradients = jax.device_get(both(data, weights)[1])
        assert not any(gradient[~MASK].any() for gradient in gradients)
        for gradient, (a, b) in zip(gradients, [(units, 0), (0, 1)], strict=True):
            change = step * rng.normal(size=SHAPE)
            up, down = (float(both(data + a * s, weights + b * s)[0]) for s in (change, -change))
            assert np.sum(gradient * change * (a + b)) == pytest.approx((up - down) / 2, rel=0.005)


def test_a_traced_negative_weight_shows_in_the_status():
    def status(weights):
        return irtd.solve(CLEAN[:6, :5, 0], None, irtd.Paper(), max_rank=2, weights=weights).status

    assert jax.jit(status)(np.array([1.0, 1, -1, 1, 1])) == irtd.Status.NOT_FINITE
