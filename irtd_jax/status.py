"""How a fit went."""

import enum
from typing import NamedTuple

import numpy as np
from jax import Array

OUTLIER_LIMIT = 5.6  # deviations: Gaussian noise passes it once in fifty million values
SIGNAL_LIMIT = 16.0  # the same where heavy tails proved to be signal: pictures' edges stay below it
STRETCH = 16  # iterations between two looks at a fit


class Diverged(ValueError):
    """A fit has left the range of its numbers."""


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

    objective: Array | np.ndarray  # on the data scaled to unit RMS
    error: Array | np.ndarray  # RMSE on the observed entries, in the data's units
    rank: Array | np.ndarray  # (iterations, N)
