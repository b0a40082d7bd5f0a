"""pandas' DataFrame and Series, as `impute` sees them. Only their numeric columns are filled."""

from typing import Any

import numpy as np
import pandas as pd
from pandas.api import types

from irtd_jax import neighbours
from irtd_jax.adapters.containers import Container
from irtd_jax.filling import Axis

NUMERIC = {"integer", "floating", "mixed-integer-float", "decimal", "boolean"}


class Table(Container):
    """A DataFrame, or a Series as a table of one column."""

    def __init__(self, data: Any) -> None:
        super().__init__(data)
        self.frame = frame = data.to_frame() if data.ndim == 1 else data
        columns = [column for _, column in frame.items()]
        self.numeric = [place for place, column in enumerate(columns) if _is_numeric(column)]
        if columns and not self.numeric:
            raise TypeError(
                "data holds text or dates and no numeric column: "
                "convert the columns to fill with pandas.to_numeric"
            )
        self.table = np.empty((len(frame), len(self.numeric)))
        for place, source in enumerate(self.numeric):
            self.table[:, place] = columns[source].to_numpy(float, na_value=np.nan)
        if all(columns[source].dtype == np.float32 for source in self.numeric):
            self.table = self.table.astype(np.float32)
        self.values = self.table.reshape(data.shape) if data.ndim == 1 else self.table
        dates = [column for column in columns if types.is_datetime64_any_dtype(column)]
        rows, names = _positions(frame.index), frame.columns[self.numeric]
        if len(dates) == 1 and (rows is None or rows.dtype.kind not in "mM"):
            rows = _positions(pd.Index(dates[0]))
        self.axes = [Axis("row", frame.index, rows), Axis("column", names, _positions(names))]
        self.axes = self.axes[: data.ndim]

    def aligned(self, array: Any, name: str) -> Any:
        numbers = self.data if self.data.ndim == 1 else self.frame.iloc[:, self.numeric]
        if isinstance(array, pd.Series) and self.data.ndim == 2:
            if array.index.isin(self.frame.columns).all():
                if name == "bounds":  # a column that it leaves out has none
                    array = array.reindex(numbers.columns)
            elif array.index.equals(self.frame.index):
                return array.to_numpy(float, na_value=np.nan)[:, None]
        if isinstance(array, pd.Series | pd.DataFrame):
            array = neighbours.aligned(array, numbers, name).to_numpy(float, na_value=np.nan)
        if self.data.ndim == 2 and np.shape(array)[-1:] == self.frame.shape[1:]:
            return np.asanyarray(array)[..., self.numeric]
        return array

    def wrapped(self, array: Any) -> Any:
        frame, table = self.frame.copy(), array.reshape(self.table.shape)
        for place, target in enumerate(self.numeric):
            if not np.array_equal(table[:, place], self.table[:, place]):
                frame.isetitem(target, _like(frame.iloc[:, target].dtype, table[:, place]))
        return frame.iloc[:, 0].rename(self.data.name) if self.data.ndim == 1 else frame

    def completed(self, filled: Any) -> Any:
        all_numeric = len(self.numeric) == self.frame.shape[1]
        return filled.to_numpy(self.table.dtype if all_numeric else object, copy=True)


def _is_numeric(column: Any) -> bool:
    if column.dtype == object:
        return types.infer_dtype(column, skipna=True) in NUMERIC
    return types.is_numeric_dtype(column) and not types.is_complex_dtype(column)


def _like(dtype: Any, values: np.ndarray) -> Any:
    """``values`` in a column's own type if that is a float; integers must hold fractions now."""
    if types.is_float_dtype(dtype):
        return pd.array(values, dtype)
    return values if isinstance(dtype, np.dtype) else pd.array(values, "Float64")


def _positions(index: Any) -> np.ndarray | None:
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        return (index if index.tz is None else index.tz_convert(None)).to_numpy()
    if isinstance(index, pd.TimedeltaIndex):
        return index.to_numpy()
    if isinstance(index, pd.RangeIndex) or not types.is_any_real_numeric_dtype(index):
        return None
    return index.to_numpy(float, na_value=np.nan)
