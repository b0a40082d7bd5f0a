"""Filled values in the type that a file stores."""

from collections.abc import Iterable

import numpy as np


def cast(
    values: np.ndarray,
    dtype: np.dtype,
    low: float = -np.inf,
    high: float = np.inf,
    reserved: Iterable[float] = (),
) -> np.ndarray:
    """``values`` rounded and clipped to a type, and to ``low`` and ``high``.

    None comes out as one of ``reserved``, the numbers that mark a hole.

    >>> cast(np.array([-3.0, 0.4, 7.6, 300.0]), np.dtype("u1"), reserved=[0]).tolist()
    [1, 1, 8, 255]
    """
    if dtype.kind == "c":
        return values.astype(dtype)
    if dtype.kind == "b":
        return values > 0.5
    marks = np.array([*reserved], float)
    if dtype.kind == "f":
        largest = float(np.finfo(f"f{min(dtype.itemsize, 8)}").max)
        numbers = np.asarray(values, float).clip(max(low, -largest), min(high, largest))
        numbers = numbers.astype(dtype)
        with np.errstate(over="ignore"):
            taken = np.isin(numbers, marks.astype(dtype))
        inward = np.where(numbers[taken] > 0, -np.inf, np.inf).astype(dtype)
        numbers[taken] = np.nextafter(numbers[taken], inward)
        return numbers
    limits = np.iinfo(dtype)
    # As a float, the largest integer of 64 bits rounds up to one that does not fit.
    top = np.floor(np.nextafter(limits.max + 1.0, 0))
    low, high = max(np.ceil(low), limits.min), min(np.floor(high), top)
    numbers = np.rint(np.asarray(values, float)).clip(low, high)
    near_end = (numbers - low < len(marks)) | (high - numbers < len(marks))
    away = np.where(np.where(near_end, numbers < (low + high) / 2, values >= numbers), 1, -1)
    for _ in marks:
        numbers += away * np.isin(numbers, marks)
    return numbers.astype(dtype)


def patched(
    stored: np.ndarray, values: np.ndarray, holes: np.ndarray, reserved: Iterable[float] = ()
) -> np.ndarray:
    """A copy of ``stored``, of its type and memory order, with ``values`` at the ``holes``."""
    copy = stored.copy("K")
    copy[holes] = cast(np.asarray(values)[holes], stored.dtype, reserved=reserved)
    return copy
