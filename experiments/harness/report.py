"""Markdown tables, CSV files, and the marked blocks of the docs that hold measured figures."""

import csv
import os
import platform
import re
import shutil
from collections.abc import Iterable, Mapping, Sequence
from importlib import metadata
from pathlib import Path
from typing import Any, NamedTuple

import jax
import psutil
from matplotlib.figure import Figure

DOCS = Path(__file__).resolve().parents[2] / "docs"
PACKAGES = ("jax", "jaxlib", "optax", "numpy", "scipy", "tensorly", "scikit-image")


class Report(NamedTuple):
    """What one experiment found."""

    text: str  # Markdown
    rows: list[dict[str, Any]]  # one for each fit
    figure: Figure | None = None


def markdown_table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A table whose columns also line up as plain text."""
    cells = [[str(cell) for cell in row] for row in (header, *rows)]
    widths = [max(3, *map(len, column)) for column in zip(*cells, strict=True)]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, row, widths)) + " |" for row in cells)


def write_csv(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows that share their keys."""
    with path.open("w", newline="", encoding="utf-8") as file:
        writer = csv.DictWriter(file, list(rows[0]))
        writer.writeheader()
        writer.writerows(rows)


def environment() -> str:
    """One sentence that names the hardware and the versions."""
    versions = ", ".join(f"{name} {metadata.version(name)}" for name in PACKAGES)
    return (
        f"Measured on {_processor()} ({os.cpu_count()} cores, "
        f"{psutil.virtual_memory().total / 2**30:.0f} GiB, {platform.system()}), JAX on "
        f"{jax.devices()[0].device_kind} in {jax.dtypes.canonicalize_dtype(float)}, "
        f"with Python {platform.python_version()}, {versions}."
    )


def _processor() -> str:
    info = Path("/proc/cpuinfo")
    named = info.exists() and re.search(r"model name\s*: (.+)", info.read_text())
    return named[1] if named else platform.processor() or platform.machine()


def update_page(page: Path, blocks: Mapping[str, str], figures: Iterable[Path] = ()) -> None:
    """Replace the text between ``<!-- begin NAME -->`` and ``<!-- end NAME -->`` for each block.

    ``figures`` are copied to the folder ``images`` beside the page.
    """
    text = page.read_text(encoding="utf-8")
    for name, block in blocks.items():
        begin, end = f"<!-- begin {name} -->", f"<!-- end {name} -->"
        before, _, rest = text.partition(begin)
        _, found, after = rest.partition(end)
        if not found:
            raise ValueError(f"{page} has no block {name!r}: add the lines {begin} and {end}")
        text = f"{before}{begin}\n\n{block.strip()}\n\n{end}{after}"
    page.write_text(text, encoding="utf-8")
    for figure in figures:
        (page.parent / "images").mkdir(exist_ok=True)
        shutil.copy(figure, page.parent / "images")
