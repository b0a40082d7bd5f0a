"""Noticing that scarce data teaches the fit nothing.

Below the sampling limit the rank still grows, on luck, and the error on the observed entries still
falls. Only entries that the fit does not see can tell.
"""

import dataclasses
from collections.abc import Callable

from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.selection.fitter import Fitter, reopened_on
from irtd_jax.selection.stopping import STOPPING
from irtd_jax.status import STRETCH
from irtd_jax.updates.growth import SPARSE

SHORTEST_CHECKED = 10_000  # entries: a shorter list is soon over, and holds out too few to judge by


def has_had_time(sources: Sources, state: State) -> bool:
    """Whether these are very sparse lists, in which a search should have found something by now."""
    if state.elapsed < STRETCH or not state.search.has_reached(len(sources) - 1):
        return False
    return all(
        data.listed
        and float(data.sampling.fraction) < SPARSE
        and float(data.sampling.total) >= SHORTEST_CHECKED
        for data in (source.data for source in sources)
    )


def held_out_share(fitter: Fitter, sources: Sources, state: State, stride: int = 4) -> float:
    """The error of a copy of ``state`` on a tenth of the entries that it has been made to forget,
    as a share of the mean's. It looks every ``stride`` iterations, and stops once that is plain."""
    train, test = (fitter.split(sources, held) for held in (False, True))
    mean = fitter.start(train, general=False)
    share = float(fitter.score(test, state, mean).ratio)
    state = fitter.call(reopened_on, train, state)
    for left in reversed(range(STRETCH // stride)):
        state = fitter.aside(train, state, stride)
        before, share = share, float(fitter.score(test, state, mean).ratio)
        # It rises ever more slowly, so the last rise bounds those to come.
        if share >= 1 or share + left * (share - before) < STOPPING.proven:
            break
    return share


@dataclasses.dataclass
class ProgressCheck:
    """Between stretches of an unvalidated fit of a long list, looks at `held_out_share`."""

    fitter: Fitter
    sources: Sources
    # The first source's. A fit whose residual is under half of it has found something.
    deviation: Callable[[], float]
    proven: bool = False
    stuck: bool = False

    def is_stuck(self, state: State) -> bool:
        """Whether ``state`` predicts unseen entries no better than the mean does."""
        if self.proven or state.iteration % STRETCH or not has_had_time(self.sources, state):
            return False
        first = state.noises[0]
        if first.likelihood.log_units is None and first.deviation < self.deviation() / 2:
            return False
        share = held_out_share(self.fitter, self.sources, state)
        self.proven, self.stuck = share < STOPPING.proven, share >= 1
        return self.stuck
