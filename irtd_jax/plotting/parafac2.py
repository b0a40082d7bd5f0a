"""The figure of a PARAFAC2 fit: its scores and loadings, and each component's profiles."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from irtd_jax.inputs.ragged import checked_ragged
from irtd_jax.parafac2_fit import Parafac2Fit
from irtd_jax.plotting.components import POINTS_SHOWN, draw_components, panel_grid
from irtd_jax.plotting.labels import Scale
from irtd_jax.plotting.model import FACTOR_HEIGHT

_ACROSS, _MOST_PANELS, _MOST_SLICES = 5, 10, 100


def parafac2_figure(fit: Parafac2Fit, scales: Sequence[Scale], data: Any = None) -> Figure:
    """`plot` of such a fit. The second of the ``scales`` has all the slices' rows in turn."""
    heights = band_heights(fit, data)
    figure = Figure(figsize=(12, FACTOR_HEIGHT * sum(heights) + 0.4), layout="constrained")
    figure.suptitle(
        f"{len(fit.scores)} slices of {len(fit.loadings)} columns, PARAFAC2 rank {fit.rank}, "
        f"noise {float(fit.noise_std):.3g}"
    )
    bands = figure.subfigures(len(heights), 1, squeeze=False, height_ratios=heights)[:, 0]
    draw_parafac2(bands, fit, scales, data)
    return figure


def band_heights(fit: Parafac2Fit, data: Any) -> list[int]:
    """Of the bands that `draw_parafac2` fills, in rows of panels."""
    return [1, math.ceil(min(fit.rank, _MOST_PANELS) / _ACROSS)] + [1] * (data is not None)


def draw_parafac2(
    bands: Any,
    fit: Parafac2Fit,
    scales: Sequence[Scale],
    data: Any = None,
    halves: Sequence[dict[int, np.ndarray]] = (),
) -> None:
    """The scores and the loadings, with those of any ``halves``; the profiles; and with the
    ``data``, the residual."""
    slices, rows, columns = scales
    loadings = [{1: half[2]} for half in halves]
    draw_components(bands[0], [fit.scores, fit.loadings], [slices, columns], loadings)
    places = _row_places(rows, fit._lengths)
    profiles = [np.asarray(p * c) for p, c in zip(fit.profiles, fit.scores, strict=True)]
    for r, axes in enumerate(panel_grid(bands[1], min(fit.rank, _MOST_PANELS), _ACROSS)):
        for k in range(0, len(profiles), math.ceil(len(profiles) / _MOST_SLICES)):
            every = math.ceil(len(places[k]) / POINTS_SHOWN)
            axes.plot(places[k][::every], profiles[k][::every, r], f"C{r}", alpha=0.4, lw=0.8)
        axes.set_title(f"Profiles of {r + 1}, times its scores", fontsize="medium")
        axes.set_xlabel(rows.title)
    if data is not None:
        _draw_residuals(bands[2].subplots(1, 2), fit, data, slices, columns)


def _row_places(rows: Scale, lengths: Sequence[int]) -> list[np.ndarray]:
    """Each slice's labels, if they are numbers in order over a common stretch; or else 0, 1, ..."""
    ends = np.cumsum(lengths)
    parts = (
        Scale("", (rows.labels or [])[end - n : end]) for end, n in zip(ends, lengths, strict=True)
    )
    found: Any = [part.numeric().positions for part in parts]
    if all(own is not None for own in found) and max(map(min, found)) < min(map(max, found)):
        return found
    return [*map(np.arange, lengths)]


def _draw_residuals(
    panels: Any, fit: Parafac2Fit, data: Any, slices: Scale, columns: Scale
) -> None:
    given = checked_ragged(data, fit._known, len(fit.loadings))
    if given.lengths != fit._lengths:
        raise ValueError("data has other slices than the fit: give those that were fitted")
    errors = given.residuals(fit.reconstruct())
    for axes, scale, others in zip(panels, (slices, columns), ((1, 2), (0, 1)), strict=True):
        sizes = np.sqrt(np.nansum(errors**2, others) / (~np.isnan(errors)).sum(others).clip(1))
        axes.plot(scale.numeric().along(axes.xaxis, np.arange(len(sizes)), len(sizes)), sizes, ".k")
        axes.update_datalim([(0, 0)], updatex=False)
        axes.set_title(f"Residual (RMS) by {scale.title}", fontsize="medium")
