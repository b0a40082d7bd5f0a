"""How a fit went."""

import enum
from typing import Any, NamedTuple


class Status(enum.IntEnum):
    """How a fit ended, or where it stands."""

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2  # stopped by max_iter
    MAX_RANK = 3  # settled, but held at max_rank in some mode
    NOT_FINITE = 4  # from solve only: traced input that decompose would have refused
    VALIDATING = 5  # seen by a callback: a trial fit, without the held-out entries
    STUCK = 6  # stopped, since a very sparse list was teaching it nothing

    def __str__(self) -> str:
        return self.name.lower()


class History(NamedTuple):
    """One row for each iteration."""

    objective: Any  # on the data scaled to unit RMS
    error: Any  # RMSE on the observed entries, in the data's units
    rank: Any  # (iterations, N)
