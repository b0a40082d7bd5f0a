"""``irtd complete`` and ``irtd decompose``."""

import argparse
import dataclasses
import math
import time
from pathlib import Path
from typing import Any

import numpy as np

import irtd_jax as irtd
from irtd_jax.cli import output
from irtd_jax.cli.arguments import AUTO_FLAGS, FILE_FLAGS, PAPER_FLAGS, given
from irtd_jax.cli.checkpoint import Checkpoint
from irtd_jax.files import kinds
from irtd_jax.files.listed import count_distinct
from irtd_jax.files.reading import naming, open_source
from irtd_jax.files.saved import Saved, check_fit_name, write_saved
from irtd_jax.files.source import Options, Source, flag, unnamed_axes
from irtd_jax.files.writing import check_format, write_filled
from irtd_jax.limits import require_memory


def run(arguments: argparse.Namespace) -> None:
    """Read, fit, write and summarise."""
    started = time.monotonic()
    completing = arguments.command == "complete"
    _check_paths(arguments)
    source = open_source(arguments.input, Options(**given(arguments, FILE_FLAGS)))
    mask = _read_mask(arguments, source)
    if completing:
        with naming(arguments.output):
            check_format(arguments.output, source, arguments.input)
    if arguments.method != "auto" and isinstance(source.data, irtd.Entries):
        source.data = _as_array(source.data)
    max_rank = arguments.max_rank
    settings = {
        "method": _method(arguments, source),
        "max_rank": max_rank[0] if max_rank and len(max_rank) == 1 else max_rank,
        "max_iter": arguments.max_iter,
        "tol": arguments.tol,
        "key": arguments.seed,
    }
    for note in source.notes:
        output.say(note)

    checkpoint = Checkpoint(arguments.output, source.data, mask, settings)
    settings |= {"init": checkpoint.resume(), "callback": checkpoint}
    filled = None
    with checkpoint.guarding():
        if completing:
            result = irtd.impute(source.data, mask, **settings)
            filled, fit = result.filled, result.fit
            assert fit is not None
            write_filled(arguments.output, filled, source, arguments.input)
        else:
            fit = irtd.decompose(source.data, mask, **settings)
            write_saved(arguments.output, Saved(fit, source.axes, source.index_base))

    named = list(source.axes) != unnamed_axes(len(fit.shape))
    names = [axis.name for axis in source.axes] if named else None
    if arguments.report:
        figure = irtd.plot(fit, source.data, mask, filled=filled, names=names)
        output.save_figure(figure, arguments.report)
    facts = output.fit_facts(fit, _count_observed(source.data, mask))
    seconds = time.monotonic() - started
    if arguments.json:
        output.print_json(facts | {"seconds": round(seconds, 2), "output": str(arguments.output)})
    else:
        written = ", ".join(str(path) for path in (arguments.output, arguments.report) if path)
        output.print_lines(
            output.fit_lines(facts, names) | {"time": f"{seconds:.1f} s", "wrote": written}
        )


def _check_paths(arguments: argparse.Namespace) -> None:
    target: Path = arguments.output
    if target.exists() and arguments.input.exists() and target.samefile(arguments.input):
        if not arguments.overwrite:
            raise ValueError(f"{target} is the input: choose another name, or give --overwrite")
        output.check_output(target, [])
    else:
        output.check_output(target, [arguments.mask])
    if arguments.command == "decompose":
        check_fit_name(target)
    if arguments.report:
        output.check_figure_name(arguments.report)
        output.check_output(arguments.report, [arguments.input, arguments.mask])
        if arguments.report.resolve() == target.resolve():
            raise ValueError(f"-o and --report both name {target}: give each its own file")


def _read_mask(arguments: argparse.Namespace, source: Source) -> np.ndarray | None:
    if arguments.mask is None and arguments.mask_variable is None:
        return None
    path = arguments.mask or arguments.input
    # Zeros and ones in a table could pass for indices.
    table = source.is_table or kinds.suffix_of(path) in (".csv", ".tsv")
    table = table and kinds.BY_SUFFIX.get(kinds.suffix_of(path)) == kinds.TEXT
    found = open_source(path, Options(arguments.mask_variable, layout="matrix" if table else None))
    mask = found.data
    if isinstance(mask, irtd.Entries) or isinstance(source.data, irtd.Entries):
        raise ValueError(
            "a mask and its data must both be arrays: in a list of entries, leave out those to hide"
        )
    if found.kind == kinds.PICTURE:
        if not np.isin(mask, (0, mask.max())).all() or (
            mask.ndim == 3 and np.ptp(mask, axis=2).any()
        ):
            raise ValueError(
                f"{path}: a mask must be white where observed and black elsewhere, with no grey, "
                "colour or transparency: threshold it, and save it as PNG"
            )
        mask = np.atleast_3d(mask)[..., 0] > 0
    if kinds.PICTURE in (source.kind, found.kind) and mask.shape == source.data.shape[:-1]:
        return np.broadcast_to(mask[..., None], source.data.shape)
    return mask


def _as_array(entries: irtd.Entries) -> np.ndarray:
    """Listed entries for the paper's method, which takes only arrays."""
    remedy = "use --method auto, which works on the list"
    if count_distinct(entries.indices) < len(entries.values):
        raise ValueError(f"--method paper cannot weigh repeated observations: {remedy}")
    require_memory(8 * math.prod(entries.shape), "--method paper", remedy)
    array = np.full(entries.shape, np.nan)
    array[tuple(entries.indices.T)] = entries.values
    return array


def _method(arguments: argparse.Namespace, source: Source) -> Any:
    auto, paper = given(arguments, AUTO_FLAGS), given(arguments, PAPER_FLAGS)
    foreign, owner = (paper, "paper") if arguments.method == "auto" else (auto, "auto")
    if foreign:
        raise ValueError(
            f"{flag(next(iter(foreign)))} belongs to --method {owner}, not {arguments.method}: "
            "change the method, or leave the flag out"
        )
    if arguments.method == "paper":
        return irtd.Paper(**paper)
    if arguments.method == "paper-pictures":
        return dataclasses.replace(irtd.Paper.for_pictures(0.5), **paper)
    auto.setdefault("validate", arguments.command == "complete" and "strength" not in auto)
    if auto.get("smooth", "auto") != "auto":
        auto["smooth"] = _modes(auto["smooth"], [axis.name for axis in source.axes])
    return irtd.Auto(**auto)


def _modes(text: str, names: list[str]) -> tuple[int, ...]:
    if text == "none":
        return ()
    known = {name: mode for mode, name in enumerate(names)} | {str(n): n for n in range(len(names))}
    try:
        return tuple(known[word.strip()] for word in text.split(","))
    except KeyError as unknown:
        raise ValueError(
            f"--smooth names no mode {unknown}: give auto, none, or some of {', '.join(known)}"
        ) from None


def _count_observed(data: Any, mask: np.ndarray | None) -> int:
    if isinstance(data, irtd.Entries):
        return count_distinct(data.indices)
    return int(np.count_nonzero(~np.isnan(data) & (True if mask is None else mask != 0)))
