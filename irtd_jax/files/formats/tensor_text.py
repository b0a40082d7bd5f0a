"""Text made for tensors: FROSTT's .tns, and the Tensor Toolbox's dense and sparse exports."""

import io
import math
import re
from pathlib import Path

import numpy as np

from irtd_jax.entries import Entries
from irtd_jax.execution.limits import check_shape
from irtd_jax.files import kinds
from irtd_jax.files.listed import index_note, listed_entries
from irtd_jax.files.read_back import Pair
from irtd_jax.files.source import (
    Document,
    Filled,
    Options,
    as_dense,
    dense_data,
    require_room,
    shape_text,
)
from irtd_jax.files.text import Text, load_text

_COMMENTS = r"(?:[ \t]*(?:[#%].*)?\n)*"
_TOOLBOX = re.compile(
    _COMMENTS + r"[ \t]*((?:sp|k|t)?tensor|matrix)[ \t]*\n(?=\s*\d+[ \t]*\n)", re.I
)
_HEADER_LINE = re.compile(_COMMENTS + r"[ \t]*(\d{1,18}(?:[ \t]+\d{1,18})*)[ \t]*(?:\n|\Z)")
_ROWS_AT_ONCE = 2**16


def read_text(path: Path, options: Options) -> Document:
    """Any text file: a Tensor Toolbox export, FROSTT, or else a table."""
    text = load_text(path, options.encoding)
    if keyword := _TOOLBOX.match(text.content):
        source = _toolbox(text, keyword[1].lower(), keyword.end(), options)
    elif kinds.suffix_of(path) == ".tns":
        source = _frostt(text, options)
    else:
        from irtd_jax.files.delimited.reading import read_delimited

        source = read_delimited(path, text, options)
    if not source.is_table and np.isinf(source.values).any():
        source.infinite = _infinite_line(text.content)
    source.notes += text.notes
    return source


def write_listed(
    path: Path, data: np.ndarray | Entries, filled: Filled, base: int, text: Text, header: str = ""
) -> list[Pair]:
    """Write every entry as a line of indices and a value, after the comments of ``text``.

    An entry that is listed twice keeps both its values. After a ``header`` comes their count.
    """
    whole = filled.onto(data).ravel()
    cells = np.flatnonzero(~np.isnan(whole))
    values = whole[cells]
    if isinstance(data, Entries):
        own = np.ravel_multi_index(tuple(np.asarray(data.indices).T), data.shape)
        kept = ~filled.replaces(as_dense(data)).ravel()[own]
        new = ~np.isin(cells, own[kept])
        cells = np.concatenate([own[kept], cells[new]])
        order = np.argsort(cells, kind="stable")
        cells, values = cells[order], np.concatenate([data.values[kept], values[new]])[order]
    start = _comments(text.content) + f"{header}{len(cells)}\n" * bool(header)
    with text.create(path) as file:
        file.write(start)
        for first in range(0, len(cells), _ROWS_AT_ONCE):
            rows = slice(first, first + _ROWS_AT_ONCE)
            columns = [index + base for index in np.unravel_index(cells[rows], data.shape)]
            words = [column.astype(str).tolist() for column in (*columns, values[rows])]
            file.writelines(" ".join(row) + "\n" for row in zip(*words, strict=True))
    written = _number_rows(load_text(path, text.encoding).content, len(start))
    indices = np.column_stack(np.unravel_index(cells, data.shape)) + base
    return [
        Pair("the indices", indices, written[:, :-1]),
        Pair("the list", values, written[:, -1].astype(values.dtype)),
    ]


def _comments(content: str) -> str:
    """The text's comments, each on a line of its own."""
    found = re.findall(r"(?:#(?!N/?A(?!\S))|%).*", content) if re.search("[#%]", content) else []
    return "".join(f"{comment}\n" for comment in found)


def _frostt(text: Text, options: Options) -> Document:
    options.allow_only("a FROSTT file", "index_base", "encoding")
    rows = _number_rows(text.content, 0)
    if rows.shape[1] < 3:
        raise ValueError("each line needs two or more indices and then a value: check the export")
    values = dense_data(rows[:, -1], options)
    entries, base = listed_entries(rows[:, :-1], values, options.shape, options.index_base)

    def write_back(target: Path, filled: Filled) -> list[Pair]:
        return write_listed(target, entries, filled, base, text)

    notes = [index_note(entries, base)]
    return Document(entries, write_back, index_base=base, notes=notes, kept=~np.isnan(values))


def _toolbox(text: Text, keyword: str, position: int, options: Options) -> Document:
    if keyword in ("ktensor", "ttensor"):
        raise ValueError(f"it is a {keyword}, a model and not data: export full(X)")
    sparse = keyword == "sptensor"
    own = {"sptensor": ["index_base"], "matrix": ["order"]}.get(keyword, [])
    options.allow_only(f"a Tensor Toolbox {keyword}", "encoding", *own)
    start = position
    (order,), position = _header_line(text.content, position, 1, "the number of modes")
    shape, position = _header_line(text.content, position, order, f"the {order} modes' lengths")
    check_shape(shape)
    header = f"{keyword}\n{order}\n{' '.join(map(str, shape))}\n"
    if sparse:
        (count,), position = _header_line(text.content, position, 1, "the number of entries")
        rows = _number_rows(text.content, position)
        _require_count(len(rows), count, "entries")
        values = dense_data(rows[:, -1], options)
        entries, base = listed_entries(rows[:, :-1], values, shape, options.index_base)

        def write_sparse(target: Path, filled: Filled) -> list[Pair]:
            return write_listed(target, entries, filled, base, text, header)

        notes = [f"indices count from {base} (--index-base)"]
        return Document(entries, write_sparse, index_base=base, notes=notes, kept=~np.isnan(values))

    require_room(shape)
    values = _number_rows(text.content, position).ravel()
    _require_count(len(values), math.prod(shape), f"values ({shape_text(shape)})")
    runs, notes = "columns", []
    if keyword == "matrix":
        runs = options.order or _matrix_order(text.content[start:position], shape)
        notes = [f"its values run by {runs} (--order)"]
        if runs == "columns":  # so that the copy is known for MATLAB's too
            header = f"{keyword}\n{order} \n{' '.join(map(str, shape))} \n"
    axes = list(range(order))[:: -1 if runs == "columns" else 1]

    array = values.reshape([shape[axis] for axis in axes]).transpose(axes)
    data = dense_data(array, options)

    def write_dense(target: Path, filled: Filled) -> list[Pair]:
        holes, start = filled.replaces(data), _comments(text.content) + header
        with text.create(target) as file:
            file.write(start)
            copy = np.where(holes, filled.values, array)
            file.writelines(f"{value!s}\n" for value in copy.transpose(axes).flat)
        written = _number_rows(load_text(target, text.encoding).content, len(start))
        return [Pair("the tensor", values, written.ravel(), ~holes.transpose(axes).ravel())]

    return Document(data, write_dense, index_base=1, notes=notes)


def _matrix_order(header: str, shape: list[int]) -> str:
    """MATLAB writes a matrix by columns and ends these lines in a space. pyttb does neither."""
    modes, sizes = [line for line in header.split("\n") if re.match(r"\s*\d", line)]
    if re.fullmatch(r"\d+ \n(\d+ )+", f"{modes}\n{sizes}"):
        return "columns"
    if min(shape) == 1 or re.fullmatch(r"\d+\n\d+( \d+)*", f"{modes}\n{sizes}"):
        return "rows"
    raise ValueError(
        "its header does not show whether MATLAB wrote the matrix by columns or pyttb by rows: "
        "give --order columns or --order rows"
    )


def _header_line(content: str, position: int, count: int, what: str) -> tuple[list[int], int]:
    line = _HEADER_LINE.match(content, position)
    if not line or len(line[1].split()) != count:
        number = content.count("\n", 0, position) + 1
        raise ValueError(
            f"line {number} should give {what}: correct the header, or export it again"
        )
    return [int(word) for word in line[1].split()], line.end()


def _require_count(found: int, promised: int, what: str) -> None:
    if found != promised:
        raise ValueError(
            f"its header promises {promised:,} {what}, but {found:,} follow: "
            "it is truncated or was edited, so copy or export it again"
        )


def _number_rows(content: str, position: int) -> np.ndarray:
    """The lines from ``position`` on, as a matrix."""
    # R and spreadsheets write NA; "#N/A" must not pass for a comment.
    body = content[position:].replace("%", "#")
    if "A" in body:
        body = re.sub(r"(?<!\S)#?N/?A(?!\S)", "nan", body)
    if not re.search(r"^[^\S\n]*[^#\s]", body, re.M):
        raise ValueError("it lists no entries: it is truncated, so copy or export it again")
    try:
        return np.loadtxt(io.BytesIO(body.encode()), ndmin=2, encoding="utf-8")
    except ValueError as error:
        reason = _first_fault(body, content.count("\n", 0, position) + 1) or error
        raise ValueError(f"{reason}: correct it, or name the file .csv if it is a table") from None


def _infinite_line(content: str) -> str:
    found = re.search(r"^[^#%\n]*(inf|e\+?(309|3[1-9]\d|[4-9]\d\d))", content, re.I | re.M)
    return "line " + str(content.count("\n", 0, found.start()) + 1) if found else ""


def _first_fault(body: str, first_line: int) -> str | None:
    width = 0
    for number, line in enumerate(body.split("\n"), first_line):
        words = line.partition("#")[0].split()
        for word in words:
            try:
                float(word)
            except ValueError:
                return f"line {number} has {word[:40]!r}, which is not a number"
        width = width or len(words)
        if words and len(words) != width:
            return f"line {number} has {len(words)} numbers, where earlier lines have {width}"
    return None
