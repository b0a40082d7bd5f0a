import chex
import jax
import numpy as np
import pytest
from jax.extend.core import jaxprs_in_params

import irtd_jax as irtd
from experiments.problems.cases import corrupt, relative_error, table1_problem, tucker_tensor

TRUTH, DATA, MASK = table1_problem("tucker", 0.8)
SMALL = corrupt(tucker_tensor((6, 5, 4), (2, 2, 2)), 0.3).data
PROGRAMS = {
    "Auto": (SMALL, irtd.Auto()),
    "Auto on a list with a long mode": (irtd.Entries([[0, 1]], [1.0], (300, 4)), irtd.Auto()),
    "Paper": (SMALL, irtd.Paper(unit_columns=True)),
    "Paper in closed form": (SMALL, irtd.Paper(core_update="closed_form")),
}


@jax.jit
def solve(data, mask, strength, tol):
    return irtd.solve(data, mask, irtd.Auto(strength), max_rank=8, max_iter=60, tol=tol)


def solved(data=DATA, mask=MASK, strength=2.25, tol=0.03):
    return solve(data, mask, strength, tol)


def equations(jaxpr):
    for equation in jaxpr.eqns:
        yield equation
        for inner in jaxprs_in_params(equation.params):
            yield from equations(inner)


def test_solve_gives_the_driver_s_fit_padded_with_zeros():
    fit, wanted = jax.device_get(solved()), irtd.decompose(DATA)
    assert fit.converged and tuple(fit.rank) == wanted.rank == (3, 4, 5)
    assert relative_error(fit.reconstruct(), wanted.reconstruct()) < 1e-3
    assert fit.noise_std == pytest.approx(wanted.noise_std, rel=1e-3)
    assert fit.core.shape == (8, 8, 8) and np.count_nonzero(fit.core) == 3 * 4 * 5
    assert [np.count_nonzero(a.any(axis=0)) for a in fit.factors] == [3, 4, 5]
    assert fit.history.error.shape == (60,)
    assert np.flatnonzero(fit.history.error).tolist() == list(range(fit.iterations))


def test_a_padded_fit_warm_starts_the_driver():
    warm = irtd.decompose(DATA, init=solved())
    assert warm.rank == (3, 4, 5) and warm.iterations < solved().iterations


def test_solve_finds_an_ordered_mode():
    data = corrupt(TRUTH.cumsum(axis=1).cumsum(axis=1), 0.8).data
    assert solved(data).ordered_modes == (1,)


def test_hidden_values_change_no_bit():
    chex.assert_trees_all_equal(solved(np.where(MASK, DATA, np.inf)), solved())


def test_the_status_tells_how_the_fit_ended():
    rich = corrupt(tucker_tensor(DATA.shape, (4, 10, 5)), 0.5, 30)
    assert solved(rich.data, rich.mask).status == irtd.Status.MAX_RANK
    assert solved(tol=0.0).status == irtd.Status.MAX_ITER


@pytest.mark.parametrize(
    "arguments",
    [{"data": np.where(DATA > 3, np.inf, DATA)}, {"mask": ~MASK}, {"strength": np.nan}],
    ids=["inf", "nothing observed", "NaN strength"],
)
def test_traced_input_that_cannot_be_refused_is_reported(arguments):
    fit = solved(**arguments)
    assert fit.status == irtd.Status.NOT_FINITE and not fit.converged


def test_a_traced_index_out_of_range_is_reported_and_not_clamped():
    @jax.jit
    def status(indices):
        entries = irtd.Entries(indices, np.ones(12), (4, 3))
        return irtd.solve(entries, method=irtd.Auto(smooth=()), max_rank=2).status

    indices = np.argwhere(np.ones((4, 3)))
    assert status(indices) == irtd.Status.CONVERGED
    assert status(indices + 1) == status(indices - 1) == irtd.Status.NOT_FINITE


def test_what_solve_cannot_do_is_refused_with_the_remedy():
    with pytest.raises(ValueError, match="use decompose"):
        irtd.solve(DATA, method=irtd.Auto(validate=True), max_rank=8)
    with pytest.raises(TypeError, match=r"max_rank.*must be given"):
        irtd.solve(DATA, max_rank=None)
    with pytest.raises(TypeError, match="must be static"):
        jax.jit(lambda rank: irtd.solve(DATA, max_rank=rank))(8)


@pytest.mark.parametrize("name", PROGRAMS)
def test_every_product_is_pinned_with_no_silent_promotion_or_host_callback(name):
    def fit(data, method):
        return irtd.solve(data, method=method, max_rank=3).reconstruct()

    with jax.numpy_dtype_promotion("strict"), jax.numpy_rank_promotion("raise"):
        program = list(equations(jax.make_jaxpr(fit)(*PROGRAMS[name]).jaxpr))
    precisions = {e.params["precision"] for e in program if e.primitive.name == "dot_general"}
    assert precisions == {(jax.lax.Precision.HIGHEST,) * 2}
    assert not any("callback" in equation.primitive.name for equation in program)


@pytest.mark.parametrize("name", ["Auto", "Paper"])
def test_float32_data_stays_float32_when_float64_is_enabled(name):
    data, method = PROGRAMS[name]
    with jax.enable_x64():
        fit = jax.eval_shape(lambda d: irtd.solve(d, method=method, max_rank=3), data.astype("f"))
    assert {leaf.dtype.name for leaf in jax.tree.leaves(fit)} == {"float32", "int32", "bool"}


def test_a_listed_fit_builds_nothing_dense_and_no_square_of_a_long_mode():
    entries = irtd.Entries(np.zeros((100, 3), int), np.ones(100), (5000, 4000, 3000))
    program = jax.make_jaxpr(lambda data: irtd.solve(data, max_rank=4))(entries)
    sizes = [result.aval.size for e in equations(program.jaxpr) for result in e.outvars]
    assert max(sizes) < 100 * 5000
