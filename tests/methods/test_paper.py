import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irtd_jax as irtd
from experiments.problems.cases import TRUE_RANK, relative_error, table1_problem
from tests.updates import naive

CASE = naive.random_case(rank=(6, 5, 4))
SETTINGS = {"lambda1": 3.0, "lambda2": 0.7, "delta": 0.3, "t_max": 3, "prune_ratio": np.inf}


def printed_iteration(case, method):
    weights = naive.weights(case.core)
    if method.core_update == "closed_form":
        core = naive.closed_form(case, weights, method.lambda1)
    else:
        bound = naive.lipschitz_bound(case.factors, method.lambda1)
        core = naive.mfista(case, weights, method.lambda1, method.delta, bound, method.t_max)
    case = case._replace(core=core, factors=list(case.factors))
    for mode in range(core.ndim):
        case.factors[mode] = naive.ridge_factor(case, mode, method.lambda2 / method.lambda1)
        if method.unit_columns:
            norms = np.linalg.norm(case.factors[mode], axis=0)
            case.factors[mode] /= norms
            np.moveaxis(core, mode, -1)[...] *= norms
    return case


@pytest.mark.parametrize("options", [{}, {"core_update": "closed_form"}, {"unit_columns": True}])
def test_iterations_from_the_hosvd_equal_the_printed_algorithm(options):
    method = irtd.Paper(**SETTINGS, **options)
    with jax.enable_x64():
        state = irtd.init(5 * CASE.values, CASE.mask, method, max_rank=6)
        case = CASE._replace(core=np.array(state.core), factors=jax.device_get(state.factors))
        assert_allclose(naive.expand(case.core, case.factors), CASE.values, atol=1e-12)
        for _ in range(2):
            case = printed_iteration(case, method)
            state = irtd.step(state, 5 * CASE.values, CASE.mask)
            assert_allclose(state.tucker.core, 5 * case.core, atol=1e-9)
            for found, wanted in zip(state.factors, case.factors, strict=True):
                assert_allclose(found, wanted, atol=1e-9)
            assert_allclose(
                state.state.objective, naive.objective(case, method.lambda1, method.lambda2)
            )


@pytest.mark.parametrize(
    ("name", "missing", "printed"),
    [("cp", 0.5, 0.0660), ("cp", 0.8, 0.1157), ("tucker", 0.5, 0.0500), ("tucker", 0.8, 0.0857)],
)
def test_table_1_s_rank_and_error_are_reproduced(name, missing, printed):
    problems = [table1_problem(name, missing, seed) for seed in range(2)]
    fits = [irtd.decompose(problem.data, method=irtd.Paper()) for problem in problems]
    assert all(fit.converged and fit.rank == TRUE_RANK[name] for fit in fits)
    pairs = zip(fits, problems, strict=True)
    assert np.mean([relative_error(f.reconstruct(), p.truth) for f, p in pairs]) < 1.07 * printed


def test_the_objective_never_rises_between_prunes():
    history = irtd.decompose(table1_problem("tucker", 0.5).data, method=irtd.Paper()).history
    unpruned = (np.diff(history.rank, axis=0) == 0).all(axis=1)
    rises = np.diff(history.objective) / np.abs(history.objective[1:])
    assert unpruned.sum() > 20
    assert rises[unpruned].max() < 2e-6  # the rounding of a float32 sum
    assert (np.diff(history.rank, axis=0) <= 0).all()


def test_the_result_is_in_the_data_s_units():
    data = table1_problem("tucker", 0.5).data
    fit, scaled = (irtd.decompose(c * data, method=irtd.Paper()) for c in (1, 1e20))
    assert scaled.rank == fit.rank
    assert relative_error(np.asarray(scaled.reconstruct()) / 1e20, fit.reconstruct()) < 1e-3


@pytest.mark.parametrize("level", [0.0, -3.0])
def test_a_constant_tensor_comes_back_at_rank_one(level):
    fit = irtd.decompose(np.full((32, 32, 32), level), method=irtd.Paper())
    assert fit.rank == (1, 1, 1)
    assert_allclose(fit.reconstruct(), level, rtol=0.02)
