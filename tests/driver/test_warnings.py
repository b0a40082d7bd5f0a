import numpy as np
import pytest

import irtd_jax as irtd
from experiments.problems.cases import corrupt, relative_error, table1_problem, tucker_tensor

TRUTH, DATA, MASK = table1_problem("tucker", 0.5)


def test_a_fit_held_at_max_rank_says_so():
    data = corrupt(tucker_tensor(DATA.shape, (4, 10, 5)), 0.5, 30).data
    with pytest.warns(UserWarning, match="held at max_rank in mode 1: raise max_rank"):
        fit = irtd.decompose(data, max_rank=8)
    assert (fit.rank, fit.status, fit.converged) == ((4, 8, 5), irtd.Status.MAX_RANK, True)


@pytest.mark.parametrize("method", [irtd.Auto(), irtd.Paper()])
def test_a_fit_cut_short_says_so_at_the_caller_s_line(method):
    with pytest.warns(UserWarning, match="max_iter=2") as caught:
        fit = irtd.decompose(DATA, method=method, max_iter=2)
    assert (fit.iterations, fit.status, fit.converged) == (2, irtd.Status.MAX_ITER, False)
    assert [warning.filename for warning in caught] == [__file__]


def test_a_tolerance_of_zero_runs_every_iteration():
    with pytest.warns(UserWarning, match="max_iter=40"):
        assert irtd.decompose(DATA, max_iter=40, tol=0).iterations == 40


def test_an_empty_slice_is_named_at_the_caller_s_line_and_filled_with_the_mean_slice():
    mask = MASK.copy()
    mask[:, 7] = False
    with pytest.warns(UserWarning, match="slice 7 of mode 1.*mean slice") as caught:
        filled = irtd.complete(DATA + 5, mask)
        fit = irtd.decompose(DATA + 5, mask)
    mean, truth = np.delete(TRUTH, 7, 1).mean(axis=1) + 5, TRUTH[:, 7] + 5
    assert relative_error(fit.reconstruct()[:, 7], mean) < 0.02
    assert relative_error(filled[:, 7], truth) < 1.05 * relative_error(mean, truth)
    assert [warning.filename for warning in caught] == [__file__] * 2


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.OutlierWarning")
def test_too_few_observations_are_not_trusted(seed):
    with pytest.warns(UserWarning, match="too few observations to trust"):
        irtd.decompose(table1_problem("tucker", 0.97, seed).data)
