import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

from irtd_jax.observations.base import Sampling
from irtd_jax.updates import noise
from tests.updates import naive

RANK = np.array([3, 4, 5], np.int32)


def sampling(total):
    return Sampling(np.float64(total), total / 32**3, np.full(3, 32.0), (np.ones(32),) * 3)


def test_degrees_of_freedom_count_the_dimensions_that_the_model_can_move_in():
    _, _, core, factors = naive.random_case(shape=(6, 5, 7))
    columns = [naive.kronecker(factors)]
    for mode, factor in enumerate(factors):
        for unit in np.eye(factor.size).reshape(-1, *factor.shape):
            moved = [*factors[:mode], unit, *factors[mode + 1 :]]
            columns.append(naive.vec(naive.expand(core, moved)))
    found = noise.degrees_of_freedom(np.array(core.shape), np.array([6.0, 5, 7]))
    assert found == np.linalg.matrix_rank(np.column_stack(columns))


@pytest.mark.parametrize(("total", "spare"), [(1394, 1000), (400, 40), (100, 10)])
def test_the_variance_divides_by_the_spare_observations_or_a_tenth_of_all(total, spare):
    assert_allclose(jax.jit(noise.noise_variance)(7.0, RANK, sampling(total)), 7 / spare)


def test_the_penalty_follows_the_largest_singular_value_of_noise():
    rank = np.array([8, 9, 10], np.int32)
    found = jax.jit(noise.penalty_weights)(np.float64(0.25), rank, sampling(9000), 2.0)
    draws = [0.5 * np.random.default_rng(0).normal(size=(50, 32, 720 // r)) for r in rank]
    edges = np.array([np.linalg.norm(matrices, 2, axis=(1, 2)).mean() for matrices in draws])
    assert_allclose(np.sqrt(4 * np.asarray(found) / 2.0), edges, rtol=0.06)
