import numpy as np
import pandas as pd
import pytest

import irtd_jax as irtd
from irtd_jax.priors import Features, Graph, Kernel


def planted(seed, through=lambda x: x):
    """Eighty items' features, their slices with a mean, and noisy ones with holes."""
    rng = np.random.default_rng(seed)
    features = rng.normal(3, 1, size=(80, 3))
    rows = 1 + through((features - 3) @ rng.normal(0, 0.5, size=(3, 2)))
    truth = np.einsum("ir,jr,kr->ijk", rows, *rng.normal(size=(2, 9, 2)))
    data = truth + 0.1 * rng.normal(size=truth.shape)
    return features, truth, np.where(rng.random(truth.shape) < 0.3, np.nan, data)


def error(found, truth):
    """As a share of that of the fitted items' mean."""
    return np.linalg.norm(found - truth[60:]) / np.linalg.norm(truth[60:] - truth[:60].mean(axis=0))


def refitted(data, method):
    data = np.where(np.arange(80)[:, None, None] < 60, data, np.nan)
    return irtd.decompose(data, method=method).reconstruct()[60:]


@pytest.mark.parametrize("model", [irtd.Auto, irtd.CP])
def test_features_predict_new_items_as_a_refit_does(model, tmp_path, seed=0):
    features, truth, data = planted(seed)
    fit = irtd.decompose(data[:60], method=model(priors={0: Features(features[:60])}))
    new = fit.new_items(features[60:])
    refit = refitted(data, model(priors={0: Features(features)}))
    assert error(new.reconstruct(), truth) < min(0.03, 1.1 * error(refit, truth))
    irtd.save(tmp_path / "fit.npz", fit)
    one = irtd.load(tmp_path / "fit.npz").new_items(features[61])
    np.testing.assert_allclose(one.reconstruct()[0], new.reconstruct()[1], atol=1e-4)


def test_a_kernel_predicts_them_as_a_refit_does_and_says_how_well(seed=0):
    features, truth, data = planted(seed, np.sin)
    kernel = np.exp(-np.sum((features[:, None] - features) ** 2, axis=-1) / 12)
    fit = irtd.decompose(data[:60], method=irtd.Auto(priors={0: Kernel(kernel[:60, :60])}))
    new, refit = (
        fit.new_items(kernel[60:, :60]),
        refitted(data, irtd.Auto(priors={0: Kernel(kernel)})),
    )
    assert error(new.reconstruct(), truth) < min(0.4, 1.2 * error(refit, truth))
    at = np.argwhere(np.ones(new.shape))
    assert np.mean(np.abs(new.predict(at) - truth[60:].ravel()) < 1.645 * new.std(at)) > 0.7


def test_a_frame_s_columns_and_categories_are_matched_by_name():
    features, _, _ = planted(0)
    rng, kinds = np.random.default_rng(0), np.resize([*"abc"], 80)
    frame = pd.DataFrame({"size": features[:, 0], "kind": kinds}, [f"i{n}" for n in range(80)])
    truth = np.c_[features[:, 0], 2 * (kinds == "b")] @ rng.normal(size=(2, 12))
    data = pd.DataFrame(truth + 0.05 * rng.normal(size=truth.shape), frame.index)
    fit = irtd.decompose(data[:60], method=irtd.Auto(priors={0: Features(frame[:60])}))
    assert error(fit.new_items(frame.iloc[60:, ::-1]).reconstruct(), truth) < 0.03
    np.testing.assert_allclose(fit.new_items(frame.iloc[61]).reconstruct()[0], truth[61], atol=0.1)
    with pytest.raises(ValueError, match="lacks the fitted feature 'size'"):
        fit.new_items(frame[["kind"]])


def test_new_items_keep_a_constraint():
    features, truth, data = planted(0, np.tanh)
    method = irtd.CP(priors={0: Features(features[:60])}, nonnegative=(0,))
    fit = irtd.decompose(data[:60], method=method)
    assert error(fit.new_items(features[60:]).reconstruct(), truth) < 0.4
    assert np.min(fit.new_items(3 + 50 * np.r_[np.eye(3), -np.eye(3)]).factors[0]) == 0


def test_mistakes_are_named():
    features, _, data = planted(0)
    fit = irtd.decompose(data, method=irtd.Auto(priors={0: Features(features)}))
    for side, mode, cause in [
        (features[:, :2], None, r"shape \(items, 3\)"),
        (np.nan * features, None, "NaN"),
        (features, 1, "Features or a Kernel on mode 1"),
    ]:
        with pytest.raises(ValueError, match=cause):
            fit.new_items(side, mode)
    with pytest.raises(ValueError, match="holds new slices already"):
        fit.new_items(features).new_items(features)
    linked = irtd.decompose(data, method=irtd.Auto(priors={0: Graph(1 - np.eye(80))}))
    with pytest.raises(ValueError, match="For a Graph"):
        linked.new_items(features)
