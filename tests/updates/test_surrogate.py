import chex
import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays
from numpy.testing import assert_allclose

from irtd_jax.updates import surrogate
from tests.updates import naive

CASE = naive.random_case()
cores = arrays(float, CASE.core.shape, elements=st.floats(-100, 100, allow_subnormal=False))
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=50)
log_sum, log_sum_surrogate = jax.jit(surrogate.log_sum), jax.jit(surrogate.log_sum_surrogate)


class TestEquations(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    def test_weights(self):
        assert_allclose(self.variant(surrogate.weights)(CASE.core), naive.weights(CASE.core))

    @chex.variants(with_jit=True, without_jit=True)
    def test_objective(self):
        residual = CASE.mask * (CASE.values - naive.expand(CASE.core, CASE.factors))
        penalty = self.variant(surrogate.log_sum)(CASE.core)
        found = self.variant(surrogate.objective)(penalty, residual, CASE.factors, 0.3, 1.7)
        assert_allclose(found, naive.objective(CASE, 0.3, 1.7))


@seeded
@given(cores, cores)
def test_the_surrogate_lies_above_the_log_sum(core, anchor):
    assert float(log_sum_surrogate(core, anchor)) >= float(log_sum(core)) - 1e-9


@seeded
@given(cores)
def test_the_surrogate_touches_the_log_sum_at_its_anchor(anchor):
    assert float(log_sum_surrogate(anchor, anchor)) == pytest.approx(float(log_sum(anchor)))


def test_the_weights_are_the_slope_of_the_log_sum_under_any_multipliers():
    multipliers = [np.array([2.0, 0, 1]), 0.5, np.arange(4.0)]
    slope = jax.jit(jax.grad(surrogate.log_sum))(CASE.core, multipliers, 0.1)
    weights = jax.jit(surrogate.weights)(CASE.core, multipliers, 0.1)
    assert_allclose(slope, 2 * CASE.core * np.asarray(weights))
    assert not np.allclose(weights, naive.weights(CASE.core))
