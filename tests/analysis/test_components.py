import dataclasses
from pathlib import Path

import numpy as np
import pytest
import tensorly
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose

import irtd_jax as irtd
from experiments.problems.cases import table1_problem
from experiments.problems.data import amino_concentrations
from experiments.trust.analysis import congruence

BLANK = irtd.load(Path(__file__).parents[1] / "files" / "fit_format_1.npz")


def as_fit(tensor, rank):
    core, factors = tensorly.decomposition.tucker(tensor, rank, n_iter_max=1)
    return dataclasses.replace(BLANK, core=core, factors=factors, rank=rank, noise_scales=None)


@settings(max_examples=8, deadline=None, derandomize=True)
@given(st.integers(0, 2**16), st.integers(1, 4), st.integers(3, 4), st.booleans())
def test_the_components_of_a_cp_tensor_are_found_unaided(seed, count, order, nonnegative):
    rng = np.random.default_rng(seed)
    factors = [rng.random((length, count)) ** 3 for length in (12, 10, 9, 8)[:order]]
    tensor = tensorly.cp_to_tensor((None, factors))
    weights, found = as_fit(tensor, (count,) * order).components(nonnegative=nonnegative)
    assert len(weights) == count and (np.diff(weights) <= 0).all()
    assert_allclose(tensorly.cp_to_tensor((weights, found)), tensor, atol=2e-3 * tensor.max())
    assert congruence(found, factors).min() > 0.999  # with its sign: spectra point up
    assert not nonnegative or min(factor.min() for factor in found) >= 0


def test_spare_rank_does_not_add_components():
    rng = np.random.default_rng(0)
    factors = [rng.random((length, 3)) ** 3 for length in (20, 18, 16)]
    noisy = tensorly.cp_to_tensor((None, factors)) + 0.01 * rng.normal(size=(20, 18, 16))
    assert congruence(as_fit(noisy, (6, 6, 6)).components()[1], factors).min() > 0.999


def test_a_tucker_tensor_that_is_no_cp_model_is_doubted():
    fit = as_fit(table1_problem("tucker", 0).truth, (3, 4, 5))
    with pytest.warns(UserWarning, match="CP model does not suit"):
        fit.components()


@pytest.mark.filterwarnings("ignore:.*leave out")
def test_components_that_cancel_are_called_degenerate():
    tensor = np.zeros((2, 2, 2))  # of rank 3, and as near as one likes to rank 2
    tensor[0, 0, 1] = tensor[0, 1, 0] = tensor[1, 0, 0] = 1
    with pytest.warns(UserWarning, match="degenerate"):
        as_fit(tensor, (2, 2, 2)).components(2)


def test_a_matrix_gives_its_singular_values_and_says_that_they_are_one_choice():
    matrix = np.random.default_rng(0).normal(size=(9, 3)) @ np.diag([5, 2, 1])
    with pytest.warns(UserWarning, match="any mixture fits as well"):
        weights, _ = as_fit(matrix, (3, 3)).components()
    assert_allclose(weights, np.linalg.svd(matrix)[1], rtol=1e-6)


@pytest.mark.parametrize(
    ("count", "kind", "message"),
    [
        (0, ValueError, "n must be"),
        (1.5, TypeError, "n must be"),
        (2, ValueError, "at most 1 comp"),
    ],
)
def test_an_impossible_number_is_refused(count, kind, message):
    with pytest.raises(kind, match=message):
        BLANK.components(count)


@pytest.mark.parametrize("nonnegative", [False, True])
def test_amino_s_three_acids_are_found_with_their_concentrations(data_dir, nonnegative):
    known = amino_concentrations()
    fit = irtd.decompose(table1_problem("amino", 0.8).data)
    weights, factors = fit.components(nonnegative=nonnegative)
    assert len(weights) == 3
    assert np.corrcoef(factors[0].T, known.T)[:3, 3:].max(axis=0).min() >= 0.995


def mixtures():
    """Thirty samples of three substances, and the spectra of the last mode go below zero."""
    rng = np.random.default_rng(0)
    factors = [rng.random((30, 3)), rng.random((14, 3)) ** 3, rng.normal(size=(12, 3))]
    return factors, tensorly.cp_to_tensor((None, factors)) + 0.005 * rng.normal(size=(30, 14, 12))


@pytest.mark.parametrize("nonnegative", [False, (0, 1)])
@pytest.mark.parametrize("new", [slice(16, None), 20], ids=["several", "one"])
def test_new_samples_get_amounts_of_the_fitted_spectra(new, nonnegative, tmp_path):
    truth, data = mixtures()
    fit = irtd.decompose(data[:16], method=irtd.Auto(smooth=(), scale=(), robust=False))
    weights, fitted = fit.components(3, nonnegative)
    irtd.save(tmp_path / "new.npz", fit.project(data[new]))
    same, found = irtd.load(tmp_path / "new.npz").components(3, nonnegative)
    for ours, theirs in zip([same, *found[1:]], [weights, *fitted[1:]], strict=True):
        assert_allclose(ours, theirs, rtol=1e-5, atol=1e-6)
    calibration = np.linalg.lstsq(truth[0][:16], fitted[0])[0]
    assert_allclose(found[0], np.atleast_2d(truth[0][new]) @ calibration, atol=0.005)


def test_only_the_named_modes_are_nonnegative_and_the_shares_add_up():
    fit = irtd.decompose(mixtures()[1][:16], method=irtd.Auto(smooth=(), scale=(), robust=False))
    found = fit.components(3, nonnegative=(0, 1))
    assert [factor.min() >= 0 for factor in found[1]] == [True, True, False]
    assert_allclose(tensorly.cp_to_tensor(found), fit.reconstruct(), atol=0.01)
    assert found.explained_variance.sum() == pytest.approx(fit.explained_variance, abs=1e-3)
