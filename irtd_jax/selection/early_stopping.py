"""Ending a costly search once it no longer predicts better.

The penalty keeps whatever stands above white noise. Real noise is seldom white, and the rank can
then grow for minutes while the holes are filled ever worse. Only unseen entries can tell, and a
large model does not forget what it has seen. So it grows without a tenth of them.
"""

import numpy as np

from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.methods.auto import Auto
from irtd_jax.selection.fitter import Fitter
from irtd_jax.selection.noise_model import fails
from irtd_jax.selection.stopping import STOPPING
from irtd_jax.status import STRETCH


def is_white(fitter: Fitter, sources: Sources, state: State) -> bool:
    """Whether the residual is what the penalty assumes, so that its search may be trusted."""
    gaussian = all(source.family.QUADRATIC for source in sources)
    return gaussian and not fitter.call(fails, sources, state, Auto(), np.True_)


def grown_while_it_pays(
    fitter: Fitter, sources: Sources, state: State, tol: float, last: int
) -> tuple[State, bool]:
    """``state`` after more of its search, ready to meet all the ``sources`` again; and whether that
    search was stopped, at the model that predicted best."""
    train, test = (fitter.split(sources, held) for held in (False, True))
    best: State | None = None
    tested, most, stopped = int(state.iteration), int(np.sum(state.rank)), False

    def pays(state: State) -> bool:
        nonlocal best, tested, most, stopped
        iteration, size, search = int(state.iteration), int(np.sum(state.rank)), state.search
        grown = size > most + (most >> 5)
        waited = iteration >= tested + STRETCH and search.age > search.PROBATION
        paused = state.due or (not grown and iteration % STRETCH == 0)
        if not (paused and (grown or waited) and search.is_presentable(state)):
            return True
        ratio = 0 if best is None else float(fitter.score(test, state, best).ratio)
        best = state.without_solves() if ratio < 1 else best
        tested, most = iteration, max(size, most)
        # More rank may take a round to pay. More iterations at one rank must pay at once.
        paid = not STOPPING.overfits(ratio, 1) if grown else STOPPING.gains(ratio, 1)
        stopped = not paid and not is_white(fitter, train, state)
        return not stopped

    state = fitter.converge(train, fitter.call(_rebased, train, state), tol, last, pays, trial=True)
    if stopped and best is not None:
        state = best.at_iteration(state.iteration)
    return fitter.call(_rebased, sources, state).replace(solves=state.solves), stopped


def _rebased(sources: Sources, state: State) -> State:
    return state.rebased(sources)
