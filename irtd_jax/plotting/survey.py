"""The figure of a survey: the diagnostics against the count, and the suggested components."""

import math
import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.ticker import LogFormatter, MaxNLocator

from irtd_jax.parafac2_fit import Parafac2Fit
from irtd_jax.plotting.components import PANELS_ACROSS, draw_components, draw_residuals
from irtd_jax.plotting.labels import Scale
from irtd_jax.plotting.model import FACTOR_HEIGHT, observed_entries
from irtd_jax.plotting.parafac2 import band_heights, draw_parafac2
from irtd_jax.surveying import Survey
from irtd_jax.surveying.result import records
from irtd_jax.surveying.rule import RULE

_LOWEST_CONSISTENCY = -50  # in percent; a lower one is drawn there, as a triangle


def survey_figure(
    survey: Survey, scales: Sequence[Scale], data: Any = None, mask: Any = None
) -> Figure:
    """`plot` of a survey. With the data, it also shows the suggested model's residual."""
    rows = math.ceil(len(scales) / PANELS_ACROSS)
    fit, heights = survey.fits.get(survey.rank), [rows] + [1] * (data is not None)
    heights = [1] + (
        band_heights(fit, data) if isinstance(fit, Parafac2Fit) else heights * bool(fit)
    )
    figure = Figure(figsize=(13, FACTOR_HEIGHT * sum(heights) + 0.6), layout="constrained")
    figure.suptitle(textwrap.fill(f"Suggested: {survey.rank}. {survey.reason}", 130))
    bands = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    _draw_diagnostics(bands[0].subplots(1, 4), survey)
    if isinstance(fit, Parafac2Fit):
        draw_parafac2(bands[1:], fit, scales, data, survey._halves)
    elif fit:
        draw_components(bands[1], fit.factors, scales, survey._halves)
        if data is not None:
            entries = observed_entries(data, mask, fit)
            draw_residuals(bands[2].subplots(1, 3), fit, entries, scales, survey._samples or 0)
    return figure


def _draw_diagnostics(panels: Sequence[Axes], survey: Survey) -> None:
    table = records(survey)
    own = {name: np.array([row[name] for row in table]) for name in table[0]}
    counts, (left, consistent, agreeing, cancelling) = own["components"], panels

    def draw(
        axes: Axes, values: np.ndarray, limit: float | None, label: str = "", color: str = "k"
    ) -> None:
        axes.plot(counts, values, "o-", color=color, markersize=4, label=label)
        if limit is not None:
            axes.axhline(limit, color="0.6", linestyle="--", linewidth=0.8)

    draw(left, np.maximum(100 * (1 - own["explained_variance"]), 1e-5), None)
    left.set(title="Variance left (%)", yscale="log")
    left.yaxis.set_major_formatter("{x:g}")
    left.yaxis.set_minor_formatter(LogFormatter(minor_thresholds=(1, 0.5)))
    low = own["core_consistency"] < _LOWEST_CONSISTENCY
    draw(consistent, own["core_consistency"].clip(_LOWEST_CONSISTENCY), 100 * RULE.consistent)
    consistent.plot(counts[low], _LOWEST_CONSISTENCY + 0 * counts[low], "kv", markersize=9)
    consistent.set(title="Core consistency (%)", ylim=(_LOWEST_CONSISTENCY - 10, 108))
    if "split_halves" not in survey.left_out:
        draw(agreeing, own["split_halves"], RULE.recurs, label="split halves")
    draw(agreeing, own["restarts"], None, color="0.6", label="share of restarts")
    agreeing.set(title="Agreement", ylim=(-0.05, 1.05))
    agreeing.legend(fontsize="small", frameon=False)
    draw(cancelling, own["cancelling"], RULE.degenerate)
    cancelling.set(title="Least congruence of two components", ylim=(-1.05, 1.05))
    for axes in panels:
        if survey.rank:
            axes.axvspan(survey.rank - 0.3, survey.rank + 0.3, color="C2", alpha=0.2, linewidth=0)
        axes.title.set_fontsize("medium")
        axes.set(xlabel="components", xlim=(0.5, len(counts) + 0.5))
        axes.xaxis.set_major_locator(MaxNLocator(12, integer=True, min_n_ticks=1))
