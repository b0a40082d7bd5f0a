import pytest

from irtd_jax.selection.stopping import STOPPING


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
