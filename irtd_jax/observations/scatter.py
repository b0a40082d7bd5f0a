"""Adding rows into the places that their indices name."""

from jax import Array

WIDEST_SCATTER = 72  # XLA's CPU scatter is ten times slower on wider rows


def add_rows(total: Array, indices: Array, rows: Array) -> Array:
    """``total[indices] += rows``, for indices known to be in range, a few columns at a time.

    >>> import jax.numpy as jnp
    >>> add_rows(jnp.zeros((2, 80)), jnp.array([1, 1]), jnp.ones((2, 80))).sum(axis=1).tolist()
    [0.0, 160.0]
    """
    flat, rows = total.reshape(len(total), -1), rows.reshape(len(rows), -1)
    for first in range(0, flat.shape[1], WIDEST_SCATTER):
        columns = slice(first, first + WIDEST_SCATTER)
        flat = flat.at[indices, columns].add(
            rows[:, columns], mode="promise_in_bounds", wrap_negative_indices=False
        )
    return flat.reshape(total.shape)
