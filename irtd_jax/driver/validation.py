"""``validate=True``: walk from a strong penalty to a weak one, scored on held-out entries."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from irtd_jax.driver import programs
from irtd_jax.driver.runner import Runner
from irtd_jax.fit import Status
from irtd_jax.methods import rounds
from irtd_jax.methods.state import State
from irtd_jax.observations import Observations
from irtd_jax.tucker import Tucker

MULTIPLES = (4.0, 2.0, 1.0, 0.5, 0.25)  # of the method's strength
WORSE = 1.01  # a held-out error this far above the best ends the growth
GAIN = 0.985  # below the method's strength, each step must bring the error under this share

# For complete: what a trial model is worth once the smooth remainder is added.
Judge = Callable[[State], Any] | None
# Asked after each round of growth, with the model in the data's units. False ends the search.
Veto = Callable[[Tucker], bool] | None


class Trial(NamedTuple):
    """The best fit without the held-out entries."""

    state: State
    error: float
    beats_mean: bool
    rival: Tucker  # the earliest model that predicted nearly as well

    @property
    def model(self) -> Tucker:
        """The best model, padded, in the data's units."""
        return self.state.tucker

    @property
    def ordered(self) -> tuple[bool, ...]:
        return tuple(self.state.ordered.tolist())


class _Scores:
    """Keeps the state that has predicted the held-out entries best."""

    def __init__(self, test: Observations, state: State, mean_error: float, veto: Veto) -> None:
        self.test, self.best, self.error, self.mean_error = test, state, np.inf, mean_error
        self.veto, self.vetoed = veto, False
        self.seen: list[tuple[float, State]] = []

    def worth_growing(self, state: State) -> bool:
        """Score ``state``. False once more rank has made the prediction worse."""
        if state.iteration == 0:
            return True
        error = float(programs.error(self.test, Tucker(state.core * state.scale, state.factors)))
        self.seen.append((error, state))
        if error < self.error:
            self.best, self.error = state, error
        overfits = error > WORSE * self.error and state.rank.sum() > self.best.rank.sum()
        self.vetoed = self.vetoed or not (self.veto is None or self.veto(state.tucker))
        return not (self.vetoed or (overfits and self.found_something))

    @property
    def found_something(self) -> bool:
        """A fit that has found nothing yet says nothing about weaker penalties."""
        return self.error < 0.97 * self.mean_error


def search(runner: Runner, held: Any, judge: Judge, veto: Veto) -> Trial:
    """Find the strength and the rank that predict the ``held`` values best from the others."""
    job = runner.job
    train, test = job.observe(job.observed & ~held), job.observe(held)
    strengths = [multiple * runner.method.strength for multiple in MULTIPLES]
    # Any other fit has seen the held-out entries, and would flatter the estimate.
    checkpoint = job.init if job.init and job.init.status == Status.VALIDATING else None
    if checkpoint:
        strengths = [s for s in strengths if s <= checkpoint.strength * 1.01] or strengths
    runner.stage, runner.validation_error = Status.VALIDATING, None
    state = runner.start(train, checkpoint)
    scores = _Scores(test, state, float(programs.error_of_mean(train, test)), veto)
    judged = None
    for strength in strengths:
        if strength > runner.method.strength and 0 < state.iteration == state.search.age:
            continue  # nothing has been added since the start, so small steps would show nothing
        before = scores.error
        method = dataclasses.replace(state.method, strength=np.asarray(strength, job.dtype))
        state = rounds.reopened(state._replace(method=method), may_grow=True)
        state = runner.converge(train, state, _tolerance(runner), scores.worth_growing)
        if not scores.worth_growing(state):
            break
        if strength > runner.method.strength:
            continue
        if scores.error > GAIN * before:
            break
        if judge is not None:
            recipe = judge(scores.best)
            if recipe.error > GAIN * (judged or recipe.error_alone):
                break
            judged = recipe.error
    exact = scores.error <= 1e-5 * float(state.scale)  # constant data, which its mean fills as well
    rival = next(state for error, state in scores.seen if error <= 1.5 * scores.error)
    return Trial(scores.best, scores.error, scores.found_something or exact, rival.tucker)


def _tolerance(runner: Runner) -> float:
    # Held-out error stops improving long before the iteration stops moving.
    return rounds.CALM if runner.job.tol == runner.method.TOL else runner.job.tol


def refit(runner: Runner, data: Observations, trial: Trial) -> State:
    """Continue the best trial on all the observations, at the rank that it found."""
    runner.stage, runner.validation_error = Status.RUNNING, trial.error
    runner.method = trial.state.method
    scaled = Tucker(trial.state.core * trial.state.scale, trial.state.factors)
    state, runner.sampling = programs.resume(
        data, runner.method, scaled, trial.state.rank, runner.job.key
    )
    state = state._replace(ordered=trial.state.ordered, curvature=trial.state.curvature)
    return runner.converge(data, rounds.reopened(state, may_grow=False), _tolerance(runner))
