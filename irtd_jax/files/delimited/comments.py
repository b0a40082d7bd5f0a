"""Telling comments from rows of data whose label begins with the same mark."""

import re

from irtd_jax.files.cells.numbers import is_missing, is_number
from irtd_jax.files.delimited.splitting import rows_of

MARKED = re.compile(r"^[ \t]*(?:#(?!N/A)|%).*", re.M)


def without_comments(
    content: str, separator: str, sample: list[list[str]]
) -> tuple[str, list[int]]:
    """The text with its comments blanked, and their lines, counted from 1.

    ``sample`` has some rows that begin with no mark, and shows what a row of data looks like.
    """
    if "#" not in content and "%" not in content:
        return content, []
    lines: list[int] = []
    line, position, quotes = 1, 0, 0

    def blanked(found: re.Match[str]) -> str:
        nonlocal line, position, quotes
        line += content.count("\n", position, found.start())
        quotes += content.count('"', position, found.start())
        position = found.start()
        cells = next(rows_of(found[0], separator))
        inside_cell = quotes % 2 and _opens(content, position)
        if inside_cell or not _is_comment(cells, separator, sample):
            return found[0]
        lines.append(line)
        position = found.end()
        return ""

    return MARKED.sub(blanked, content), lines


def _opens(content: str, position: int) -> bool:
    """Whether the last quote before ``position`` may open a cell, as an inch mark does not."""
    quote = content.rfind('"', 0, position)
    return quote == 0 or content[quote - 1] in '\n\t ,;|"'


def _is_comment(cells: list[str], separator: str, sample: list[list[str]]) -> bool:
    width, spaced = len(sample[-1]), bool(re.match(r"[#%]+(\s|$)", cells[0]))
    if separator != " ":  # where a full row is the header, such as "#YY,MM", or data
        full = len(cells) == width or (abs(len(cells) - width) == 1 and not spaced)
        return not full or len(cells) == 1 or (spaced and not any(cells[1:]))
    if len(cells) != width or spaced:
        return True
    # A row of numbers or dates with a mark before it has been commented out.
    labelled = 2 * sum(bool(re.match(r"[-+.]?\d", row[0])) for row in sample) <= len(sample)
    return not labelled or not any(is_number(cell) or is_missing(cell) for cell in cells[1:])
