"""Error and rank on the synthetic Tucker tensor, against λ1 and against the missing fraction."""

from collections.abc import Callable, Mapping, Sequence
from functools import partial
from itertools import product

import numpy as np
from matplotlib.figure import Figure

import irtd_jax as irtd
from experiments.harness.methods import Solver, method
from experiments.harness.report import Report, markdown_table
from experiments.harness.rivals import tensorly_tucker
from experiments.harness.run import Run, progress, seeds_note
from experiments.harness.store import Outcome
from experiments.paper.table1 import most_frequent_rank
from experiments.problems.cases import TRUE_RANK, table1_problem

Curves = dict[str, dict[float, list[Outcome]]]  # by label, then by the swept value

_RANK = TRUE_RANK["tucker"]


def lambda_sweep(run: Run) -> Report:
    """The paper says that any λ1 in [0.5, 2] gives stable recovery."""
    if not run.wants("paper") or not run.selects("tucker"):
        return Report("", [])
    values = (0.1, 0.5) if run.quick else (0.02, 0.05, 0.1, 0.2, 0.5, 1, 2)

    def fit(missing: float, lambda1: float, seed: int) -> Outcome:
        solver = partial(irtd.decompose, method=irtd.Paper(lambda1), max_iter=1000, progress=False)
        return run.on_tensor(solver, table1_problem("tucker", missing, seed))

    fits = {f"{missing:.0%} missing": partial(fit, missing) for missing in (0.5, 0.8)}
    curves = _sweep(fits, values, min(run.runs, 2), "λ1")
    report = _report(curves, "λ1", "Mean rank over the modes", lambda rank: float(np.mean(rank)))
    assert report.figure
    for axes in report.figure.axes:
        axes.set_xscale("log")
        axes.set_xticks(values, [f"{value:g}" for value in values])
        axes.axvspan(0.5, 2, color="0.92", zorder=0)
    return report


def missing_sweep(run: Run) -> Report:
    """How few observations each method can do with."""
    rival = partial(tensorly_tucker, rank=_RANK, init="svd", iterations=300)
    solvers = {
        method(key).label: method(key).for_tensor("tucker")
        for key in ("auto", "paper")
        if run.wants(key)
    }
    if run.wants("tensorly"):
        solvers["TensorLy, given the rank"] = rival
    if not solvers or not run.selects("tucker"):
        return Report("", [])
    values = (0.5, 0.8, 0.95) if run.quick else (0.5, 0.7, 0.8, 0.85, 0.9, 0.93, 0.95, 0.97)

    def fit(solver: Solver, missing: float, seed: int) -> Outcome:
        return run.on_tensor(solver, table1_problem("tucker", missing, seed))

    fits = {label: partial(fit, solver) for label, solver in solvers.items()}
    curves = _sweep(fits, values, min(run.runs, 5), "Missing fraction")
    return _report(
        curves, "Missing fraction", "Share of runs at the true rank", lambda r: tuple(r) == _RANK
    )


def _sweep(
    fits: Mapping[str, Callable[[float, int], Outcome]],
    values: Sequence[float],
    runs: int,
    name: str,
) -> Curves:
    curves: Curves = {label: {} for label in fits}
    for label, value in progress(product(fits, values), name):
        curves[label][value] = [fits[label](value, seed) for seed in range(runs)]
    return curves


def _report(
    curves: Curves, name: str, rank_title: str, of_rank: Callable[[list[int]], float]
) -> Report:
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    error_axes, rank_axes = figure.subplots(1, 2)
    table, rows = [], []
    for label, curve in curves.items():
        errors = [np.mean([outcome.score for outcome in runs]) for runs in curve.values()]
        (line,) = error_axes.plot(list(curve), errors, "o-", label=label)
        table.append([label, "error", *(f"{error:#.3g}" for error in errors)])
        if next(iter(curve.values()))[0].rank:
            ranks = [np.mean([of_rank(o.rank) for o in runs]) for runs in curve.values()]
            rank_axes.plot(list(curve), ranks, "o-", color=line.get_color())
            table.append(["", "most frequent rank", *map(most_frequent_rank, curve.values())])
        for value, runs in curve.items():
            rows += [o.row(curve=label, value=value, seed=seed) for seed, o in enumerate(runs)]
    error_axes.set(xlabel=name, ylabel="Relative error", yscale="log")
    figure.legend(loc="outside lower center", ncols=len(curves))
    rank_axes.set(xlabel=name, ylabel=rank_title)
    text = (
        f"Table I's Tucker tensor, of rank {_RANK} at 10 dB; mean of {seeds_note(len(runs))}:\n\n"
        + markdown_table([name, "", *(f"{value:g}" for value in curve)], table)
    )
    return Report(text, rows, figure)
