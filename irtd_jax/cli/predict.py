"""``irtd predict``: a saved fit's values at some entries."""

import argparse
import csv
import itertools
from collections.abc import Sequence
from pathlib import Path

import numpy as np

from irtd_jax.cli import output
from irtd_jax.cli.arguments import FILE_FLAGS, given
from irtd_jax.files import kinds
from irtd_jax.files.cells.numbers import is_number, is_whole, trimmed
from irtd_jax.files.delimited.quoting import output_separator, write_rows
from irtd_jax.files.formats.numpy_files import read_npy
from irtd_jax.files.reading import naming
from irtd_jax.files.saved import read_saved
from irtd_jax.files.source import Axis, Options
from irtd_jax.files.text import load_text
from irtd_jax.parafac2_fit import Parafac2Fit


def run(arguments: argparse.Namespace) -> None:
    """Print or write each query's keys and its value."""
    if (arguments.queries is None) == (arguments.at is None):
        raise ValueError("name the entries either in a file of queries or with --at")
    if arguments.output:
        output.check_output(arguments.output, [arguments.fit, arguments.queries])
        if kinds.suffix_of(arguments.output) not in (".csv", ".tsv"):
            raise ValueError(
                f"{arguments.output}: predictions are a table, so end it in .csv or .tsv"
            )
    fit, axes, base, *_ = read_saved(arguments.fit)
    if isinstance(fit, Parafac2Fit):
        raise ValueError(
            f"{arguments.fit} is a PARAFAC2 fit, whose runs share no rows to ask for: use "
            "irtd.load(path).reconstruct() in Python, or irtd project for new runs"
        )
    base = base if arguments.index_base is None else arguments.index_base
    if arguments.at:
        keys = _typed_keys(arguments.at, axes)
    else:
        with naming(arguments.queries):
            keys = _file_keys(arguments.queries, given(arguments, FILE_FLAGS), axes)
    columns = zip(keys.T, axes, fit.shape, strict=True)
    indices = np.column_stack([_positions(*column, base) for column in columns])
    if not all(axis.labels for axis in axes):
        output.say(f"indices count from {base} (--index-base)")
    values, ends = np.asarray(fit.predict(indices)), {}
    if arguments.interval is not None:
        low, high = fit.interval(indices, arguments.interval)
        ends = {"low": np.asarray(low), "high": np.asarray(high)}

    names = [axis.name for axis in axes]
    answers = (
        [*key, *map(str, row)] for key, *row in zip(keys, values, *ends.values(), strict=True)
    )
    rows = itertools.chain([[*names, "value", *ends]], answers)
    if arguments.output or not arguments.json:
        with output.text_to(arguments.output) as file:
            write_rows(file, rows, output_separator(arguments.output) if arguments.output else ",")
    if arguments.json:
        arrays = {"keys": keys, "values": values.real, **ends}
        arrays |= {"imaginary": values.imag} if np.iscomplexobj(values) else {}
        output.print_json({"modes": names} | {name: a.tolist() for name, a in arrays.items()})


def _typed_keys(queries: list[str], axes: Sequence[Axis]) -> np.ndarray:
    rows = [
        [trimmed(key) for key in next(csv.reader([" ".join(query.splitlines())]))]
        for query in queries
    ]
    for query, row in zip(queries, rows, strict=True):
        if len(row) != len(axes):
            names = ",".join(axis.name for axis in axes)
            raise ValueError(f"--at {query} has {len(row)} keys: give one for each of {names}")
    return np.array(rows, object)


def _file_keys(path: Path, flags: dict, axes: Sequence[Axis]) -> np.ndarray:
    options, order = Options(**{**flags, "index_base": None}), len(axes)
    if kinds.kind_of(path) == kinds.NPY:
        array = np.asarray(read_npy(path, options).data)
        cells = np.char.mod("%.17g", array).astype(object)
    else:
        from irtd_jax.files.delimited.reading import split_grid

        cells = split_grid(load_text(path, options.encoding), options)[0].cells
        first = [cell.casefold() for cell in cells[0]]
        names = [axis.name.casefold() for axis in axes]
        if options.header is not False and set(names) <= set(first) and len(set(names)) == order:
            cells = cells[1:, [first.index(name) for name in names]]
        elif options.header or (options.header is None and _is_header(cells[0], axes)):
            cells = cells[1:]
    # One more column is taken for the known values of a test set.
    if cells.ndim != 2 or cells.shape[1] not in (order, order + 1) or not len(cells):
        raise ValueError(
            f"it needs a row for each entry, with a column for each of the {order} modes"
        )
    return cells[:, :order]


def _is_header(cells: Sequence[str], axes: Sequence[Axis]) -> bool:
    pairs = zip(cells, axes, strict=False)
    return not any(is_number(cell) or cell in (axis.labels or ()) for cell, axis in pairs)


def _positions(keys: np.ndarray, axis: Axis, length: int, base: int) -> list[int]:
    found: dict[str, list[int]] = {}
    for position, label in enumerate(axis.labels or ()):
        found.setdefault(label, []).append(position)
    for key in dict.fromkeys(keys):
        if not axis.labels:
            index = float(key.replace(",", ".")) if is_whole(key) else np.nan
            if not base <= index < base + length:
                raise ValueError(
                    f"{key!r} is not an index of {axis.name}, which runs from {base} to "
                    f"{base + length - 1}: correct it, or check --index-base"
                )
            found[key] = [int(index) - base]
        elif key not in found:
            examples = ", ".join(map(repr, axis.labels[:3]))
            raise ValueError(
                f"{key!r} is not a label of {axis.name!r} in this fit: spell it as the fitted "
                f"file does, such as {examples}"
            )
        elif len(found[key]) > 1:
            raise ValueError(
                f"{key!r} labels several slices of {axis.name!r}: rename them and fit again"
            )
    return [found[key][0] for key in keys]
