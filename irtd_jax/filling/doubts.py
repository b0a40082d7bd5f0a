"""The warnings that filled data may deserve."""

from collections.abc import Iterator, Sequence

import numpy as np

from irtd_jax.filling.axes import Axis
from irtd_jax.filling.constants import USELESS
from irtd_jax.filling.contest import Contest
from irtd_jax.filling.field.bases import Kind
from irtd_jax.filling.study.layout import Layout, share_a_unit
from irtd_jax.filling.study.slices import rest_of
from irtd_jax.filling.ways.attempt import OF_LOW_RANK
from irtd_jax.selection.splitting import out_of_reach


class UnobservedRegionWarning(UserWarning):
    """Part of the data was never observed, like land in a map of the sea, and is extrapolated."""


def unseen_parts(data: np.ndarray, layout: Layout, axes: Sequence[Axis]) -> Iterator[str | Warning]:
    """Slices and regions that hold no observation."""
    seen = ~np.isnan(data)
    for mode, axis in enumerate(axes):
        empty = np.flatnonzero(~seen.any(rest_of(data.ndim, mode)))
        if not empty.size or layout.kinds[mode] == Kind.ORDERED:  # there it is a gap like any other
            continue
        if mode == layout.variable_mode and not share_a_unit(data, mode):
            fate = (
                "nothing reveals its unit, so what the mean slice puts there means nothing: drop it"
            )
        else:
            fate = "filled with the mean slice"
        yield f"no observation in {axis.describe(mode, empty)}: {fate}"
    outside, across = out_of_reach(seen)
    if across is not None:
        yield UnobservedRegionWarning(
            f"{outside.mean():.0%} of the cells lie in a region with no observation anywhere along "
            f"{axes[across].name or f'mode {across}'}, like land in a map of the sea: the values "
            "there are an extrapolation, which the expected error leaves out"
        )


def uselessness(contest: Contest) -> Iterator[str]:
    """Whether nothing was found."""
    if contest.error_of(contest.predictions) > USELESS:
        yield (
            "on held-out entries the filled values are hardly better than the mean of the data: "
            "there are too few observations, or no structure to find"
        )


def extrapolation(contest: Contest, apart: np.ndarray) -> Iterator[str]:
    """Two models that agree where they were tested should also agree in the holes.

    ``apart`` is the difference of two low-rank models that predict about equally well.
    """
    shares = [contest.shares[way] for way in OF_LOW_RANK if way in contest.shares]
    apart = apart * np.sum(shares, axis=0).take(contest.final.groups) / contest.units
    tested, filled = (
        np.sqrt(np.mean(part**2))
        for part in (contest.at_held(apart), apart[np.isnan(contest.data)])
    )
    error = contest.error_of(contest.predictions)
    if filled > 3 * max(tested, error, 1e-3):
        yield (
            "the holes lie where the data says little: models that fit it about equally well "
            f"differ there by {filled / max(error, 1e-3):.0f} times the held-out error. "
            "Treat the filled values as an extrapolation"
        )
