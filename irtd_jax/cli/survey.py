"""``irtd survey``."""

import argparse
import time
from pathlib import Path
from typing import Any

import irtd_jax as irtd
from irtd_jax.cli import output
from irtd_jax.cli.job import Job
from irtd_jax.cli.settings import samples_mode
from irtd_jax.files import component_tables as tables
from irtd_jax.files.atomic import check_folder_writable
from irtd_jax.files.saved import write_survey
from irtd_jax.surveying.result import Survey, printed_rows, records


def run(arguments: argparse.Namespace) -> None:
    """Read, survey, write the folder, and print the table."""
    if arguments.method == "parafac2":
        return _of_runs(arguments)
    job = Job(arguments)
    source, folder = job.source, arguments.output
    output.check_not_input(folder, job.input)
    names = tables.TABLE, tables.FIT, tables.WEIGHTS, *tables.factor_names(source.axes)
    paths = [Path(folder, name) for name in names]
    job.check_outputs([], paths if folder.exists() else [])
    samples = samples_mode(arguments.samples or "0", [axis.name for axis in source.axes])
    wanted = "method", "max_rank", "max_iter", "tol", "key", "compile", "weights"
    with job.announced() as settings:
        own = {name: settings[name] for name in wanted}
        found = irtd.survey(job.data, job.mask, samples=samples, **own)
        write_survey(folder, found, source.axes, source.index_base)
    if arguments.report:
        from irtd_jax.plotting.survey import survey_figure

        output.save_figure(survey_figure(found, job.scales(), job.observed()), arguments.report)

    facts = {"shape": list(job.data.shape), "samples": samples}
    job.conclude(*_summary(found, facts, folder, paths))


def _of_runs(arguments: argparse.Namespace) -> None:
    from irtd_jax.cli.parafac2 import prepared

    started, folder = time.monotonic(), arguments.output
    check_folder_writable(folder)
    output.check_not_input(folder, arguments.input[0])
    paths = [Path(folder, name) for name in (tables.TABLE, tables.FIT, *tables.PARAFAC2)]
    slices, settings = prepared(arguments, paths if folder.exists() else [])
    found = irtd.survey(slices, method="parafac2", **settings)
    write_survey(folder, found)
    if arguments.report:
        output.save_figure(irtd.plot(found, slices), arguments.report)
    facts = {"shape": list(slices.values.shape), "samples": 0, "mode_names": [*slices.labels.dims]}
    output.conclude(arguments, started, *_summary(found, facts, folder, paths))


def _summary(found: Survey, facts: dict[str, Any], folder: Path, paths: list[Path]) -> tuple:
    """What `output.conclude` is to say of a survey, whose table is the first of the ``paths``."""
    if not found.rank and (stale := [path.name for path in paths[1:] if path.exists()]):
        output.say(f"warning: {', '.join(stale)} in {folder} are from an earlier survey")
    facts = facts | {"rank": found.rank, "reason": found.reason, "counts": records(found)}
    lines = {"suggested": str(found.rank), "reason": found.reason}
    lines |= {f"no {name.split('_')[1]}": why for name, why in found.left_out.items()}
    written = [folder, *paths[: None if found.rank else 1]]
    return facts | {"left_out": found.left_out}, written, lines, printed_rows(found)
