"""CP's search in a Tucker model. Arrays of four million cells take that way."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import irtd_jax as irtd
from experiments.problems.cases import relative_error
from irtd_jax.driver import programs
from irtd_jax.driver.checkpoints import Checkpoints
from irtd_jax.execution.program import Program
from irtd_jax.observations import observe
from irtd_jax.observations.compressed import Compressed, compressed
from irtd_jax.observations.even import by_row
from irtd_jax.tucker import Tucker, expanded

SIDE = 160


def kernels(data, own, other):
    residual = data.residual(*own)
    found = [data.energy(residual), data.row_products(residual, *other, 1)]
    for grams, targets in (data.row_equations(*own, mode) for mode in range(3)):
        found += [by_row(grams), targets]
    return found


@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 2**16), is_complex=st.booleans())
def test_the_kernels_are_those_of_the_whole_tensor_that_it_stands_for(seed, is_complex):
    rng, shape = np.random.default_rng(seed), (7, 6, 5)

    def drawn(*size):
        parts = rng.normal(size=(2, *size))
        return (parts[0] + 1j * parts[1]).astype("F") if is_complex else parts[0].astype("f")

    bases = [np.linalg.qr(drawn(n, r))[0] for n, r in zip(shape, (2, 3, 4), strict=True)]
    core = drawn(2, 3, 4)
    whole = Program(observe)(expanded(Tucker(core, bases), double=False))
    small = compressed(Tucker(core / whole.scale, bases), whole.scale, whole.sampling, 0.0)
    models = [(drawn(3), [drawn(n, 3) for n in shape]) for _ in "ab"]
    for found, wanted in zip(*(Program(kernels)(d, *models) for d in (small, whole)), strict=True):
        assert_allclose(found, wanted, atol=1e-4 * np.abs(wanted).max())


def problem(weights, draw=np.random.Generator.standard_normal, mean=0, seen=0.2, seed=0):
    rng = np.random.default_rng(seed)
    truth = expanded(Tucker(weights, draw(rng, (3, SIDE, len(weights)))), False) + mean
    data = truth + 0.1 * rng.standard_normal(truth.shape)
    return truth, np.where(rng.random(truth.shape) < seen, data, np.nan).astype(np.float32)


def least_error(truth, data, rank):
    """That of least squares: σ² for each free number, spread over the observations."""
    return 0.1 * np.sqrt(rank * 3 * SIDE / np.isfinite(data).sum() / np.mean(truth**2))


@pytest.fixture
def sweeps(monkeypatch):
    """Counts CP's sweeps: in the compressed tensor, and on the data."""
    counts, iterate = {True: 0, False: 0}, programs.iterate

    def watched(sources, state, *rest):
        result = iterate(sources, state, *rest)
        taken = int(result[0].iteration - state.iteration)
        counts[isinstance(sources[0].data, Compressed)] += taken * (len(state.rank) == 1)
        return result

    monkeypatch.setattr(programs, "iterate", watched)
    return counts


@pytest.mark.parametrize("kind", ["plain", "with a mean", "non-negative", "uneven"])
def test_a_large_array_is_swept_a_few_times_and_its_rank_is_found(sweeps, kind):
    signed, shares = kind == "non-negative", np.linspace(0.05, 1, SIDE) ** 2
    truth, data = problem(
        np.ones(5),
        *[np.random.Generator.standard_exponential] * signed,
        mean=30 * (kind == "with a mean"),
        seen=np.outer(shares, shares[::-1])[:, :, None] + 0.02 if kind == "uneven" else 0.2,
    )
    fit, rank = irtd.decompose(data, method=irtd.CP(nonnegative=signed)), 5 + ("mean" in kind)
    assert fit.rank[0] == rank and fit.status == irtd.Status.CONVERGED
    assert sweeps[True] > 10 and sweeps[False] <= (16 if kind == "uneven" else 5)
    slack = 1.6 if kind == "uneven" else 1.05
    assert relative_error(fit.reconstruct(), truth) < slack * least_error(truth, data, rank)
    assert len(fit.history.error) == fit.iterations == sum(sweeps.values())
    assert not signed or min(factor.min() for factor in fit.factors) >= 0
    holes = np.argwhere(np.isnan(data))[::997]
    scores = (fit.predict(holes) - truth[tuple(holes.T)]) / fit.std(holes)
    assert 0.8 < np.std(scores) < 1.2


def test_a_given_rank_below_the_datas_keeps_the_strongest_terms(sweeps):
    truth, data = problem(np.array([3, 2.5, *[0.5] * 8]))
    fit = irtd.decompose(data, method=irtd.CP(), rank=2)
    assert sweeps[True] > sweeps[False]
    assert relative_error(fit.reconstruct(), truth) < 1.15 * np.sqrt(2 / 17.25)


def test_terms_that_fade_into_the_noise_are_sought_in_the_data_too(sweeps):
    truth, data = problem(0.7 ** np.arange(20))
    fit = irtd.decompose(data, method=irtd.CP())
    assert sweeps[True] and fit.rank[0] >= 13
    assert relative_error(fit.reconstruct(), truth) < 1.3 * least_error(truth, data, 15)


def test_spiky_terms_that_tucker_misses_are_found_with_no_noise_model_to_fall_back_on():
    for seed in range(3):
        truth, data = problem(np.ones(4), lambda rng, size: rng.gamma(0.15, size=size), seed=seed)
        fit = irtd.decompose(data, method=irtd.CP(nonnegative=True, scale=(), robust=False))
        assert relative_error(fit.reconstruct(), truth) < 1.3 * least_error(truth, data, 4)


def test_observations_too_few_for_tucker_are_searched_as_they_are(sweeps):
    truth, data = problem(np.ones(3), seen=0.018)
    fit = irtd.decompose(data, method=irtd.CP())
    assert not sweeps[True] and fit.rank[0] == 3
    assert relative_error(fit.reconstruct(), truth) < 1.1 * least_error(truth, data, 3)


def test_outliers_are_still_noticed():
    truth, data = problem(np.ones(3))
    data[np.random.default_rng(1).random(data.shape) < 0.0002] += 8
    fit = irtd.decompose(data, method=irtd.CP())
    assert fit.robust and fit.rank[0] == 3
    assert relative_error(fit.reconstruct(), truth) < 1.1 * least_error(truth, data, 3)


def test_an_interrupted_search_resumes_to_the_same_bits():
    class Stopped(Checkpoints):
        stop = 9

        def __call__(self, fit):
            if fit.iterations == self.stop:
                raise KeyboardInterrupt

    (_, data), marks = problem(np.ones(3)), Stopped()
    with pytest.raises(KeyboardInterrupt):
        irtd.decompose(data, method=irtd.CP(), callback=marks)
    marks.stop, marks._leg = None, -1
    fits = (irtd.decompose(data, method=irtd.CP(), callback=each) for each in (marks, None))
    np.testing.assert_array_equal(*(fit.factors[0] for fit in fits))
