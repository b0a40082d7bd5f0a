"""The paper's argument for the log: other penalties on Table I's problems."""

import dataclasses
from functools import partial
from statistics import fmean

import numpy as np

import irtd_jax as irtd
from experiments.harness.report import Report, markdown_table
from experiments.harness.run import Run, progress, seeds_note
from experiments.paper.table1 import case_title, most_frequent_rank
from experiments.problems.cases import TABLE1_CASES, table1_problem

PENALTIES = {
    "Log-sum": irtd.penalties.LogSum(),
    "Schatten ½": irtd.penalties.Schatten(0.5),
    "Nuclear": irtd.penalties.Nuclear(),
}
METHOD = irtd.Auto(smooth=(), scale=(), robust=False)


def _fit(data: np.ndarray, mask: np.ndarray, penalty: str) -> irtd.Fit:
    method = dataclasses.replace(METHOD, penalty=PENALTIES[penalty])
    return irtd.decompose(data, mask, method, progress=False)


def penalties(run: Run) -> Report:
    """The error and the rank under each penalty, on the same draws."""
    columns = TABLE1_CASES[:1] if run.quick and not run.data else TABLE1_CASES
    cases = [case for case in columns if run.load(case[0], partial(table1_problem, *case))]
    table, rows = [], []
    for case in progress(cases if run.wants("auto") else (), "Penalties"):
        problems, cells = [table1_problem(*case, seed) for seed in range(run.runs)], []
        for name in PENALTIES:
            outcomes = [run.on_tensor(partial(_fit, penalty=name), problem) for problem in problems]
            cells.append(f"{fmean(o.score for o in outcomes):.4f} ({most_frequent_rank(outcomes)})")
            rows += [
                o.row(case=case_title(case), penalty=name, seed=n) for n, o in enumerate(outcomes)
            ]
        table.append([case_title(case), *cells])
    caption = f"Error, mean of {seeds_note(run.runs)}, and the most frequent rank:"
    return Report(f"{caption}\n\n{markdown_table(['Data, missing', *PENALTIES], table)}", rows)
