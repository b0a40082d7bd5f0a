"""pandas' DataFrame and Series, as `impute` sees them."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from irtd_jax.adapters.columns import Columns, is_boolean, is_numeric, understand
from irtd_jax.adapters.containers import Container
from irtd_jax.filling import Axis
from irtd_jax.inputs.labels import aligned


@dataclasses.dataclass(eq=False, kw_only=True)
class Frame(Container):
    """A DataFrame, or a Series as a table of one column. Its tensor has a mode for each key."""

    frame: pd.DataFrame
    columns: Columns
    rows: tuple[np.ndarray, ...]  # where each row lies in the tensor
    shown: list[int]  # the columns that errors and draws count

    def aligned(self, array: Any, name: str) -> Any:
        numeric = [
            place for place, (_, column) in enumerate(self.frame.items()) if is_numeric(column)
        ]
        like = self.data if self.data.ndim == 1 else self.frame.iloc[:, self.columns.numbers]
        if isinstance(array, pd.Series) and self.data.ndim == 2:
            if array.index.to_flat_index().isin(self.frame.columns.to_flat_index()).all():
                if name == "bounds":  # a column that it leaves out has none
                    array = array.reindex(like.columns)
            elif array.index.equals(self.frame.index):
                array = array.to_numpy(float, na_value=np.nan)[:, None]
        if isinstance(array, pd.Series | pd.DataFrame):
            array = aligned(array, like, name).to_numpy(float, na_value=np.nan)
        if self.data.ndim == 1 and np.ndim(array) == 1:
            array = np.asanyarray(array)[:, None]
        for places in (range(self.frame.shape[1]), numeric):
            if np.shape(array)[-1:] == (len(places),):
                array = np.asanyarray(array)[..., np.searchsorted(places, self.columns.numbers)]
                break
        if len(self.rows) == 1 or np.ndim(array) != 2 or len(array) != len(self.frame):
            return array
        tensor = np.full(
            (*self.values.shape[:-1], np.shape(array)[1]), 0.0 if name != "bounds" else np.nan
        )
        tensor[self.rows] = array
        return tensor

    def gathered(self, tensor: np.ndarray, blank: float) -> np.ndarray:
        table = np.full((len(self.frame), self.frame.shape[1]), blank, tensor.dtype)
        table[:, self.columns.places[: tensor.shape[-1]]] = tensor[self.rows]
        return table[:, self.shown[0] if self.data.ndim == 1 else self.shown]

    def wrapped(self, tensor: np.ndarray) -> pd.DataFrame | pd.Series:
        return self._like_data(self._written(tensor))

    def _written(self, tensor: np.ndarray) -> pd.DataFrame:
        table, width = tensor[self.rows], tensor.shape[-1]
        before = (
            self.values
            if self.categories is None
            else np.concatenate([self.values, self.categories], -1)
        )
        # Rows that repeat their keys share a cell, and each keeps its own value.
        changed = np.isnan(self.columns.table(self.frame))[:, :width] | (
            table != before[self.rows][:, :width]
        )
        changed[:, [place not in self.shown for place in self.columns.places[:width]]] = False
        return self.columns.written(self.frame, table, changed & ~np.isnan(table))

    def wrapped_errors(self, tensor: np.ndarray) -> pd.DataFrame | pd.Series:
        frame = self.frame.copy()
        for place, errors in zip(
            self.shown, self.gathered(tensor, 0).reshape(len(frame), -1).T, strict=True
        ):
            dtype = frame.dtypes.iloc[place]
            frame.isetitem(place, pd.array(errors, dtype) if dtype.kind == "f" else errors)
        return self._like_data(frame)

    def plain(self, tensor: np.ndarray) -> np.ndarray:
        if self.data.ndim == 1 and not self.columns.categories:
            return self.gathered(tensor, np.nan)
        return self._as_array(self._written(tensor).iloc[:, self.shown], tensor.dtype)

    def modes(self, modes: tuple[int, ...]) -> tuple[int, ...]:
        return tuple(sorted({int(mode == len(self.rows)) for mode in modes}))

    def completed(self, filled: pd.DataFrame | pd.Series) -> np.ndarray:
        array = self._as_array(pd.DataFrame(filled), self.values.dtype)
        return array.reshape(self.data.shape)

    def _as_array(self, frame: pd.DataFrame, dtype: np.dtype) -> np.ndarray:
        numeric = all(is_numeric(column) for _, column in frame.items())
        return frame.to_numpy(dtype, True, np.nan) if numeric else frame.to_numpy(object, True)

    def _like_data(self, frame: pd.DataFrame) -> pd.DataFrame | pd.Series:
        return frame.iloc[:, 0].rename(self.data.name) if self.data.ndim == 1 else frame


def frame_container(data: pd.DataFrame | pd.Series, keyed: bool, fill_categories: bool) -> Frame:
    """``data`` as a tensor. Unless it is ``keyed``, that is the matrix of its rows and columns."""
    frame = data.to_frame() if data.ndim == 1 else data
    columns, keys, times = understand(frame, keyed, fill_categories)
    count = len(columns.numbers) or int(fill_categories and bool(columns.categories))
    if frame.shape[1] and not count:
        raise TypeError(
            "data holds text or dates and no numeric column: convert the columns to fill with "
            "pandas.to_numeric, or give fill_categories=True to fill labels"
        )
    tensor, names = columns.table(frame), frame.columns[columns.places]
    positions = _positions(frame.index)
    if times is not None and (positions is None or positions.dtype.kind not in "mM"):
        positions = times
    rows = tuple(key.index for key in keys) or (np.arange(len(frame)),)
    axes, skipped = [Axis("row", frame.index, positions)], None
    if keys:
        from irtd_jax.files.tables.tensor import by_keys

        tensor = by_keys(keys, tensor)
        axes = [Axis(*key.axis, key.axis.positions) for key in keys]
        skipped = np.ones((*tensor.shape[:-1], 1), bool)
        skipped[rows] = False
    numeric = {place for place, (_, column) in enumerate(frame.items()) if is_numeric(column)}
    treat = {
        names[n]: "code" for n, p in enumerate(columns.numbers) if is_boolean(frame.iloc[:, p])
    }
    return Frame(
        data=data,
        values=tensor[..., :count],
        axes=[
            *axes,
            Axis("column", names, _positions(frame.columns[columns.numbers].infer_objects())),
        ],
        series=data.ndim == 1 and not keys,
        categories=tensor[..., count:] if tensor.shape[-1] > count else None,
        is_table=True,
        skipped=skipped,
        treat=treat if columns.numbers else dict.fromkeys(names[:1], "category"),
        frame=frame,
        columns=columns,
        rows=rows,
        shown=sorted(numeric | (set(columns.categories) if fill_categories else set())),
    )


def _positions(index: pd.Index) -> np.ndarray | None:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if index.dtype.kind == "M" or index.inferred_type in ("date", "datetime"):
        return (
            pd.to_datetime(
                pd.Index(index, object) if isinstance(index.dtype, pd.ArrowDtype) else index,
                utc=True,
            )
            .tz_convert(None)
            .to_numpy()
        )
    if index.dtype.kind == "m":
        return index.to_numpy()
    if isinstance(index, pd.RangeIndex) or not types.is_any_real_numeric_dtype(index):
        return None
    return index.to_numpy(float, na_value=np.nan)
