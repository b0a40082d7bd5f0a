"""The paper's iteration: how it converges, and what each of its two core updates costs."""

from functools import partial
from itertools import product

import numpy as np
from matplotlib.figure import Figure

import irtd_jax as irtd
from experiments.harness.methods import method
from experiments.harness.report import Report, markdown_table
from experiments.harness.run import Run, progress
from experiments.problems.cases import TRUE_RANK, corrupt, table1_problem, tucker_tensor

_CORE_UPDATES = {"closed_form": "Closed form", "mfista": "MFISTA"}
# Enough of each that starting the fit does not dominate.
_TIMED_ITERATIONS = {"closed_form": 5, "mfista": 200}


def convergence(run: Run) -> Report:
    """The objective and the rank against the iteration."""
    if not run.wants("paper") or not run.selects("tucker"):
        return Report("", [])
    figure = Figure(figsize=(9, 3.4), layout="constrained")
    objective_axes, rank_axes = figure.subplots(1, 2, sharex=True)
    table, rows = [], []
    for missing in progress((0.5, 0.8), "Convergence"):
        fit = run.on_tensor(method("paper").for_tensor("tucker"), table1_problem("tucker", missing))
        label, steps = f"{missing:.0%} missing", np.arange(1, len(fit.ranks) + 1)
        (line,) = objective_axes.plot(steps, fit.objectives, label=label)
        rank_axes.plot(steps, fit.ranks, color=line.get_color(), linewidth=1)
        table.append([label, len(steps), fit.ranks.index(fit.ranks[-1]) + 1, tuple(fit.rank)])
        rows += [
            {"missing": missing, "iteration": step, "objective": objective, "rank": rank}
            for step, objective, rank in zip(steps, fit.objectives, fit.ranks, strict=True)
        ]
    objective_axes.set(xlabel="Iteration", ylabel="Objective", xscale="log")
    objective_axes.legend()
    rank_axes.set(xlabel="Iteration", ylabel="Rank of each mode", ylim=(0, None))
    header = ["", "Iterations", "Final rank reached at", "Rank"]
    text = f"Table I's Tucker tensor, of rank {TRUE_RANK['tucker']}, seed 0:"
    return Report(f"{text}\n\n{markdown_table(header, table)}", rows, figure)


def core_update(run: Run) -> Report:
    """Time for an iteration with a core as large as the data, as at the start of every fit."""
    if not run.wants("paper") or not run.selects("tucker"):
        return Report("", [])
    sides = (6, 9) if run.quick else (6, 9, 12, 15)
    milliseconds: dict[str, list[float]] = {update: [] for update in _CORE_UPDATES}
    rows = []
    for update, side in progress(product(_CORE_UPDATES, sides), "Core updates"):
        # With a penalty this weak nothing is pruned, so the core keeps its size.
        paper = irtd.Paper(lambda1=1e4, prune_ratio=1e30, core_update=update)
        solver = partial(
            irtd.decompose, method=paper, max_iter=_TIMED_ITERATIONS[update], tol=0, progress=False
        )
        fit = run.on_tensor(solver, corrupt(tucker_tensor((side,) * 3, (3, 3, 3)), 0.5))
        milliseconds[update].append(1000 * fit.seconds / len(fit.objectives))
        rows.append(fit.row(core_update=update, side=side, iterations=len(fit.objectives)))
    figure = Figure(figsize=(4.8, 3.4), layout="constrained")
    axes = figure.subplots()
    for update, label in _CORE_UPDATES.items():
        axes.semilogy(sides, milliseconds[update], "o-", label=label)
    axes.set(xlabel="Side of the tensor and its core", ylabel="ms an iteration", xticks=sides)
    axes.legend()
    table = [[_CORE_UPDATES[key], *(f"{t:.1f}" for t in row)] for key, row in milliseconds.items()]
    text = (
        "Milliseconds an iteration, without compiling; 50% missing, seed 0:\n\n"
        + markdown_table(["Tensor and core", *(f"{side}³" for side in sides)], table)
    )
    return Report(text, rows, figure)
