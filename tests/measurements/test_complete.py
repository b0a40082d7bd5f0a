"""`complete` meets the measurements."""

import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irtd_jax as irtd
from experiments.problems import data as public
from experiments.problems.measurements import noisy, planted
from experiments.real_data import measurements as real
from irtd_jax import cautions

SHAPE, PLAIN = (12, 10, 12), irtd.Auto()


def totals(x):
    return x.reshape(4, 3, 10, 12).sum(1), x.reshape(12, 10, 6, 2).sum(3)


def counts():
    rng = np.random.default_rng(0)
    return rng.poisson(np.einsum("ir,jr,kr->ijk", *(4 * rng.random((n, 2)) ** 3 for n in SHAPE)))


@pytest.mark.parametrize("dtype", [float, complex])
def test_known_entries_are_kept(dtype):
    truth = planted(rng := np.random.default_rng(0), SHAPE, 2, dtype)
    values = np.where(rng.random(SHAPE) < 0.4, np.nan, noisy(rng, truth, 20))
    filled = irtd.complete(irtd.Measurements(values, lambda x: x, SHAPE, dtype))
    holes = np.isnan(values)
    assert_allclose(filled[~holes], values[~holes], atol=1e-5)
    assert np.std((filled - truth)[holes]) < 0.06


def test_the_correction_of_signed_data_is_the_least():
    truth = noisy(rng := np.random.default_rng(0), planted(rng, SHAPE, 2), 20)
    data = irtd.Measurements(totals(truth), totals, SHAPE)
    model = np.asarray(irtd.decompose(data).reconstruct(), float).ravel()
    units = np.eye(truth.size).reshape(-1, *SHAPE)
    matrix = np.array([np.concatenate(totals(unit), axis=None) for unit in units]).T
    wanted = model + np.linalg.lstsq(matrix, matrix @ (truth.ravel() - model))[0]
    assert_allclose(irtd.complete(data, method=PLAIN).ravel(), wanted, atol=1e-3)


@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.IRTDWarning")
@pytest.mark.parametrize(("bounds", "negative"), [("auto", False), (None, True), ((0, 99), False)])
def test_counts_meet_their_totals_and_keep_to_bounds(bounds, negative):
    values = totals(counts())
    filled = irtd.complete(irtd.Measurements(values, totals, SHAPE), method=PLAIN, bounds=bounds)
    for ours, theirs in zip(totals(filled), values, strict=True):
        assert np.linalg.norm(ours - theirs) < 1e-3 * np.linalg.norm(theirs)
    assert (filled.min() < 0) == negative


def test_of_two_totals_that_disagree_the_precise_one_is_met():
    truth = planted(rng := np.random.default_rng(0), SHAPE, 2)
    values = totals(truth)[0], noisy(rng, totals(truth)[1], 20)
    filled = irtd.complete(irtd.Measurements(values, totals, SHAPE), method=PLAIN)
    assert_allclose(totals(filled)[0], values[0], atol=3e-3)


def test_a_blur_s_noise_is_not_amplified():
    kernel = np.exp(-((np.arange(12)[:, None] - np.arange(12)) ** 2) / 2)
    truth = planted(rng := np.random.default_rng(0), SHAPE, 2)

    def blur(x):
        return jnp.einsum("ai,ijk,bk->ajb", kernel, x, kernel)

    with pytest.warns(cautions.MisfitWarning, match="amplify"):
        filled = irtd.complete(irtd.Measurements(noisy(rng, blur(truth), 30), blur, SHAPE))
    assert np.linalg.norm(filled - truth) < 0.15 * np.linalg.norm(truth)


@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.IRTDWarning")
def test_the_metro_s_totals_are_split_better_than_in_proportion(data_dir):
    errors = real.totals(public.hangzhou_counts()[:40, :10], 0).errors
    assert errors["`complete`"] < 0.9 * errors["sharing out in proportion"]
