import numpy as np
import pytest

from irtd_jax.selection.stopping import STOPPING, Race
from irtd_jax.tucker import Tucker


@pytest.mark.parametrize(
    ("work", "errors", "goes_on"),
    [
        (1, [1.4, 1.3, 1.2, 1.18], True),
        (1e8, [1.4, 1.3, 1.2, 1.18], False),
        (1e8, [1.4, 1.3, 1.2, 1.1], True),
        (1e8, [1.4, 1.3, 0.99, 0.98], True),
        (1, [2.0, 1.99, 1.98, 1.97], False),
    ],
    ids=["cheap", "slow and behind", "quick", "ahead", "too far behind"],
)
def test_costly_growth_must_pay_while_it_is_behind(work, errors, goes_on):
    verdicts = [STOPPING.may_catch_up(errors[:n], 1.0, 1.3, work) for n in (1, 2, 3, 4)]
    assert verdicts == [True, True, True, goes_on]


@pytest.mark.parametrize(
    ("ranks", "goes_on"), [([1, 2, 3, 4, 5, 6, 7], False), ([1, 2, 3, 4, 1, 2, 3], True)]
)
def test_rounds_that_only_regain_a_rank_do_not_count_as_a_slow_pace(ranks, goes_on):
    race = Race(np.ones((8, 8), bool), np.zeros(64), np.ones(64), rival=1.0, behind=1.3)
    for rank, error in zip(ranks, [8, 5, 3, 2, 2, 2, 2], strict=True):
        factor = np.ones((8, rank))
        verdict = race(Tucker(error * np.eye(rank) / rank, (factor, factor)))
    assert verdict == goes_on
