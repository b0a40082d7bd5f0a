import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irtd_jax as irtd
from experiments.problems.cases import corrupt, relative_error, tucker_tensor
from irtd_jax.penalties import LogSum, Nuclear, Schatten
from irtd_jax.updates import surrogate

RANK = (3, 4, 5)
TRUTH, DATA, _ = corrupt(tucker_tensor((32, 32, 32), RANK), 0.5, 20)


class Geman(irtd.Penalty):
    def __init__(self, height=2):
        self.height = height

    def value(self, energy):
        return self.height * energy / (1 + energy)


def fitted(penalty):
    return irtd.decompose(DATA, method=irtd.Auto(penalty=penalty))


@pytest.mark.parametrize("penalty", [Nuclear(), Schatten(), Geman()], ids=repr)
def test_any_concave_penalty_finds_the_rank(penalty):
    fit, log = fitted(penalty), irtd.decompose(DATA)
    assert fit.rank == RANK and fit.converged
    assert relative_error(fit.reconstruct(), TRUTH) < 1.25 * relative_error(
        log.reconstruct(), TRUTH
    )


def test_the_nuclear_norm_shrinks_each_singular_value_by_the_same_amount():
    rng = np.random.default_rng(0)
    matrix = rng.normal(size=(60, 3)) * [4, 2, 1] @ rng.normal(size=(3, 50)) + rng.normal(
        size=(60, 50)
    )
    method = irtd.Auto(smooth=(), scale=(), robust=False, penalty=Nuclear())
    fit = irtd.decompose(matrix, method=method, tol=1e-3)
    losses = np.linalg.svd(matrix)[1][:3] - np.linalg.svd(fit.core)[1]
    assert losses.min() > 1 and np.ptp(losses) < 0.05 * losses.mean()


def test_a_sweep_over_a_penalty_s_numbers_compiles_once_and_moves_the_rank(compiles):
    def rank(height):
        return irtd.decompose(
            DATA, method=irtd.Auto(scale=(), robust=False, smooth=(), penalty=Geman(height))
        ).rank

    assert rank(2.0) == RANK
    compiles.clear()
    assert sum(rank(1e7)) < sum(RANK)
    assert not compiles


@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.ConvergenceWarning")
def test_paper_decreases_the_objective_of_another_penalty():
    method = irtd.Paper(0.5, prune_ratio=np.inf, prune_below=0, penalty=Nuclear())
    fit = irtd.decompose(DATA[:8, :7, :6], method=method, max_iter=30)
    objective, scale = fit.history.objective, np.sqrt(np.nanmean(DATA[:8, :7, :6] ** 2))
    assert (np.diff(objective) <= 1e-5 * objective[1:]).all()
    core = np.asarray(fit.core) / scale
    norms = sum(np.sqrt((np.moveaxis(core, n, 0) ** 2).sum(axis=(1, 2))).sum() for n in range(3))
    errors = np.nansum((DATA[:8, :7, :6] - fit.reconstruct()) ** 2) / scale**2
    wanted = norms + 0.5 * errors + sum(np.sum(np.square(a)) for a in fit.factors)
    assert objective[-1] == pytest.approx(wanted, rel=1e-3)


@pytest.mark.parametrize("penalty", [LogSum(0.5), Nuclear(), Schatten(), Geman()], ids=repr)
@settings(max_examples=10, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999))
def test_the_surrogate_lies_above_the_penalty(penalty, seed):
    core, anchor = np.random.default_rng(seed).normal(size=(2, 2, 3, 2)).astype("f")
    rise = surrogate.log_sum(core, penalty=penalty) - surrogate.log_sum(anchor, penalty=penalty)
    assert rise <= np.sum((core**2 - anchor**2) * surrogate.weights(anchor, penalty=penalty)) + 1e-4


def test_a_penalty_is_a_pytree_even_if_its_author_registers_it():
    @jax.tree_util.register_dataclass
    @dataclasses.dataclass
    class Power(irtd.Penalty):
        exponent: float

        def value(self, energy):
            return energy**self.exponent

    slope = jax.grad(lambda penalty: penalty.value(4.0))
    assert slope(Power(0.5)).exponent == pytest.approx(2 * np.log(4))
    assert slope(Geman(3.0)).height == pytest.approx(0.8)


@pytest.mark.parametrize(
    ("value", "message"),
    [
        (lambda e: jnp.log(e - 1), "Faulty is NaN"),
        (jnp.sum, "Faulty gives the shape"),
        (lambda e: -jnp.log(e), "Faulty falls"),
        (lambda e: e * jnp.exp(-e), "Faulty falls"),
        (jnp.square, "Faulty is not concave"),
    ],
)
@pytest.mark.parametrize("method", [irtd.Auto, irtd.Paper])
@pytest.mark.parametrize("call", [irtd.decompose, irtd.solve, irtd.init])
def test_a_faulty_penalty_is_named(call, method, value, message):
    faulty = type("Faulty", (irtd.Penalty,), {"value": staticmethod(value)})()
    with pytest.raises(ValueError, match=message):
        call(DATA, method=method(penalty=faulty), max_rank=4)


def test_a_class_or_a_name_is_no_penalty():
    for penalty in (Nuclear, "nuclear"):
        with pytest.raises(TypeError, match="must be an instance"):
            irtd.Auto(penalty=penalty)
