import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from experiments.problems.cases import corrupt, tucker_tensor
from irtd_jax.observations import observe
from irtd_jax.updates import growth
from tests.updates import naive

KEY = np.zeros(2, np.uint32)


def leading_space(tensor, mode, count):
    return np.linalg.svd(naive.unfold(tensor, mode), full_matrices=False)[0][:, :count]


def least_cosine(left, right):
    return np.linalg.svd(left.T @ right, compute_uv=False).min()


@pytest.mark.parametrize("longest", [256, 8], ids=["exact", "power iteration"])
def test_leading_directions_find_the_factor_s_span_through_the_holes(longest, monkeypatch):
    monkeypatch.setattr(growth, "LONGEST_EXACT_MODE", longest)
    truth, data, _ = corrupt(tucker_tensor((32, 32, 32), (3, 4, 5)), 0.5)

    def directions(data):
        observed = observe(data)
        return growth.leading_directions(
            observed.row_covariance(observed.values, 0), observed.values[:, :3, 0], KEY
        )

    found = np.asarray(jax.jit(directions)(data))
    assert_allclose(found.T @ found, np.eye(3), atol=1e-9)
    assert least_cosine(found, leading_space(truth, 0, 3)) > 0.98


def test_a_proposal_keeps_the_old_columns_and_adds_what_they_lack():
    truth, data, mask = corrupt(tucker_tensor((14, 12, 13), (3, 3, 3)), 0.2, 30)
    spaces = [leading_space(truth, mode, 3) for mode in range(3)]
    old = [np.pad(space[:, :1], ((0, 0), (0, 3))) for space in spaces]
    rank = np.ones(3, np.int32)
    residual = mask * (truth - naive.expand(truth, [a @ a.T for a in old]))

    def propose(data, residual, old):
        return growth.propose(observe(data), residual, old, rank, 3 * rank, KEY)

    factors, direction, length = jax.device_get(jax.jit(propose)(data, residual, old))
    for factor, before, space in zip(factors, old, spaces, strict=True):
        assert_array_equal(factor[:, 0], before[:, 0])
        assert_allclose(factor.T @ factor, np.diag([1, 1, 1, 0]), atol=1e-9)
        assert least_cosine(factor, space) > 0.9
    assert_allclose(direction, naive.expand(residual, [a.T for a in factors]), atol=1e-9)
    move = mask * naive.expand(direction, factors)
    assert length == pytest.approx(np.sum(move * residual) / np.sum(move**2))
