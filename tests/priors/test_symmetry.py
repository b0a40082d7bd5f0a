import jax
import numpy as np
import pytest

import irtd_jax as irtd
from irtd_jax.driver.job import checked_job
from irtd_jax.selection.fitter import split

RNG = np.random.default_rng(0)
NODES = RNG.normal(size=(30, 3))
TRUTH = np.einsum("ir,jr,kr->ijk", NODES, NODES, RNG.normal(size=(10, 3)))
ROW, COLUMN, _ = np.indices(TRUTH.shape)
NOISY = TRUTH + 0.4 * RNG.normal(size=TRUTH.shape)
LOWER = np.where((ROW > COLUMN) & (RNG.random(TRUTH.shape) < 0.6), NOISY, np.nan)
BOTH = np.where(ROW > COLUMN, LOWER, LOWER.swapaxes(0, 1))
SYMMETRIC = irtd.Auto(symmetric=(0, 1))


def listed(data):
    at = np.argwhere(~np.isnan(data))
    return irtd.Entries(at, data[tuple(at.T)], data.shape)


def error(estimate, truth=TRUTH):
    return np.linalg.norm(np.asarray(estimate) - truth) / np.linalg.norm(truth)


def test_one_triangle_gives_one_factor_the_true_noise_and_an_honest_std(compiles):
    fit = irtd.decompose(LOWER, method=SYMMETRIC)
    assert fit.rank == (3, 3, 3) and error(fit.reconstruct()) < 0.09 and not compiles
    np.testing.assert_array_equal(fit.factors[0], fit.factors[1])
    np.testing.assert_allclose(fit.core, np.swapaxes(fit.core, 0, 1), atol=1e-4)
    cells = np.argwhere(ROW > COLUMN)
    scores = (fit.predict(cells) - TRUTH[ROW > COLUMN]) / fit.std(cells)
    assert fit.noise_std == pytest.approx(0.4, rel=0.04) and 0.8 < np.std(scores) < 1.2


@pytest.mark.parametrize(
    "stored", [BOTH, listed(BOTH), listed(LOWER)], ids=["both", "list", "half"]
)
def test_a_pair_counts_once_however_it_is_stored(stored):
    expected, fit = (irtd.decompose(data, method=SYMMETRIC) for data in (LOWER, stored))
    assert fit.noise_std == pytest.approx(expected.noise_std, rel=1e-3)
    np.testing.assert_allclose(fit.reconstruct(), expected.reconstruct(), atol=0.01)


@pytest.mark.parametrize("data", [BOTH, listed(BOTH)], ids=["dense", "listed"])
def test_no_held_out_value_has_its_mirror_image_in_the_rest(data):
    method = irtd.Auto(symmetric=(0, 1), validate=True)
    job = checked_job(data, None, method, None, None, None, None, 0)
    held = np.zeros(TRUTH.shape, bool)
    held[tuple(job.given.indices_of(np.flatnonzero(job.held_out())).T)] = True
    assert held.sum() > 200 and np.array_equal(held, held.swapaxes(0, 1))
    counts = split(job.alone.observe(), job.key, True)[0].data.sampling.counts
    np.testing.assert_array_equal(counts[0], counts[1])
    assert irtd.decompose(data, method=method).validation_error > 0.38


def test_weights_and_uneven_noise_keep_the_factors_equal():
    levels = np.geomspace(0.02, 20, 30)[np.random.default_rng(1).permutation(30)]
    units = (levels[:, None] * levels)[..., None]
    for weights in (None, units**-2):
        fit = irtd.decompose(LOWER * units, method=SYMMETRIC, weights=weights)
        np.testing.assert_array_equal(fit.factors[0], fit.factors[1])
        assert error(fit.reconstruct() / units) < 0.11


def test_three_modes_and_a_matrix_with_a_negative_eigenvalue():
    rng = np.random.default_rng(2)
    cube = np.einsum("ir,jr,kr->ijk", NODES, NODES, NODES)
    rising = (np.diff(np.indices(cube.shape), axis=0) >= 0).all(0)
    data = np.where(rising, cube + 0.3 * rng.normal(size=cube.shape), np.nan)
    fit = irtd.decompose(listed(data), method=irtd.Auto(symmetric=(0, 1, 2)))
    assert fit.rank == (3, 3, 3) and error(fit.reconstruct(), cube) < 0.04
    matrix = NODES * [1, 1, -1] @ NODES.T
    data = np.where(np.tri(30) > 0, matrix + 0.1 * rng.normal(size=matrix.shape), np.nan)
    fit = irtd.decompose(data, method=SYMMETRIC)
    assert fit.rank == (3, 3) and error(fit.reconstruct(), matrix) < 0.04


def test_features_predict_a_node_that_has_no_link():
    data = np.where((ROW < 4) | (COLUMN < 4), np.nan, LOWER)
    method = irtd.Auto(symmetric=(0, 1), priors={1: irtd.priors.Features(NODES)}, validate=True)
    assert error(irtd.decompose(data, method=method).reconstruct()[:4], TRUTH[:4]) < 0.1


def test_impute_keeps_what_is_stored_and_solve_agrees_with_decompose():
    filled = irtd.complete(LOWER, method=irtd.Auto(symmetric=(0, 1), validate=True))
    stored = ~np.isnan(LOWER)
    assert np.array_equal(filled[stored], LOWER[stored])
    np.testing.assert_allclose(filled, filled.swapaxes(0, 1), atol=1e-4)
    fit = irtd.solve(LOWER, method=SYMMETRIC, max_rank=5)
    assert error(fit.reconstruct()) < 0.09 and np.array_equal(fit.factors[0], fit.factors[1])


@pytest.mark.parametrize("settings", [{"symmetric": (0, 1)}, {"nonnegative": True}], ids=str)
def test_derivatives_match_finite_differences(settings):
    rng = np.random.default_rng(3)
    nodes = rng.gamma(0.5, size=(8, 2))
    truth = np.einsum("ir,jr,kr->ijk", nodes, nodes, rng.gamma(0.5, size=(5, 2)))
    data, direction = truth + 0.03 * rng.normal(size=truth.shape), rng.normal(size=truth.shape)
    method = irtd.Auto(smooth=(), scale=(), robust=False, **settings)

    def loss(shift):
        fit = irtd.solve(data + shift * direction, method=method, max_rank=2, tol=1e-8)
        return ((fit.reconstruct() - truth) ** 2).sum()

    with jax.enable_x64():
        both = jax.jit(jax.value_and_grad(loss))
        (low, _), (_, slope), (high, _) = (jax.device_get(both(x)) for x in (-1e-5, 0.0, 1e-5))
    assert slope == pytest.approx((high - low) / 2e-5, rel=1e-2)


@pytest.mark.parametrize("kind", [irtd.Auto, irtd.CP])
@pytest.mark.parametrize("likelihood", ["counts", "binary"])
def test_a_pair_of_counts_or_links_may_disagree(kind, likelihood):
    rng, counts = np.random.default_rng(0), likelihood == "counts"
    means = np.exp(1 + 0.2 * TRUTH) if counts else 1 / (1 + np.exp(-TRUTH))
    data = rng.poisson(means) if counts else rng.random(means.shape) < means
    method = kind(likelihood=likelihood, symmetric=(0, 1), smooth=())
    assert error(irtd.decompose(data, method=method).reconstruct(), means) < 0.15


def test_a_likelihood_that_has_no_meaning_at_a_pair_s_mean_is_refused():
    class Coin(irtd.Likelihood):
        def log_prob(self, y, eta):
            return -jax.nn.softplus((1 - 2 * y) * eta)

        def mean(self, eta):
            return jax.nn.sigmoid(eta)

        def allows(self, y):
            return (y == 0) | (y == 1)

    with pytest.raises(ValueError, match="averages a pair whose values differ"):
        irtd.decompose(NOISY > 0, method=irtd.Auto(likelihood=Coin(), symmetric=(0, 1)))


@pytest.mark.parametrize("side", [16, 2000], ids=["made dense", "left a list"])
@pytest.mark.parametrize("function", [irtd.decompose, irtd.solve])
def test_a_list_with_zeros_may_give_a_pair_in_either_direction_or_both(side, function):
    nodes = 1 + np.random.default_rng(0).random(10)
    block = np.einsum("i,j,k->ijk", nodes, nodes, [1.0, 2.0])
    i, j, _ = np.indices(block.shape)
    cells = np.argwhere((i <= j) | (i == 9))
    entries = irtd.Entries(cells, block[tuple(cells.T)], (side, side, 2), fill_value=0)
    method = irtd.Auto(symmetric=(0, 1), smooth=(), scale=(), robust=False)
    fit = function(entries, method=method, rank=1)
    assert error(fit.predict(np.argwhere(block)), block.ravel()) < 0.01
    assert fit.explained_variance > 0.999


@pytest.mark.parametrize("form", [np.asarray, listed], ids=["dense", "listed"])
def test_the_noise_and_r2_are_those_of_the_values_given(form):
    assert irtd.decompose(form(NOISY), method=SYMMETRIC).noise_std == pytest.approx(0.4, rel=0.03)
    skewed = NOISY + np.einsum("i,j,k->ijk", NODES[:, 0], NODES[:, 1], np.ones(10))
    with pytest.warns(irtd.cautions.MisfitWarning, match="not symmetric"):
        fit = irtd.decompose(form(skewed), method=SYMMETRIC)
    for each in fit, irtd.solve(form(skewed), method=fit.method, max_rank=6):
        missed = float(np.mean((skewed - each.reconstruct()) ** 2))
        assert each.explained_variance == pytest.approx(1 - missed / skewed.var(), abs=1e-3)
        assert each.noise_std == pytest.approx(missed**0.5, rel=0.02)
