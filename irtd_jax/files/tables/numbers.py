"""Numbers as people and spreadsheets write them."""

import collections
import math
import re
import unicodedata
from collections.abc import Collection, Iterable

MISSING_WORDS = frozenset(
    {"", "na", "n/a", "n.a.", "<na>", "nan", "-nan", "null", "none", "missing", "\\n"}
    | {"#n/a", "#na", "#nv", "#n/d", "#div/0!", "#value!", "#ref!", "#num!", "#name?", "#null!"}
    | {"-", "--", "–", "—", ".", "..", "?"}
)


def _pattern(decimal: str, thousands: str) -> re.Pattern[str]:
    whole = rf"(?:\d+|[1-9]\d{{0,2}}(?:[{thousands} '’]\d{{3}})+)"
    # "1." is a number, but "1," is a number and a separator.
    fraction = r"\.\d*" if decimal == "." else r",\d+"
    digits = rf"(?:{whole}(?:{fraction})?|[{decimal}]\d+)(?:e[+-]?\d+)?"
    return re.compile(rf"[+-]?(?:{digits}|inf|infinity)", re.I | re.A)


_STYLES = {".": _pattern(".", ","), ",": _pattern(",", ".")}
_TO_PYTHON = {".": str.maketrans("", "", ", '’"), ",": str.maketrans(",", ".", ". '’")}


def _plain(cell: str) -> str:
    if cell.isascii() or re.search("[²³¹⁰-₉]", cell):  # NFKC would turn 10² into 102
        return cell
    return unicodedata.normalize("NFKC", cell).replace("−", "-")


def is_number(cell: str) -> bool:
    """Whether the cell is a number, with either decimal mark."""
    cell = _plain(cell)
    return bool(_STYLES["."].fullmatch(cell) or _STYLES[","].fullmatch(cell))


def is_whole(cell: str) -> bool:
    """Whether the cell is a whole number, whichever decimal mark the file uses."""
    if re.fullmatch(r"\d\.\d+e\+\d\d", cell, re.A):  # as numpy.savetxt writes every number
        return float(cell).is_integer()
    return bool(re.fullmatch(r"[+-]?\d+([.,]00?)?", cell, re.A))


def is_missing(cell: str, extra_words: Collection[str] = ()) -> bool:
    """Whether the cell is a spelling of "no value"."""
    return cell.lower() in MISSING_WORDS or cell in extra_words


def decimal_mark(cells: Iterable[str], separator: str) -> str:
    """The mark that the cells use, refused if they read both ways, as 1,234 does."""
    votes: collections.Counter[str] = collections.Counter()
    doubtful = None
    for cell in map(_plain, cells):
        if "." in cell or "," in cell:
            marks = [mark for mark, style in _STYLES.items() if style.fullmatch(cell)]
            if len(marks) == 1:
                votes[marks[0]] += 1
                if votes.total() > 1000:
                    break
            elif marks and ("," in cell or separator == ";"):
                doubtful = doubtful or cell
    if votes:
        return votes.most_common(1)[0][0]
    if doubtful:
        raise ValueError(
            f"{doubtful!r} could have a decimal mark or a thousands mark: "
            "give --decimal . or --decimal ,"
        )
    return "."


def python_spelling(cell: str, decimal: str) -> str | None:
    """The number as Python writes it, or None if the cell is not one."""
    cell = _plain(cell)
    return cell.translate(_TO_PYTHON[decimal]) if _STYLES[decimal].fullmatch(cell) else None


def to_float(cell: str, decimal: str) -> float:
    """The cell's number, or NaN if it has none."""
    spelling = python_spelling(cell, decimal)
    return math.nan if spelling is None else float(spelling)
