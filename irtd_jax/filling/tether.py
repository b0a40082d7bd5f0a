"""Holding low rank near the field where it extrapolates wildly.

Past the edge of the observations, a factor's row is set by other slices alone. Held-out entries
lie among observed ones and cannot show how badly that may go, but equally good models then differ.
"""

from collections.abc import Sequence

import numpy as np

from irtd_jax.filling.constants import TETHER
from irtd_jax.filling.contest import Contest
from irtd_jax.filling.study.depth import beyond_the_edge
from irtd_jax.filling.ways.attempt import FIELD, LOW_RANK, OF_LOW_RANK
from irtd_jax.tucker import Tucker, expanded


def slack(contest: Contest, rivals: Sequence[Tucker]) -> np.ndarray | None:
    """How far from the field low rank may lie in each cell, or None if it needs no limit.

    ``rivals`` are low-rank models that predicted about as well as the final one's trials.
    """
    if FIELD not in contest.ways or not contest.shares.keys() & set(OF_LOW_RANK):
        return None
    edge = beyond_the_edge(contest.data, contest.setting.layout)
    if not edge.any():
        return None
    final, room = contest.final.guess(LOW_RANK), TETHER * contest.error_of(contest.guesses(FIELD))
    squares = [np.mean(((expanded(rival) - final) / contest.units)[edge] ** 2) for rival in rivals]
    return np.where(edge, room * contest.units, np.inf) if np.median(squares) > room**2 else None
