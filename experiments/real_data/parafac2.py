"""PARAFAC2 on real runs: a picture of its components, and its fills beside the simple ways."""

import warnings

import numpy as np
import pandas as pd

import irtd_jax as irtd
from experiments.harness.report import Report, markdown_table
from experiments.harness.run import Run
from experiments.problems import data

RANK, HIDDEN = 3, 0.2


def runs(run: Run) -> Report:
    """The chromatograms and the nylon batches, at one rank."""
    sets = {"GC-MS": run.load("gcms", data.gcms), "Nylon": run.load("nylon", data.nylon)}
    rows, figure = [], None
    for name, slices in sets.items():
        if slices is None or not run.wants("auto"):
            continue
        with warnings.catch_warnings(action="ignore"):
            rows.append({"Data": name} | _fill_errors(slices))
            if name == "GC-MS":
                fit = irtd.decompose_parafac2(slices, rank=RANK, nonnegative=True)
                figure = irtd.plot(fit, names=["sample", "scan", "mass channel"])
    if not rows:
        return Report("", [])
    cells = [[name, *(f"{x:,.0f}" for x in errors)] for name, *errors in map(dict.values, rows)]
    text = f"The RMSE on {HIDDEN:.0%} of the values, hidden at random, at rank {RANK}."
    return Report(f"{text}\n\n{markdown_table(list(rows[0]), cells)}", rows, figure)


def _fill_errors(slices: list[np.ndarray]) -> dict[str, float]:
    rng = np.random.default_rng(0)
    holed = [np.where(rng.random(x.shape) < HIDDEN, np.nan, x) for x in slices]
    truth, hidden = np.vstack(slices), np.isnan(np.vstack(holed))
    fills = {
        "PARAFAC2": irtd.decompose_parafac2(holed, rank=RANK).reconstruct(),
        "Column mean": [np.nanmean(np.vstack(holed), axis=0)],
        "Straight line": [pd.DataFrame(x).interpolate(limit_direction="both") for x in holed],
    }
    errors = {name: (np.vstack(fill) - truth)[hidden] for name, fill in fills.items()}
    return {name: float(np.sqrt(np.mean(own**2))) for name, own in errors.items()}
