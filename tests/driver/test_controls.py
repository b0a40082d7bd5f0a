"""rank, modes, max_error and init."""

import jax
import numpy as np
import pytest
import pyttb
from numpy.testing import assert_allclose, assert_array_equal
from tensorly.decomposition import partial_tucker, tucker
from tensorly.tenalg import multi_mode_dot

import irtd_jax as irtd
from experiments.problems.cases import corrupt, relative_error, tucker_tensor

SHAPE, RANK = (16, 14, 12), (2, 3, 2)
TRUTH = tucker_tensor(SHAPE, RANK)
WHOLE, DATA = corrupt(TRUTH, 0, 20).data, corrupt(TRUTH, 0.3, 20).data
PLAIN = irtd.Auto(smooth=(), scale=(), robust=False)


def fitted(data=DATA, **settings):
    return irtd.decompose(data, method=PLAIN, **settings)


def observed_error(fit, data=DATA):
    return np.sqrt(np.nansum((fit.reconstruct() - data) ** 2) / np.nansum(data**2))


def assert_orthonormal(fit):
    for factor in map(np.asarray, fit.factors):
        assert_allclose(factor.T @ factor, np.eye(factor.shape[1]), atol=1e-3)


def test_a_rank_that_is_asked_for_is_fitted_as_closely_as_by_tensorly():
    fit, (core, factors) = fitted(WHOLE, rank=5), tucker(WHOLE, [5, 5, 5])
    assert fit.rank == (5, 5, 5) and fit.status == irtd.Status.CONVERGED
    wanted = relative_error(multi_mode_dot(core, factors), WHOLE)
    assert observed_error(fit, WHOLE) < min(
        1.01 * wanted, 0.97 * observed_error(fitted(WHOLE), WHOLE)
    )


def test_none_is_found_and_spare_slices_of_exact_data_stay_orthonormal():
    assert fitted(rank=(5, None, 5)).rank[::2] == (5, 5)
    assert fitted(rank=(2, None, 2)).rank == RANK
    exact = fitted(TRUTH, rank=5)
    assert exact.rank == (5, 5, 5) and relative_error(exact.reconstruct(), TRUTH) < 1e-4
    assert_orthonormal(exact)


def test_the_partial_model_is_tensorly_s():
    fit = fitted(WHOLE, modes=(1, 2))
    assert fit.rank == (16, 3, 2)
    assert_array_equal(fit.factors[0], np.eye(16))
    (core, factors), _ = partial_tucker(WHOLE, [3, 2], modes=[1, 2])
    wanted = multi_mode_dot(core, factors, modes=[1, 2])
    assert relative_error(fit.reconstruct(), wanted) < 0.005
    holed = fitted(modes=(1, 2), init=fit)
    assert holed.rank == (16, 3, 2) and relative_error(holed.reconstruct(), TRUTH) < 0.04


@pytest.mark.parametrize("most", [0.7, 0.2, 0.085])
def test_max_error_takes_a_rank_of_which_no_slice_can_go(most):
    fit = fitted(WHOLE, max_error=most)
    assert observed_error(fit, WHOLE) <= most
    for smaller in np.array(fit.rank) - np.eye(3, dtype=int):
        if smaller.min() > 0 and smaller.max() ** 2 <= smaller.prod():
            core, factors = tucker(WHOLE, smaller.tolist())
            assert relative_error(multi_mode_dot(core, factors), WHOLE) > 0.99 * most


def test_an_error_out_of_reach_gets_a_warning():
    with pytest.warns(irtd.cautions.RankLimitWarning, match="no rank reaches max_error=0.001"):
        assert fitted(WHOLE, max_error=1e-3, max_rank=8).rank == (8, 8, 8)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"rank": 3, "max_error": 0.1}, "rank and max_error"),
        ({"rank": 5, "max_rank": 4}, "rank asks for 5.*max_rank"),
        ({"rank": (17, None, None)}, "the mode's length"),
        ({"rank": (5, 2, 2)}, "product 4"),
        ({"rank": (2, 2)}, "one for each of the 3 modes"),
        ({"rank": (2, 2, 2), "modes": (1, 2)}, "modes leaves mode 0 whole, but rank"),
        ({"modes": (1, -2)}, "names a mode twice"),
        ({"modes": (3,)}, "a mode that the data lacks"),
        ({"max_error": 1.5}, "max_error must be"),
        ({"max_error": 0.1, "method": irtd.Auto(validate=True)}, "max_error.*validate"),
        ({"rank": 2, "method": irtd.Paper()}, "Paper.*rank"),
        ({"init": (np.ones((2, 2)), [np.ones((16, 2))] * 3)}, "init has a core of shape"),
    ],
)
def test_arguments_that_contradict_each_other_are_refused_by_name(settings, message, compiles):
    with pytest.raises(ValueError, match=message):
        irtd.decompose(DATA, **settings)
    assert not compiles


def test_any_library_s_tucker_tensor_is_a_start():
    cold, theirs = fitted(WHOLE), tucker(WHOLE, list(RANK))
    skewed = theirs.core / 3, [3 * theirs.factors[0], *theirs.factors[1:]]
    ttensor = pyttb.ttensor(
        pyttb.tensor(theirs.core), [np.asfortranarray(a) for a in theirs.factors]
    )
    for start in (theirs, skewed, ttensor, cold.tucker):
        fit = fitted(WHOLE, init=start)
        assert fit.rank == RANK and fit.iterations <= 4
        assert relative_error(fit.reconstruct(), np.asarray(cold.reconstruct())) < 1e-3


def test_a_fit_of_the_earlier_slices_is_a_start():
    warm, cold = fitted(init=fitted(DATA[:11])), fitted()
    assert warm.rank == RANK and warm.iterations < cold.iterations
    assert relative_error(warm.reconstruct(), np.asarray(cold.reconstruct())) < 5e-3


@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.OutlierWarning")
def test_from_a_converged_start_solve_ends_within_four_iterations():
    method, rng = irtd.Auto(smooth=()), np.random.default_rng(0)
    dirty = (DATA + 9 * (rng.random(SHAPE) < 0.03)) * np.geomspace(1, 1e3, SHAPE[2])
    solve = jax.jit(lambda data, start: irtd.solve(data, method=method, max_rank=5, init=start))
    for data in (DATA, dirty):
        cold = irtd.decompose(data, method=method)
        warm = solve(data, cold)
        assert warm.converged and warm.iterations <= 4 and bool(warm.robust) == cold.robust
        assert relative_error(warm.reconstruct(), np.asarray(cold.reconstruct())) < 5e-3


def test_the_explained_share_is_r_squared():
    fit = fitted(DATA + 3)
    wanted = 1 - np.nanmean((DATA + 3 - fit.reconstruct()) ** 2) / np.nanvar(DATA)
    assert fit.explained_variance == pytest.approx(wanted, abs=1e-4)
