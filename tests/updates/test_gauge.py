import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

from irtd_jax.tucker import Tucker
from irtd_jax.updates import gauge
from tests.updates import naive

SHAPE, CAPACITY = (6, 5, 7), (3, 2, 4)
SEEN = [np.ones(length) for length in SHAPE]
normalise = jax.jit(gauge.normalise)


def model(seed=0):
    return Tucker(*naive.random_case(seed, SHAPE, CAPACITY)[2:])


def normalised(core, factors, rank=CAPACITY, seen=SEEN):
    return jax.device_get(normalise(core, list(factors), np.array(rank, np.int32), seen))


@settings(derandomize=True, database=None, deadline=None, max_examples=25)
@given(st.integers(0, 2**32))
def test_the_same_tensor_gets_orthonormal_factors_and_sorted_orthogonal_slices(seed):
    core, factors = normalised(*model(seed))
    tensor = naive.expand(*model(seed))
    assert_allclose(naive.expand(core, factors), tensor, atol=1e-9)
    for mode, factor in enumerate(factors):
        slices = naive.unfold(core, mode)
        singular = np.linalg.svd(naive.unfold(tensor, mode), compute_uv=False)[: len(slices)]
        assert_allclose(factor.T @ factor, np.eye(len(slices)), atol=1e-9)
        assert_allclose(slices @ slices.T, np.diag(singular**2), atol=1e-8)


def test_padding_stays_zero_and_last():
    core, factors = model()
    core[2:] = core[:, :, 3:] = factors[0][:, 2:] = factors[2][:, 3:] = 0
    found = normalised(core, factors, rank=(2, 2, 3))
    assert_allclose(naive.expand(*found), naive.expand(core, factors), atol=1e-9)
    assert not found.core[2:].any() and not found.core[:, :, 3:].any()
    assert not found.factors[0][:, 2:].any() and not found.factors[2][:, 3:].any()


def test_unseen_rows_follow_along_without_counting():
    found = normalised(*model(), seen=[np.array([1.0, 1, 1, 1, 1, 0]), *SEEN[1:]])
    assert_allclose(found.factors[0][:5].T @ found.factors[0][:5], np.eye(3), atol=1e-9)
    assert_allclose(naive.expand(*found), naive.expand(*model()), atol=1e-9)


def test_a_zero_model_stays_finite():
    core, factors = jax.tree.map(np.zeros_like, model())
    assert not naive.expand(*normalised(core, factors)).any()


def test_the_distance_resolves_a_small_change_in_float32():
    old = normalised(*model())
    core, factors = model()
    nudged = [a + 1e-4 * b for a, b in zip(factors, model(1).factors, strict=True)]
    new = normalised(core + 1e-4 * model(1).core, nudged)
    arguments = jax.tree.map(np.float32, (old, new, naive.energies(old.core), SEEN))
    wanted = np.sum((naive.expand(*old) - naive.expand(*new)) ** 2)
    assert float(jax.jit(gauge.squared_distance)(*arguments)) == pytest.approx(wanted, rel=0.01)


def test_aligning_undoes_a_change_of_basis():
    reference, live = normalised(*model()), [np.ones(size, bool) for size in CAPACITY]
    core, changes = jax.jit(gauge.aligning)(model(), reference.factors, live)
    found = core, [a @ change for a, change in zip(model().factors, changes, strict=True)]
    for part, wanted in zip(jax.tree.leaves(found), jax.tree.leaves(reference), strict=True):
        assert_allclose(part, wanted, atol=1e-9)


def test_long_factors_with_dependent_columns_are_normalised():
    rng, rank, eye = np.random.default_rng(0), np.array([3, 3]), np.eye(3, dtype="f")
    seen = [np.ones(1000, "f"), np.ones(3, "f")]
    for _ in range(200):
        factors = [np.outer(rng.normal(size=1000) ** 3, rng.normal(size=3)).astype("f"), eye]
        core, (long, short) = normalise(eye, factors, rank, seen)
        assert np.abs(long @ core @ short.T - factors[0]).max() < 1e-3 * np.abs(factors[0]).max()
