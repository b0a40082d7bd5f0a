import chex
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import irtd_jax as irtd
from experiments.problems import dirt
from experiments.problems.cases import corrupt, relative_error, tucker_tensor

SHAPE, RANK = (16, 14, 12), (2, 3, 2)
TRUTH = tucker_tensor(SHAPE, RANK)
CLEAN = corrupt(TRUTH, 0.3, 20).data
RANDOM = np.random.default_rng(1)
LEVELS = RANDOM.choice([1.0, 20.0], SHAPE)  # no slice shows them, so only weights can
DATA, WEIGHTS, SEEN = TRUTH + (CLEAN - TRUTH) * LEVELS, LEVELS**-2, ~np.isnan(CLEAN)


def error(fit, units=1):
    return relative_error(fit.reconstruct() / units, TRUTH)


@pytest.mark.parametrize(
    "method", [irtd.Auto(), irtd.Paper(0.5, prune_ratio=300)], ids=["auto", "paper"]
)
def test_true_weights_do_as_well_as_leaving_the_noisy_values_out(method):
    fit = irtd.decompose(DATA, method=method, weights=WEIGHTS)
    without = irtd.decompose(DATA, LEVELS == 1, method)
    assert fit.rank == without.rank and error(fit) < 1.1 * error(without)
    assert len(fit.outliers(DATA, weights=WEIGHTS)) == 0 < len(fit.outliers(DATA))


def test_a_weighted_list_gives_the_dense_fit():
    dense = irtd.decompose(DATA, weights=WEIGHTS)
    listed = irtd.decompose(dirt.as_listed(DATA), weights=WEIGHTS[SEEN])
    assert relative_error(listed.reconstruct(), np.asarray(dense.reconstruct())) < 0.1 * error(
        dense
    )


@pytest.mark.parametrize("constant", [1e-200, 1e200])
def test_weights_count_up_to_a_constant(constant):
    fits = [irtd.decompose(DATA, weights=WEIGHTS * c) for c in (1, constant)]
    chex.assert_trees_all_close(*(fit.reconstruct() for fit in fits), atol=1e-4)


def test_a_zero_weight_means_missing_and_hidden_weights_have_no_say():
    masked = irtd.decompose(DATA, weights=np.where(SEEN, WEIGHTS, np.nan))
    for hidden in (1e6, np.inf):
        zeroed = irtd.decompose(np.where(SEEN, DATA, hidden), weights=WEIGHTS * SEEN)
        chex.assert_trees_all_equal(zeroed, masked)
    chex.assert_trees_all_equal(irtd.decompose(DATA, weights=np.where(SEEN, WEIGHTS, 9)), masked)


def test_weights_by_slice_broadcast_and_reveal_the_units():
    units = RANDOM.permutation(np.geomspace(1e-3, 1e6, SHAPE[2]))
    fit = irtd.decompose(CLEAN * units, weights=units**-2)
    assert fit.rank == RANK and error(fit, units) < 1.05 * error(irtd.decompose(CLEAN))


def test_a_slice_that_the_user_distrusts_stays_distrusted():
    data, weights = CLEAN.copy(), np.ones(SHAPE[2])
    data[:, :, 0], weights[0] = (
        corrupt(tucker_tensor(SHAPE, (1, 1, 1), 5), 0, 60).data[:, :, 0],
        1e-6,
    )
    fit = irtd.decompose(data, weights=weights)
    assert fit.rank == RANK
    assert relative_error(fit.reconstruct()[:, :, 1:], TRUTH[:, :, 1:]) < 0.04


@pytest.mark.parametrize(
    ("weights", "message"),
    [
        (np.where(LEVELS > 1, -1, 1), "negative or infinite"),
        (np.inf, "negative or infinite"),
        (np.full(SHAPE, np.nan), "weight is NaN"),
        (np.zeros(SHAPE), "has the weight 0"),
        (np.ones(SHAPE[0]), r"shape \(16,\), which does not broadcast"),
        (np.ones((1, *SHAPE)), "does not broadcast"),
    ],
)
@pytest.mark.parametrize("call", ["decompose", "complete", "solve", "init"])
def test_a_bad_weight_is_refused_before_any_compile(call, weights, message, compiles):
    with pytest.raises(ValueError, match=message):
        getattr(irtd, call)(DATA, max_rank=4, weights=weights)
    assert not compiles


DEVIATIONS = {
    "a thousandfold": lambda rng, truth: 0.1 * np.exp(1.5 * rng.normal(size=SHAPE)),
    "a few very precise": lambda rng, truth: np.where(rng.random(SHAPE) < 0.02, 1e-5, 0.1),
    "a floor and a percentage": lambda rng, truth: np.hypot(0.01, 0.1 * truth),
    "a few useless": lambda rng, truth: np.where(rng.random(SHAPE) < 0.2, 100, 0.1),
}


@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.OutlierWarning")
@pytest.mark.parametrize("kind", DEVIATIONS)
@settings(max_examples=5, deadline=None, derandomize=True)
@given(seed=st.integers(0, 999))
def test_correct_weights_are_never_worse_than_none(kind, seed):
    rng = np.random.default_rng(seed)
    deviations = DEVIATIONS[kind](rng, TRUTH)
    data = np.where(SEEN, TRUTH + deviations * rng.normal(size=SHAPE), np.nan)
    fit = irtd.decompose(data, weights=deviations**-2)
    assert fit.rank == RANK and error(fit) < 1.02 * error(irtd.decompose(data))
