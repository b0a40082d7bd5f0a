"""Filled numbers as text, with the digits that their column and their error deserve."""

from collections.abc import Sequence

import numpy as np

_DIGITS_OF_ERROR = 2  # a number is written down to the second digit of its error,
_LEAST_DIGITS, _MOST_DIGITS = 3, 7  # within these many significant digits
_ANY_DECIMALS = 300
_MOST_FIXED = 12  # decimals, beyond which an exponent is easier to read


def decimals_of(numbers: Sequence[str]) -> int:
    """How many decimals these numbers, as Python spells them, are kept to."""
    parts = [number.lower().partition("e") for number in numbers]
    counts = [len(digits.partition(".")[2]) - float(power or 0) for digits, _, power in parts]
    # Not the most, since a few cells may be someone's unrounded averages.
    usual = np.quantile(counts, 0.9, method="higher") if counts else _ANY_DECIMALS
    return int(np.clip(usual, 0, _ANY_DECIMALS))


def spelled(
    values: np.ndarray, errors: Sequence[np.ndarray], known: np.ndarray, decimals: int
) -> list[str]:
    """``values`` to at most ``decimals`` places, and to fewer where their ``errors`` are large."""
    size = _leading_place(values)
    places = _MOST_DIGITS - 1 - size
    if len(errors):
        error = np.fmin.reduce(errors)
        deserved = _DIGITS_OF_ERROR - 1 - _leading_place(error)
        places = np.where(error > 0, np.clip(deserved, _LEAST_DIGITS - 1 - size, places), places)
    places = np.clip(places, 0, decimals)
    # Rounding must not carry a value past a bound that the filling has kept.
    low, high = (end.reduce(np.append(known, values)) for end in (np.fmin, np.fmax))
    with np.errstate(over="ignore", invalid="ignore"):
        unit = 10.0**-places
        rounded = np.rint(values / unit) * unit
        inward = (rounded < low - unit / 1e6) * 1.0 - (rounded > high + unit / 1e6)
        values = np.where((inward != 0) & (high - low >= 2 * unit), rounded + inward * unit, values)
    return [
        f"{value:z.{count}f}" if count <= _MOST_FIXED else f"{value:z.{max(count + power, 0)}e}"
        for value, count, power in zip(values.tolist(), places.tolist(), size.tolist(), strict=True)
    ]


def _leading_place(values: np.ndarray) -> np.ndarray:
    """The power of ten of each value's first digit, and 0 if it has none."""
    sizes = np.abs(values)
    return np.floor(np.log10(np.where((sizes > 0) & np.isfinite(sizes), sizes, 1))).astype(int)
