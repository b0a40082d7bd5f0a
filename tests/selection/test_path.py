import warnings

import numpy as np
import pytest
from numpy.testing import assert_allclose

import irtd_jax as irtd
from experiments.harness.rivals import biharmonic
from experiments.problems import data as public
from experiments.problems import holes
from experiments.problems.cases import (
    TRUE_RANK,
    corrupt,
    hidden_mse,
    hide,
    random_mask,
    relative_error,
    rms,
    table1_problem,
)

VALIDATED = irtd.Auto(validate=True)
TRUTH, DATA, MASK = table1_problem("tucker", 0.8)


@pytest.mark.parametrize("name", TRUE_RANK)
@pytest.mark.parametrize("seed", range(3))
def test_on_white_noise_validation_keeps_the_rank_and_foretells_the_error(name, seed):
    truth, data, _ = table1_problem(name, 0.8, seed)
    fit, plain = irtd.decompose(data, method=VALIDATED), irtd.decompose(data)
    error = relative_error(fit.reconstruct(), truth)
    assert fit.converged and fit.rank == TRUE_RANK[name]
    assert error < 1.05 * relative_error(plain.reconstruct(), truth)
    assert fit.validation_error == pytest.approx(np.hypot(error, 10**-0.5), rel=0.15)


def test_a_warm_start_does_not_flatter_the_validation_error():
    cold = irtd.decompose(DATA, method=VALIDATED)
    warm = irtd.decompose(DATA, method=VALIDATED, init=cold)
    assert warm.validation_error >= 0.99 * cold.validation_error


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("name", TRUE_RANK)
def test_past_the_sampling_limit_complete_warns_and_is_no_worse_than_the_mean(name, seed):
    problem = table1_problem(name, 0.97, seed)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        filled = irtd.complete(problem.data)
    ratio = np.sqrt(hidden_mse(filled, problem) / hidden_mse(np.nanmean(problem.data), problem))
    assert ratio < 1.05
    assert any("too few observations" in str(warning.message) for warning in caught)


@pytest.mark.parametrize("scale", [1e-20, 1, 1e20])
def test_without_noise_the_holes_are_filled_exactly_at_any_scale(scale):
    filled = irtd.complete(scale * corrupt(TRUTH, 0.5, np.inf).data)
    assert relative_error(filled / scale, TRUTH) < 1e-4


@pytest.mark.parametrize("level", [0.0, -3.0])
def test_a_constant_is_filled_with_itself(level):
    assert_allclose(irtd.complete(np.where(MASK, level, np.nan)), level, rtol=1e-4)


@pytest.mark.parametrize(
    ("pattern", "most"), [("50% of values", 0.7), ("70% of pixels", 1.05), ("scratches", 1.05)]
)
def test_a_small_photograph_is_filled_as_well_as_by_biharmonic_inpainting(pattern, most):
    picture = public.shrunk(public.photograph(), 64)
    problem = hide(picture, holes.HOLES[pattern](picture.shape))
    rival = hidden_mse(biharmonic(problem.data, problem.mask), problem)
    assert hidden_mse(irtd.complete(problem.data), problem) < most * rival


def test_with_whole_fibres_missing_the_error_is_still_foretold():
    noisy = corrupt(TRUTH, 0).data
    mask = np.broadcast_to(random_mask((32, 32, 1), 0.5), noisy.shape)
    fit = irtd.decompose(noisy, mask, VALIDATED)
    assert fit.validation_error == pytest.approx(rms((fit.reconstruct() - noisy)[~mask]), rel=0.1)
