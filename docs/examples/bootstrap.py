"""Error bars for the filled values, from a bootstrap whose refits run as one batch."""

import jax
import numpy as np

import irtd_jax as irtd

rng = np.random.default_rng(0)
truth = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 16, 2)))
mask = rng.random(truth.shape) < 0.4
data = truth + 0.2 * rng.normal(size=truth.shape)

method = irtd.Auto(smooth=())
fit = irtd.decompose(data, mask, method)
estimate = fit.reconstruct()


def refit(key):
    """The fit to the estimate under fresh noise, seen through the same mask."""
    replica = estimate + fit.noise_std * jax.random.normal(key, estimate.shape)
    return irtd.solve(replica, mask, method, max_rank=4).reconstruct()


replicas = jax.jit(jax.vmap(refit))(jax.random.split(jax.random.key(0), 50))
standard_error = replicas.std(axis=0)

coverage = float(np.mean(abs(estimate - truth) < 2 * standard_error, where=~mask))
print(f"rank {fit.rank}; {coverage:.0%} of the hidden values lie within two standard errors")
