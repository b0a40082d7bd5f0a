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
    """How a fit ended, or where it stands.

    Attributes:
        RUNNING: It has not ended.
        CONVERGED: An iteration changed the tensor by less than ``tol``.
        MAX_ITER: It was stopped by ``max_iter``.
        MAX_RANK: It converged, but is held at ``max_rank`` in some mode.
        NOT_FINITE: From `solve` only: the input was traced, and `decompose` would have refused it.
        VALIDATING: Seen by a callback: a trial fit, made without the held-out entries.
        STUCK: It was stopped, since the listed entries are too few to learn from.

    >>> print(Status(1))
    converged
    """

    RUNNING = 0
    CONVERGED = 1
    MAX_ITER = 2
    MAX_RANK = 3
    NOT_FINITE = 4
    VALIDATING = 5
    STUCK = 6

    def __str__(self) -> str:
        return self.name.lower()


class History(NamedTuple):
    """One row for each iteration."""

    objective: Array | np.ndarray  # on the data scaled to unit RMS
    error: Array | np.ndarray  # RMSE on the observed entries, in the data's units
    rank: Array | np.ndarray  # (iterations, N)
