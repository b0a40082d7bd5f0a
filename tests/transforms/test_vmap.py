import chex
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import irtd_jax as irtd
from experiments.problems.cases import corrupt, cp_tensor, relative_error, tucker_tensor

CUBE = (32, 32, 32)
RANKS = [(1, 1, 1), (3, 4, 5), (5, 2, 4)]
PROBLEMS = [corrupt(tucker_tensor(CUBE, rank), 0.5, 20, seed) for seed, rank in enumerate(RANKS)]
_, TENSORS, MASKS = map(np.stack, zip(*PROBLEMS, strict=True))
STRENGTHS = np.full(3, 2.25)


@jax.jit
@jax.vmap
def solve_each(data, mask, strength):
    return irtd.solve(data, mask, irtd.Auto(strength, smooth=()), max_rank=8)


def member(fits, number):
    return jax.tree.map(lambda leaf: np.asarray(leaf)[number], fits)


def test_each_member_gets_the_fit_that_it_would_get_alone():
    fits = solve_each(TENSORS, MASKS, STRENGTHS)
    assert list(map(tuple, fits.rank.tolist())) == RANKS
    assert fits.converged.all() and len(set(fits.iterations.tolist())) > 1
    for model, data in zip(np.asarray(fits.reconstruct()), TENSORS, strict=True):
        assert relative_error(model, irtd.decompose(data).reconstruct()) < 1e-3


def test_a_sweep_over_strength_gives_falling_ranks():
    _, data, mask = corrupt(cp_tensor(CUBE, [1, 0.3, 0.1, 0.03]), 0.5, 25)
    fits = solve_each(np.stack([data] * 3), np.stack([mask] * 3), np.array([2.25, 100, 300]))
    assert (np.diff(np.sum(np.asarray(fits.rank), axis=1)) < 0).all()


def test_a_spoilt_member_leaves_the_others_as_they_were():
    masks = MASKS.copy()
    masks[0] = False
    spoilt, sound = (solve_each(TENSORS, m, STRENGTHS) for m in (masks, MASKS))
    assert member(spoilt, 0).status == irtd.Status.NOT_FINITE
    chex.assert_trees_all_equal(member(spoilt, slice(1, 3)), member(sound, slice(1, 3)))


def test_a_batch_of_fits_predicts_and_prints():
    fits = solve_each(TENSORS, MASKS, STRENGTHS)
    wanted = np.asarray(fits.reconstruct())[:, [1, 31], [2, 0], [3, 5]]
    assert_allclose(fits.predict([[1, 2, 3], [31, 0, 5]]), wanted, atol=1e-4)
    assert "(3, 8, 8, 8)" in repr(fits)


def test_solve_runs_inside_scan_with_a_traced_setting():
    data = corrupt(tucker_tensor((12, 10), (2, 2)), 0.2, 30).data

    def fit(lambda1):
        return irtd.solve(data, method=irtd.Paper(lambda1), max_rank=4).noise_std

    values = np.array([1.0, 10.0])
    _, scanned = jax.lax.scan(lambda carry, lambda1: (carry, fit(lambda1)), None, values)
    assert scanned[0] > scanned[1]
    assert scanned.tolist() == pytest.approx(jax.vmap(fit)(values).tolist(), rel=0.01)
