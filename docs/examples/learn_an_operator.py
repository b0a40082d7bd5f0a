"""Learn a parameter of the operator: the width of a blur.

Every frame of a film is seen blurred, and a few of its pixels sharp. The right width makes the two
agree, so it leaves the least noise.
"""

import jax
import jax.numpy as jnp
import numpy as np
import optax

import irtd_jax as irtd

TRUE_WIDTH = 0.9

rng = np.random.default_rng(0)
truth = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 16, 2)))
distances = np.arange(16)[:, None] - np.arange(16)


def forward(width, film):
    blur = jnp.exp(-((distances / width) ** 2) / 2)
    return jnp.tensordot(blur / blur.sum(1, keepdims=True), film, 1), film


blurred, sharp = (part + rng.normal(0, 0.05, truth.shape) for part in forward(TRUE_WIDTH, truth))
values = blurred, np.where(rng.random(truth.shape) < 0.2, sharp, np.nan)


def loss(log_width):
    operator = jax.tree_util.Partial(forward, jnp.exp(log_width))
    data = irtd.Measurements(values, operator, truth.shape)
    fit = irtd.solve(data, method=irtd.Auto(smooth=(), robust=False), rank=2)
    return jnp.sum(jnp.log(fit.leaf_noise_std))


optimiser = optax.adam(optax.cosine_decay_schedule(0.1, 40), b1=0.5)


@jax.jit
def update(log_width, state):
    change, state = optimiser.update(jax.grad(loss)(log_width), state)
    return optax.apply_updates(log_width, change), state


log_width = jnp.log(jnp.array(0.5, "float32"))
state = optimiser.init(log_width)
for _ in range(40):
    log_width, state = update(log_width, state)

width = float(jnp.exp(log_width))
print(f"learned width {width:.3f}, true width {TRUE_WIDTH}")
