"""Writing a table as a new workbook of one sheet."""

import itertools
import math
import zipfile
from collections.abc import Iterator, Sequence
from pathlib import Path

import numpy as np
import pyarrow as pa
from openpyxl.utils.cell import get_column_letter
from openpyxl.xml import constants

from irtd_jax.files import kinds
from irtd_jax.files.cells.new_table import NewTable, is_plain
from irtd_jax.files.excel.cells import NUMBER, TEXT, cell_xml, load_cells
from irtd_jax.files.excel.package import Package
from irtd_jax.files.read_back import Pair

_SHEET = "xl/worksheets/sheet1.xml"
_DECLARATION = '<?xml version="1.0" encoding="UTF-8" standalone="yes"?>\n'
_STYLES = (
    '<fonts count="1"><font><sz val="11"/><name val="Calibri"/></font></fonts>'
    '<fills count="2"><fill><patternFill patternType="none"/></fill>'
    '<fill><patternFill patternType="gray125"/></fill></fills>'
    '<borders count="1"><border/></borders>'
    '<cellStyleXfs count="1"><xf numFmtId="0" fontId="0" fillId="0" borderId="0"/></cellStyleXfs>'
    '<cellXfs count="1"><xf numFmtId="0" fontId="0" fillId="0" borderId="0" xfId="0"/></cellXfs>'
    '<cellStyles count="1"><cellStyle name="Normal" xfId="0" builtinId="0"/></cellStyles>'
)
Cell = tuple[str, str]  # its type and its value


def main_type(path: Path) -> str:
    """The content type of a workbook's main part, which must agree with the file's ending."""
    return constants.XLSM if kinds.suffix_of(path) == ".xlsm" else constants.XLSX


def create_workbook(path: Path, table: NewTable) -> list[Pair]:
    """Write the table with its remarks. openpyxl would round its numbers to 16 digits."""
    columns = [[*map(_cell, table.typed(n).to_pylist())] for n in range(len(table.columns))]
    header = [_cells(names, table.decimal) for names in table.header]
    rows: list[Sequence[Cell]] = [*header, *zip(*columns, strict=True)]
    for after, cells, _ in reversed(table.remarks):
        rows.insert(after, _cells(cells, table.decimal))
    with zipfile.ZipFile(path, "w", zipfile.ZIP_DEFLATED) as archive:
        for name, content in _skeleton(path).items():
            archive.writestr(name, _DECLARATION + content)
        with archive.open(_SHEET, "w", force_zip64=len(rows) * len(columns) > 10**7) as file:
            file.writelines(piece.encode() for piece in _sheet(rows))
    with Package(path) as book:
        written = load_cells(book, _SHEET).values
    wanted = [value for _, value in itertools.chain.from_iterable(rows) if value]
    return [Pair("the sheet", np.array(wanted, object), written)]


def _cell(value: str | float | None) -> Cell:
    # An identifier of over 15 digits would be rounded as a number.
    exact = isinstance(value, float) and math.isfinite(value)
    exact = exact or (isinstance(value, int) and abs(value) < 10**15)
    return NUMBER if exact else TEXT, "" if value is None else str(value)


def _cells(texts: Sequence[str], decimal: str) -> list[Cell]:
    plain = is_plain(pa.array(texts, pa.string()), decimal)
    pairs = zip(texts, plain, strict=True)
    return [(NUMBER, text.replace(",", ".")) if number else (TEXT, text) for text, number in pairs]


def _sheet(rows: Sequence[Sequence[Cell]]) -> Iterator[str]:
    corner = f"{get_column_letter(max(map(len, rows)))}{len(rows)}"
    yield f'{_DECLARATION}<worksheet xmlns="{constants.SHEET_MAIN_NS}">'
    yield f'<dimension ref="A1:{corner}"/><sheetData>'
    for line, row in enumerate(rows, 1):
        cells = (cell_xml(line, n, *cell) for n, cell in enumerate(row, 1) if cell[1])
        yield f'<row r="{line}">{"".join(cells)}</row>'
    yield "</sheetData></worksheet>"


def _skeleton(path: Path) -> dict[str, str]:
    def links(**targets: str) -> str:
        listed = "".join(
            f'<Relationship Id="{kind}" Type="{constants.REL_NS}/{kind}" Target="{target}"/>'
            for kind, target in targets.items()
        )
        return f'<Relationships xmlns="{constants.PKG_REL_NS}">{listed}</Relationships>'

    types = {
        "xl/workbook.xml": main_type(path),
        "xl/styles.xml": constants.STYLES_TYPE,
        _SHEET: constants.WORKSHEET_TYPE,
    }
    namespace = f'xmlns="{constants.SHEET_MAIN_NS}"'
    return {
        "[Content_Types].xml": f'<Types xmlns="{constants.CONTYPES_NS}"><Default Extension="rels" '
        'ContentType="application/vnd.openxmlformats-package.relationships+xml"/>'
        + "".join(f'<Override PartName="/{n}" ContentType="{t}"/>' for n, t in types.items())
        + "</Types>",
        "_rels/.rels": links(officeDocument="xl/workbook.xml"),
        "xl/_rels/workbook.xml.rels": links(worksheet="worksheets/sheet1.xml", styles="styles.xml"),
        "xl/workbook.xml": f'<workbook {namespace} xmlns:r="{constants.REL_NS}"><sheets>'
        '<sheet name="Sheet" sheetId="1" r:id="worksheet"/></sheets></workbook>',
        "xl/styles.xml": f"<styleSheet {namespace}>{_STYLES}</styleSheet>",
    }
