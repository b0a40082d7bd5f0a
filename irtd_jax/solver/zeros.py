"""Whether `Entries` with ``fill_value=0`` are fitted as a list, and their conversion if so."""

import dataclasses
import math
from typing import Any

import numpy as np

from irtd_jax.entries import Entries, is_traced
from irtd_jax.inputs.data import MOST_FILLED, cell_runs, with_unlisted_zeros
from irtd_jax.inputs.measurements import checked_input
from irtd_jax.methods.auto import Auto
from irtd_jax.observations import Given, as_given
from irtd_jax.observations.given import LISTED_COST, SHORTEST_LISTED_DENSE, GivenListWithZeros
from irtd_jax.priors.settings import symmetric_modes
from irtd_jax.priors.symmetry import Symmetry


def checked_problem(
    data: Any, mask: Any, weights: Any, method: Any, rank: Any
) -> tuple[Given, Any]:
    """`checked_input` and ``method``; but a large list keeps its zeros unlisted where that can be
    done, and then has one Gaussian noise or additive counts."""
    if isinstance(data, Entries) and data.fill_value == 0:
        cells = math.prod(data.shape)
        obstacle = _obstacle(data, mask is not None or weights is not None, method, rank)
        if obstacle and cells > MOST_FILLED:
            raise ValueError(
                f"the shape {data.shape} has over {MOST_FILLED:,} cells, so its zeros must stay "
                f"unlisted: {obstacle}"
            )
        # Additive counts take a logarithm in each dense cell, and no Gram matrix for an entry.
        cost = LISTED_COST // 3 if not obstacle and method.family.ADDITIVE else LISTED_COST
        sparse = cells > max(SHORTEST_LISTED_DENSE, cost * len(data.values))
        if not obstacle and (sparse or cells > MOST_FILLED):
            symmetry = Symmetry(symmetric_modes(method.symmetric, as_given(data)))
            smooth = () if method.smooth == "auto" else method.smooth
            return _summed(data, symmetry), dataclasses.replace(method.plain(), smooth=smooth)
    return checked_input(data, mask, weights), method


def _obstacle(data: Entries, masked: bool, method: Any, rank: Any) -> str:
    """What the user must change for the zeros to stay unlisted, if anything."""
    if not isinstance(method, Auto):
        return "use method=irtd.Auto() or irtd.CP()"
    additive = method.family.ADDITIVE
    if method.validate or not (method.family.QUADRATIC or additive) or method.plain() is method:
        return (
            "that takes one Gaussian noise, so leave out validate, likelihood, robust and scale; "
            'or additive counts, irtd.CP(likelihood="counts", nonnegative=True), without validate'
        )
    if is_traced(data):
        return "that takes concrete entries, so fit outside jit, vmap and grad"
    if masked or np.isnan(data.values).any():
        return "every cell then counts as observed, so leave out NaN, mask and weights"
    if None in np.ravel(rank).tolist() and not additive:
        return "give rank=, since the noise in such data is too uneven for the rank to be found"
    return ""


def _summed(data: Entries, symmetry: Symmetry) -> Given:
    """The list with each cell once: its repeats are added up, and an unlisted mirror image takes
    the mean of the listed ones."""
    listed = with_unlisted_zeros(data)
    cells, values = np.asarray(listed.indices), np.asarray(listed.values)
    if symmetry:
        order, firsts = cell_runs(np.column_stack(symmetry.canonical(list(cells.T))))
        means = np.add.reduceat(values[order], firsts) / np.diff(firsts, append=len(order))
        images = [cells[order[firsts]][:, modes] for modes in symmetry.orders(len(data.shape))]
        cells = np.concatenate([cells, *images])
        values = np.concatenate([values, *[means] * len(images)], dtype=values.dtype)
        order, firsts = cell_runs(cells)
        cells, values = cells[order[firsts]], values[order[firsts]]
    return GivenListWithZeros(values, cells, None, None, data.shape)
