"""`impute` and `complete`."""

import dataclasses
from typing import Any

import jax
import numpy as np

from irtd_jax import filling
from irtd_jax.adapters.containers import Container, Labelled
from irtd_jax.driver.fitting import Callback
from irtd_jax.entries import real_array
from irtd_jax.filling.api import VALIDATED
from irtd_jax.fit import Fit
from irtd_jax.methods.state import Method


def impute(
    data: Any,
    mask: Any = None,
    method: Method = VALIDATED,
    max_rank: Any = None,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    init: Fit | None = None,
    key: Any = None,
    progress: bool | None = None,
    callback: Callback = None,
    weights: Any = None,
    bounds: Any = "auto",
) -> filling.Imputation:
    """Fill the holes in data (I_1, ..., I_N), and say how far the filled values can be trusted.

    With validation, the default, a hole gets Σ_k w_k x_k: an average of several ways of filling,
    whose shares w ≥ 0 are fitted on held-out entries. Without it, a hole gets the low-rank model.

    Args:
        data: What `decompose` takes, one series, or a pandas DataFrame or Series. An index or an
            xarray coordinate gives the times.
        bounds: (low, high), each None, a number or an array that broadcasts to the data.
            ``"auto"`` keeps to the limits that the observed values show, and None to none.

    The other arguments are those of `decompose`.

    >>> rng = np.random.default_rng(0)
    >>> truth = rng.normal(size=1500).cumsum()
    >>> holes = rng.random(truth.shape) < 0.2
    >>> result = impute(np.where(holes, np.nan, truth))
    >>> actual = np.sqrt(np.mean((result.filled - truth)[holes] ** 2))
    >>> result.ordered_modes, bool(0.85 < result.error / actual < 1.15)
    ((0,), True)
    """
    container = container_of(data)
    values, axes = container.values, container.axes
    mask, weights = container.aligned(mask, "mask"), container.aligned(weights, "weights")
    if isinstance(bounds, tuple | list):
        bounds = [container.aligned(limit, "bounds") for limit in bounds]
    series = _is_series(values) and getattr(method, "validated", False)
    if series:
        values, mask, weights = (_as_column(array) for array in (values, mask, weights))
        bounds = [_as_column(limit) for limit in bounds] if isinstance(bounds, list) else bounds
        axes = axes and [*axes, filling.Axis()]
    result = filling.impute(
        values,
        mask,
        method,
        max_rank,
        max_iter=max_iter,
        tol=tol,
        init=init,
        key=key,
        progress=progress,
        callback=callback,
        weights=weights,
        bounds=bounds,
        axes=axes,
        series=series,
    )
    if series:
        result = dataclasses.replace(
            result, _values=result._values[:, 0], outliers=result.outliers[:, :1]
        )
    return dataclasses.replace(result, _wrap=container.wrapped)


def complete(
    data: Any,
    mask: Any = None,
    method: Method = VALIDATED,
    max_rank: Any = None,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    init: Fit | None = None,
    key: Any = None,
    progress: bool | None = None,
    callback: Callback = None,
    weights: Any = None,
    bounds: Any = "auto",
) -> Any:
    """The data (I_1, ..., I_N) with its holes filled and every observed value kept exactly.

    This is ``impute(...).filled``, except that pandas' types come back as an array.

    >>> rng = np.random.default_rng(0)
    >>> truth = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 20, 2)))
    >>> filled = complete(truth, mask=rng.random(truth.shape) < 0.4)
    >>> bool(np.abs(filled - truth).max() < 1e-2)
    True
    """
    result = impute(
        data,
        mask,
        method,
        max_rank,
        max_iter=max_iter,
        tol=tol,
        init=init,
        key=key,
        progress=progress,
        callback=callback,
        weights=weights,
        bounds=bounds,
    )
    return container_of(data).completed(result.filled)


def container_of(data: Any) -> Container:
    """The adapter for ``data``, found without importing any library that it is not from."""
    ancestors = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(data).__mro__}
    if ancestors & {("pandas", "DataFrame"), ("pandas", "Series")}:
        from irtd_jax.adapters.frames import Table

        return Table(data)
    return Labelled(data) if ("xarray", "DataArray") in ancestors else Container(data)


def _is_series(values: Any) -> bool:
    if isinstance(values, list | tuple):
        return bool(values) and not np.iterable(values[0])
    return isinstance(values, np.ndarray | jax.Array) and values.ndim == 1


def _as_column(array: Any) -> Any:
    return real_array(array, "data")[:, None] if np.ndim(array) == 1 else array
