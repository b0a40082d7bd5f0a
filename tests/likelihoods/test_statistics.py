import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import bartlett

from irtd_jax.likelihoods import slice_statistics
from irtd_jax.likelihoods.outliers import Outliers
from irtd_jax.likelihoods.scales import SliceScales
from irtd_jax.likelihoods.working import constant_model
from irtd_jax.observations import observe
from irtd_jax.tucker import expand
from irtd_jax.updates import gauge

SHAPE = (60, 50, 8)
seeded = settings(max_examples=10, deadline=None, derandomize=True)
seeds = st.integers(0, 2**16)


def test_heteroscedasticity_is_bartlett_s_statistic_less_its_chance_level():
    groups = np.random.default_rng(0).normal(size=(5, 4001)) * [[1], [1], [2], [3], [0.5]]
    logs = np.log(groups.var(axis=1, ddof=1))[None]
    found = slice_statistics.heteroscedasticity(logs.astype("f"), np.full((1, 5), 2000, "f"))
    assert found[0] == pytest.approx(bartlett(*groups).statistic / 10_000, abs=2e-3)


@jax.jit
def learned(noise):
    """The general model's numbers, for data that is all noise."""
    data = observe(noise)
    outliers = Outliers.untrained(data.dtype, jnp.array(True))
    model, scale, _ = SliceScales.untrained(outliers, data, jnp.ones(3, bool)).started(data)
    zero = constant_model(data, 0, scale)
    return jax.lax.fori_loop(0, 30, lambda _, old: old.linearised(data, zero)[1], model)


@seeded
@given(seed=seeds, reach=st.sampled_from([1, 4, 1000]))
def test_scales_are_found_in_the_mode_that_has_them_and_no_other(seed, reach):
    rng = np.random.default_rng(seed)
    levels = rng.permutation(np.geomspace(1 / reach, reach, SHAPE[2]))
    noise = np.where(rng.random(SHAPE) < 0.5, rng.normal(size=SHAPE) * levels, np.nan)
    logs = np.asarray(learned(noise.astype("f")).log_scales)
    assert not logs[:2].any() and logs[2].any() == (reach > 1)
    assert_allclose(logs[2, : SHAPE[2]], np.log(levels), atol=0.1)


@seeded
@given(seed=seeds, deviation=st.floats(0.2, 1.6), share=st.floats(0, 0.3))
def test_em_finds_the_share_of_outliers_and_the_deviation_of_the_rest(seed, deviation, share):
    rng = np.random.default_rng(seed)
    wild, good = 1e3 * rng.normal(size=SHAPE), rng.normal(0, deviation, SHAPE)
    found = learned(np.where(rng.random(SHAPE) < share, wild, good).astype("f")).inner
    assert found.deviation == pytest.approx(deviation, rel=0.1)
    # The Cauchy law also has some of its mass among the good values.
    assert 0.9 * share - 0.005 < found.share < 1.6 * share + 0.005


@seeded
@given(seed=seeds)
def test_graded_qr_keeps_the_digits_of_every_row(seed):
    rng = np.random.default_rng(seed)
    units, core = 10 ** rng.uniform(-3, 6, (12, 1)), rng.normal(size=(3, 3))
    left, right = rng.normal(size=(12, 3)), rng.normal(size=(5, 3))
    seen = [np.ones(12, "f"), np.ones(5, "f")]
    model = jax.jit(gauge.graded_qr)(core, [left * units, right], np.array([3, 3]), seen)
    assert_allclose(expand(*model) / units, left @ core @ right.T, atol=1e-3)
    assert_allclose(model.factors[0].T @ model.factors[0], np.eye(3), atol=1e-5)
