"""The commands and their flags."""

import argparse
import re
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import irtd_jax
from irtd_jax.cli import values
from irtd_jax.files.source import CHOICES, flag

_EXAMPLES = """examples:
  irtd complete spectra.mat -o filled.mat --report report.png
  irtd complete traffic.csv -o filled.csv --missing 0
  irtd complete stations/ -o filled/ --flag-filled
  irtd decompose ratings.tns -o fit.npz
  irtd predict fit.npz --at 3,1,4
  irtd survey spectra/ -o results/ --nonnegative --report survey.png
  irtd project results/fit.npz new_sample.csv
"""
_DATA = (
    "data with gaps: a table (.csv, .xlsx, .parquet), .nc, .npy, .npz, .mat, .tns or a picture; "
    "or a folder, or several files, of one kind"
)
_READING = "reading IN (needed only where it is ambiguous)"
_SAMPLES = "the mode that lists the samples, by name or by number from 0"
_SWITCH: dict[str, Any] = {"action": argparse.BooleanOptionalAction}
_SIDE: dict[str, Any] = {"action": "append", "type": values.mode_and_file, "metavar": "MODE=FILE"}


# By the name of the option in `irtd_jax.files.source.Options`.
FILE_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "missing": (
        "a value that means missing, such as 0 or -999; repeatable",
        {"action": "append", "metavar": "VALUE"},
    ),
    "variable": ("the array to read from a .mat, .npz or .nc file", {"metavar": "NAME"}),
    "shape": (
        "the shape, where the file leaves it open",
        {"type": values.integers, "metavar": "I,J,K"},
    ),
    "index_base": ("what listed indices count from", {"type": int}),
    "layout": ("a table with a row for each entry, or a matrix", {}),
    "value": (
        "the columns of values, by name or by number from 1; repeatable",
        {"action": "append", "metavar": "A,B"},
    ),
    "sheet": ("a workbook's sheet, by name or by number from 1", {"metavar": "NAME"}),
    "keys": ("the columns that are modes, in order", {"metavar": "A,B,C"}),
    "header": ("whether the first row holds names", _SWITCH),
    "row_labels": ("whether a matrix's first column holds labels", _SWITCH),
    "skip_rows": ("lines above the table", {"type": int, "metavar": "N"}),
    "separator": ("a character, tab or space", {"metavar": "CHAR"}),
    "decimal": ("the decimal mark, . or ,", {"metavar": "MARK"}),
    "dates": (
        "how to read 01/02/24: day-first, month-first, year-first, or a format such as %%b-%%y",
        {"type": values.dates, "metavar": "ORDER"},
    ),
    "encoding": ("the text's encoding, such as cp1252", {"metavar": "NAME"}),
    "order": ("how the values of a Tensor Toolbox matrix run", {}),
}
# By the name of the method's field, or of what `cli.settings` makes one from.
AUTO_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "strength": (
        "more gives a lower rank (default: 2.25, or chosen by validation)",
        {"type": float},
    ),
    "validate": (
        "choose the strength, and measure the error, on held-out entries "
        "(default: on for complete, unless --strength is given)",
        _SWITCH,
    ),
    "smooth": (
        "the ordered modes, by name or by number from 0; auto (default) or none",
        {"metavar": "MODES"},
    ),
    "scale": (
        "the modes whose slices each have their own unit or noise; auto (default) or none",
        {"metavar": "MODES"},
    ),
    "likelihood": (
        "gaussian (default); binary, for 0 and 1; or counts, with a log link, or with rates that "
        "add if all of a CP model is non-negative",
        {"choices": ("gaussian", "counts", "binary")},
    ),
    "robust": ("whether to discount outliers (default: if the data shows any)", _SWITCH),
    "features": ("a row for each of a mode's labels, with its attributes; repeatable", _SIDE),
    "graph": ("a row for each edge: two of a mode's labels, and perhaps a weight", _SIDE),
    "kernel": ("a row for each of a mode's labels, with its similarity to each", _SIDE),
    "symmetric": ("modes that list the same items, and so share a factor", {"metavar": "MODES"}),
    "nonnegative_factors": (
        "keep these modes' factors from going below zero; all keeps the core so too",
        {"metavar": "MODES"},
    ),
    "unimodal": ("give each column of these modes' factors one peak", {"metavar": "MODES"}),
    "sparse": (
        "give each column of a mode's factor at most so many entries that are not zero; repeatable",
        {"metavar": "MODE=N", "action": "append", "type": values.mode_and_count},
    ),
}
PAPER_FLAGS: dict[str, tuple[str, dict[str, Any]]] = {
    "lambda1": ("the weight of the data (default: 0.1, or 0.5 for pictures)", {"type": float}),
    "lambda2": ("the weight of the factors' norms (default: 1)", {"type": float}),
    "delta": ("MFISTA's over-relaxation (default: 0.1)", {"type": float}),
    "t_max": ("MFISTA steps in each iteration (default: 2)", {"type": int}),
    "prune_ratio": (
        "drop slices this many times weaker than the strongest (default: 100)",
        {"type": float},
    ),
    "core_update": (
        "how to update the core (default: mfista)",
        {"choices": ("mfista", "closed_form")},
    ),
}


def parse(words: Sequence[str]) -> argparse.Namespace:
    """The arguments of a command line."""
    joined: list[str] = []
    for word in words:  # argparse would take -5,5 or -1e9 for a flag
        if joined[-1:] in (["--bounds"], ["--missing"]) and re.match(r"-(\.?\d|inf)", word):
            joined[-1] += f"={word}"
        else:
            joined.append(word)
    return _build_parser().parse_args(joined)


def _build_parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="irtd",
        description="Fill the gaps in a tensor, or decompose it. The rank is found for you.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"irtd {irtd_jax.__version__}")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND", required=True)

    def command(name: str, purpose: str, operands: str) -> argparse.ArgumentParser:
        sub = commands.add_parser(
            name,
            help=purpose,
            description=f"{purpose[0].upper()}{purpose[1:]}.",
            usage=f"irtd {name} {operands} [options]",
            allow_abbrev=False,
        )
        sub.add_argument("--json", action="store_true", help="print the result as JSON")
        return sub

    complete = command("complete", "fill the gaps, and keep every observed value", "IN -o OUT")
    _add_filling(complete.add_argument_group("filling"))
    _add_fitting(
        complete,
        "the filled data: in the input's layout, or in the format that its ending names",
    )
    decompose = command("decompose", "save the Tucker decomposition", "IN -o OUT")
    _add_fitting(decompose, "the fit: .npz, or .mat for MATLAB")
    add = decompose.add_argument_group("components").add_argument
    add(
        "--components",
        type=lambda text: text if text == "auto" else values.count(text),
        metavar="N|auto",
        help="also save the CP model, such as each substance's spectra",
    )
    _add_components(add)
    _add_survey(command("survey", "find how many CP components to believe", "IN -o FOLDER"))
    _add_project(command("project", "give new samples' scores under a saved fit", "FIT IN"))
    _add_predict(command("predict", "give a saved fit's values at some entries", "FIT [QUERIES]"))
    demo = command("demo", "recover a known rank and inpaint a photograph", "[-o PNG]")
    demo.add_argument(
        "-o",
        "--output",
        type=Path,
        default="irtd-demo.png",
        metavar="PNG",
        help="the figure (default: %(default)s)",
    )
    return parser


def given(arguments: argparse.Namespace, flags: dict[str, Any]) -> dict[str, Any]:
    """Those of ``flags`` that the user set."""
    return {
        name: value
        for name, value in vars(arguments).items()
        if name in flags and value is not None
    }


def _add_flags(group: Any, flags: dict[str, tuple[str, dict[str, Any]]]) -> None:
    for name, (purpose, settings) in flags.items():
        choices = {"choices": CHOICES[name]} if name in CHOICES else {}
        group.add_argument(flag(name), help=purpose, **settings, **choices)


def _add_filling(group: Any) -> None:
    add = group.add_argument
    add(
        "--bounds",
        type=values.bounds,
        default="auto",
        metavar="LOW,HIGH",
        help="the range of filled values, with either end left out if open; none; "
        "or auto (default), the bounds that the data shows",
    )
    add(
        "--rows",
        choices=("all", "listed"),
        help="whether a table gains a row for each combination of keys that it lacks "
        "(default: all for one value by several keys, otherwise listed)",
    )
    add(
        "--interval",
        type=values.level,
        metavar="LEVEL",
        help="also write OUT_low and OUT_high, the ends of an interval of, say, 0.9",
    )
    add(
        "--draws",
        type=values.count,
        metavar="N",
        help="also write N plausible completions, OUT_draw_1...",
    )
    add("--flag-filled", action="store_true", help="also mark which values were filled")
    add("--fill-empty", action="store_true", help="also fill places and columns with no value")
    add(
        "--fill-categories", action="store_true", help="also fill columns of labels, such as yes/no"
    )
    add(
        "--fill",
        action="append",
        metavar="A,B",
        help="fill only these columns, from all the others",
    )
    add(
        "--max-gap", type=values.count, metavar="N", help="leave gaps of more steps than this empty"
    )
    add(
        "--ways",
        action="append",
        metavar="WAY,WAY",
        help='fill only by these ways, such as "field,straight line"',
    )
    add(
        "--treat",
        action="append",
        type=lambda text: text.rpartition("=")[::2],
        metavar="COLUMN=KIND",
        help="take a column as a number, angle, meter, code or category; repeatable",
    )


def _add_components(add: Callable[..., Any]) -> None:
    signed = "keep the components from going below zero; those of a CP model of counts then add"
    add("--nonnegative", action="store_true", help=signed)
    add("--nonnegative-modes", metavar="MODES", help="the same, in these modes alone")
    add("--samples", metavar="MODE", help=f"{_SAMPLES} (default: 0)")


def _add_survey(parser: argparse.ArgumentParser) -> None:
    _add_input(parser, "the folder for the table, the suggested fit and its components")
    add = parser.add_argument_group("surveying").add_argument
    add(
        "--method",
        choices=("cp", "parafac2"),
        default="cp",
        help="cp (default), or parafac2 for runs that drift or differ in length",
    )
    _add_components(add)
    add("--max-rank", type=values.integers, metavar="R", help="the most components (default: 24)")
    _add_running(add)
    held = {
        "smooth": "the ordered modes, by name or by number from 0 (default: none)",
        "scale": "the modes whose slices each have their own unit or noise (default: none)",
        "robust": "discount outliers, such as scatter (default: keep them)",
    }
    skipped = "strength", "validate", "nonnegative_factors"
    flags = {
        n: (held.get(n, text), own) for n, (text, own) in AUTO_FLAGS.items() if n not in skipped
    }
    _add_flags(parser.add_argument_group("the model"), flags)
    unused = dict.fromkeys(("rank", "modes", "max_error", "nonnegative_factors"))
    parser.set_defaults(**unused)


def _add_project(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", type=Path, metavar="FIT", help="an .npz file from irtd survey or irtd decompose")
    add("input", type=Path, nargs="+", metavar="IN", help="one new sample, or several, or a folder")
    add("-o", "--output", type=Path, metavar="CSV", help="write here instead of printing")
    add("--samples", metavar="MODE", help=f"{_SAMPLES} (default: as when it was fitted)")
    _add_flags(parser.add_argument_group(_READING), FILE_FLAGS)


def _add_input(parser: argparse.ArgumentParser, output: str) -> None:
    add = parser.add_argument
    add("input", type=Path, nargs="+", metavar="IN", help=_DATA)
    add("-o", "--output", type=Path, required=True, metavar="OUT", help=output)
    add("--report", type=Path, metavar="PNG", help="also draw the result")
    add("--mask", type=Path, metavar="FILE", help="1 or white where observed, 0 or black elsewhere")
    add("--weights", type=Path, metavar="FILE", help="1 / variance of each value, laid out as IN")
    add("--mask-variable", metavar="NAME", help="the mask's array, in the --mask file or in IN")
    _add_flags(parser.add_argument_group(_READING), FILE_FLAGS)


def _add_fitting(parser: argparse.ArgumentParser, output: str) -> None:
    _add_input(parser, output)
    parser.add_argument("--overwrite", action="store_true", help="let OUT replace IN")
    add = parser.add_argument_group("fitting").add_argument
    add(
        "--method",
        choices=("auto", "cp", "parafac2", "paper", "paper-pictures"),
        default="auto",
        help="auto (default) needs no tuning; cp finds CP (PARAFAC) components; "
        "parafac2 decomposes runs that drift or differ in length; paper is IRTD as published",
    )
    add("--max-rank", type=values.integers, metavar="R[,R...]", help="for all modes, or for each")
    add(
        "--rank",
        type=values.ranks,
        metavar="R[,R...]",
        help="exactly this rank; auto in a mode's place finds it",
    )
    add("--modes", metavar="MODES", help="decompose only these, by name or by number from 0")
    add(
        "--max-error",
        type=float,
        metavar="E",
        help="take a rank just large enough for this relative error",
    )
    _add_running(add)
    _add_flags(parser.add_argument_group("--method auto and cp"), AUTO_FLAGS)
    _add_flags(parser.add_argument_group("--method paper and paper-pictures"), PAPER_FLAGS)


def _add_running(add: Callable[..., Any]) -> None:
    add(
        "--fill-value",
        type=float,
        metavar="VALUE",
        help="what a list does not list is this, such as 0, and not missing",
    )
    add("--max-iter", type=int, metavar="N", help="the most iterations")
    add("--tol", type=float, help="the change below which the fit has converged")
    add("--seed", type=int, help="for the random choices; a run repeats exactly without it too")
    add(
        "--compile",
        action=argparse.BooleanOptionalAction,
        help="compile at once, or not at all (default: only what proves slow without it)",
    )


def _add_predict(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument
    add("fit", type=Path, metavar="FIT", help="an .npz file from irtd decompose")
    add(
        "queries",
        type=Path,
        nargs="?",
        metavar="QUERIES",
        help="a table or .npy array with a row for each entry and a column for each mode",
    )
    add("--at", action="append", metavar="KEY,KEY,...", help="one entry; repeatable")
    add(
        "--interval",
        type=values.level,
        metavar="LEVEL",
        help="add the ends of an interval of, say, 0.9",
    )
    add("-o", "--output", type=Path, metavar="CSV", help="write here instead of printing")
    add(
        "--index-base",
        type=int,
        choices=(0, 1),
        help="what indices count from (default: as in the fitted file)",
    )
    shared = {name: FILE_FLAGS[name] for name in ("header", "skip_rows", "separator", "encoding")}
    _add_flags(parser.add_argument_group("reading QUERIES"), shared)
