"""Whether a fit under uneven noise has thrown away signal.

A component that lives in a few slices stands far above the noise, as wrong values do. A fit that
discounts from its start may never take it up. The even fit that it replaced has done so, with fewer
numbers than memorising those values would take.
"""

from typing import Any

import numpy as np

from irtd_jax.constants import DISCARDED, STRUCTURED
from irtd_jax.methods.state import State
from irtd_jax.observations import Given
from irtd_jax.status import Status
from irtd_jax.updates.noise import degrees_of_freedom


def lost_signal(given: Given, even: State, uneven: State) -> bool:
    """Whether ``even`` explains many values that ``uneven`` misses by far, or cannot reach."""
    observed = given.is_observed()
    values = np.where(observed, np.asarray(given.values), 0)
    with np.errstate(all="ignore"):
        kept, lost = (np.abs(values - given.predicted(state.tucker)) for state in (even, uneven))
    if uneven.status == Status.NOT_FINITE:
        lost = np.abs(values)
    noise = even.noise_unit * np.sqrt(even.variance)
    places = np.flatnonzero(observed & (lost > DISCARDED * np.maximum(kept, noise)))
    slices: Any = np.array([len(np.unique(column)) for column in given.indices_of(places).T], float)
    needed = degrees_of_freedom(np.minimum(even.rank, slices), slices)
    # A block of one code for "missing" has a low rank too, so only distinct values count.
    return bool(len(np.unique(values.ravel()[places])) > STRUCTURED * needed)


def reinstated(even: State, iteration: Any) -> State:
    """The even fit, to go on from ``iteration`` with no further alarm."""
    no: Any = np.False_
    first = even.search.first + iteration - even.iteration
    search = even.search._replace(alarm=no, suspect=no, patient=~no, first=first)
    return even._replace(search=search, iteration=iteration, settled=no)
