import re

import numpy as np
import pytest

from tests.engine import combinations
from tests.engine.combinations import FEATURES, PAIRS, REFUSED, errors, fitted

WORKING = [pair for pair in PAIRS if pair not in REFUSED]


def check(pair):
    planted = fitted(pair)
    fit, has = planted.fit, pair.__contains__
    # As a share of the mean slice's error. A link or a count says less than a real number does.
    assert max(errors(planted)) < (0.45 if has("binary") else 0.3 if has("counts") else 0.06)
    assert set(np.asarray(fit.rank).tolist()) <= ({2} if has("rank") else {2, 3})
    assert not has("nonnegative") or np.min(fit.factors[0]) >= 0
    assert not has("symmetric") or np.array_equal(fit.factors[0], fit.factors[1])
    assert not has("smooth") or fit.ordered[0]
    assert not has("validate") or fit.validation_error > 0
    assert (type(fit).__name__ == "CPFit") == any(map(has, ("CP", "additive", "coupled")))


@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.IRTDWarning")
@pytest.mark.parametrize("pair", [pair for pair in WORKING if "solve" not in pair], ids="+".join)
def test_a_pair_of_features_recovers_a_planted_truth(pair):
    check(pair)


@pytest.mark.parametrize("pair", [pair for pair in WORKING if "solve" in pair], ids="+".join)
def test_a_feature_recovers_it_under_jit(pair):
    check(pair)


@pytest.mark.parametrize("pair", REFUSED, ids="+".join)
def test_a_refusal_names_both_features(pair):
    with pytest.raises((TypeError, ValueError)) as refusal:
        fitted(pair)
    assert pair in PAIRS
    assert all(re.search(FEATURES[name].words, str(refusal.value)) for name in pair)


def test_the_manual_s_table_comes_from_the_same_list():
    assert combinations.PAGE.read_text(encoding="utf-8") == combinations.page()
