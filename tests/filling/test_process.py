import functools

import jax
import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose

from irtd_jax.filling.gp import bases, spectrum
from irtd_jax.filling.gp.bases import Prior
from irtd_jax.filling.gp.conditional import Effort, Noisy, conditional
from irtd_jax.filling.gp.diffusion import diffuse
from irtd_jax.filling.gp.learning import eigenvalue_gains, relearn
from irtd_jax.filling.structure.layout import Kind

RNG = np.random.default_rng(0)
KINDS, SHAPE = (Kind.SAMPLES, Kind.VARIABLES, Kind.ORDERED), (1, 3, 7)
ROTATION = np.linalg.qr(RNG.normal(size=(3, 3)))[0]
PRIOR = Prior([None, ROTATION.astype("f"), None], RNG.uniform(0.1, 3, SHAPE).astype("f"), 0.0)
BASIS = np.kron(ROTATION, scipy.fft.dct(np.eye(7), norm="ortho", axis=0).T)
COVARIANCE = BASIS * PRIOR.spectrum.ravel() @ BASIS.T
VALUES, FREE = RNG.normal(size=SHAPE).astype("f"), RNG.random(SHAPE) < 0.4
LOST = FREE.ravel()
on_host = functools.partial(conditional, PRIOR, effort=Effort(50, 1e-7), power=0.5, kinds=KINDS)
compiled = jax.jit(on_host)
in_either_namespace = pytest.mark.parametrize("solve", [on_host, compiled], ids=["numpy", "jax"])


@pytest.mark.parametrize("length", [1, 2, 7, 4100])
def test_the_dct_is_scipy_s_at_any_length(length):
    values = RNG.normal(size=(2, length)).astype("f")
    wanted = scipy.fft.dct(values, norm="ortho")
    assert_allclose(jax.jit(bases.dct)(values), wanted, atol=2e-5)
    assert_allclose(jax.jit(bases.inverse_dct)(wanted), values, atol=2e-5)


@in_either_namespace
def test_the_holes_get_their_conditional_mean(solve):
    slopes = np.linalg.solve(COVARIANCE[np.ix_(~LOST, ~LOST)], COVARIANCE[np.ix_(~LOST, LOST)])
    solved = np.asarray(solve(VALUES, FREE, 0 * VALUES, None))
    assert_allclose(solved[FREE], VALUES[~FREE] @ slopes, atol=1e-5)
    assert np.array_equal(solved[~FREE], VALUES[~FREE])


@in_either_namespace
def test_draws_have_the_conditional_covariance(solve):
    # A draw is linear in its noise, so unit noises give its covariance exactly.
    units = np.eye(VALUES.size, dtype="f").reshape(-1, *SHAPE)
    responses = np.stack([np.asarray(solve(0 * VALUES, FREE, unit, None))[FREE] for unit in units])
    wanted = np.linalg.inv(np.linalg.inv(COVARIANCE)[np.ix_(LOST, LOST)])
    assert_allclose(responses.T @ responses, wanted, atol=1e-5)


@in_either_namespace
def test_a_noisy_observation_counts_as_kriging_says(solve):
    noise = RNG.uniform(0.2, 5, SHAPE).astype("f")
    seen = COVARIANCE[np.ix_(~LOST, ~LOST)] + np.diag(noise[~FREE])
    wanted = COVARIANCE[:, ~LOST] @ np.linalg.solve(seen, VALUES[~FREE])
    solved = solve(VALUES, FREE | True, 0 * VALUES, Noisy(~FREE / noise, VALUES))
    assert_allclose(np.ravel(solved), wanted, atol=1e-4)


def test_a_smooth_spectrum_and_a_line_in_it_are_recovered():
    truth = 1 / (0.01 + np.linspace(0, 2, 2000) ** 2)
    truth[799:802] *= 50
    power = (truth * RNG.chisquare(4, 2000) / 4).astype("f")
    found = spectrum.estimate(power, 4.0, (Kind.ORDERED,))
    assert np.median(np.abs(np.log(found / truth))) < 0.1
    assert found[800] > 10 * found[780]


def test_the_variables_basis_becomes_the_covariance_s():
    covariance = ROTATION * [4, 1, 0.01] @ ROTATION.T
    samples = RNG.multivariate_normal([5, 0, -1], covariance, (1, 4000)).astype("f")
    start = Prior([None, None, np.eye(3, dtype="f")], np.ones((1, 1, 3), "f"), 0.0)
    kinds = (Kind.SAMPLES, Kind.SAMPLES, Kind.VARIABLES)
    prior = relearn(start, samples, 1.0, kinds)
    assert_allclose(np.ravel(prior.spectrum), [4, 1, 0.01], rtol=0.1)
    assert_allclose(np.abs(ROTATION.T @ prior.bases[2]), np.eye(3), atol=0.03)
    assert_allclose(np.ravel(prior.mean), [5, 0, -1], atol=0.1)


def test_shrinkage_undoes_the_spread_that_sampling_gives_equal_eigenvalues():
    energies = np.linalg.eigvalsh(np.cov(RNG.normal(size=(40, 120)))).astype("f")
    shrunk = energies * eigenvalue_gains(energies, 120)
    assert np.std(np.log(shrunk)) < np.std(np.log(energies)) / 3
    assert shrunk.mean() == pytest.approx(1, abs=0.15)


def test_diffusion_sharpens_a_slanting_edge():
    from scipy.ndimage import gaussian_filter

    rows, columns = np.indices((40, 40))
    truth, free = np.tanh(rows - 0.7 * columns - 5)[None], RNG.random((1, 40, 40)) < 0.6
    blurred = gaussian_filter(truth * ~free, 1.2) / gaussian_filter(1.0 * ~free, 1.2)
    first = np.where(free, blurred, truth).astype("f")
    moved = diffuse(first, free)
    assert np.array_equal(moved[~free], first[~free])
    assert np.linalg.norm(moved - truth) < np.linalg.norm(first - truth) / 2


@pytest.mark.parametrize("platform", ["cuda", "tpu"])
@pytest.mark.parametrize("noisy", [None, Noisy(VALUES**2, VALUES)], ids=["plain", "weighted"])
def test_the_solve_lowers_for_accelerators(noisy, platform):
    module = jax.export.export(compiled, platforms=[platform])(
        VALUES, FREE, VALUES, noisy
    ).mlir_module()
    assert "lapack" not in module and "callback" not in module
