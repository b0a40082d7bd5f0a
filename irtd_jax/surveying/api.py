"""`survey`."""

import dataclasses
import math
from collections.abc import Iterator, Sequence
from typing import Any, Literal

import numpy as np

from irtd_jax import cautions
from irtd_jax.aliases import Data, Key, Mask, Slices, Weights
from irtd_jax.analysis.consistency import LARGEST_CORE, is_tensor
from irtd_jax.driver.fitting import progress_bar
from irtd_jax.driver.job import Job, checked_job, listed_if_faster
from irtd_jax.driver.parafac2 import Request
from irtd_jax.entries import Entries
from irtd_jax.execution.ledger import Compile, checked_compile, running
from irtd_jax.execution.program import outside_traces
from irtd_jax.inputs.data import require_entries
from irtd_jax.inputs.ragged import is_ragged
from irtd_jax.inputs.settings import check_count, checked_mode
from irtd_jax.methods.cp import CP
from irtd_jax.priors.combined import constraint_alone
from irtd_jax.priors.constraints import Constraint
from irtd_jax.solver.controls import component_range
from irtd_jax.surveying.counts import Counted, counted, determines_core
from irtd_jax.surveying.noise import about_outliers, held_noise
from irtd_jax.surveying.parafac2 import counted_slices
from irtd_jax.surveying.result import Survey
from irtd_jax.surveying.rule import RULE, Diagnostics

DEFAULT = CP()
LEAST_TO_SPLIT = 8  # samples: a half of fewer than four seldom determines the components
MAX_ITER = 500  # a model of too many components can drift for thousands
_NO_SAMPLES = "no mode was named as the samples'"


@outside_traces
def survey(
    data: Data | Entries | Slices,
    mask: Mask = None,
    method: CP | Literal["parafac2"] = DEFAULT,
    max_rank: int | None = None,
    *,
    samples: int | str | None = 0,
    weights: Weights = None,
    max_iter: int | None = None,
    tol: float | None = None,
    key: Key = None,
    progress: bool | None = None,
    compile: Compile = "auto",
    nonnegative: bool = False,
) -> Survey:
    """How many CP (PARAFAC) components to believe, from the models of 1, 2, 3, ... of them.

    Each model is Y ≈ Σ_r λ_r · a_1r ∘ ... ∘ a_Nr, the best of eight starts. The suggested count is
    the largest whose last component stands above white noise, whose components do not cancel, and
    which either recurs in halves of the samples, or has both a high core consistency and an elbow
    in its fit.

    Args:
        data: Y, a real or complex array (I_1, ..., I_N), NaN or masked where missing; or `Entries`.
            For PARAFAC2, the slices that `decompose_parafac2` takes.
        mask: True where observed, shaped like the values. What lies under a false cell is ignored.
        method: A `CP`, for its constraints, priors and likelihood. Every count has the same noise
            model and smoothing, so ``smooth``, ``scale`` and ``robust`` are off unless set. Or
            ``"parafac2"``, which a list of matrices of unequal length gets by default.
        max_rank: The most components to try, by default 24. The survey ends sooner once several
            counts have failed.
        samples: The mode that lists the samples, by number or by name, or None if no mode does.
        weights: 1 / variance of each value, up to a constant. It broadcasts to the values, and
            0 means missing.
        max_iter: The most iterations of each fit, by default 500, and for PARAFAC2 2,000.
        tol: Stop a fit when an iteration changes the tensor by less than this, as in `decompose`.
        key: A seed or a JAX key, for the starts and the halves.
        progress: Whether to show a bar; by default, only on a terminal.
        compile: Whether the fits are compiled, as in `decompose`.
        nonnegative: That of `decompose_parafac2`. A `CP` has its own.

    >>> rng = np.random.default_rng(0)
    >>> data = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 12, 2)))
    >>> found = survey(data + rng.normal(0, 0.1, data.shape))
    >>> found.rank, found.fits[2].factors[0].shape
    (2, (12, 2))
    """
    if max_rank is not None:
        check_count("max_rank", max_rank)
    if (isinstance(method, str) and method == "parafac2") or (
        method is DEFAULT and is_ragged(data)
    ):
        request = Request.checked(data, nonnegative, max_iter, tol, key)
        first = 0, None, request.given.labels.dims[0]
        if mask is not None or weights is not None or samples not in first:
            raise ValueError(
                "PARAFAC2 takes no mask or weights, and its samples are the slices: put those "
                "first, with NaN where a value is missing"
            )
        with running(checked_compile(compile)):
            return _of_slices(request, max_rank, None if samples is None else 0, progress)
    if not isinstance(method, CP):
        raise TypeError(
            f'a survey counts components: use method=irtd.CP(...) or "parafac2", not {method!r}'
        )
    if nonnegative or is_ragged(data):
        raise ValueError(
            'slices of unequal length, and the keyword nonnegative, are for method="parafac2": '
            "give that, or an array and method=irtd.CP(nonnegative=True)"
        )
    if method.validate:
        raise ValueError("a survey fits each count at one strength: leave validate out")
    max_iter = MAX_ITER if max_iter is None else max_iter
    options: Any = {"rank": 1, "compile": compile, "unlisted_zeros": True}
    require_entries(data)
    job = checked_job(data, mask, method, None, max_iter, tol, None, key, weights, **options)
    order, dims = len(job.shape), job.labels.dims
    mode = None if samples is None else checked_mode("samples", samples, order, dims)
    if job.sharded:
        raise ValueError("a survey does not take sharded data: put it on one device")
    job = listed_if_faster(job)
    unsplit = _why_not_split(job, mode)
    _check_determined(job)
    full = int(job.ranks.full[0])
    most = int(component_range(full, max_rank or RULE.most, None).most[0])
    with running(job.compile), progress_bar(progress, "surveying", "counts") as bar:
        held, as_asked = held_noise(job, most)
        # One count more may be needed, for the elbow at the last.
        counts = counted(held, mode or 0, not unsplit, min(most + 1, full))
        found = _until_exhausted(counts, most, bar)
    table = [each.diagnostics for each in found]
    rank = RULE.suggested(table)
    fits = {own.components: as_asked(each.fit) for own, each in zip(table, found, strict=True)}
    for own in filter(RULE.believes, table):  # which `components` is then not to doubt
        fits[own.components] = dataclasses.replace(fits[own.components], _consistency=None)  # type: ignore[call-arg]
    shown = found[max(rank - 1, 0)]
    warnings = *shown.warnings, *about_outliers(job, fits[max(rank, 1)])
    left_out = {"split_halves": unsplit, "core_consistency": _why_no_consistency(table, job.shape)}
    limit = _by_max_rank(most) * (len(table) == most < full)
    return _concluded(found, fits, warnings, left_out, mode, limit)


def _of_slices(
    request: Request, max_rank: int | None, samples: Any, progress: bool | None
) -> Survey:
    """PARAFAC2's survey."""
    count, _, width = request.given.values.shape
    if count < 2:
        raise ValueError("there is only one slice, from which no count can be judged: give more")
    rows = request.given.rows.sum(axis=1)
    most = min(max_rank or RULE.most, full := min(width, int(rows.min())))
    limit = _by_max_rank(most) if most < full else ""
    if most == full < width:
        limit = f"the {most} rows of {request.given.name(int(rows.argmin()))}: leave it out"
    unsplit = _NO_SAMPLES if samples is None else _why_too_few(count)
    with progress_bar(progress, "surveying", "counts") as bar:
        found = _until_exhausted(
            counted_slices(request, not unsplit, min(most + 1, full)), most, bar
        )
    table = [each.diagnostics for each in found]
    rank = RULE.suggested(table)
    fits = {own.components: each.fit for own, each in zip(table, found, strict=True)}
    undetermined = _why_no_consistency(table, (count, len(table), width))
    left_out = {"split_halves": unsplit, "core_consistency": undetermined}
    warnings = found[max(rank - 1, 0)].warnings
    return _concluded(found, fits, warnings, left_out, samples, limit * (len(table) == most))


def _concluded(
    found: list[Counted],
    fits: dict[int, Any],
    warnings: Sequence[cautions.IRTDWarning],
    left_out: dict[str, str],
    samples: int | None,
    limit: str,
) -> Survey:
    """The result, with its ``warnings`` raised. A ``limit`` that ended it comes with its remedy."""
    table = [each.diagnostics for each in found]
    rank, most = RULE.suggested(table), len(table)
    for warning in warnings:
        cautions.warn(warning)
    if limit and (rank == most or RULE.promises_more(table)):
        cautions.warn(
            cautions.RankLimitWarning(
                f"the survey was ended by {limit} to see whether the data holds more components"
            )
        )
    left_out = {name: why for name, why in left_out.items() if why}
    halves = found[rank - 1].halves.factors if rank else ()
    return Survey(rank, RULE.reason(table), fits, left_out, table, samples, halves)


def _by_max_rank(most: int) -> str:
    return f"max_rank={most}: raise it"


def _until_exhausted(counts: Iterator[Counted], most: int, bar: Any) -> list[Counted]:
    """The counts that are needed, each with its elbow."""
    found = list[Counted]()
    for new in counts:
        own = new.diagnostics
        if found:
            last = found[-1].diagnostics
            # A gain below a hundredth of the noise's is rounding.
            floor = last.fall / (100 * last.above_noise) if last.above_noise else math.inf
            elbow = last.fall / max(own.fall, floor)
            found[-1] = found[-1]._replace(diagnostics=last._replace(elbow=elbow))
        found.append(new)
        table = [each.diagnostics for each in found]
        if bar is not None:
            bar.set_postfix_str(f"{RULE.suggested(table)} believed so far", refresh=False)
            bar.update()
        if (own.components >= most or RULE.is_exhausted(table)) and not RULE.awaits_elbow(own):
            break
    return found[:most]


def _check_determined(job: Job) -> None:
    priors = filter(None, map(job.method.prior_on, range(len(job.shape))))
    constrained = any(isinstance(constraint_alone(prior), Constraint) for prior in priors)
    if not (constrained or is_tensor(job.shape)):
        raise ValueError(
            f"data of shape {job.shape} is a matrix, whose components can be mixed at will: give a "
            "constraint, such as CP(nonnegative=True) or --nonnegative, or find its rank with "
            "decompose"
        )


def _why_not_split(job: Job, samples: int | None) -> str:
    """The reason, if there are to be no halves."""
    if samples is None:
        return _NO_SAMPLES
    count = int(np.asarray(job.observe().sampling.lengths)[samples])
    if count < 2:
        raise ValueError(
            f"mode {samples} has only one sample, from which no count can be judged: give more, or "
            "name the mode that lists them with samples="
        )
    if samples in job.method.symmetric:
        return "the samples' mode is symmetric with another, so it cannot be halved alone"
    return _why_too_few(count)


def _why_too_few(count: int) -> str:
    if count < LEAST_TO_SPLIT:
        return f"{count} samples are too few to halve, which takes {LEAST_TO_SPLIT}"
    return ""


def _why_no_consistency(table: list[Diagnostics], shape: tuple[int, ...]) -> str:
    """The reason, if some count has no core consistency."""
    first = next((own.components for own in table if math.isnan(own.core_consistency)), None)
    if first is None:
        return ""
    if not is_tensor(shape):
        return "a matrix's core can always be made diagonal"
    if not determines_core(shape, first):
        return f"from {first} components on, two modes are too short to determine the core"
    return f"from {first} components on, the core would have over {LARGEST_CORE:,} entries"
