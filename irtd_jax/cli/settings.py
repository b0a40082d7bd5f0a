"""What the flags ask of the solver: the mask, the method and its limits."""

import argparse
import dataclasses
import math
from typing import Any

import numpy as np

import irtd_jax as irtd
from irtd_jax.cli import side_information
from irtd_jax.cli.arguments import AUTO_FLAGS, PAPER_FLAGS, given
from irtd_jax.execution.limits import require_memory
from irtd_jax.files.listed import count_distinct
from irtd_jax.files.reading import UNLISTED
from irtd_jax.files.source import Document, flag
from irtd_jax.inputs.data import MOST_FILLED, checked_data
from irtd_jax.observations import as_given
from irtd_jax.priors.settings import check_shared_labels, symmetric_modes
from irtd_jax.priors.symmetry import Symmetry


def factor_settings(arguments: argparse.Namespace, source: Document) -> dict[str, Any]:
    """The method's ``priors``, ``symmetric`` and ``nonnegative``. They may add to the labels."""
    names, files = [axis.name for axis in source.axes], {}
    for file in side_information.side_files(arguments):
        modes = named_modes(flag(file.kind), file.mode, names)
        if len(modes) != 1 or modes[0] in files:
            raise ValueError(f"{flag(file.kind)} must name one mode, which has no other such file")
        files[modes[0]] = file
    symmetric = named_modes("--symmetric", arguments.symmetric or "none", names)
    signed = arguments.nonnegative_factors or "none"
    if arguments.method == "cp" and arguments.command != "complete":  # its components are the fit
        signed = "all" if arguments.nonnegative else arguments.nonnegative_modes or signed
    # A completed copy, a mask and weights all keep the input's layout.
    fixed = arguments.mask or arguments.mask_variable or arguments.weights
    extend = arguments.command != "complete" and not fixed
    priors = side_information.read_priors(files, symmetric, source, extend)
    constraints: list[tuple] = [
        ("--unimodal", arguments.unimodal or "none", irtd.priors.Unimodal())
    ]
    constraints += [("--sparse", m, irtd.priors.Sparse(n)) for m, n in arguments.sparse or ()]
    for option, text, constraint in constraints:
        for mode in named_modes(option, text, names):
            if priors.setdefault(mode, constraint) is not constraint:
                raise ValueError(f"{option} names {names[mode]}, which has a prior: give it one")
    check_shared_labels([axis.labels for axis in source.axes], symmetric)
    return {
        "priors": priors,
        "symmetric": symmetric,
        "nonnegative": signed == "all" or named_modes("--nonnegative-factors", signed, names),
    }


def solver_settings(
    arguments: argparse.Namespace, source: Document, factors: dict[str, Any]
) -> dict[str, Any]:
    """The keywords that `decompose` and `impute` share."""
    max_rank, rank, names = arguments.max_rank, arguments.rank, [axis.name for axis in source.axes]
    return {
        "method": _method(arguments, source, factors),
        "max_rank": max_rank[0] if max_rank and len(max_rank) == 1 else max_rank,
        "rank": rank[0] if rank and len(rank) == 1 else rank,
        "modes": arguments.modes and named_modes("--modes", arguments.modes, names),
        "max_error": arguments.max_error,
        **running_settings(arguments),
    }


def running_settings(arguments: argparse.Namespace) -> dict[str, Any]:
    """The keywords that every kind of fit takes."""
    return {
        "max_iter": arguments.max_iter,
        "tol": arguments.tol,
        "key": arguments.seed,
        "compile": "auto" if arguments.compile is None else arguments.compile,
    }


def with_fill_value(
    arguments: argparse.Namespace, source: Document, factors: dict[str, Any]
) -> np.ndarray | irtd.Entries:
    """The data to fit, in which ``--fill-value`` stands for what is not listed, unless its mirror
    image is, under the `factor_settings`."""
    data, value = source.data, arguments.fill_value
    if value is None:
        return data
    if arguments.mask or arguments.mask_variable or arguments.weights:
        raise ValueError("--fill-value takes no --mask or --weights: use Entries in Python")
    symmetry = Symmetry(symmetric_modes(factors["symmetric"], as_given(data)))
    if isinstance(data, irtd.Entries):
        said = f"entries that are not listed count as {value:g}"
        source.notes[:] = [note.replace(UNLISTED, said) for note in source.notes]
        whole = irtd.Entries(data.indices, data.values, data.shape, value)
        # Zeros can stay unlisted for additive counts, and else only where the rank is given, as it
        # is for each count of a survey.
        additive = arguments.likelihood == "counts" and factors["nonnegative"] is True
        listed = arguments.command != "complete" and not arguments.method.startswith("paper")
        large = (
            arguments.rank or arguments.command == "survey" or math.prod(data.shape) > MOST_FILLED
        )
        if listed and (large or additive):
            return whole
        dense = symmetry.without_implied(checked_data(whole), whole)
        return dense.values if dense.mask is None else np.where(dense.mask, dense.values, np.nan)
    if arguments.command == "complete":
        raise ValueError("--fill-value would leave no gap in this file to fill: leave it out")
    empty = symmetry.averaged(~np.isnan(data) * np.float32(1)) == 0
    source.notes.append(f"{empty.sum():,} cells with no value count as {value:g}")
    return np.where(empty, value, data)


def as_array(entries: irtd.Entries, values: np.ndarray) -> np.ndarray:
    """Values at listed entries, for the paper's method, which takes only arrays."""
    remedy = "use --method auto, which works on the list"
    if count_distinct(entries.indices) < len(entries.values):
        raise ValueError(f"--method paper cannot weigh repeated observations: {remedy}")
    require_memory(8 * math.prod(entries.shape), "--method paper", remedy)
    array = np.full(entries.shape, np.nan, np.promote_types(values.dtype, float))
    array[tuple(entries.indices.T)] = values
    return array


def _method(arguments: argparse.Namespace, source: Document, factors: dict[str, Any]) -> Any:
    auto, paper = given(arguments, AUTO_FLAGS), given(arguments, PAPER_FLAGS)
    foreign, owner = (paper, "paper") if arguments.method in ("auto", "cp") else (auto, "auto")
    if foreign:
        raise ValueError(
            f"{flag(next(iter(foreign)))} belongs to --method {owner}, not {arguments.method}: "
            "change the method, or leave the flag out"
        )
    if arguments.method == "paper":
        return irtd.Paper(**paper)
    if arguments.method == "paper-pictures":
        return dataclasses.replace(irtd.Paper.for_pictures(0.5), **paper)
    for name in (*side_information.KINDS, "nonnegative_factors", "unimodal", "sparse"):
        auto.pop(name, None)
    auto |= factors
    unset = "strength" not in auto and arguments.max_error is None
    auto.setdefault("validate", arguments.command == "complete" and unset)
    for name in ("smooth", "scale"):
        if auto.get(name, "auto") != "auto":
            auto[name] = named_modes(flag(name), auto[name], [axis.name for axis in source.axes])
    return (irtd.CP if arguments.method == "cp" else irtd.Auto)(**auto)


def samples_mode(text: str, names: list[str]) -> int | None:
    """The mode that ``--samples`` names, or None for none."""
    modes = named_modes("--samples", text, names, choices="one")
    if len(modes) > 1:
        raise ValueError("--samples must name one mode, the one that lists the samples")
    return modes[0] if modes else None


def named_modes(
    option: str, text: str, names: list[str], choices: str = "auto, none, or some"
) -> tuple[int, ...]:
    """The modes that a flag's ``text`` lists, by name or by number."""
    if text == "none":
        return ()
    known = {name: mode for mode, name in enumerate(names)} | {str(n): n for n in range(len(names))}
    try:
        return tuple(known[word.strip()] for word in text.split(","))
    except KeyError as unknown:
        raise ValueError(
            f"{option} names no mode {unknown}: give {choices} of {', '.join(known)}"
        ) from None
