import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from irtd_jax.observations import observe
from irtd_jax.updates import core as updates
from irtd_jax.updates.mfista import prox
from tests.updates import naive

CASE = naive.random_case()
WEIGHTS = naive.weights(CASE.core)
LAMBDA1 = 0.7
BOUND = naive.lipschitz_bound(CASE.factors, LAMBDA1)
seeded = settings(derandomize=True, database=None, deadline=None, max_examples=25)
seeds = st.integers(0, 2**32)
lipschitz_bound = jax.jit(updates.lipschitz_bound)


@jax.jit
def descend(case, weights, delta, lipschitz, steps):
    data = observe(case.values, case.mask)
    run = functools.partial(updates.mfista_core, lambda1=LAMBDA1, delta=delta, steps=steps)
    residual = data.residual(case.core, case.factors)
    return run(data, residual, case.core, case.factors, weights, lipschitz=lipschitz)


def true_lipschitz(case):
    return 2 * LAMBDA1 * np.linalg.eigvalsh(naive.normal_equations(case)[0])[-1]


def test_the_gradient_equals_the_matrix_form_and_jax_grad():
    @jax.jit
    def both(case):
        data = observe(case.values, case.mask)
        by_jax = jax.grad(lambda x: LAMBDA1 * jnp.sum(data.residual(x, case.factors) ** 2))
        residual = data.residual(case.core, case.factors)
        return updates.gradient(data, residual, case.factors, LAMBDA1), by_jax(case.core)

    by_hand, by_jax = both(CASE)
    matrix, target = naive.normal_equations(CASE)
    assert_allclose(naive.vec(by_hand), 2 * LAMBDA1 * (matrix @ naive.vec(CASE.core) - target))
    assert_allclose(by_hand, by_jax)


def test_prox_solves_its_linear_system():
    x, diagonal = naive.vec(CASE.core), naive.vec(WEIGHTS)
    assert_allclose(prox(x, diagonal, 0.3), np.linalg.solve(np.diag(0.6 * diagonal + 1), x))


@seeded
@given(seeds)
def test_the_kronecker_bound_is_at_least_the_lipschitz_constant(seed):
    case = naive.random_case(seed)
    bound = float(lipschitz_bound(case.factors, LAMBDA1))
    assert bound == pytest.approx(naive.lipschitz_bound(case.factors, LAMBDA1))
    assert bound >= true_lipschitz(case)


def test_the_closed_form_equals_the_printed_one():
    def solve(case):
        data = observe(case.values, case.mask)
        return updates.closed_form_core(data, case.factors, WEIGHTS, LAMBDA1)

    assert_allclose(jax.jit(solve)(CASE), naive.closed_form(CASE, WEIGHTS, LAMBDA1))


@pytest.mark.parametrize("delta", [0.1, 1.0, 1.9])
@pytest.mark.parametrize("lipschitz", [BOUND, true_lipschitz(CASE) / 2], ids=["safe", "rash"])
def test_mfista_follows_the_printed_recursion(delta, lipschitz):
    for steps in (1, 2, 3, 10, 40):
        wanted = naive.mfista(CASE, WEIGHTS, LAMBDA1, delta, lipschitz, steps)
        assert_allclose(descend(CASE, WEIGHTS, delta, lipschitz, steps).x, wanted, atol=1e-9)


def test_mfista_run_long_meets_the_closed_form():
    found = descend(CASE, WEIGHTS, 0.1, BOUND, 100_000).x
    assert_allclose(found, naive.closed_form(CASE, WEIGHTS, LAMBDA1), atol=1e-5)


@seeded
@given(seeds, st.floats(0.01, 1.99), st.floats(0.05, 2))
def test_mfista_never_raises_its_objective_even_with_too_long_a_step(seed, delta, share):
    case = naive.random_case(seed)
    weights, lipschitz = naive.weights(case.core), share * true_lipschitz(case)
    path = [np.asarray(descend(case, weights, delta, lipschitz, steps).x) for steps in range(15)]
    totals = [LAMBDA1 * naive.misfit(case._replace(core=x)) + np.sum(weights * x**2) for x in path]
    assert np.diff(totals).max() <= 1e-12 * totals[0]


def test_the_curvature_estimate_stays_below_the_lipschitz_constant():
    assert 0 < float(descend(CASE, WEIGHTS, 1.0, BOUND, 2).curvature) <= true_lipschitz(CASE)
