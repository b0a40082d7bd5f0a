import numpy as np
import pytest
from sklearn.metrics import mean_poisson_deviance

from experiments.problems import kinds


def test_the_deviance_is_scikit_learn_s():
    counts, rates = np.array([0.0, 3, 10]), np.array([0.5, 2, 14])
    assert kinds.poisson_deviance(counts, rates) == pytest.approx(
        mean_poisson_deviance(counts, rates)
    )


@pytest.mark.parametrize("name", ["kinship", "nations", "taxi", "wifi"])
def test_no_test_entry_is_given_to_a_method(name, data_dir):
    split = kinds.KINDS[name].load()
    assert np.isnan(split.train[tuple(split.indices.T)]).all() and np.isfinite(split.values).all()
