"""The README's picture: days cut out of real series, filled, and set beside the truth."""

import numpy as np
from matplotlib.dates import DateFormatter, DayLocator
from matplotlib.figure import Figure

import irtd_jax as irtd
from experiments.harness.report import Report, markdown_table
from experiments.harness.run import Run
from experiments.problems import data
from irtd_jax.filling.candidates.line import straight_line
from irtd_jax.plotting.views import FILLED, OBSERVED

DAYS, DAYS_SHOWN, HIDDEN, LEVEL = 56, 14, 0.2, 0.9
END = np.datetime64("2017-03-01T00")
SHOWN = {"PM2.5": 0, "NO₂": 3, "O₃": 5}  # not the weather, which several stations share


def outages(run: Run) -> Report:
    """Each series of Beijing's last eight weeks loses a fifth of its days, at random."""
    air = run.load("beijing", data.beijing)
    if air is None or not run.wants("auto"):
        return Report("", [])
    truth = air[-24 * DAYS :]
    cut = np.random.default_rng(0).random((DAYS, *truth.shape[1:])) < HIDDEN
    holey = np.where(cut.repeat(24, axis=0), np.nan, truth)
    result = irtd.impute(holey, progress=False)
    low, high = result.interval(LEVEL)
    line = straight_line(holey, 0, None)

    rows, lines = [], []
    for name, column in SHOWN.items():
        scored = np.isnan(holey) & ~np.isnan(truth) & (np.arange(truth.shape[2]) == column)
        ours, rival = (np.abs(guess - truth)[scored].mean() for guess in (result.filled, line))
        covered = ((low <= truth) & (truth <= high))[scored].mean()
        rows.append({"variable": name, "mae": ours, "line_mae": rival, "coverage": covered})
        lines.append([name, f"{ours:.1f}", f"{rival:.1f}", f"{covered:.1%}"])
    header = ["All 12 stations", "MAE, µg/m³", "Straight line", f"{LEVEL:.0%} covers"]
    shown = np.array([truth, holey, result.filled, low, high])[:, -24 * DAYS_SHOWN :, 0]
    return Report(markdown_table(header, lines), rows, _figure(shown))


def _figure(shown: np.ndarray) -> Figure:
    figure = Figure(figsize=(10, 4.6), layout="constrained")
    hours = END + np.arange(-shown.shape[1], 0)
    panels = figure.subplots(len(SHOWN), sharex=True, squeeze=False)[:, 0]
    for axes, (name, column) in zip(panels, SHOWN.items(), strict=True):
        truth, holey, filled, low, high = shown[..., column]
        gaps = np.where(np.isnan(holey), 1, np.nan)
        band = f"{LEVEL:.0%} interval"
        axes.plot(hours, holey, color=OBSERVED, lw=1.1, label="observed")
        axes.plot(hours, gaps * filled, ".-", color=FILLED, lw=1.4, ms=1.5, label="filled")
        axes.fill_between(hours, gaps * low, gaps * high, color=FILLED, alpha=0.2, lw=0, label=band)
        axes.plot(hours, gaps * truth, ".", color="black", ms=2, label="hidden truth")
        axes.set(ylabel=f"{name}, µg/m³", xlim=(hours[0], hours[-1]))
        axes.spines[["top", "right"]].set_visible(False)
    axes.xaxis.set(major_locator=DayLocator(interval=2), major_formatter=DateFormatter("%d %b"))
    figure.legend(*axes.get_legend_handles_labels(), loc="outside upper right", ncols=4)
    figure.suptitle("Air at Aotizhongxin, Beijing, 2017", x=0.07, ha="left")
    return figure
