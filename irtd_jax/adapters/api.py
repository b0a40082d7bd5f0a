"""`impute` and `complete`."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any

import numpy as np

from irtd_jax import filling
from irtd_jax.adapters.containers import Container, array_container
from irtd_jax.aliases import Bounds, Data, Filled, Key, Labelled, Mask, Weights
from irtd_jax.driver.fitting import Callback
from irtd_jax.entries import Entries
from irtd_jax.execution.ledger import Compile
from irtd_jax.execution.program import outside_traces
from irtd_jax.filling.api import VALIDATED
from irtd_jax.filling.correction import corrected_tensor
from irtd_jax.filling.request import Names
from irtd_jax.filling.result import ready_fit
from irtd_jax.fit import Fit
from irtd_jax.inputs.data import require_entries
from irtd_jax.inputs.measurements import Measurements
from irtd_jax.methods.base import Method
from irtd_jax.solver.controls import Rank


def impute(
    data: Data | Entries | Labelled,
    mask: Mask = None,
    method: Method = VALIDATED,
    max_rank: Rank = None,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    init: Fit | None = None,
    key: Key = None,
    progress: bool | None = None,
    callback: Callback = None,
    weights: Weights = None,
    bounds: Bounds = "auto",
    fill_categories: bool = False,
    columns: Names | None = None,
    max_gap: int | None = None,
    ways: Sequence[str] | None = None,
    treat: Mapping[Hashable, str] | None = None,
    compile: Compile = "auto",
) -> filling.Imputation:
    """Fill the holes in a series, a table or a tensor, and estimate the error of the filled values.

    A hole gets Σ_k w_k x_k, an average of several ways of filling, such as a Gaussian process and
    the low-rank model. The weights w ≥ 0, Σ w = 1, minimise the squared error on held-out entries
    (cross-validated stacking).

    Args:
        data: An array (I_1, ..., I_N) with NaN in its holes, or anything else that `decompose`
            takes; one series; a pandas DataFrame or Series; or an xarray Dataset. An index, a
            column or a coordinate gives the times. A long frame is laid out by its keys, and its
            text, boolean and categorical columns inform the fill.
        mask: True where observed, shaped like the values. What lies under a false cell is ignored.
        method: The low-rank model's. Without ``validate=True``, that model alone fills the holes.
        max_rank: A ceiling on that model's rank: one integer, or one for each mode.
        max_iter: The most iterations of that model, as in `decompose`.
        tol: That model's stopping tolerance, as in `decompose`.
        init: A `Fit` for that model to start from.
        key: A seed or a JAX key, for the held-out entries.
        progress: Whether to show a bar; by default, only on a terminal.
        callback: Called after each iteration of the low-rank model with the fit so far.
        weights: 1 / variance of each value, up to a constant. It broadcasts to the values, and
            0 means missing.
        bounds: (low, high), each None, a number or an array that broadcasts to the data.
            ``"auto"`` keeps to the limits that the observed values show, and None to none.
        fill_categories: Whether a frame's text and categorical columns are filled too, each hole
            with its likeliest label.
        columns: The columns to fill, by name, or an array's slices of the last mode by number.
            The others still inform them. By default, all.
        max_gap: Gaps of more steps than this along the time are left empty.
        ways: The names, as in ``result.ways``, of the ways that may have a weight. By default, all.
        treat: Maps a column to "number", "angle", "meter", "code" or "category", where its values
            do not show that or mislead.
        compile: Whether the low-rank model's fits are compiled, as in `decompose`.

    >>> rng = np.random.default_rng(0)
    >>> truth = rng.normal(size=1500).cumsum()
    >>> holes = rng.random(truth.shape) < 0.2
    >>> result = impute(np.where(holes, np.nan, truth))
    >>> actual = np.sqrt(np.mean((result.filled - truth)[holes] ** 2))
    >>> result.ordered_modes, bool(0.85 < result.error / actual < 1.15)
    ((0,), True)
    """
    return _impute(**locals())[0]


def complete(
    data: Data | Entries | Labelled | Measurements,
    mask: Mask = None,
    method: Method = VALIDATED,
    max_rank: Rank = None,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    init: Fit | None = None,
    key: Key = None,
    progress: bool | None = None,
    callback: Callback = None,
    weights: Weights = None,
    bounds: Bounds = "auto",
    fill_categories: bool = False,
    columns: Names | None = None,
    max_gap: int | None = None,
    ways: Sequence[str] | None = None,
    treat: Mapping[Hashable, str] | None = None,
    compile: Compile = "auto",
) -> Filled:
    """The data with its holes filled, and every observed value kept exactly.

    This is ``impute(...).filled``, except that pandas' types come back as an array.

    For `Measurements` it is the fitted tensor, with the least change that makes it meet them. It
    then holds their noise, as it holds that of observed values.

    Args:
        data: An array (I_1, ..., I_N) with NaN in its holes, or anything else that `impute` takes.
        mask: True where observed, shaped like the values. What lies under a false cell is ignored.

    ``method``, ``max_rank``, ``max_iter``, ``tol``, ``init``, ``key``, ``progress``, ``callback``,
    ``weights``, ``bounds``, ``fill_categories``, ``columns``, ``max_gap``, ``ways``, ``treat``
    and ``compile`` are those of `impute`.

    >>> rng = np.random.default_rng(0)
    >>> truth = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 20, 2)))
    >>> filled = complete(truth, mask=rng.random(truth.shape) < 0.4)
    >>> bool(np.abs(filled - truth).max() < 1e-2)
    True
    """
    if isinstance(data, Measurements):
        return corrected_tensor(**locals())
    result, container = _impute(**locals())
    return container.completed(result.filled)


@outside_traces
def _impute(
    data: Any,
    mask: Any,
    weights: Any,
    bounds: Any,
    treat: Mapping[Hashable, str] | None,
    **settings: Any,
) -> tuple[filling.Imputation, Container]:
    """The result in the user's terms, and the adapter that gives them."""
    require_entries(data)
    if not isinstance(settings["fill_categories"], bool | np.bool_):
        raise TypeError(
            f"fill_categories must be True or False, not {settings['fill_categories']!r}"
        )
    # Settings by mode speak of a frame's rows and columns, so then it is not laid out by keys.
    method = settings["method"]
    by_mode: list[Any] = [
        settings["max_rank"],
        *(getattr(method, name, None) for name in ("smooth", "scale", "symmetric", "nonnegative")),
        list(getattr(method, "priors", None) or ()),
    ]
    validated = getattr(method, "validated", False)
    keyed = (
        validated
        and settings["init"] is None
        and not any(np.ndim(each) and len(each) for each in by_mode)
    )
    container = _container_of(data, keyed, bool(settings["fill_categories"]))
    if container.series and not validated:
        raise ValueError("a low-rank model needs two modes: for one series, use the default method")
    if isinstance(bounds, tuple | list):
        bounds = [container.aligned(limit, "bounds") for limit in bounds]
    result = filling.impute(
        container.values,
        container.aligned(mask, "mask"),
        **settings,
        weights=container.aligned(weights, "weights"),
        bounds=bounds,
        axes=container.axes,
        series=container.series,
        categories=container.categories,
        is_table=container.is_table,
        skipped=container.skipped,
        treat={**container.treat, **treat}
        if isinstance(treat, Mapping)
        else treat or container.treat,
    )
    if settings["callback"] is not None:  # which is there to watch a fit
        result.fit  # noqa: B018
    variable_mode = (
        None if result.variable_mode is None else container.modes((result.variable_mode,))[0]
    )
    outliers = result.outliers
    if outliers.size or container.series or container.is_table:
        outliers = container.indices(outliers, result._values.shape)[0]
    result = dataclasses.replace(
        result,
        _fit=ready_fit(result) or result._fit,
        outliers=outliers,
        variable_mode=variable_mode,
        ordered_modes=container.modes(result.ordered_modes),
        _view=container,
    )
    return result, container


def _container_of(data: Any, keyed: bool, fill_categories: bool) -> Container:
    """The adapter for ``data``, found without importing any library that it is not from."""
    ancestors = {(kind.__module__.partition(".")[0], kind.__name__) for kind in type(data).__mro__}
    if ancestors & {("pandas", "DataFrame"), ("pandas", "Series")}:
        from irtd_jax.adapters.frames import frame_container

        return frame_container(data, keyed, fill_categories)
    if ("polars", "DataFrame") in ancestors and not all(t.is_numeric() for t in data.dtypes):
        from irtd_jax.adapters.polars_frames import polars_container

        return polars_container(data, keyed, fill_categories)
    if ancestors & {("xarray", "DataArray"), ("xarray", "Dataset")}:
        from irtd_jax.adapters import labelled

        is_set = ("xarray", "Dataset") in ancestors
        return (labelled.dataset_container if is_set else labelled.array_container)(data)
    return array_container(data)
