"""``irtd complete``."""

import argparse
import dataclasses
import functools
import math
from pathlib import Path
from typing import Any

import numpy as np

import irtd_jax as irtd
from irtd_jax import filling
from irtd_jax.cli import companions, output, summary
from irtd_jax.cli.job import Job
from irtd_jax.cli.labels import NumbersOnly, numbered
from irtd_jax.files import kinds, writing
from irtd_jax.files.atomic import check_folder_writable
from irtd_jax.files.reading import naming
from irtd_jax.files.source import Document, Filled, Filling
from irtd_jax.filling.request import checked_wanted
from irtd_jax.filling.result import ready_fit
from irtd_jax.filling.structure.bounds import bounds_shown_by, checked_bounds

# A list that is thinner and larger than this is not made dense to fill only the rows that it has.
_THIN_SHARE, _LARGE_CELLS = 0.05, 10**6


def run(arguments: argparse.Namespace) -> None:
    """Read, fill, write and summarise."""
    if arguments.method == "parafac2":
        raise ValueError(
            "--method parafac2 is for irtd decompose and irtd survey: leave it out, since filling "
            "takes runs of unequal length too"
        )
    masked = bool(arguments.mask or arguments.mask_variable)
    masked = masked or bool(arguments.weights and not companions.holds_table(arguments.weights))
    job = Job(
        arguments, Filling(arguments.rows, arguments.fill_empty, arguments.flag_filled, masked)
    )
    source, target = job.source, arguments.output
    with naming(target):
        writing.check_format(target, source, job.input, all_rows=arguments.rows == "all")
    copies = writing.keeps_layout(target, source, job.input)
    others, flags = _checked_names(job, copies)
    asked = _requests(job)
    plain = not others and not any(asked.values())
    if isinstance(job.data, irtd.Entries) and copies and plain and _is_thin(job, job.data):
        return _fill_listed_rows(job, job.data)

    hides = job.hidden() is not None
    labels, count = numbered(source.categories), source.data.shape[-1]
    whole = isinstance(source.data, np.ndarray) and np.isfinite(source.data).all()
    if whole and not hides and not arguments.fill_categories:
        source.notes.append(
            "no value is missing, so the values will only be checked: "
            "if a number or a colour marks the gaps, give --missing or --mask"
        )
    axes = [filling.Axis(*axis, axis.positions) for axis in job.axes] if job.names else None
    if axes and labels.levels:
        axes[-1] = axes[-1]._replace(labels=[*axes[-1].names(count), *labels.levels])
    with job.checkpointed() as settings:
        result = filling.impute(
            job.data,
            job.mask,
            **settings,
            **asked,
            bounds=arguments.bounds,
            axes=axes,
            categories=labels.numbers,
            is_table=source.is_table and isinstance(source.data, np.ndarray),
            skipped=_skipped(source, copies, len(labels.levels)),
        )
        # Programs expect the low-rank model's facts, even where it had no part in the fill.
        fit = result.fit if arguments.json else ready_fit(result)
        observed = _as_array(job.observed())
        hidden = np.isnan(observed) if hides else None
        errors = [result.errors(mode) for mode in range(observed.ndim)] if result.simple else []
        errors = [each[:length] for each, length in zip(errors, observed.shape, strict=False)]
        # The output comes last, since it may replace the input that the others are copies of.
        tensors = [
            *zip(others, _alternatives(arguments, result), strict=False),
            (target, result.filled),
        ]
        for path, tensor in tensors:
            texts = labels.spelled(tensor[..., count:]) if arguments.fill_categories else {}
            filled = Filled(tensor[..., :count], errors, hidden, texts)
            writing.write_filled(path, filled, source, job.input)
    given = observed if labels.numbers is None else np.concatenate([observed, labels.numbers], -1)
    gaps = np.isnan(given[..., : result.filled.shape[-1]]) & ~np.isnan(result.filled)
    for path in flags:
        output.save_array(gaps[..., :count], path)
    if arguments.report:
        numbers = dataclasses.replace(result, _fit=fit, _view=NumbersOnly(count))
        _report(job, numbers, observed, gaps[..., :count])
    if others and not result.simple and not arguments.likelihood:
        raise ValueError(
            f"{target} is written, but there are too few observations to say how sure its values "
            "are: leave out --interval and --draws"
        )
    facts = job.facts(fit, result.outliers)
    facts |= summary.filling_facts(result, gaps, job.axes, list(labels.levels))
    job.finish(facts, [target, *others, *flags])


def _skipped(source: Document, copies: bool, categories: int) -> np.ndarray | None:
    """The holes that stay empty, among the values and the categories that follow them."""
    marks = [a for a in (source.left_empty, source.unwritten if copies else None) if a is not None]
    if not marks:
        return None
    skipped = functools.reduce(np.logical_or, marks)
    if skipped.shape[-1] == 1:
        return skipped
    return np.concatenate([skipped, *[skipped.all(axis=-1, keepdims=True)] * categories], axis=-1)


def _requests(job: Job) -> dict[str, Any]:
    """The keywords of `impute` that say what to fill, and how."""
    arguments, source = job.arguments, job.source
    known = {*(source.axes[-1].labels or ()), *source.categories}
    columns = arguments.fill and [
        name.strip()
        for item in arguments.fill
        for name in ([item] if item in known else item.split(","))
    ]
    if columns and isinstance(source.data, irtd.Entries) and source.value_names:
        checked_wanted(columns, None, source.value_names, 1)  # its one column of values is no mode
        columns = None
    return {
        "fill_categories": arguments.fill_categories,
        "columns": columns,
        "max_gap": arguments.max_gap,
        "ways": arguments.ways
        and [way.strip() for item in arguments.ways for way in item.split(",")],
        "treat": dict(arguments.treat or ()),
    }


def _checked_names(job: Job, copies: bool) -> tuple[list[Path], list[Path]]:
    """Where the interval's ends and the draws go, and where the flags do if not into the output."""
    arguments, source, target = job.arguments, job.source, job.arguments.output
    words = ["low", "high"] * (arguments.interval is not None)
    words += [f"draw_{number + 1}" for number in range(arguments.draws or 0)]
    if words and not job.validated:
        raise ValueError(
            "--interval and --draws rest on held-out entries: use --method auto with --validate"
        )
    folder = writing.is_folder(target, source)
    others = [output.beside(target, word, folder) for word in words]
    marks_itself = copies and (source.is_table or source.kind == kinds.NETCDF)
    flags = [output.beside(target, "filled", folder).with_suffix(".npy")]
    flags *= arguments.flag_filled and not marks_itself

    def files(paths: list[Path]) -> list[Path]:
        if not folder:
            return paths
        for path in paths:
            check_folder_writable(path)
        return [path / part.name for path in paths if path.exists() for part, _ in source.parts]

    job.check_outputs(files([target]), [*files(others), *flags])
    return others, flags


def _alternatives(arguments: argparse.Namespace, result: filling.Imputation) -> list[np.ndarray]:
    if not result.simple:
        return []
    ends = () if arguments.interval is None else result.interval(arguments.interval)
    return [*ends, *(result.draws(arguments.draws, arguments.seed or 0) if arguments.draws else ())]


def _is_thin(job: Job, data: irtd.Entries) -> bool:
    """Whether only a table's own rows are to be filled, and they are few among many cells."""
    cells, hidden = math.prod(data.shape), job.hidden()
    if not job.source.is_table or job.source.added_rows or job.source.parts:
        return False
    whole = hidden is None or not hidden.any()
    return whole and cells > _LARGE_CELLS and len(data.values) < _THIN_SHARE * cells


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

    if np.iscomplexobj(observed):  # the model's own figure can draw those
        return job.report_fit(result.fit)  # type: ignore[arg-type]
    filled = np.where(gaps, result.filled, observed)
    interval = result.interval(0.9) if result.simple and gaps.any() else None
    modes = result.ordered_modes, result.variable_mode
    done = Completed(observed, filled, job.scales(), *modes, interval)
    name = Path(job.input).absolute().name
    output.save_figure(report(done, result, name), job.arguments.report)
