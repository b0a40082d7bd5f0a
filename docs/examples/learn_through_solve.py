"""Learn a parameter through `solve`: the gain of an instrument that took half of the readings.

The right gain makes all the readings fit one low-rank tensor, so it leaves the least noise.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import irtd_jax as irtd

TRUE_GAIN = 1.5

rng = np.random.default_rng(0)
truth = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 16, 2)))
mask = rng.random(truth.shape) < 0.5
second_instrument = rng.random(truth.shape) < 0.5
readings = truth * np.where(second_instrument, TRUE_GAIN, 1) + 0.05 * rng.normal(size=truth.shape)


def loss(log_gain):
    corrected = readings * jnp.exp(-log_gain * second_instrument)
    fit = irtd.solve(corrected, mask, irtd.Auto(smooth=()), max_rank=4)
    return fit.noise_std**2 / jnp.mean(corrected**2, where=mask)


optimiser = optax.sgd(1.0)


@jax.jit
def update(log_gain, state):
    change, state = optimiser.update(jax.grad(loss)(log_gain), state)
    return optax.apply_updates(log_gain, change), state


log_gain = jnp.zeros(())
state = optimiser.init(log_gain)
for _ in range(20):
    log_gain, state = update(log_gain, state)

gain = float(jnp.exp(log_gain))
print(f"learned gain {gain:.3f}, true gain {TRUE_GAIN}")
