import dataclasses

import numpy as np
import pytest

import irtd_jax as irtd
from irtd_jax.likelihoods.additive import AdditiveCounts
from tests.additive.planted import COUNTS, METHOD, with_zeros

WRONG = COUNTS.copy()
WRONG[1, 2, 3] = -2
HUGE = irtd.Entries([[0, 0, 0], [1, 2, 3]], [3, -2], (1000, 1000, 1000), fill_value=0)


class Absolute(irtd.Penalty):
    def value(self, energy):
        return energy**0.5


@pytest.mark.parametrize("data", [WRONG, with_zeros(WRONG), HUGE], ids=["dense", "list", "huge"])
def test_a_negative_count_is_named(data):
    with pytest.raises(ValueError, match=r"the value -2 at index \(1, 2, 3\)"):
        irtd.decompose(data, method=METHOD)


@pytest.mark.parametrize(
    "setting", [{"priors": {0: irtd.priors.Unimodal()}}, {"smooth": (2,)}, {"penalty": Absolute()}]
)
def test_a_setting_that_would_be_ignored(setting):
    with pytest.raises(ValueError, match=f"take no {min(setting)}"):
        irtd.decompose(COUNTS, method=dataclasses.replace(METHOD, **setting))


@pytest.mark.parametrize(
    "method",
    [
        irtd.Auto(likelihood="counts", nonnegative=True),
        irtd.Auto(likelihood=AdditiveCounts(), nonnegative=True),
        irtd.CP(likelihood=AdditiveCounts()),
    ],
)
def test_another_model_is_sent_to_this_one(method):
    with pytest.raises(ValueError, match=r'use irtd.CP\(likelihood="counts", nonnegative=True\)'):
        irtd.decompose(COUNTS, method=method)


def test_one_coupled_array_of_counts():
    arrays, method = [COUNTS, COUNTS[:, :, 0]], irtd.CP(nonnegative=True)
    with pytest.raises(ValueError, match="coupled arrays cannot"):
        irtd.decompose_coupled(arrays, ["ijk", "il"], method, likelihoods=[None, "counts"])


def test_a_start_under_the_other_link():
    counts, methods = np.outer([1, 2, 3], [4, 8, 12]), (METHOD, irtd.CP(likelihood="counts"))
    for method, other in methods, methods[::-1]:
        start = irtd.decompose(counts, method=other, rank=1)
        with pytest.raises(ValueError, match="means something else"):
            irtd.decompose(counts, method=method, init=start)
