import jax.numpy as jnp
import numpy as np
import pytest

from irtd_jax.observations.sorting import sorting_order


# No pass, one, two, three, and words that are used to their last bit.
@pytest.mark.parametrize(
    ("count", "bits"), [(5, 0), (1, 32), (300, 4), (2**12, 20), (2**12 + 1, 32), (70_000, 32)]
)
def test_the_order_is_numpys_stable_argsort(count, bits):
    rng = np.random.default_rng(count)
    keys = rng.choice(rng.integers(0, 2**bits, count // 3 + 1, np.uint32), count)
    keys[count // 2] = 2**bits - 1
    order = sorting_order(jnp.asarray(keys), bits)
    np.testing.assert_array_equal(order, np.argsort(keys, kind="stable"))
