import numpy as np
import pytest

from irtd_jax.driver import goal
from irtd_jax.tucker import Tucker


@pytest.mark.parametrize(
    ("costly", "errors", "goes_on"),
    [
        (False, [1.4, 1.3, 1.2, 1.18], True),
        (True, [1.4, 1.3, 1.2, 1.18], False),
        (True, [1.4, 1.3, 1.2, 1.1], True),
        (True, [1.4, 1.3, 0.99, 0.98], True),
    ],
    ids=["cheap", "slow and behind", "quick", "ahead"],
)
def test_costly_growth_must_pay_while_it_is_behind(monkeypatch, costly, errors, goes_on):
    monkeypatch.setattr(goal, "COSTLY", 3 if costly else 4)
    aim = goal.Goal(np.ones((2, 2), bool), np.zeros(4), np.ones(4), rival=1.0, behind=1.3)
    models = [Tucker(np.full((1, 1), error), [np.ones((2, 1))] * 2) for error in errors]
    assert [aim.is_in_reach(model) for model in models] == [True, True, True, goes_on]
