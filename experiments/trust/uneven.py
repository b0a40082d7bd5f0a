"""Mixed units, noisy sensors and wrong values: the defaults against TensorLy."""

import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np

import irtd_jax as irtd
from experiments.harness.report import Report, markdown_table
from experiments.harness.rivals import tensorly_tucker
from experiments.harness.run import Run, progress, seeds_note
from experiments.harness.store import Outcome
from experiments.problems import dirt
from experiments.problems.cases import TRUE_RANK

RANK = TRUE_RANK["tucker"]
SPARSITY_WEIGHTS = (0.02, 0.05, 0.1, 0.2, 0.5, 2.0)  # robust_pca's reg_E, with reg_J = 1
FAR = 10 * dirt.NOISE


def _ours(data: np.ndarray, layout: Callable, method: irtd.Auto) -> irtd.Fit:
    with warnings.catch_warnings(action="ignore", category=irtd.cautions.OutlierWarning):
        return irtd.decompose(layout(data), method=method, progress=False)


def _robust_pca(data: np.ndarray, sparsity: float) -> np.ndarray:
    from tensorly.decomposition import robust_pca

    mask, known = 1.0 * ~np.isnan(data), np.nan_to_num(data).astype(float)
    return robust_pca(known, mask, reg_E=sparsity, n_iter_max=200, verbose=0)[0]


def _tucker(data: np.ndarray) -> np.ndarray:
    return tensorly_tucker(data.astype(float), ~np.isnan(data), RANK, "svd")


_DEFAULT, _EVEN = irtd.Auto(), irtd.Auto(scale=(), robust=False)
# By column: the key that --method selects it by, and the settings that it may try.
ENTRANTS: dict[str, tuple[str, Sequence[partial[Any]]]] = {
    "Dense": ("auto", [partial(_ours, layout=dirt.as_dense, method=_DEFAULT)]),
    "Listed": ("auto", [partial(_ours, layout=dirt.as_listed, method=_DEFAULT)]),
    "`scale=(), robust=False`": ("auto", [partial(_ours, layout=dirt.as_dense, method=_EVEN)]),
    "`robust_pca`": ("tensorly", [partial(_robust_pca, sparsity=w) for w in SPARSITY_WEIGHTS]),
    "`tucker`": ("tensorly", [partial(_tucker)]),
}


def uneven(run: Run) -> Report:
    """Each kind of dirt by each entrant, and how well `Fit.outliers` tells wrong from right."""
    columns = {name: entry[1] for name, entry in ENTRANTS.items() if run.wants(entry[0])}
    if not columns or not run.selects("tucker"):
        return Report("", [])
    kinds = list(dirt.DIRT)[:: len(dirt.DIRT) - 1 if run.quick else 1]
    errors, detections, rows = [], [], []
    for kind in progress(kinds, "Uneven noise"):
        problems = [dirt.dirty_problem(dirt.DIRT[kind], seed) for seed in range(run.runs)]
        found = {name: _at_best(run, settings, problems) for name, settings in columns.items()}
        errors.append([kind, *map(_cell, found.values())])
        for name, outcomes in found.items():
            rows += [o.row(case=kind, method=name, seed=seed) for seed, o in enumerate(outcomes)]
        if run.wants("auto"):
            detections.append([kind, *_detection(problems)])
    text = (
        f"Error on the clean tensor, mean of {seeds_note(run.runs)}. In brackets, how many runs "
        f"found the true rank:\n\n{markdown_table(['Data', *columns], errors)}"
    )
    if detections:
        header = ["Data", "Off by ten deviations or more: flagged", "Good values: flagged"]
        text += f"\n\n`fit.outliers` over the same runs:\n\n{markdown_table(header, detections)}"
    return Report(text, rows)


def _at_best(
    run: Run, settings: Sequence[partial], problems: Sequence[dirt.Dirty]
) -> list[Outcome]:
    """The outcomes of the setting that does best on the first problem."""

    def measure(solver: partial, problem: dirt.Dirty) -> Outcome:
        return run.store.measure(
            partial(solver, problem.data), partial(dirt.error, problem=problem)
        )

    best = min(settings, key=lambda solver: measure(solver, problems[0]).score)
    return [measure(best, problem) for problem in problems]


def _cell(outcomes: Sequence[Outcome]) -> str:
    error = f"{np.mean([outcome.score for outcome in outcomes]):#.3g}".rstrip(".")
    right = sum(tuple(outcome.rank) == RANK for outcome in outcomes)
    return f"{error} ({right})" if outcomes[0].rank else error


def _detection(problems: Sequence[dirt.Dirty]) -> list[str]:
    flagged = np.zeros((len(problems), *dirt.SHAPE), bool)
    for flags, problem in zip(flagged, problems, strict=True):
        fit = _ours(problem.data, dirt.as_dense, _DEFAULT)
        flags[tuple(fit.outliers(problem.data).T)] = True
    shifts = np.array([np.where(np.isnan(p.data), np.nan, np.abs(p.shifts)) for p in problems])
    groups = (flagged[shifts >= FAR], flagged[shifts == 0])
    return [f"{group.sum():,} of {group.size:,}" if group.size else "" for group in groups]
