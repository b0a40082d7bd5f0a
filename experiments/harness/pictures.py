"""The pictures that a run uses, and grids of them."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
from matplotlib.figure import Figure

from experiments.harness.run import Run
from experiments.harness.store import Outcome
from experiments.problems import data
from experiments.problems.cases import Problem

PICTURES = {"lena": data.lena, "facade": data.facade, "photograph": data.photograph}
SIDE = 256
QUICK_SIDE = 48

Panel = tuple[str, np.ndarray]


def load_picture(run: Run, name: str) -> np.ndarray | None:
    """One of `PICTURES` at the run's size; the user's image stands in for the photograph."""
    if run.image and name == "photograph":
        pixels = run.load(name, partial(data.picture, run.image))
    else:
        pixels = run.load(name, PICTURES[name])
    return None if pixels is None else data.shrunk(pixels, QUICK_SIDE if run.quick else SIDE)


def panels(problem: Problem, holes: str, outcomes: Mapping[str, Outcome]) -> list[Panel]:
    """The observed picture, then each estimate with the observed values put back."""
    row = [(f"Missing: {holes}", np.nan_to_num(problem.data))]
    for label, outcome in outcomes.items():
        filled = np.where(problem.mask, problem.data, np.asarray(outcome.estimate))
        row.append((f"{label}: {outcome.score:#.3g}", filled))
    return row


def picture_grid(rows: Sequence[Sequence[Panel]]) -> Figure:
    """Titled pictures, row by row."""
    figure = Figure(figsize=(2.1 * len(rows[0]), 2.3 * len(rows)), layout="constrained")
    grid = figure.subplots(len(rows), len(rows[0]), squeeze=False)
    for axes_row, row in zip(grid, rows, strict=True):
        for axes, (title, pixels) in zip(axes_row, row, strict=True):
            axes.imshow(np.clip(pixels, 0, 1))
            axes.set_title(title, fontsize=9)
            axes.set_axis_off()
    return figure
