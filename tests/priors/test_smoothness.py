import jax
import numpy as np
import pytest
import scipy.fft
from numpy.testing import assert_allclose

from experiments.problems.cases import rms
from irtd_jax.priors import smoothness
from irtd_jax.priors.smoothness import LONGEST_DCT_MATRIX

LENGTH = 64
ALL = np.ones(LENGTH)
WAVES = np.sin(np.linspace(0, 1, LENGTH)[:, None] * [4, 9] + 1)
NOISE = np.random.default_rng(0).normal(size=WAVES.shape)
looks_ordered = jax.jit(smoothness.looks_ordered)


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


roughness_penalty = jax.jit(smoothness.roughness_penalty)
smooth_rows = jax.jit(smoothness.smooth_rows, static_argnames="exact")


@pytest.mark.parametrize("length", [1, 7, LONGEST_DCT_MATRIX + 1])
def test_the_dct_and_its_inverse_equal_scipy_s(length):
    columns = np.random.default_rng(0).normal(size=(length, 2))
    forward, back = jax.jit(lambda c: (smoothness.dct(c), smoothness.dct(c, True)))(columns)
    assert_allclose(forward, scipy.fft.dct(columns, axis=0, norm="ortho"), atol=1e-11)
    assert_allclose(back, scipy.fft.idct(columns, axis=0, norm="ortho"), atol=1e-11)


def test_the_dct_diagonalises_the_path_laplacian():
    steps = np.diff(smoothness.dct_matrix(9), axis=1)
    wanted = np.diag(smoothness.laplacian_eigenvalues(np.arange(9), 9))
    assert_allclose(steps @ steps.T, wanted, atol=1e-12)


def test_noisy_waves_look_ordered_even_across_unseen_rows():
    seen = 1.0 * (np.arange(LENGTH) % 2)
    assert looks_ordered(WAVES + 0.3 * NOISE, ALL)
    assert looks_ordered(np.where(seen[:, None], WAVES, 50 * NOISE), seen)


def test_shuffled_rows_hardly_ever_look_ordered():
    rng = np.random.default_rng(0)
    assert sum(bool(looks_ordered(rng.permutation(WAVES), ALL)) for _ in range(500)) <= 1


def test_neighbouring_spikes_and_a_rounded_constant_do_not_look_ordered():
    spikes = 0.01 * NOISE
    spikes[20:22] = 1
    assert not looks_ordered(spikes, ALL)
    assert not looks_ordered(LENGTH**-0.5 + 1e-8 * WAVES, ALL)


def test_the_penalty_takes_a_wave_s_high_frequencies_and_leaves_white_rows_alone():
    columns = np.column_stack([WAVES[:, 0] + 0.1 * NOISE[:, 0], NOISE[:, 1]])
    wave, white = np.asarray(roughness_penalty(columns, np.full(2, 0.01))).T
    assert wave[0] == 0 and wave[1] < 0.05 and wave[LENGTH // 2 :].min() > 5
    assert np.abs(white).max() < 0.01


@pytest.mark.parametrize(("exact", "iterations"), [(True, 1), (False, 3)])
def test_smoothing_removes_noise_and_bridges_unseen_rows(exact, iterations):
    seen = ALL.copy()
    seen[30:33] = 0
    rows = seen[:, None] * (WAVES + 0.1 * NOISE)
    grams, prior = seen[:, None, None] * np.eye(2), (np.zeros(2), 1e-3 * np.eye(2))
    found = rows
    for _ in range(iterations):
        found = np.asarray(smooth_rows(grams, rows, prior, rows, found, seen, 0.01, exact))
    assert rms((found - WAVES)[seen > 0]) < 0.06
    assert rms((found - WAVES)[seen == 0]) < 0.15
