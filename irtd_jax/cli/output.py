"""What the commands print, and the checks on where they write."""

import argparse
import contextlib
import io
import json
import os
import sys
import time
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from irtd_jax.files import kinds
from irtd_jax.files.atomic import check_writable, replacing
from irtd_jax.files.formats.numpy_files import write_npy
from irtd_jax.files.text import Text

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_FIGURE_SUFFIXES = (".png", ".pdf", ".svg")


def say(message: str) -> None:
    """Tell the user something that is not a result."""
    print(f"irtd: {_printable(message)}", file=sys.stderr)


def check_output(path: Path, inputs: Iterable[Path | None]) -> None:
    """Refuse, before any work, a path that cannot be written or that would replace an input."""
    check_writable(path)
    replaces = path.exists() and any(
        given and given.exists() and path.samefile(given) for given in inputs
    )
    if replaces:
        raise ValueError(f"{path} is also an input: choose another name for the output")


def check_not_input(folder: Path, source: Path) -> None:
    """Refuse to write tables into the folder that is read."""
    if source.is_dir() and folder.is_dir() and folder.samefile(source):
        raise ValueError(
            f"{folder} is the input, and the tables would pass for samples: name another"
        )


def check_figure_name(path: Path) -> None:
    """Refuse a name that no figure can be saved under."""
    if path.suffix.lower() not in _FIGURE_SUFFIXES:
        raise ValueError(f"{path}: a figure's name must end in {' or '.join(_FIGURE_SUFFIXES)}")


def save_figure(figure: "Figure", path: Path) -> None:
    """Write a figure, whole or not at all."""
    with replacing(path) as scratch:
        figure.savefig(scratch, format=kinds.suffix_of(path)[1:], dpi=110)


def save_array(array: np.ndarray, path: Path) -> None:
    """Write an .npy file, whole or not at all."""
    with replacing(path) as scratch:
        write_npy(scratch, array)


@contextlib.contextmanager
def text_to(path: Path | None) -> Iterator[IO[str]]:
    """A text file that is written whole or not at all; or with no ``path``, the standard output."""
    if path:
        with replacing(path) as scratch, Text("").create(scratch) as file:
            yield file
    else:
        if isinstance(sys.stdout, io.TextIOWrapper):  # labels may have letters that it lacks
            sys.stdout.reconfigure(errors="backslashreplace")
        yield sys.stdout


def beside(path: Path, word: str, folder: bool) -> Path:
    """A name like the output's: ``out_low.csv.gz`` for ``out.csv.gz``."""
    path = Path(os.path.abspath(path)) if path.name in ("", "..") else path
    ending = len(kinds.suffix_of(path)) + 3 * path.name.lower().endswith(".gz")
    stem = path.name if folder else path.name[: len(path.name) - ending]
    return path.with_name(f"{stem}_{word}{path.name[len(stem) :]}")


def conclude(
    arguments: argparse.Namespace,
    started: float,
    facts: dict[str, Any],
    written: Sequence[Path],
    lines: dict[str, str],
    rows: list[list[str]],
) -> None:
    """Print the ``facts`` for a program, or else the ``lines`` and a table for people."""
    seconds = time.monotonic() - started
    if arguments.json:
        ending: dict[str, Any] = {"seconds": round(seconds, 2), "output": str(arguments.output)}
        print_json(facts | ending | {"other_outputs": [str(path) for path in written[1:]]})
    else:
        paths = ", ".join(str(path) for path in (*written, arguments.report) if path)
        print_lines(lines | {"time": f"{seconds:.1f} s", "wrote": paths})
        print_table(rows)


def print_lines(lines: dict[str, str]) -> None:
    """Print a summary as two columns."""
    for name, text in lines.items():
        print(f"{name:<16}{_printable(text)}")


def print_table(rows: list[list[str]]) -> None:
    """Print names on the left and numbers on the right, after an empty line."""
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for number, (name, *cells) in enumerate(rows):
        numbers = (cell.rjust(width) for cell, width in zip(cells, widths[1:], strict=True))
        print("\n" * (not number) + _printable("  ".join([name.ljust(widths[0]), *numbers])))


def print_json(facts: dict[str, Any]) -> None:
    """Print strict JSON, in which a number that is not finite is null."""
    print(json.dumps(json.loads(json.dumps(facts), parse_constant=lambda _: None)))


def _printable(text: str) -> str:
    # Labels and names may hold terminal controls, or letters that the console lacks.
    text = "".join(c if c.isprintable() else repr(c)[1:-1] for c in text)
    encoding = sys.stdout.encoding or "utf-8"
    return text.encode(encoding, "backslashreplace").decode(encoding)
