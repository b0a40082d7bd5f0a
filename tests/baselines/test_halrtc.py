import numpy as np
import pytest

from experiments.problems import cases, data
from irtd_jax.baselines import halrtc


def naive_halrtc(values, mask, weights, rho, growth, iterations):
    """Liu et al.'s Algorithm 4 in float64, with a full SVD and unscaled multipliers."""
    tensor = np.where(mask, values, 0)
    duals = [np.zeros_like(tensor) for _ in weights]
    for _ in range(iterations):
        rho *= growth
        copies = []
        for mode, weight in enumerate(weights):
            moved = np.moveaxis(tensor + duals[mode] / rho, mode, 0)
            u, s, vt = np.linalg.svd(moved.reshape(len(moved), -1), full_matrices=False)
            shrunk = (u * np.maximum(s - weight / rho, 0)) @ vt
            copies.append(np.moveaxis(shrunk.reshape(moved.shape), 0, mode))
        tensor = np.where(mask, values, (sum(copies) - sum(duals) / rho) / len(weights))
        duals = [dual - rho * (copy - tensor) for dual, copy in zip(duals, copies, strict=True)]
    return tensor


def test_iterates_match_a_naive_admm():
    # The first mode is longer than the rest together, so both sides of the Gram trick run.
    problem = cases.corrupt(7 * cases.cp_tensor((30, 3, 4, 2), 2), 0.4)
    weights = (0.4, 0.1, 0.5, 0.0)
    fit = halrtc(problem.data, None, weights, rho=0.01, growth=1.2, tol=0, max_iter=12)
    expected = naive_halrtc(problem.data, problem.mask, weights, 0.01, 1.2, 12)
    assert (fit.iterations, fit.converged) == (12, False)
    np.testing.assert_allclose(fit.reconstruct(), expected, atol=2e-3)
    seen = problem.data[problem.mask].astype(np.float32)
    np.testing.assert_array_equal(np.asarray(fit.reconstruct())[problem.mask], seen)


def test_a_tiny_rho_is_not_mistaken_for_convergence():
    problem = cases.corrupt(cases.cp_tensor((20, 20), 1), 0.3, snr_db=np.inf)
    fit = halrtc(problem.data, rho=1e-7)
    assert fit.converged
    assert cases.relative_error(fit.reconstruct(), problem.truth) < 0.01


def test_it_settles_in_float32_on_a_picture():
    pixels = data.shrunk(data.photograph(), 128)
    assert halrtc(pixels, cases.random_mask(pixels.shape, 0.8), tol=1e-5, max_iter=200).converged


@pytest.mark.parametrize(
    ("pattern", "published"),
    [("random 0.4", 31.8102), ("random 0.6", 36.1915), ("whole days 0.4", 53.1454)],
)
def test_it_gives_transdims_published_errors(data_dir, pattern, published):
    counts, mask, scored = data.hangzhou(pattern)
    fit = halrtc(counts, mask, weights=[1 / 3] * 3, rho=1e-5, growth=1.05, tol=1e-4, max_iter=200)
    error = cases.rms((np.asarray(fit.reconstruct()) - counts)[scored])
    assert error == pytest.approx(published, rel=1e-3)
