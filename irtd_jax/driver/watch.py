"""Noticing that a very sparse list teaches the fit nothing.

Below the sampling limit the rank still grows, on luck, and the error on the observed entries still
falls. Only entries that the fit does not see can tell.
"""

import functools
from typing import Any

import numpy as np

from irtd_jax.constants import (
    FORGETTING,
    FORGETTING_STRIDE,
    FOUND_BELOW,
    LONGEST_RUN,
    PROVEN,
    SHORTEST_WATCHED,
    SPARSE,
)
from irtd_jax.driver import programs
from irtd_jax.driver.runner import Runner
from irtd_jax.methods.state import State
from irtd_jax.selection import splitting
from irtd_jax.status import Status


def has_had_time(runner: Runner, state: State) -> bool:
    """Whether this is a very sparse list, in which a search should have found something by now."""
    sampling = runner.sampling
    sparse = (
        runner.job.given.listed
        and sampling.fraction < SPARSE
        and sampling.total >= SHORTEST_WATCHED
    )
    searched = runner.method.GROWS and state.iteration - state.search.first >= LONGEST_RUN
    return bool(sparse and searched)


class Watch:
    """Tests a copy of an unvalidated fit on held-out entries, between stretches of iterations."""

    def __init__(self, runner: Runner) -> None:
        self.runner, self.proven = runner, False

    def __call__(self, state: State) -> State:
        """``state``, or if it is lost the same with an alarm or the status ``STUCK``."""
        between = not state.done and state.iteration % LONGEST_RUN == 0
        if self.proven or not (between and has_had_time(self.runner, state)):
            return state
        even = state.noise is None
        if even and state.scale * np.sqrt(state.variance) < FOUND_BELOW * self._deviation:
            return state
        share = self._held_out_share(state)
        self.proven = share < PROVEN
        if share < 1:
            return state
        if even and state.search.doubt:  # a few large values may be what the slices are chasing
            return state._replace(search=state.search._replace(alarm=np.True_, due=np.True_))
        stuck: Any = np.int32(Status.STUCK)
        return state._replace(status=stuck)

    @functools.cached_property
    def _deviation(self) -> float:
        job = self.runner.job
        return float(job.values.std(where=job.observed, dtype=job.dtype))

    def _held_out_share(self, state: State) -> float:
        """The error on a tenth of the entries, once forgotten, as a share of the mean's."""
        runner, job = self.runner, self.runner.job
        held = splitting.scattered(job.observed, job.indices, job.key)
        rest = job.observe(job.observed & ~held)
        mean = programs.start(rest, runner.method, job.key, capacity=job.first_capacity)[0]
        test = job.observe(held)

        def share_of(state: State) -> float:
            own, of_mean = runner.compare(test, state, mean).own
            return float(own / of_mean)

        share = share_of(state)
        for left in reversed(range(FORGETTING // FORGETTING_STRIDE)):
            state = runner.aside(rest, state, FORGETTING_STRIDE)
            before, share = share, share_of(state)
            if share >= 1 or share + left * (share - before) < PROVEN:  # it rises ever more slowly
                break
        return share
