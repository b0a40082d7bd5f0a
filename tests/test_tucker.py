import chex
import jax
import numpy as np
import pytest
from absl.testing import parameterized
from numpy.testing import assert_allclose, assert_array_equal

from experiments.problems.cases import relative_error, tucker_tensor
from irtd_jax import tucker
from tests.updates import naive

CASES = [
    naive.random_case(0, (5, 4), (2, 3)),
    naive.random_case(1, (6, 5, 4), (3, 2, 4)),
    naive.random_case(2, (3, 1, 4, 5), (2, 1, 3, 2)),
]
every_order = pytest.mark.parametrize("case", CASES, ids=["order 2", "order 3", "order 4"])


def assert_close(found, wanted):
    assert_allclose(found, wanted, atol=1e-5 * np.abs(wanted).max())


class TestProducts(chex.TestCase):
    @chex.variants(with_jit=True, without_jit=True)
    @parameterized.parameters(range(len(CASES)))
    def test_expand_and_project_multiply_by_the_kronecker_product(self, number):
        values, _, core, factors = CASES[number]
        assert_close(self.variant(tucker.expand)(core, factors), naive.expand(core, factors))
        projected = self.variant(tucker.project)(values, factors)
        assert_close(naive.vec(projected), naive.kronecker(factors).T @ naive.vec(values))


@every_order
def test_fold_undoes_unfold(case):
    tensor = case.values.astype("f")
    for mode in range(tensor.ndim):
        matrix = tucker.unfold(tensor, mode)
        assert_array_equal(np.asarray(matrix)[-1], np.take(tensor, -1, mode).ravel())
        assert_array_equal(tucker.fold(matrix, mode, tensor.shape), tensor)


@every_order
def test_skipping_a_mode_gives_the_design_matrix(case):
    for mode in range(case.core.ndim):
        partial = np.asarray(tucker.expand(case.core, case.factors, skip=mode))
        assert_close(naive.unfold(partial, mode).T, naive.design(case.core, case.factors, mode))


def test_mode_product_refuses_a_matrix_of_the_wrong_width():
    with pytest.raises(AssertionError, match="shape"):
        tucker.mode_product(np.ones((2, 3)), np.ones((4, 2)), 1)


@every_order
def test_listed_products_equal_the_dense_ones(case):
    values, mask, core, factors = case
    rows = [a[index] for a, index in zip(factors, np.nonzero(mask), strict=True)]
    assert_close(jax.jit(tucker.entries_at)(core, rows), naive.expand(core, factors)[mask])
    total = jax.jit(tucker.sum_of_outer_products)(values[mask], rows)
    assert_close(naive.vec(total), naive.kronecker(factors).T @ naive.vec(values))


@pytest.mark.parametrize("shape", [(6, 5, 4), (30, 3, 2)])
def test_the_full_hosvd_is_exact_and_its_slices_carry_the_singular_values(shape):
    tensor = np.random.default_rng(0).normal(size=shape)
    core, factors = jax.device_get(jax.jit(tucker.hosvd)(tensor))
    assert core.shape == tucker.full_rank(shape)
    assert_close(naive.expand(core, factors), tensor)
    for mode, factor in enumerate(factors):
        singular = np.linalg.svd(naive.unfold(tensor, mode), compute_uv=False)
        assert_close(factor.T @ factor, np.eye(len(singular)))
        assert_close(tucker.gram(core, mode), np.diag(singular**2))


def test_a_truncated_hosvd_recovers_a_tensor_of_that_rank():
    tensor = tucker_tensor((6, 5, 4), (3, 2, 2))
    model = jax.device_get(jax.jit(lambda t: tucker.hosvd(t, (3, 2, 2)))(tensor))
    assert relative_error(naive.expand(*model), tensor) < 1e-5


def test_a_singular_gram_matrix_is_kept_definite_and_barely_changed():
    columns = np.random.default_rng(0).normal(size=(50, 2, 8)).astype("f")
    grams = columns.mT @ columns
    kept = tucker.kept_definite(grams)
    assert np.linalg.eigvalsh(grams.astype(float)).min() < 0
    assert np.linalg.eigvalsh(kept.astype(float)).min() > 0
    assert_close(kept, grams)
