"""How the time and the memory of `complete` grow with the number of cells."""

import multiprocessing
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import irtd_jax as irtd
from experiments.harness.memory import peak_bytes
from experiments.harness.report import Report, markdown_table
from experiments.harness.run import Run, progress
from experiments.harness.timing import timed
from experiments.problems import data
from experiments.real_data.protocols import BEIJING_HOURS, at_random


def growth(run: Run) -> Report:
    """A tenth of the values hidden, at two sizes of each of two sets, each in a new process."""
    cases: dict[str, np.ndarray] = {}
    if (loads := run.load("etth1", data.etth1)) is not None:
        cases |= {"ETTh1": loads, "ETTh1, ten times over": np.tile(loads, (10, 1))}
    if (air := run.load("beijing", data.beijing)) is not None:
        cases |= {"Beijing, 7,296 hours": air[-BEIJING_HOURS:], "Beijing, 35,064 hours": air}
    rows, lines = [], []
    for title in progress(list(cases)[: 1 if run.quick else None], "growth"):
        with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
            seconds, compiling, peak = pool.submit(_cost, cases[title]).result()
        cells = cases[title].size
        rows.append({"case": title, "cells": cells, "seconds": seconds, "bytes": peak})
        lines.append(
            [title, f"{cells:,}", f"{seconds:.1f} (+{compiling:.1f})", f"{peak / 1e9:.2f}"]
        )
    return Report(markdown_table(["Data", "Cells", "Seconds (compiling)", "Peak GB"], lines), rows)


def _cost(truth: np.ndarray) -> tuple[float, float, int]:
    holey = at_random(lambda: truth, 0.1, 0).data
    _, seconds, compiling = timed(lambda: irtd.complete(holey, progress=False))
    return seconds, compiling, peak_bytes()
