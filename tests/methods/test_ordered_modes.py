import numpy as np
import pytest

import irtd_jax as irtd
from experiments.problems.cases import corrupt, relative_error, rms, table1_problem, tucker_tensor

WAVES = np.sin(np.linspace(0, 1, 32)[:, None] * [2, 4, 6] + [0, 1, 2])
SMOOTH = np.tensordot(WAVES, tucker_tensor((3, 32, 32), (3, 4, 5)), 1)
TRUTH, DATA, MASK = corrupt(SMOOTH / rms(SMOOTH), 0.8)


def fitted(data, smooth="auto"):
    return irtd.decompose(data, method=irtd.Auto(smooth=smooth))


def error(fit, truth=TRUTH):
    return relative_error(fit.reconstruct(), truth)


def test_an_ordered_mode_is_found_and_smoothing_it_helps():
    found, plain = fitted(DATA), fitted(DATA, ())
    assert (found.ordered_modes, plain.ordered_modes) == ((0,), ())
    assert error(found) < 0.95 * error(plain)


def test_listed_entries_are_smoothed_as_dense_data_is():
    listed = fitted(irtd.Entries(np.argwhere(MASK), DATA[MASK], DATA.shape))
    assert listed.ordered_modes == (0,)
    assert error(listed) == pytest.approx(error(fitted(DATA)), rel=0.01)


def test_a_mode_can_be_named_from_the_end():
    named = fitted(DATA, (-3,))
    assert named.ordered_modes == (0,)
    assert error(named) == pytest.approx(error(fitted(DATA)), rel=0.02)


def test_smoothing_a_mode_without_order_costs_next_to_nothing():
    truth, data, _ = table1_problem("tucker", 0.8)
    assert error(fitted(data, (0,)), truth) < 1.02 * error(fitted(data, ()), truth)


def test_a_missing_slice_of_an_ordered_mode_is_interpolated():
    data = DATA.copy()
    data[[11, 20, 21]] = np.nan
    with pytest.warns(UserWarning, match="slice 11, 20, 21 of mode 0.*interpolated"):
        model = np.asarray(fitted(data).reconstruct())
    assert relative_error(model[[11, 20, 21]], TRUTH[[11, 20, 21]]) < 0.15
