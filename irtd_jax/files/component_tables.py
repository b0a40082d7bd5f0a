"""Components and surveys as a folder of CSV files."""

import csv
import math
import re
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import IO, Any

from irtd_jax.analysis.labelled_components import CP
from irtd_jax.files.delimited.quoting import inert
from irtd_jax.files.source import Axis, unnamed_axes
from irtd_jax.files.text import Text
from irtd_jax.inputs.labels import Labels
from irtd_jax.parafac2_fit import Parafac2Fit
from irtd_jax.surveying.result import Survey, records

TABLE, FIT, WEIGHTS = "survey.csv", "fit.npz", "weights.csv"
PARAFAC2 = "scores.csv", "loadings.csv", "profiles.csv"


def axes_of(labels: Labels, order: int) -> list[Axis]:
    """The names and coordinates of xarray or pandas, as text."""
    labels = labels.for_order(order)
    return [
        Axis(
            plain.name if dim is None else str(dim), None if coords is None else [*map(str, coords)]
        )
        for plain, dim, coords in zip(unnamed_axes(order), labels.dims, labels.coords, strict=True)
    ]


def factor_names(axes: Sequence[Axis]) -> list[str]:
    """The name of each mode's file. A user's text there is cut down to letters and digits.

    >>> factor_names([Axis("mode_0"), Axis("../em. (nm)")])
    ['factor_0.csv', 'factor_1_em_nm.csv']
    """
    words = ("_".join(re.findall(r"[^\W_]+", axis.name))[:40] for axis in axes)
    return [
        f"factor_{mode}{f'_{word}' * (word not in ('', f'mode_{mode}'))}.csv"
        for mode, word in enumerate(words)
    ]


def write_components(folder: Path, components: CP, axes: Sequence[Axis], base: int) -> None:
    """The weights, and a table for each mode. Slices with no labels count from ``base``."""
    weights, factors = components
    numbers = range(1, len(weights) + 1)
    rows = zip(numbers, weights.tolist(), components.explained_variance.tolist(), strict=True)
    _write(folder / WEIGHTS, [("component", "weight", "explained_variance"), *rows])
    for name, axis, factor in zip(factor_names(axes), axes, factors, strict=True):
        pairs = zip(axis.labels or range(base, base + len(factor)), factor.tolist(), strict=True)
        header = axis.name, *(f"component_{n}" for n in numbers)
        _write(folder / name, [header, *((label, *row) for label, row in pairs)])


def write_parafac2(folder: Path, fit: Parafac2Fit) -> None:
    """The scores, the loadings, and the profiles of one slice after another."""
    frames = fit.to_pandas()
    for name in PARAFAC2:
        frame = frames[name.removesuffix(".csv")]
        keys = frame.index.to_frame().map(lambda key: key if isinstance(key, int) else str(key))
        header = *map(str, keys.columns), *(f"component_{n}" for n in frame.columns)
        pairs = zip(keys.to_numpy().tolist(), frame.to_numpy().tolist(), strict=True)
        _write(folder / name, [header, *((*own, *row) for own, row in pairs)])


def write_table(folder: Path, survey: Survey) -> None:
    """A survey's diagnostics."""
    rows = records(survey)
    _write(folder / TABLE, [rows[0], *(row.values() for row in rows)])


def write_typed_rows(file: IO[str], rows: Iterable[Iterable[Any]]) -> None:
    """CSV in which text is in quotes and never a formula, and numbers are bare. NaN is empty."""

    def cell(value: Any) -> Any:
        if isinstance(value, str | bool | complex):
            return inert(str(value))
        return (
            "" if math.isnan(value) else value if isinstance(value, int) else float(f"{value:.9g}")
        )

    writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, lineterminator="\n")
    writer.writerows(map(cell, row) for row in rows)


def _write(path: Path, rows: Iterable[Iterable[Any]]) -> None:
    with Text("").create(path) as file:
        write_typed_rows(file, rows)
