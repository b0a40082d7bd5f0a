"""``validate=True``: walk from a strong penalty to a weak one, scored on held-out entries."""

import contextlib
import dataclasses
from typing import Any, NamedTuple

import numpy as np

from irtd_jax.constants import (
    BEATS_MEAN,
    CALM,
    CLEAR,
    GAIN,
    KNEE,
    LUCK,
    MULTIPLES,
    SUSPECT,
    THIN_RANK,
    THIN_ROWS,
    THIN_SHARE,
    WORSE,
    WRONG_IN_DETAIL,
)
from irtd_jax.driver import capacity, programs, watch
from irtd_jax.driver.goal import Goal
from irtd_jax.driver.runner import Diverged, Runner
from irtd_jax.fit import Status
from irtd_jax.methods import rounds, thin
from irtd_jax.methods.scoring import Comparison
from irtd_jax.methods.state import State
from irtd_jax.methods.uneven import Learned
from irtd_jax.observations import Observations
from irtd_jax.tucker import Tucker


class Trial(NamedTuple):
    """The best fit without the held-out entries."""

    state: State
    error: float  # in the data's units, without the outliers
    share: float  # the error as a share of the data's RMS, each slice in its own unit
    beats_mean: bool
    rival: Tucker  # the earliest model that predicted nearly as well
    has_outliers: bool  # among the held-out values

    @property
    def model(self) -> Tucker:
        """The best model, padded, in the data's units."""
        return self.state.tucker

    @property
    def ordered(self) -> tuple[bool, ...]:
        return tuple(self.state.ordered.tolist())


class _Walk:
    """One fit on its way from a strong penalty to a weak one, and its best state so far.

    The slices' units change on the way, so each state is compared with the best before it, in its
    own units. A score is the product of those ratios: the error as a share of the mean's.
    """

    def __init__(
        self, runner: Runner, data: tuple[Observations, Observations], goal: Goal | None
    ) -> None:
        self.runner, (self.train, self.test), self.goal = runner, data, goal
        self.vetoed = False

    def begin(self, mean: State, state: State | None = None) -> None:
        """Start at ``state``, or at the ``mean``, which is the model to beat."""
        self.state, self.best = state or mean, mean
        self.score = np.inf
        self.seen: list[tuple[float, State]] = []

    def advance(self, strength: float) -> bool:
        """Fit at ``strength``. False once more rank has made the prediction worse."""
        runner, dtype = self.runner, self.runner.job.dtype
        method = dataclasses.replace(self.state.method, strength=np.asarray(strength, dtype))
        state = rounds.reopened(self.state._replace(method=method), may_grow=True)
        self.state = runner.converge(
            self.train, state, _tolerance(runner, state), self._worth_growing
        )
        return self._worth_growing(self.state)

    def try_uncertain_rows(self) -> None:
        """Widen the best state and fit it with its rows' covariances. Keep it if it is better."""
        runner = self.runner
        shape = capacity.for_beliefs(self.best.rank.tolist(), runner.job.ceiling)
        state = thin.doubting(runner.resized(self.best, shape), runner.sampling)
        state = runner.converge(self.train, state, _tolerance(runner, state))
        found, score = self._scored(state)
        if score < self.score * (1 - LUCK / np.sqrt(float(self.test.sampling.total))):
            self.best, self.score, self.found = state, score, found

    def _scored(self, state: State) -> tuple[Comparison, float]:
        found = self.runner.compare(self.test, state, self.best)
        own, best = found.own.tolist()
        score = (self.score if self.seen else 1) * (own / best if best > 0 else 1)
        self.seen.append((score, state))
        return found, score

    def _worth_growing(self, state: State) -> bool:
        if rounds.is_starting(state):
            if state.search.due:
                self.begin(state)  # the mean again, after an alarm
            return True
        found, score = self._scored(state)
        if score < self.score:
            self.best, self.score, self.found = state, score, found
        overfits = score > WORSE * self.score and state.rank.sum() > self.best.rank.sum()
        self.vetoed = self.vetoed or not (self.goal is None or self.goal.is_in_reach(state.tucker))
        telling = self.found_something or watch.has_had_time(self.runner, state)
        return not (self.vetoed or (overfits and telling))

    @property
    def found_something(self) -> bool:
        """A fit that has found nothing yet says nothing about weaker penalties."""
        return self.score < BEATS_MEAN

    def trial(self) -> Trial:
        """The walk's outcome."""
        own, plain, outliers = self.found
        share = float(own[0] / self.best.noise_unit)
        rival = next(state for score, state in self.seen if score <= 1.5 * self.score)
        useful = self.found_something or share <= 1e-5  # the mean fills constant data as well
        return Trial(self.best, float(plain[0]), share, useful, rival.tucker, bool(outliers))


def search(runner: Runner, held: Any, goal: Goal | None) -> Trial:
    """Find the strength and the rank that predict the ``held`` values best from the others."""
    job = runner.job
    data = job.observe(job.observed & ~held), job.observe(held)
    strengths = [multiple * runner.method.strength for multiple in MULTIPLES]
    # Any other fit has seen the held-out entries, and would flatter the estimate.
    checkpoint = job.init if job.init and job.init.status == Status.VALIDATING else None
    if checkpoint:
        strengths = [s for s in strengths if s <= checkpoint.strength * 1.01] or strengths
    runner.stage, runner.validation_error = Status.VALIDATING, None
    walk = _Walk(runner, data, goal)
    walk.begin(
        runner.start(data[0], None), runner.start(data[0], checkpoint) if checkpoint else None
    )
    walks = [walk]  # under even noise, and then under uneven noise
    for strength in strengths:
        search = walk.state.search
        if (
            strength > runner.method.strength
            and 0 < walk.state.iteration - search.first == search.age
        ):
            continue  # nothing has been added since the start, so small steps would show nothing
        before = walk.score
        going = walk.advance(strength)
        if walk.state.search.doubt and len(walks) == 1 and not runner.stays_even:
            walks.append(other := _Walk(runner, data, goal))
            other.begin(runner.restart(data[0], walk.state))
            going_too = other.advance(strength)
            if _is_better(other, walk):
                walk, going, before = other, going_too, np.inf
        if not going:
            break
        if strength > runner.method.strength:
            continue
        if walk.score > GAIN * before:
            break
    if _is_thin(runner) and not walk.vetoed and walk.best.rank.max() <= THIN_RANK:
        # Plain fits of thin data keep so little that they hardly tell the two noises apart.
        for each in walks:
            with contextlib.suppress(Diverged):  # the plain fit stands
                each.try_uncertain_rows()
        walk = walks[-1] if len(walks) > 1 and _is_better(*walks[::-1]) else walks[0]
    return walk.trial()


def _is_thin(runner: Runner) -> bool:
    sampling = runner.sampling
    return bool(
        sampling.fraction < THIN_SHARE and sampling.total < THIN_ROWS * sampling.lengths.sum()
    )


def _is_better(uneven: _Walk, even: _Walk) -> bool:
    """Whether the held-out entries want uneven noise. It is favoured in its own units, so there
    it must win by far, unless it also wins in the data's."""
    own, plain, _ = uneven.runner.compare(uneven.test, uneven.best, even.best)
    return bool(own[0] < CLEAR * own[1] or plain[0] < plain[1])


def _tolerance(runner: Runner, state: State) -> float:
    # Held-out error stops improving long before the iteration stops moving.
    # Uncertain rows move in small steps, and gain for longer.
    loose = runner.job.tol == runner.method.TOL and state.beliefs is None
    return CALM if loose else runner.job.tol


def refit(runner: Runner, data: Observations, trial: Trial) -> State:
    """Continue the best trial on all the observations, at the rank that it found."""
    runner.stage, runner.validation_error = Status.RUNNING, trial.error
    runner.method = trial.state.method
    noise, learned = trial.state.noise, None
    if noise is not None and noise.learning:
        learned = Learned(noise.scales, noise.spread * trial.state.noise_unit, noise.knee)
    elif trial.has_outliers:  # which the trial never met
        logs = np.zeros((len(data.shape), max(data.shape)), data.dtype)
        spread = trial.state.noise_unit * np.sqrt(trial.state.variance)
        knee = WRONG_IN_DETAIL / SUSPECT if trial.state.detailed else KNEE
        learned = Learned(logs, spread, data.dtype.type(knee))
    state, runner.sampling = programs.resume(
        data, runner.method, trial.model, trial.state.rank, runner.job.key, learned
    )
    state = state._replace(
        ordered=trial.state.ordered, detailed=trial.state.detailed, curvature=trial.state.curvature
    )
    state = rounds.reopened(state, may_grow=False)._replace(beliefs=trial.state.beliefs)
    return runner.converge(data, state, _tolerance(runner, state))
