import chex
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import irtd_jax as irtd
from experiments.problems.cases import corrupt, relative_error, table1_problem, tucker_tensor
from irtd_jax.driver import job
from irtd_jax.observations import given

TRUTH, DATA, MASK = table1_problem("tucker", 0.8)
INDICES, VALUES = np.argwhere(MASK), DATA[MASK]


def listed(indices=INDICES, values=VALUES):
    return irtd.Entries(indices, values, DATA.shape)


@pytest.mark.parametrize("seed", range(3))
def test_a_list_in_any_order_gives_the_dense_fit(seed):
    truth, data, mask = table1_problem("tucker", 0.8, seed)
    indices = np.random.default_rng(seed).permutation(np.argwhere(mask))
    dense, fit = irtd.decompose(data), irtd.decompose(listed(indices, data[tuple(indices.T)]))
    assert fit.rank == dense.rank
    wanted = relative_error(dense.reconstruct(), truth)
    assert relative_error(fit.reconstruct(), truth) == pytest.approx(wanted, rel=0.01)


def test_a_listed_zero_is_an_observation_and_a_listed_nan_is_not():
    first = INDICES[:, 0] == 0
    zeros = irtd.decompose(listed(values=np.where(first, 0, VALUES)))
    assert np.abs(zeros.predict(INDICES[first])).max() < 0.05
    with pytest.warns(UserWarning, match="no observation in slice 0 of mode 0"):
        irtd.decompose(listed(values=np.where(first, np.nan, VALUES)))


def test_masked_values_in_a_list_change_no_bit():
    kept = np.arange(len(VALUES)) % 10 > 0
    fits = [irtd.decompose(listed(values=np.where(kept, VALUES, v)), kept) for v in (0, np.inf)]
    chex.assert_trees_all_equal(*fits)


def test_repeats_are_averaged_and_their_spread_is_noise():
    indices, exact = INDICES[::2], TRUTH[MASK][::2]
    data = listed(np.tile(indices, (2, 1)), np.concatenate([exact + 0.1, exact - 0.1]))
    fit = irtd.decompose(data)
    assert relative_error(fit.reconstruct(), TRUTH) < 0.02
    assert fit.noise_std == pytest.approx(0.1, rel=0.05)
    assert_allclose(irtd.complete(data, method=irtd.Auto())[tuple(indices.T)], exact, atol=1e-12)


def test_complete_makes_a_list_dense():
    filled = irtd.complete(listed())
    assert_array_equal(filled[MASK], VALUES)
    assert relative_error(filled[~MASK], TRUTH[~MASK]) < 0.1


def test_dense_data_sent_down_the_listed_path_gives_the_same_result(monkeypatch):
    wanted = irtd.complete(DATA, method=irtd.Auto())
    monkeypatch.setattr(given, "SHORTEST_LISTED_DENSE", 0)
    monkeypatch.setattr(given, "LISTED_COST", 1)
    request = job.checked_job(DATA, None, irtd.Auto(), *[None] * 5)
    assert job.listed_if_faster(request).given.listed
    filled = irtd.complete(np.where(MASK, DATA, np.inf), MASK, irtd.Auto())
    assert_array_equal(filled[MASK], VALUES)
    assert relative_error(filled, wanted) < 0.01


def test_a_shape_of_more_than_2_to_the_63_cells_overflows_nothing():
    shape = (56_000,) * 4
    truth, data, mask = corrupt(tucker_tensor((10,) * 4, (2,) * 4), 0.5, 30)
    places = np.sort(np.random.default_rng(0).choice(shape[0], 10, replace=False))
    entries = irtd.Entries(places[np.argwhere(mask)], data[mask], shape)
    with pytest.warns(UserWarning, match="no observation in slice .* 55,985 more"):
        fit = irtd.decompose(entries, method=irtd.Auto(smooth=()), max_rank=3)
    assert fit.rank == (2, 2, 2, 2)
    assert relative_error(fit.predict(places[np.argwhere(~mask)]), truth[~mask]) < 0.02
    with pytest.raises(ValueError, match=r"fit\.predict"):
        fit.reconstruct()


@pytest.mark.parametrize("seed", range(2))
def test_a_short_last_mode_does_not_keep_slices_of_noise_alive(seed):
    rng, shape, count = np.random.default_rng(seed), (4000, 2000, 20), 120_000
    core, factors = rng.normal(size=(3, 3, 3)), [rng.normal(0.5, 1, (n, 3)) for n in shape]
    indices = rng.integers(shape, size=(count, 3))
    rows = (factor[column] for factor, column in zip(factors, indices.T, strict=True))
    values = np.einsum("abc,ma,mb,mc->m", core, *rows)
    values += rng.normal(0, 0.1 * values.std(), count)
    assert irtd.decompose(irtd.Entries(indices, values, shape)).rank == (3, 3, 3)
