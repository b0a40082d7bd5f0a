import chex
import numpy as np
import pytest
from numpy.testing import assert_array_equal

import irtd_jax as irtd
from experiments.problems.cases import table1_problem

_, DATA, MASK = table1_problem("tucker", 0.5)
SPELLINGS = {
    "zeros under a mask": (np.where(MASK, DATA, 0), MASK),
    "NaN under a mask": (DATA, MASK),
    "inf under a mask": (np.where(MASK, DATA, -np.inf), MASK),
    "a mask of integers": (np.where(MASK, DATA, 7), MASK.astype(int)),
    "NaN where the mask is true": (DATA, np.ones(MASK.shape)),
    "numpy.ma": (np.ma.array(np.where(MASK, DATA, np.inf), mask=~MASK), None),
    "None in a list": (np.where(MASK, DATA, None).tolist(), None),
    "column-major": (np.asfortranarray(DATA), None),
}


@pytest.mark.parametrize("name", SPELLINGS)
def test_how_holes_are_marked_changes_no_bit(name):
    chex.assert_trees_all_equal(irtd.decompose(*SPELLINGS[name]), irtd.decompose(DATA))
    assert_array_equal(irtd.complete(*SPELLINGS[name]), irtd.complete(DATA))


# Recorded, not raised: jaxlib crashes if a warning becomes an error inside its own cast.
def test_a_hidden_value_beyond_float32_goes_unnoticed(recwarn):
    hidden = irtd.decompose(np.where(MASK, DATA, 1e300), MASK)
    chex.assert_trees_all_equal(hidden, irtd.decompose(DATA))
    assert not recwarn.list


def test_hidden_values_change_no_bit_of_the_paper_s_method():
    hidden = irtd.decompose(*SPELLINGS["inf under a mask"], irtd.Paper())
    chex.assert_trees_all_equal(hidden, irtd.decompose(DATA, method=irtd.Paper()))


@pytest.mark.parametrize("dtype", [np.float16, np.float32, np.float64])
def test_complete_keeps_every_observed_value_and_leaves_its_input_alone(dtype):
    data = DATA.astype(dtype)
    filled = irtd.complete(data)
    assert np.isfinite(filled).all()
    assert_array_equal(filled[MASK], data[MASK])
    assert_array_equal(data, DATA.astype(dtype))


def test_complete_returns_data_without_holes_as_it_is():
    data = table1_problem("tucker", 0).data
    assert_array_equal(irtd.complete(data), data)
