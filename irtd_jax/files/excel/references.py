"""How references change when rows are inserted below a table, as a spreadsheet changes them."""

import dataclasses
import html
import re
from xml.sax.saxutils import escape

LAST_ROW = 2**20
_CELL = r"(\$?[A-Z]{1,3}\$?)(\d+)"
_REFERENCE = re.compile(
    r'"[^"]*"|\[[^\]]*\]|(?<![\w.!:\]$])'  # text and a table's column names hold no reference
    rf"(?P<sheet>(?:'(?:[^']|'')+'|[\w.]+)!)?{_CELL}(?::{_CELL})?(?![\w(!])"
)
_FORMULA = re.compile(
    r"(<(?:\w+:)?(?:f|formula[12]?|sqref|definedName|totalsRowFormula)(?:\s[^>]*)?(?<!/)>)([^<]+)"
)
_RANGES = re.compile(r'(<(?:\w+:)?(\w+)\s(?:[^>]*?\s)?(?:ref|sqref)=")([^"]*)')
_ANCHOR = re.compile(r"(<(?:xdr:row|x:Row)>)(\d+)")  # of a drawing or a comment, counted from 0
_PIVOT_SOURCE = re.compile(r"<(?:\w+:)?worksheetSource\b[^>]*>")


@dataclasses.dataclass(frozen=True)
class Insertion:
    """``count`` rows after the last of a table's rows of data, ``first`` to ``last``."""

    sheet: str
    first: int
    last: int
    count: int

    def moved(self, row: int) -> int:
        """Where a row lies afterwards."""
        return min(row + self.count, LAST_ROW) if row > self.last else row

    def in_formula(self, formula: str, own: bool, grows: bool = True) -> str:
        """A formula or a list of ranges, on the table's ``own`` sheet or elsewhere.

        A range over all the table's rows takes in the new ones. Without ``grows`` it does so only
        if its end is absolute, so that the last row's running sum stays one.
        """

        def changed(found: re.Match[str]) -> str:
            sheet, left, top, right, bottom = found.groups()
            name = (sheet or "")[:-1].removeprefix("'").removesuffix("'").replace("''", "'")
            if not left or not (name.casefold() == self.sheet.casefold() if sheet else own):
                return found[0]
            start = f"{sheet or ''}{left}{self.moved(int(top))}"
            if not right:
                return start
            whole = int(top) <= self.first and int(bottom) == self.last
            joins = whole and (grows or right.endswith("$"))
            return f"{start}:{right}{self.last + self.count if joins else self.moved(int(bottom))}"

        return _REFERENCE.sub(changed, formula)

    def in_xml(self, xml: str, own: bool, grows: bool = True) -> str:
        """A piece of any part, which belongs to the table's ``own`` sheet or does not."""
        if not self.count:
            return xml

        def formula(found: re.Match[str]) -> str:
            before = html.unescape(found[2])
            after = self.in_formula(before, own, grows)
            return found[0] if after == before else found[1] + escape(after)

        def ranges(found: re.Match[str]) -> str:
            return found[1] + self.in_formula(found[3], True, found[2] not in ("f", "mergeCell"))

        def pivot(found: re.Match[str]) -> str:
            ours = f'sheet="{self.sheet}"' in html.unescape(found[0])
            return _RANGES.sub(ranges, found[0]) if ours else found[0]

        xml = _FORMULA.sub(formula, xml)
        if not own:
            return _PIVOT_SOURCE.sub(pivot, xml)
        xml = _ANCHOR.sub(lambda found: f"{found[1]}{self.moved(int(found[2]) + 1) - 1}", xml)
        return _RANGES.sub(ranges, xml)
