"""``irtd complete``."""

import argparse
import dataclasses
import math
from pathlib import Path
from typing import Any

import numpy as np

import irtd_jax as irtd
from irtd_jax import filling
from irtd_jax.cli import companions, output, summary
from irtd_jax.cli.job import Job
from irtd_jax.files import kinds, writing
from irtd_jax.files.reading import naming
from irtd_jax.files.source import Filled, Filling
from irtd_jax.filling.study.bounds import bounds_shown_by, checked_bounds

# A list that is thinner and larger than this is not made dense to fill only the rows that it has.
_THIN_SHARE, _LARGE_CELLS = 0.05, 10**6


def run(arguments: argparse.Namespace) -> None:
    """Read, fill, write and summarise."""
    masked = bool(arguments.mask or arguments.mask_variable)
    masked = masked or bool(arguments.weights and not companions.holds_table(arguments.weights))
    wishes = Filling(arguments.rows, arguments.fill_empty, arguments.flag_filled, masked)
    job = Job(arguments, wishes)
    source, target = job.source, arguments.output
    with naming(target):
        writing.check_format(target, source, job.input, all_rows=arguments.rows == "all")
    copies = writing.keeps_layout(target, source, job.input)
    if writing.is_folder(target, source):
        job.check_outputs([target / path.name for path, _ in source.parts if target.exists()])
    else:
        job.check_outputs([target])
    flags = None
    if arguments.flag_filled and not (copies and (source.is_table or source.kind == kinds.NETCDF)):
        flags = output.beside(target, "filled").with_suffix(".npy")
        output.check_output(flags, job.inputs)
    data = source.data
    if isinstance(data, irtd.Entries) and copies and source.is_table and not source.added_rows:
        cells, hidden = math.prod(data.shape), job.hidden()
        if (
            cells > _LARGE_CELLS
            and (hidden is None or not hidden.any())
            and len(data.values) < _THIN_SHARE * cells
        ):
            return _fill_listed_rows(job, data)

    axes = [filling.Axis(*axis, axis.positions) for axis in job.axes]
    with job.checkpointed() as settings:
        result = filling.impute(
            data, job.mask, **settings, bounds=arguments.bounds, axes=axes if job.names else None
        )
        observed = _as_array(job.observed())
        hidden = None if job.hidden() is None else np.isnan(observed)
        errors = [result.errors(mode) for mode in range(len(axes))] if result.simple else ()
        writing.write_filled(target, Filled(result.filled, errors, hidden), source, job.input)
    gaps = np.isnan(observed)
    for skipped in (source.left_empty, source.unwritten if copies else None):
        gaps &= True if skipped is None else ~skipped
    written = [target]
    if flags:
        output.save_array(gaps, flags)
        written.append(flags)
    if arguments.report:
        _report(job, result, observed, gaps)
    assert result.fit is not None
    facts = job.facts(result.fit, result.outliers)
    job.finish(facts | summary.filling_facts(result, gaps, job.axes), written)


@dataclasses.dataclass
class _Predictions:
    """Stands for the completed tensor, and works out only the entries that are asked for."""

    fit: irtd.Fit
    bounds: Any

    def __getitem__(self, index: tuple[np.ndarray, ...]) -> np.ndarray:
        return self.bounds.clip(np.asarray(self.fit.predict(np.column_stack(index))))


def _fill_listed_rows(job: Job, data: irtd.Entries) -> None:
    arguments = job.arguments
    bounds = checked_bounds(arguments.bounds, (1,)) or bounds_shown_by(data.values[None], None)
    with job.checkpointed() as settings:
        fit = irtd.decompose(data, **settings)
        errors = [np.full(length, fit.validation_error or np.nan) for length in data.shape]
        filled = Filled(_Predictions(fit, bounds), errors)
        writing.write_filled(arguments.output, filled, job.source, job.input)
    job.report_fit(fit)
    job.finish(job.facts(fit), [arguments.output])


def _as_array(data: np.ndarray | irtd.Entries) -> np.ndarray:
    if isinstance(data, np.ndarray):
        return data
    array = np.full(data.shape, np.nan)
    array[tuple(data.indices.T)] = data.values
    return array


def _report(job: Job, result: filling.Imputation, observed: np.ndarray, gaps: np.ndarray) -> None:
    from irtd_jax.plotting.trust import report
    from irtd_jax.plotting.views import Completed

    filled = np.where(gaps, result.filled, observed)
    done = Completed(observed, filled, job.scales(), result.ordered_modes, result.variable_mode)
    name = Path(job.input).absolute().name
    output.save_figure(report(done, result, name), job.arguments.report)
