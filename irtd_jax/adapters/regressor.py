"""Regression on tensors, as a scikit-learn estimator."""

import math
from collections.abc import Sequence
from typing import Any, Literal, Self

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from irtd_jax.aliases import Data
from irtd_jax.driver import decompose
from irtd_jax.inputs.measurements import Measurements
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.cp import CP
from irtd_jax.solver.controls import Rank

try:
    from sklearn.base import BaseEstimator, MultiOutputMixin, RegressorMixin
    from sklearn.utils.validation import check_is_fitted, validate_data
except ImportError as error:
    raise ImportError(
        "irtd.TensorRegressor needs scikit-learn 1.6 or later: pip install it"
    ) from error

_BY_NAME = {"tucker": Auto, "cp": CP}


class TensorRegressor(MultiOutputMixin, RegressorMixin, BaseEstimator):
    """Linear regression y = ⟨X, W⟩ + b, whose coefficients W are a tensor of low rank.

    W is fitted by `decompose` to the centred samples, as `Measurements`, so its rank is found and
    there is no ridge to tune. Several targets give W one more mode, and share a noise level.

    A pickle follows scikit-learn's rule: it is for the version that wrote it.

    Args:
        method: The form of W: ``"tucker"`` or ``"cp"``, by least squares; or an `Auto` or a `CP`
            with its settings, which may discount outliers.
        rank: Exactly this rank, as in `decompose`.
        max_rank: A ceiling on the rank, as in `decompose`.
        shape: (I_1, ..., I_N), for samples that come flat, as from a pipeline.
        fit_intercept: Whether b is fitted, or is 0.
        random_state: A seed, for any held-out samples and for the start.

    Attributes:
        coef_: W, shaped like a sample; for k targets, (k, ...).
        intercept_: b, a number or (k,).
        rank_: The rank of W, with any targets' mode last.
        fit_: The `Fit` of W, which has its factors; None if X or y is constant.

    >>> rng = np.random.default_rng(0)
    >>> X, W = rng.normal(size=(80, 10, 12)), np.outer(*rng.normal(size=(2, 12)))[:10]
    >>> y = np.tensordot(X, W, 2) + 5 + rng.normal(0, 0.01, 80)
    >>> model = TensorRegressor().fit(X, y)
    >>> model.rank_, round(model.intercept_, 1), model.predict(X[:3]).shape
    ((1, 1), 5.0, (3,))
    """

    def __init__(
        self,
        method: Literal["tucker", "cp"] | Auto = "tucker",
        rank: Rank = None,
        max_rank: Rank = None,
        shape: Sequence[int] | None = None,
        fit_intercept: bool = True,
        random_state: int | np.random.RandomState | None = 0,
    ) -> None:
        self.method, self.rank, self.max_rank, self.shape = method, rank, max_rank, shape
        self.fit_intercept, self.random_state = fit_intercept, random_state

    def fit(self, X: Data, y: Data) -> Self:
        """Find the coefficients, their rank and the intercept.

        Args:
            X: The samples (n, I_1, ..., I_N), with no NaN.
            y: The targets, (n,) or (n, k).
        """
        method, seed = self.method, self.random_state
        if not isinstance(method, Auto):
            if not isinstance(method, str) or method.lower() not in _BY_NAME:
                raise ValueError(
                    f'method must be "tucker", "cp", irtd.Auto(...) or irtd.CP(...), not {method!r}'
                )
            method = _BY_NAME[method.lower()](robust=False)
        seed = seed.randint(2**31) if isinstance(seed, np.random.RandomState) else seed
        options: Any = {"dtype": [np.float64, np.float32], "allow_nd": True, "multi_output": True}
        X, y = validate_data(self, X, y, y_numeric=True, **options)
        X, y = self._folded(X), np.asarray(y, float)
        # Centring takes the intercept out, and with it a direction of very high gain.
        centres = [a.mean(axis=0, dtype=float) * bool(self.fit_intercept) for a in (X, y)]
        samples, targets = X - centres[0].astype(X.dtype), y - centres[1]
        own, rest = X.shape[1:], y.shape[1:]
        shape = (*own, *rest) if len(own + rest) > 1 else (*own, 1)

        self.rank_: Any = (0,) * len(shape)
        self.fit_, coefficients = None, np.zeros(shape)
        if all(np.ptp(a, axis=0).any() if self.fit_intercept else a.any() for a in (X, y)):
            rows = samples.reshape(len(X), -1)
            data = Measurements(
                targets.astype(X.dtype), lambda w: jnp.dot(rows, w.reshape(-1, *rest)), shape
            )
            self.fit_ = decompose(data, None, method, self.max_rank, rank=self.rank, key=seed)
            self.rank_, coefficients = self.fit_.rank, np.asarray(self.fit_.reconstruct(), float)
        coefficients = coefficients.reshape(*own, *rest)
        self.intercept_ = centres[1] - np.tensordot(centres[0], coefficients, len(own))
        self.coef_ = np.moveaxis(coefficients, -1, 0) if rest else coefficients
        self.intercept_ = self.intercept_ if rest else float(self.intercept_)
        return self

    def predict(self, X: Data) -> Float[np.ndarray, " m *targets"]:
        """⟨X, W⟩ + b for each sample.

        Args:
            X: Any number m of samples (m, I_1, ..., I_N), like those that were fitted.
        """
        check_is_fitted(self)
        X = self._folded(validate_data(self, X, reset=False, allow_nd=True))
        if X.shape[1:] != (own := self.coef_.shape[np.ndim(self.intercept_) :]):
            raise ValueError(
                f"each sample has shape {X.shape[1:]}, but those that were fitted had {own}"
            )
        return np.tensordot(X, self.coef_, (range(-len(own), 0),) * 2) + self.intercept_

    def _folded(self, X: Any) -> Any:
        if self.shape is None:
            return X
        if math.prod(self.shape) != X[0].size:
            raise ValueError(
                f"shape={self.shape} does not hold the {X[0].size} features of a sample: correct it"
            )
        return X.reshape(len(X), *self.shape)

    def __sklearn_tags__(self) -> Any:
        tags = super().__sklearn_tags__()
        tags.input_tags.three_d_array = True
        return tags
