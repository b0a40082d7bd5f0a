import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy.stats import bartlett

from irtd_jax.observations import observe
from irtd_jax.tucker import expand
from irtd_jax.updates import gauge, scales, tails

SHAPE = (60, 50, 8)
seeded = settings(max_examples=10, deadline=None, derandomize=True)
seeds = st.integers(0, 2**16)


def test_unevenness_is_bartlett_s_statistic_less_its_chance_level():
    groups = np.random.default_rng(0).normal(size=(5, 4001)) * [[1], [1], [2], [3], [0.5]]
    logs = np.log(groups.var(axis=1, ddof=1))[None]
    found = scales.unevenness(logs.astype("f"), np.full((1, 5), 2000, "f"))
    assert found[0] == pytest.approx(bartlett(*groups).statistic / 10_000, abs=2e-3)


@jax.jit
def learned_scales(noise):
    data, logs = observe(noise), np.zeros((3, max(SHAPE)), "f")

    def refine(_, logs):
        squares = (data.values * scales.product(data, -logs)) ** 2
        squares /= jax.numpy.nanmedian(jax.numpy.where(data.mask > 0, squares, np.nan)) / 0.455
        rank, none = np.zeros(3, "i4"), np.zeros((3, 1), "f")
        return scales.refined(data, logs, squares, data.mask, 0 * logs, rank, none)

    return jax.lax.fori_loop(0, 12, refine, logs)


@seeded
@given(seed=seeds, reach=st.sampled_from([1, 4, 1000]))
def test_scales_are_found_in_the_mode_that_has_them_and_no_other(seed, reach):
    rng = np.random.default_rng(seed)
    levels = rng.permutation(np.geomspace(1 / reach, reach, SHAPE[2]))
    noise = np.where(rng.random(SHAPE) < 0.5, rng.normal(size=SHAPE) * levels, np.nan)
    logs = np.asarray(learned_scales(noise.astype("f")))
    assert not logs[:2].any() and logs[2].any() == (reach > 1)
    assert_allclose(logs[2, : SHAPE[2]], np.log(levels), atol=0.1)


@seeded
@given(seed=seeds, deviation=st.floats(0.2, 1.6), share=st.floats(0, 0.4))
def test_the_bulk_s_variance_ignores_far_values(seed, deviation, share):
    rng = np.random.default_rng(seed)
    misses = np.where(rng.random(20_000) < share, 1e3, rng.normal(0, deviation, 20_000))
    found = tails.bulk_variance(misses.astype("f") ** 2, np.ones(20_000, "f"))
    assert found == pytest.approx(deviation**2, rel=0.1)


@pytest.mark.parametrize(("run", "knee"), [(1, 4), (5, 16)])
def test_the_knee_rises_only_above_misses_that_stand_together(run, knee):
    rng = np.random.default_rng(0)
    large = np.repeat(rng.random((60, 50 // run, 8)) < 0.03, run, axis=1)
    misses = np.where(large, 6, rng.normal(size=SHAPE)).astype("f")
    assert jax.jit(lambda z: tails.isolating_knee(observe(z), z))(misses) == knee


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
