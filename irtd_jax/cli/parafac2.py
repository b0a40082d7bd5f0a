"""``--method parafac2``, and new runs' scores under such a fit."""

import argparse
import time
from pathlib import Path
from typing import Any

import numpy as np

import irtd_jax as irtd
from irtd_jax.cli import output, summary
from irtd_jax.cli.arguments import AUTO_FLAGS, FILE_FLAGS, PAPER_FLAGS, given
from irtd_jax.cli.settings import running_settings
from irtd_jax.files.atomic import check_writable
from irtd_jax.files.runs import Runs, open_runs
from irtd_jax.files.source import Options, flag
from irtd_jax.inputs.ragged import checked_ragged

_FOREIGN = (
    *AUTO_FLAGS,
    *PAPER_FLAGS,
    *("mask", "mask_variable", "weights", "modes", "max_error", "fill_value", "nonnegative_modes"),
)


def decompose(arguments: argparse.Namespace) -> None:
    """Read, fit, save and summarise."""
    started = time.monotonic()
    check_writable(arguments.output)
    slices, settings = prepared(arguments, [arguments.output])
    fit = irtd.decompose_parafac2(slices, rank=_one("--rank", arguments.rank), **settings)
    irtd.save(arguments.output, fit)
    if arguments.report:
        output.save_figure(irtd.plot(fit, slices), arguments.report)
    count, (shortest, longest) = len(fit.scores), (f(slices.lengths) for f in (min, max))
    observed = int(np.count_nonzero(~np.isnan(slices.values)))
    facts = summary.data_facts(slices.values.shape, observed) | {
        "observed_share": observed / (sum(slices.lengths) * len(fit.loadings)),
        "lengths": list(slices.lengths),
        "rank": [fit.rank],
        "noise_std": fit.noise_std,
        "explained_variance": fit.explained_variance,
        "status": str(fit.status),
        "iterations": fit.iterations,
        "mode_names": list(slices.labels.dims),
    }
    rows = f"{shortest} to {longest}" if shortest < longest else longest
    lines = {
        "runs": f"{count}, of {rows} rows and {len(fit.loadings)} columns",
        "observed": f"{observed:,} ({facts['observed_share']:.1%})",
        "rank": str(fit.rank),
        "noise": f"{fit.noise_std:.3g}",
        "explained": f"{fit.explained_variance:.2%}",
        "status": f"{fit.status} after {fit.iterations} iterations",
    }
    output.conclude(arguments, started, facts, [arguments.output], lines, [])


def projected(arguments: argparse.Namespace, fit: irtd.Parafac2Fit) -> dict[str, Any]:
    """The columns of ``irtd project``'s table."""
    runs = _read(arguments, [arguments.output] if arguments.output else [], len(fit.loadings))
    slices = checked_ragged(runs.frames, fit._known, len(fit.loadings))
    new = fit.project(slices)
    residuals = np.sqrt(np.nanmean(slices.residuals(new.reconstruct()) ** 2, (1, 2)))
    spreads = np.nanvar(slices.values, (1, 2), float)
    return {
        "sample": list(runs.frames),
        **{f"component_{r + 1}": column for r, column in enumerate(new.scores.T.tolist())},
        "explained_variance": (1 - residuals**2 / np.where(spreads > 0, spreads, np.nan)).tolist(),
        "residual": residuals.tolist(),
        "residual_ratio": (residuals / (float(fit.noise_std) + 1e-300)).tolist(),
    }


def prepared(arguments: argparse.Namespace, targets: list[Path]) -> tuple[Any, dict[str, Any]]:
    """The runs, and the keywords that `decompose_parafac2` and `survey` share."""
    for name in given(arguments, dict.fromkeys(_FOREIGN)):
        raise ValueError(f"{flag(name)} does not apply to --method parafac2: leave it out")
    if arguments.report:
        output.check_figure_name(arguments.report)
        targets = [*targets, arguments.report]
    settings = {
        "nonnegative": arguments.nonnegative,
        "max_rank": _one("--max-rank", arguments.max_rank),
        **running_settings(arguments),
    }
    return _read(arguments, targets).checked(), settings


def _read(arguments: argparse.Namespace, targets: list[Path], width: int | None = None) -> Runs:
    options = Options(**given(arguments, FILE_FLAGS))
    runs = open_runs(arguments.input, options, arguments.samples, width)
    for target in targets:
        output.check_output(target, [*runs.files, vars(arguments).get("fit")])
    for note in runs.notes:
        output.say(note)
    return runs


def _one(option: str, ranks: tuple[int | None, ...] | None) -> int | None:
    if ranks and len(ranks) > 1:
        raise ValueError(f"{option} counts PARAFAC2's components: give one number")
    return ranks[0] if ranks else None
