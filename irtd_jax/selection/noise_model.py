"""The controller that chooses between the Gaussian and the general model (scales and outliers).

1. Fit the Gaussian. If its residual passes `ResidualTest`, that is the answer.
2. Otherwise fit the general model, roughly, without a tenth of the entries.
3. Fit the Gaussian to the same entries, unless it has converged and loses on that tenth even though
   it has seen it.
4. Continue the one that `prefers_general` names, on all the entries.

Likelihood is no judge: on heavy-tailed signal a robust fit has the higher likelihood and the larger
error. The same `Choosing` runs inside a traced program, and between the driver's on NumPy arrays.
"""

import dataclasses
import enum
import functools
import operator
from collections.abc import Callable
from typing import Any, Self

import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.execution.branching import either, lightly_when, when
from irtd_jax.methods.auto import Auto
from irtd_jax.searches.rules import SEARCH
from irtd_jax.selection.fitter import Judge, TracedJudge, reopened_on
from irtd_jax.selection.residual_test import fails_residual_test
from irtd_jax.selection.run import Run
from irtd_jax.selection.score import Score
from irtd_jax.selection.stopping import STOPPING
from irtd_jax.status import SIGNAL_LIMIT, STRETCH, Status


def prefers_general(found: Score, direct: bool = True) -> Array:
    """The verdict, from the general model's score against the Gaussian's.

    The margin is two standard errors. It is at least 2%, since the fits are rough, and at most 20%,
    since a few lost peaks make a gap that is large and never significant. The squared
    error has a veto: where most values are at a floor, dropping the others costs no absolute error.

    Unless the values are ``direct``, it must also win among those that are no outliers. An operator
    can gather the signal in a few, as the Fourier transform does, and those look like outliers.
    """
    margin = (2 * found.gap_error).clip(0.02 * found.mae, 0.2 * found.mae)
    return (found.gap <= margin) & ~(found.lost_signal > 2) & (direct or found.ratio < 1)


def with_heavy_tails(state: State) -> State:
    """A Gaussian fit that has won, so that its large residuals are signal."""
    return state.with_noises(
        outlier_limit=[0 * n.outlier_limit + SIGNAL_LIMIT for n in state.noises]
    )


def is_testable(state: State, source: int) -> Array:
    """Whether the rounds have stopped halving a source's residual, so that it may be tested."""
    return state.done | (state.search.has_reached(source) & state.search.is_stalled(state, source))


def fails(sources: Sources, state: State, method: Auto, finished: Any = False) -> Array:
    """Whether a Gaussian residual shows anything that ``method`` may model. Unless the fit has
    ``finished``, only the sources that are testable count."""
    verdicts = []
    for k, source in enumerate(sources):
        if source.family.QUADRATIC:
            final = finished | state.done | state.search.has_lingered(k)
            failed = fails_residual_test(source, state.part(k), state, method, final)
            verdicts.append(failed & (finished | is_testable(state, k)))
    return functools.reduce(operator.or_, verdicts)


class Stage(enum.IntEnum):
    GAUSSIAN = 0
    GENERAL_TRIAL = 1
    GAUSSIAN_TRIAL = 2
    CHOSEN = 3


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Choosing(Run):
    """The stages as a state machine, whose ``state`` is always the best model so far. One traced
    iteration serves them all: the Gaussian is the general model with its numbers frozen."""

    state: State
    current: State  # the fit that the next iteration continues
    kept: State  # the fit to all the entries, which the trials set aside
    general: State  # the general trial
    stage: Array
    least: Array  # the present trial's least held-out error
    leads: Array  # whether the general trial is the best so far

    @classmethod
    def begin(cls, state: State, chosen: ArrayLike) -> Self:
        stage = 0 * state.iteration + np.int32(Stage.CHOSEN) * chosen
        return cls(state, state, state, state, stage, state.objective + np.inf, stage < 0)

    @property
    def running(self) -> State:
        return self.current

    @property
    def in_trial(self) -> Array:
        return (self.stage > Stage.GAUSSIAN.value) & (self.stage < Stage.CHOSEN.value)

    def training(self, sources: Sources, judge: Judge | None = None) -> Sources:
        split = (judge or TracedJudge(self.state)).split
        return when(self.in_trial, lambda sources: split(sources, held=False), sources)

    def tolerance(self, tol: Array) -> Array:
        return tol.clip(SEARCH.calm * self.in_trial.astype(tol.dtype))

    def reviewed(self, sources: Sources, state: State, judge: Judge | None = None) -> Self:  # type: ignore[override]
        judge = judge or TracedJudge(state)
        first, second, third = (self.stage == number for number in range(Stage.CHOSEN))
        paused = state.done | state.due | (state.iteration % STRETCH == 0)
        testable = (is_testable(state, k) for k in range(len(sources)))
        tested = first & paused & functools.reduce(operator.or_, testable)
        tested &= state.status != Status.NOT_FINITE.value
        failed = when(tested, lambda _: judge.call(fails, sources, state, judge.method), tested)
        trial, general = self.in_trial, either(second, state, self.general)
        kept = either(trial, self.kept, state)

        def scored(_: tuple[Array, Array]) -> tuple[Array, Array]:
            found = judge.score(
                judge.split(sources, held=True), general, either(third, state, kept)
            )
            verdict = prefers_general(found, sources[0].data.direct)
            return either(third, found.rival_mae, found.mae), verdict

        error, ahead = when(trial & paused, scored, (self.least, self.leads))
        reached = state.search.has_reached(len(sources) - 1)  # or its error says nothing yet
        least = either(reached & state.due & (error < self.least), error, self.least)
        spent = paused & (state.elapsed >= STOPPING.longest_trial)
        spent |= state.due & STOPPING.overfits(error, least)
        ended = trial & (state.done | (reached & spent))
        leads = either(third & ~ended, self.leads, ahead)
        decided = ended & (third | (leads & (kept.status == Status.CONVERGED.value)))

        def refined(winner: State) -> State:
            return judge.call(reopened_on, sources, winner).replace(solves=winner.solves)

        def started(_: State) -> State:
            seen = when(~decided, lambda sources: judge.split(sources, held=False), sources)
            return judge.start(seen, failed | decided, state.iteration)

        best = either(leads, general, kept).at_iteration(state.iteration)
        running = 0 * best.status + Status.RUNNING.value
        best = best.replace(status=either(trial | failed, running, best.status))
        best = lightly_when(decided & ~leads, with_heavy_tails, best)
        best = lightly_when(decided & leads, refined, best)
        # Near the sampling limit a trial can miss the signal that all the entries would show.
        lost = leads & (general.noises[0].variance > 1 / 2)
        current = when(failed | (ended & (lost | ~decided)), started, either(decided, best, state))
        stage = either(decided, 0 * self.stage + Stage.CHOSEN.value, self.stage + (failed | ended))
        least = either(ended, least + np.inf, least)
        fields = best, current, kept, general, stage, least, leads & ~decided
        return type(self)(*fields, _shape=self._shape)


def choose(
    judge: Judge,
    sources: Sources,
    state: State,
    last: int,
    converge: Callable[..., State],
) -> State:
    """`Choosing` under the driver, from a Gaussian ``state`` until iteration ``last``.

    ``converge(run, seen, proceed)`` iterates the running fit until ``proceed(state)`` refuses.
    """
    run = Choosing.begin(state, False)

    def proceed(state: State) -> bool:
        nonlocal run
        stage, run = run.stage, run.reviewed(sources, state, judge)
        return bool(run.stage == stage)

    if state.done:
        proceed(state)
    while not run.done and run.iteration < last:
        stage, state = run.stage, converge(run, run.training(sources, judge), proceed)
        if run.stage == stage:
            proceed(state)
    return run.state
