"""The search for CP's components, where it has little to go by."""

import jax
import numpy as np
import pytest

import irtd_jax as irtd
from experiments.problems.cases import relative_error
from irtd_jax.updates.noise import degrees_of_freedom

LEAN = irtd.CP(smooth=(), scale=(), robust=False)
at_the_ceiling = pytest.mark.filterwarnings("ignore::irtd_jax.cautions.RankLimitWarning")


def product(*factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def scarce(seed):
    """Four components in 20³, from a tenth of the cells."""
    rng = np.random.default_rng(seed)
    truth = product(*rng.normal(size=(3, 20, 4)))
    data = truth + 0.03 * truth.std() * rng.normal(size=truth.shape)
    return truth, np.where(rng.random(truth.shape) < 0.9, np.nan, data)


@at_the_ceiling
@pytest.mark.parametrize("word", ["rank", "max_rank"])
def test_the_true_rank_does_no_harm(word):
    for truth, data in map(scarce, range(6)):
        fit = irtd.decompose(data, method=LEAN, **{word: 4})
        assert fit.rank == (4, 4, 4) and relative_error(fit.reconstruct(), truth) < 0.04


def test_nor_in_solve_whose_result_shows_no_spare_term():
    truths, arrays = map(np.stack, zip(*map(scarce, range(6)), strict=True))
    fits = jax.vmap(lambda data: irtd.solve(data, method=LEAN, rank=4))(arrays)
    assert fits.weights.shape == (6, 4) and fits.row_covariances[0].shape == (6, 20, 4, 4)
    assert max(map(relative_error, fits.reconstruct(), truths)) < 0.04


@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.IRTDWarning")
def test_no_state_callback_or_early_stop_shows_a_spare_term():
    data, seen = scarce(0)[1], []
    state = irtd.init(data, method=LEAN, max_rank=2)
    for _ in range(30):
        state = irtd.step(state, data)
        assert state.core.shape == state.tucker.core.shape == (2,) and state.rank[0] <= 2
    fit = irtd.decompose(data, method=LEAN, max_rank=2, max_iter=10, callback=seen.append)
    assert max(each.rank[0] for each in (*seen, fit)) == 2


def test_more_terms_than_scarce_data_holds_do_not_diverge():
    for truth, data in map(scarce, range(3)):
        fit = irtd.decompose(data, method=LEAN, rank=6)
        assert np.count_nonzero(fit.weights) == 6
        assert relative_error(fit.reconstruct(), truth) < 0.06


@pytest.mark.parametrize(("width", "rank"), [(4, 2), (6, 2), (6, 4), (8, 2)])
def test_a_narrow_matrix_keeps_its_noise(width, rank):
    for rng in map(np.random.default_rng, range(5)):
        data = rng.random((40, rank)) @ rng.random((rank, width))
        fit = irtd.decompose(data + rng.normal(0, 0.01, data.shape), method=LEAN)
        assert fit.rank == (rank, rank) and 0.007 < fit.noise_std < 0.014


@pytest.mark.parametrize("shape", [(9, 6), (12, 2, 2), (5, 4, 3)])
@pytest.mark.parametrize("rank", [1, 2, 3])
def test_the_free_numbers_are_the_rank_of_the_jacobian(shape, rank):
    rng, columns = np.random.default_rng(0), []
    factors = [rng.normal(size=(n, rank)) for n in shape]
    for mode, length in enumerate(shape):
        for row, term in np.ndindex(length, rank):
            vectors = [a[:, term] for a in factors]
            vectors[mode] = np.eye(length)[row]
            columns.append(np.prod(np.meshgrid(*vectors, indexing="ij"), axis=0).ravel())
    found = degrees_of_freedom(np.array([rank]), np.array(shape, float))
    assert found == np.linalg.matrix_rank(columns)


def test_a_mode_of_length_two_seldom_gets_a_component_too_many():
    ranks = []
    for rng in map(np.random.default_rng, range(8, 24)):
        truth = product(*(rng.normal(size=(n, 3)) for n in (20, 15, 2)))
        data = truth + 0.1 * truth.std() * rng.normal(size=truth.shape)
        ranks.append(irtd.decompose(data, method=LEAN).rank[0])
    assert ranks.count(3) >= 15


def test_sparse_skewed_counts_converge():
    for rng in map(np.random.default_rng, range(3)):
        rates = 10 * product(*(rng.gamma(0.3, size=(n, 3)) for n in (20, 15, 12)))
        fit = irtd.decompose(rng.poisson(rates), method=irtd.CP(likelihood="counts"), max_rank=8)
        assert fit.converged and relative_error(fit.reconstruct(), rates) < 0.3


@pytest.mark.parametrize("groups", [2, 4, 10])
def test_samples_that_are_filed_by_class_are_not_smoothed_and_a_spectrum_is(groups):
    rng, order = np.random.default_rng(groups), np.random.default_rng(0).permutation(120)
    scores = 2 * rng.normal(size=(groups, 2)).repeat(120 // groups, 0) + rng.normal(size=(120, 2))
    spectra = np.sin(np.linspace(0, 1, 30)[:, None] * [5, 11])
    data = product(scores, spectra, rng.normal(size=(4, 2))) + rng.normal(size=(120, 30, 4))
    filed, shuffled = (irtd.decompose(x, method=irtd.CP(), rank=2) for x in (data, data[order]))
    assert filed.ordered_modes == shuffled.ordered_modes == (1,)
    np.testing.assert_allclose(filed.factors[0][order], shuffled.factors[0], atol=3e-3)


@pytest.mark.parametrize("seed", [3, 7])
def test_very_uneven_weights_do_not_let_terms_pile_up(seed):
    rng = np.random.default_rng(seed)
    truth = np.einsum("ir,jr,kr->ijk", *(0.5 + rng.normal(size=(n, 3)) for n in (14, 12, 10)))
    weights, hidden = np.exp(3 * rng.normal(size=truth.shape)), rng.random(truth.shape) < 0.3
    data = np.where(hidden, np.nan, truth + 0.3 * rng.normal(size=truth.shape) / weights**0.5)
    fit = irtd.decompose(data, method=irtd.CP(), weights=weights)
    assert fit.rank == (3, 3, 3) and np.std(fit.reconstruct() - truth) < 0.05
