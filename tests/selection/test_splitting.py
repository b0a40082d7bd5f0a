import numpy as np
import pytest
from scipy.ndimage import binary_erosion

import irtd_jax as irtd
from experiments.problems import holes
from experiments.problems.cases import random_mask
from irtd_jax.driver.job import checked_job

SHAPE, PICTURE = (40, 30, 20), (128, 128, 3)


def held_from(data, mask=None):
    return np.asarray(checked_job(data, mask, irtd.Auto(validate=True), *[None] * 5).held_out())


def held_under(mask):
    held = held_from(np.random.default_rng(0).normal(size=mask.shape), mask)
    assert not (held & ~mask).any()
    return held


@pytest.mark.parametrize("missing", [0, 0.001, 0.5, 0.9])
def test_scattered_holes_hold_out_a_scattered_tenth(missing):
    mask = random_mask(SHAPE, missing)
    held = held_under(mask)
    assert held.sum() / mask.sum() == pytest.approx(0.1, rel=0.2)
    assert all((held[1:] & held[:-1]).sum() < 0.2 * held.sum() for held in (held, held.T))


@pytest.mark.parametrize("mode", range(3))
def test_missing_fibres_hold_out_whole_fibres(mode):
    mask = np.broadcast_to(random_mask(SHAPE, 0.4).take([0], mode), SHAPE)
    held = held_under(mask)
    assert held.sum() / mask.sum() == pytest.approx(0.1, rel=0.2)
    assert np.array_equal(held.any(axis=mode), held.all(axis=mode))


def test_fibres_are_recognised_among_a_few_scattered_holes():
    mask = random_mask((40, 30, 1), 0.4) & random_mask(SHAPE, 0.03, 1)
    held = held_under(mask)
    assert held.any() and np.array_equal(held, mask & held.any(axis=2, keepdims=True))


def test_scratches_hold_out_thick_strokes_of_whole_pixels():
    held = held_under(holes.scratches(PICTURE))
    assert np.array_equal(held.any(axis=2), held.all(axis=2))
    assert binary_erosion(held[:, :, 0], np.ones((2, 2))).sum() > 0.25 * held[:, :, 0].sum() > 0


def test_an_empty_slice_does_not_set_the_pattern():
    mask = random_mask(SHAPE, 0.1)
    mask[5:15] = False
    shares = held_under(mask).sum(axis=(1, 2))[mask.any(axis=(1, 2))] / (30 * 20)
    assert shares.min() > 0.03 and shares.max() < 0.2


@pytest.mark.parametrize("shape", [SHAPE, (10**4,) * 3], ids=["small", "too large to lay out"])
def test_repeats_of_an_entry_are_held_out_together(shape):
    indices = np.tile(np.argwhere(random_mask(SHAPE, 0.8)), (2, 1))
    first, second = held_from(irtd.Entries(indices, np.ones(len(indices)), shape)).reshape(2, -1)
    assert np.array_equal(first, second)
    assert first.mean() == pytest.approx(0.1, rel=0.2)
