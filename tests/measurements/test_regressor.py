import numpy as np
import pytest
from numpy.testing import assert_allclose
from sklearn.model_selection import cross_val_score
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator
from tensorly.regression import TuckerRegressor

import irtd_jax as irtd
from experiments.problems.measurements import noisy, planted

SHAPE = (8, 9, 7)
RNG = np.random.default_rng(0)
X, W = RNG.normal(size=(300, *SHAPE)), planted(RNG, SHAPE, 2)
Y = noisy(RNG, np.tensordot(X, W, 3), 20)


@pytest.mark.filterwarnings("ignore::irtd_jax.cautions.IRTDWarning")
@pytest.mark.parametrize("method", ["tucker", "cp"])
def test_scikit_learn_s_checks_pass(method):
    results = check_estimator(irtd.TensorRegressor(method), on_skip=None)
    assert sum(result["status"] == "passed" for result in results) > 45


@pytest.mark.parametrize("method", ["tucker", "CP", irtd.CP(smooth=())])
def test_the_rank_and_the_intercept_are_found_whatever_the_predictors_mean(method):
    model = irtd.TensorRegressor(method).fit(X + 1000, Y + 1000 * W.sum() - 7)
    assert model.rank_ == (2, 2, 2) and np.std(model.coef_ - W) < 0.06
    assert np.std(model.predict(X + 1000) - (Y + 1000 * W.sum() - 7)) < 0.11 * Y.std()
    assert irtd.TensorRegressor(method).fit(X, Y - 7).intercept_ == pytest.approx(-7, abs=0.5)


def test_it_is_as_accurate_as_tensorly_told_the_rank():
    ours = irtd.TensorRegressor(fit_intercept=False).fit(X, Y)
    theirs = TuckerRegressor([2, 2, 2], random_state=0, verbose=0).fit(X, Y).weight_tensor_
    assert ours.intercept_ == 0 and np.std(ours.coef_ - W) < 1.02 * np.std(theirs - W)


def test_several_targets_share_the_factors():
    targets = np.tensordot(X[..., 0], W, 2) + np.arange(7) + RNG.normal(0, 0.5, (300, 7))
    model = irtd.TensorRegressor().fit(X[..., 0], targets)
    assert model.rank_ == (2, 2, 2) and model.predict(X[:5, ..., 0]).shape == (5, 7)
    assert_allclose(np.moveaxis(model.coef_, 0, -1), W, atol=0.1)
    assert_allclose(model.intercept_, np.arange(7), atol=0.15)


def test_flat_samples_pass_through_a_pipeline():
    pipeline = make_pipeline(StandardScaler(with_std=False), irtd.TensorRegressor(shape=SHAPE))
    with pytest.warns(irtd.cautions.IRTDWarning, match="max_rank"):
        irtd.TensorRegressor(max_rank=1).fit(X, Y)
    assert cross_val_score(pipeline, X.reshape(300, -1), Y, cv=5).min() > 0.97


def test_a_constant_target_is_its_own_prediction():
    assert_allclose(irtd.TensorRegressor().fit(X, 0 * Y + 0.1).predict(X[:2]), 0.1)


def test_bad_input_names_its_cause():
    with pytest.raises(ValueError, match="method must be"):
        irtd.TensorRegressor("ridge").fit(X, Y)
    with pytest.raises(ValueError, match="does not hold the 504 features"):
        irtd.TensorRegressor(shape=(5, 5)).fit(X, Y)
    with pytest.raises(ValueError, match="each sample has shape"):
        irtd.TensorRegressor().fit(X, Y).predict(X[:, :, :3])
