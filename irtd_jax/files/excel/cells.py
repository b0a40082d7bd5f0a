"""A sheet's cells, as they are stored."""

import dataclasses
import re
from collections.abc import Callable
from xml.etree import ElementTree
from xml.sax.saxutils import escape

import numpy as np
from openpyxl.utils.cell import column_index_from_string, get_column_letter, range_boundaries

from irtd_jax.files.excel import package

NUMBER, TEXT, TRUTH = "n", "inlineStr", "b"  # the format's names for the types of a cell
# Formatting can reach to the last of a million rows, which the parser is spared.
_BLANK_ROW = re.compile(r'<(\w+:|)row r="[^>]*+(?:(?<=/)>|>(?:<\1c [^>]*+(?<=/)>)*+</\1row>)')
# Most cells are a plain number or string, which a pattern reads many times faster than a parser.
_PLAIN_CELL = re.compile(
    r'<c r="([A-Z]+)(\d+)"(?: s="(\d+)")?(?: t="(n|s|inlineStr)")?>'
    r'(?:<v>|<is><t(?: xml:space="preserve")?>)([^<&_\r]+)(?:</v>|</t></is>)</c>'
)
_UNPLACED = re.compile(r'<(?:c|row)(?:[>/]| (?!r="))')
_NOT_XML = re.compile("[\x00-\x08\x0b-\x1f\ufffe\uffff]|_(?=x[0-9A-Fa-f]{4}_)")


@dataclasses.dataclass
class Cells:
    """The cells that hold a value or a formula, row by row. Rows and columns count from 1."""

    rows: np.ndarray
    columns: np.ndarray
    styles: np.ndarray
    types: np.ndarray
    values: np.ndarray  # as text; for a formula, its stored result or ""
    formulas: np.ndarray  # None where there is none
    merged: list[tuple[int, int, int, int]]  # the first column and row, and the last

    def positions(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """Where the cells at these places are listed, or -1."""
        own, wanted = self.rows << 15 | self.columns, rows << 15 | columns
        order = np.argsort(own, kind="stable")
        found = order[np.searchsorted(own, wanted, sorter=order).clip(max=len(own) - 1)]
        return np.where(own[found] == wanted, found, -1)


def load_cells(book: package.Package, part: str) -> Cells:
    """Parse a sheet."""
    parser: ElementTree.XMLPullParser = ElementTree.XMLPullParser(["end"])
    found: list[tuple] = []
    plain: list[list[np.ndarray]] = []
    merged, line, size = [], 0, 0
    for block in book.blocks(part):
        block = _BLANK_ROW.sub("", block)
        size += len(block)
        package.require_room_for_xml(size)
        if not _UNPLACED.search(block):
            pieces = _PLAIN_CELL.split(block)
            plain.append(_plain_cells(pieces, book))
            block = _BLANK_ROW.sub("", "".join(pieces[::6]))
        parser.feed(block)
        for _, element in parser.read_events():  # type: ignore[misc]
            assert isinstance(element, ElementTree.Element)
            if element.tag.endswith("}row") and "spreadsheetDrawing" not in element.tag:
                line = int(element.get("r", line + 1))
                _add_row(found, element, line, book)
                element.clear()
            elif element.tag.endswith("}mergeCell"):
                merged.append(range_boundaries(element.get("ref")))
    parser.close()
    parsed = np.array(found, object).reshape(-1, 6).T
    groups = [*plain, [*parsed[:3].astype(int), *parsed[3:]]]
    lists = [np.concatenate(each) for each in zip(*groups, strict=True)]
    order = np.lexsort((lists[1], lists[0]))
    rows, columns, styles, types, values, formulas = (each[order] for each in lists)
    return Cells(rows, columns, styles, types, values, formulas, merged)


def _plain_cells(pieces: list[str], book: package.Package) -> list[np.ndarray]:
    """The fields of `Cells`, from a block that `_PLAIN_CELL` has split."""

    def each(field: int, meaning: Callable[[str], object], dtype: type) -> np.ndarray:
        meanings = {text: meaning(text) for text in {*pieces[field::6]}}
        return np.array([*map(meanings.get, pieces[field::6])], dtype)

    values, shared = np.array(pieces[5::6], object), each(4, lambda kind: kind == "s", bool)
    values[shared] = [book.strings[int(number)] for number in values[shared]]
    fields = [
        each(2, int, int),
        each(1, column_index_from_string, int),
        each(3, lambda style: int(style or 0), int),
        each(4, lambda kind: TEXT if kind in ("s", TEXT) else NUMBER, object),
        values,
        np.full(len(values), None),
    ]
    return [field[values != ""] for field in fields]


def _add_row(
    found: list[tuple], row: ElementTree.Element, line: int, book: package.Package
) -> None:
    column = 0
    for cell in row:
        place = cell.get("r")
        column = column_index_from_string(place.rstrip("0123456789")) if place else column + 1
        kind, value, formula = cell.get("t", NUMBER), "", None
        for child in cell:
            if child.tag.endswith("}v"):
                value = child.text or value
            elif child.tag.endswith("}f"):
                formula = child.text or ""
            elif child.tag.endswith("}is"):
                value = package.string_of(child)
        if kind == "s" and value:
            kind, value = TEXT, book.strings[int(value)]
        elif kind == "str":
            kind, value = TEXT, package.unescaped(value)
        if value or formula is not None:
            found.append((line, column, int(cell.get("s", 0)), kind, value, formula))


def cell_xml(row: int, column: int, kind: str, value: str, style: int = 0, prefix: str = "") -> str:
    """One cell. Text is stored in it as text, so it never becomes a formula."""
    start = f'<{prefix}c r="{get_column_letter(column)}{row}"' + f' s="{style}"' * bool(style)
    if not value:
        return f"{start}/>"
    if kind != TEXT:
        typed = f' t="{kind}"' * (kind != NUMBER)
        return f"{start}{typed}><{prefix}v>{escape(value)}</{prefix}v></{prefix}c>"
    text = escape(_NOT_XML.sub(lambda found: f"_x{ord(found[0]):04X}_", value))
    string = f'<{prefix}t xml:space="preserve">{text}</{prefix}t>'
    return f'{start} t="{TEXT}"><{prefix}is>{string}</{prefix}is></{prefix}c>'
