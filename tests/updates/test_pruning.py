import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from irtd_jax.updates import pruning
from tests.updates import naive

prune = jax.jit(pruning.prune)


def test_weak_slices_go_with_their_columns_and_the_rest_move_forward():
    _, _, core, factors = naive.random_case()
    core[0] *= 1e-3
    core[:, :, 2] *= 1e-3
    model, rank = jax.device_get(prune(core, factors, 100.0, 0.0))
    assert rank.tolist() == [2, 2, 3]
    assert not model.core[2].any() and not model.core[:, :, 3].any()
    assert not model.factors[0][:, 2].any() and not model.factors[2][:, 3].any()
    core[0] = core[:, :, 2] = 0
    assert_allclose(naive.expand(*model), naive.expand(core, factors))


@pytest.mark.parametrize(
    ("ratio", "floor", "kept"),
    [(3, 0, 1), (4, 0, 2), (16, 0, 3), (np.inf, 0, 3), (np.inf, 1, 2), (np.inf, 99, 1)],
)
def test_the_thresholds_count_energy_and_spare_the_strongest_slice(ratio, floor, kept):
    core = np.diag([1.0, 4, 0, 2])
    model, rank = jax.device_get(prune(core, [np.eye(4)] * 2, float(ratio), float(floor)))
    assert rank.tolist() == [kept, kept]
    assert model.core.sum() == sum([4, 2, 1][:kept])
