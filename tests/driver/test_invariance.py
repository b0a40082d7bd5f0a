"""What must never matter to a fit, and what must always hold of it."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irtd_jax as irtd
from experiments.problems.cases import rms
from experiments.problems.dirt import as_listed
from experiments.problems.random_fits import FAR, GOOD, KINDS, random_problem

NOISE = 0.05
SEEDS = st.integers(0, 10**6)
each_kind = pytest.mark.parametrize("kind", KINDS)
quickly = settings(max_examples=4, deadline=None, derandomize=True)


def planted(seed, shape=(24, 10, 8), missing=0.3):
    """A tensor and a matrix of three components and a mean: their truths, and their data."""
    rng = np.random.default_rng(seed)
    a, b, c, d = (rng.normal(size=(n, 3)) for n in (*shape, 8))
    truths = [1 + x / x.std() for x in (np.einsum("ir,jr,kr->ijk", a, b, c), a @ d.T)]
    arrays = [x + rng.normal(0, NOISE, x.shape) for x in truths]
    arrays[0][rng.random(shape) < missing] = np.nan
    return truths, arrays


def models(kind, arrays, **ranks):
    if kind == "coupled":
        fits = irtd.decompose_coupled(arrays, ["ijk", "il"], **ranks)
    else:
        fits = [irtd.decompose(arrays[0], method=getattr(irtd, kind)(), **ranks)]
    return [np.asarray(fit.reconstruct()) for fit in fits]


def assert_alike(first, second):
    """Each is off the truth by about a third of the noise."""
    assert max(rms(a - b) for a, b in zip(first, second, strict=True)) < NOISE / 5


@each_kind
@quickly
@given(SEEDS)
def test_the_order_of_the_samples(kind, seed):
    arrays, order = planted(seed)[1], np.random.default_rng(seed).permutation(24)
    expected = [model[order] for model in models(kind, arrays)]
    assert_alike(models(kind, [array[order] for array in arrays]), expected)


@each_kind
@quickly
@given(SEEDS, st.sampled_from([1e-12, -1e-3, 7.0, 1e12]))
def test_the_unit(kind, seed, unit):
    tensor, matrix = planted(seed)[1]
    found = models(kind, [unit * tensor, matrix / unit])
    restored = [model * back for model, back in zip(found, (1 / unit, unit), strict=False)]
    assert_alike(restored, models(kind, [tensor, matrix]))


@each_kind
@quickly
@given(SEEDS)
def test_dense_against_listed(kind, seed):
    arrays = planted(seed)[1]
    assert_alike(models(kind, [*map(as_listed, arrays)]), models(kind, arrays))


@pytest.mark.parametrize("ranks", [{}, {"rank": 3}], ids=["found", "given"])
@pytest.mark.parametrize("shifted", [0, 1], ids=["tensor", "matrix"])
@quickly
@given(SEEDS, st.sampled_from([-30.0, 3.0, 100.0]))
def test_a_constant_added_to_one_coupled_array(ranks, shifted, seed, constant):
    arrays = planted(seed)[1]
    arrays[shifted][:4] = np.nan  # samples that only the other array has
    moved = [array + constant * (k == shifted) for k, array in enumerate(arrays)]
    found = [m - constant * (k == shifted) for k, m in enumerate(models("coupled", moved, **ranks))]
    assert_alike(found, models("coupled", arrays, **ranks))


SWITCHES = {
    "a mode of 256, for the start and the cosines": ((257, 6, 5), 0.3),
    "2**16 values, for the compiler's effort": ((65, 32, 32), 0.3),
    "150,000 cells, for the room and the mask's mean": ((100, 50, 30), 0.02),
    "a million cells, for a list in an array's place": ((100, 100, 100), 0.985),
    "four million cells, for compiling at once": ((160, 160, 157), 0.3),
}


@each_kind
@pytest.mark.parametrize("switch", SWITCHES)
def test_a_size_on_either_side_of_a_switch(kind, switch):
    truths, arrays = planted(0, *SWITCHES[switch])
    above, below = (
        [rms(model - truth[:n]) for model, truth in zip(found, truths, strict=False)]
        for n in (len(arrays[0]), len(arrays[0]) - 1)
        for found in [models(kind, [array[:n] for array in arrays])]
    )
    assert max(above) < NOISE / 2
    np.testing.assert_allclose(above, below, rtol=0.15)


@pytest.mark.parametrize("seed", range(36))
def test_a_fit_is_near_the_truth_or_it_warns_and_a_good_one_does_not(seed):
    problem = random_problem(seed, shapes=((16, 14, 12),))
    fits, warnings = problem.fitted()
    error = problem.error(fits)
    assert error > GOOD if warnings else error < FAR, (problem.description, warnings)
