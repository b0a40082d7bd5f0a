"""``validate=True``: walk from a strong penalty to a weak one, scored on held-out entries."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from irtd_jax.driver import programs
from irtd_jax.driver.holdout import held_out
from irtd_jax.driver.runner import Runner
from irtd_jax.fit import Status
from irtd_jax.methods import rounds
from irtd_jax.methods.state import State
from irtd_jax.observations import Observations
from irtd_jax.tucker import Tucker

MULTIPLES = (4.0, 2.0, 1.0, 0.5, 0.25)  # of the method's strength
FEWEST_HELD = 5
WORSE = 1.005


class Trial(NamedTuple):
    """The best fit without the held-out entries."""

    state: State
    error: float
    held: Any  # true for each held-out value
    beats_mean: bool


def search(runner: Runner) -> Trial | None:
    """Find the strength and the rank that predict best. None if there is too little to hold out."""
    job = runner.job
    held = held_out(job)
    kept = job.observed() & ~held
    if min(held.sum(dtype=np.float32), kept.sum(dtype=np.float32)) < FEWEST_HELD:
        return None
    train, test = job.observe(kept), job.observe(held)
    strengths = [multiple * runner.method.strength for multiple in MULTIPLES]
    # Any other fit has seen the held-out entries, and would flatter the estimate.
    checkpoint = job.init if job.init and job.init.status == Status.VALIDATING else None
    if checkpoint:
        strengths = [s for s in strengths if s <= checkpoint.strength * 1.01] or strengths
    runner.stage = Status.VALIDATING
    state = runner.start(train, checkpoint)
    mean_error = float(programs.error_of_mean(train, test))
    best_error, best = np.inf, state

    def still_improving(state: State) -> bool:
        nonlocal best_error, best
        if state.iteration == 0 or state.iteration == begun:
            return True
        error = float(programs.error(test, Tucker(state.core * state.scale, state.factors)))
        if error < best_error:
            best_error, best = error, state
        # A fit that has found nothing yet says nothing about weaker penalties.
        return error <= WORSE * best_error or best_error > 0.9 * mean_error

    for strength in strengths:
        before, begun = best_error, int(state.iteration)
        method = dataclasses.replace(state.method, strength=np.asarray(strength, job.dtype))
        state = rounds.reopened(state._replace(method=method), may_grow=True)
        state = runner.converge(train, state, max(job.tol, rounds.CALM), still_improving)
        gainless = not still_improving(state) or (
            strength <= runner.method.strength and best_error * WORSE > before
        )
        if gainless:
            break
    return Trial(best, best_error, held, best_error < 0.97 * mean_error or mean_error == 0)


def refit(runner: Runner, data: Observations, trial: Trial) -> State:
    """Continue the best trial on all the observations, at the rank that it found."""
    runner.stage, runner.validation_error = Status.RUNNING, trial.error
    runner.method = trial.state.method
    scaled = Tucker(trial.state.core * trial.state.scale, trial.state.factors)
    state, runner.sampling = programs.resume(
        data, runner.method, scaled, trial.state.rank, runner.job.key
    )
    state = state._replace(ordered=trial.state.ordered, curvature=trial.state.curvature)
    return runner.converge(data, rounds.reopened(state, may_grow=False), runner.job.tol)
