"""A school's contacts as a sum of parts, set beside the classes, which the fit never sees."""

import warnings

import numpy as np
from matplotlib.figure import Figure

import irtd_jax as irtd
from experiments.harness.report import Report
from experiments.harness.run import Run
from experiments.problems import data

ONE_CLASS = 0.8  # of a component's contacts


def school(run: Run) -> Report:
    """The default fit, with one factor for both people in a contact."""
    if (loaded := run.load("school", data.school)) is None or not run.wants("auto"):
        return Report("", [])
    counts, classes, hours = loaded
    events = irtd.Entries(np.argwhere(counts), counts[counts > 0], counts.shape, fill_value=0)
    method = irtd.CP(likelihood="counts", nonnegative=True, symmetric=(0, 1))
    with warnings.catch_warnings(action="ignore"):
        people, _, times = irtd.decompose(events, method=method, progress=False).components()[1]
    names = np.unique(classes)
    shares = (classes == names[:, None]) @ people / people.sum(axis=0)
    order = np.lexsort((shares.argmax(axis=0), shares.max(axis=0) < ONE_CLASS))
    rows = [{"class": names[own.argmax()], "share": own.max()} for own in shares.T[order]]
    alone = [row["class"] for row in rows if row["share"] >= ONE_CLASS]
    text = (
        f"It finds {len(rows)} components. In {len(alone)} of them one class has {ONE_CLASS:.0%} "
        f"of the contacts or more, and those are {len(set(alone))} of the ten classes."
    )
    return Report(text, rows, _figure(people[:, order], times[:, order], classes, hours))


def _figure(
    people: np.ndarray, times: np.ndarray, classes: np.ndarray, hours: np.ndarray
) -> Figure:
    figure = Figure(figsize=(9, 3.2), layout="constrained")
    left, right = figure.subplots(1, 2, sharey=True, squeeze=False, width_ratios=(3, 2))[0]
    for axes, factor in (left, people), (right, times):
        axes.imshow((factor / factor.max(0)).T, cmap="Blues", aspect="auto", interpolation="none")
    names, firsts, sizes = np.unique(classes, return_index=True, return_counts=True)
    left.set_xticks(firsts + sizes / 2, np.char.replace(names, "Teachers", "Staff"))
    left.set_yticks(range(people.shape[1]), map(str, range(1, people.shape[1] + 1)))
    left.set(xlabel="People, by class", ylabel="Component")
    right.set_xticks(range(0, len(hours), 2), map(str, hours[::2] % 24))
    right.set(xlabel="Hour, on two days")
    for axes, edges in (left, firsts[1:]), (right, np.flatnonzero(np.diff(hours) > 1) + 1):
        for edge in edges:
            axes.axvline(edge - 0.5, color="0.75", lw=0.6)
    return figure
