"""Running a fit: compiled stretches, with reshaping and reports between them."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from irtd_jax import loop
from irtd_jax.constants import LARGE, LONGEST_RUN, MOST_WASTE, SUSPECT
from irtd_jax.driver import appeal, capacity, programs
from irtd_jax.driver.job import Job
from irtd_jax.driver.trail import Trail
from irtd_jax.fit import Fit, History, Status
from irtd_jax.methods import rounds
from irtd_jax.methods.scoring import Comparison
from irtd_jax.methods.state import State
from irtd_jax.methods.uneven import Learned
from irtd_jax.observations import Observations
from irtd_jax.tucker import Tucker, full_rank


class Diverged(ValueError):
    """A fit has left the range of its numbers."""


class Runner:
    """Drives one job, and keeps its history across the stages of validation."""

    def __init__(self, job: Job, bar: Any, callback: Callable[[Fit], Any] | None) -> None:
        self.job, self.bar, self.callback = job, bar, callback
        self.records: list[History] = []
        self.stage = Status.RUNNING  # the status that callbacks see
        self.validation_error: float | None = None
        self.solves: Any = None
        self.stays_even = False  # uneven noise was tried, and lost signal
        self.averaging = True  # until an iteration under the mask's mean is refused
        self.method = job.method.compiled_for()

    def start(self, data: Observations, init: Fit | None) -> State:
        """The state to begin from."""
        job, shape = self.job, self.job.first_capacity
        if init is None or not np.any(init.core):
            state, self.sampling = programs.start(data, self.method, job.key, capacity=shape)
            return state
        rank = np.minimum(init.rank, job.ceiling).astype(np.int32)
        if not self.method.GROWS or np.any(rank > shape):
            shape = capacity.fitting(rank.tolist(), job.ceiling)
        model = Tucker(init.core.astype(job.dtype), [a.astype(job.dtype) for a in init.factors])
        model = capacity.resized(capacity.resized(model, rank), shape)
        state, self.sampling = programs.resume(
            data, self.method, model, rank, job.key, _learned(init, job)
        )
        return state

    def restart(self, data: Observations, state: State) -> State:
        """Start again, under uneven noise."""
        return programs.restart(data, capacity.resized(state, self.job.first_capacity))

    def converge(
        self,
        data: Observations,
        state: State,
        tol: float,
        may_grow: Callable[[State], bool] = lambda state: True,
        watch: Callable[[State], State] = lambda state: state,
    ) -> State:
        """Run until the fit ends, ``max_iter`` is spent, or ``may_grow`` refuses a round."""
        job, last = self.job, int(state.iteration) + self.job.max_iter
        state, even = self._run(data, state, tol, last, may_grow, watch)
        if even and state.iteration < last and appeal.lost_signal(job.given, even, state):
            self.stays_even = True
            even = appeal.reinstated(even, state.iteration)
            state, _ = self._run(data, even, tol, last, may_grow, watch)
        if state.status == Status.NOT_FINITE:
            raise Diverged(
                f"the fit left the range of {job.dtype} at iteration {state.iteration}: "
                "use less extreme settings, or enable float64 (JAX_ENABLE_X64=1)"
            )
        return state

    def _run(
        self, data: Observations, state: State, tol: float, last: int, may_grow: Any, watch: Any
    ) -> tuple[State, State | None]:
        """The last state, and the even one that an alarm ended if it may appeal."""
        job, wasted, new_leg, even = self.job, 0.0, True, None
        while not state.done and state.iteration < last:
            new_leg = new_leg or bool(state.alarmed or state.due)
            if state.alarmed:
                even = state if state.search.suspect and not job.sharded else None
                state = self.restart(data, state)
                continue
            if state.due:
                if not may_grow(state):
                    break
                state = self.resized(state, capacity.for_growth(state, job.given.work, job.ceiling))
                state = programs.grow(data, self._averaged(state))._replace(averaged=None)
                continue
            if isinstance(self.callback, Trail):
                state, wasted = self._along(self.callback, new_leg, state, wasted)
            first, new_leg = int(state.iteration), False
            state = self._averaged(state)
            plain = state.beliefs is None and state.averaged is None
            if self.method.GROWS and job.given.work > LARGE and plain:
                state = self.resized(state, capacity.for_iterating(state, job.given.work))
            state = watch(self._iterate(data, state, tol, last))
            if not self.method.GROWS:
                smaller, waste = capacity.waste(state, job.given.work)
                wasted += waste * (int(state.iteration) - first)
                if wasted >= MOST_WASTE and state.iteration % LONGEST_RUN == 0:
                    state, wasted = capacity.resized(state, smaller), 0.0
        return state, even

    def aside(self, data: Observations, state: State, iterations: int) -> State:
        """``state`` after more iterations, with no growth and no report."""
        last = np.int32(state.iteration + iterations)
        state = state.method.with_solves(state._replace(method=state.method.compiled_for(state)))
        while state.iteration < last and state.status != Status.NOT_FINITE:
            state = rounds.reopened(state, may_grow=False)
            state = state._replace(search=state.search._replace(due=np.False_, alarm=np.False_))
            state = programs.iterate(data, state, self.job.dtype.type(0), last)[0]
        return state._replace(solves=None)

    def compare(self, test: Observations, state: State, rival: State) -> Comparison:
        """Both on the held-out entries ``test``."""
        shape = tuple(map(max, state.core.shape, rival.core.shape))
        state = capacity.resized(state, shape)._replace(method=None, search=None, beliefs=None)
        robust = np.bool_(bool(self.method.robust))
        return programs.compare(test, state, capacity.resized(rival.tucker, shape), robust)

    def _averaged(self, state: State) -> State:
        tried = self.averaging and capacity.may_average(state, self.sampling, self.job.given)
        return state._replace(averaged=np.True_ if tried else None)

    def _iterate(self, data: Observations, state: State, tol: float, last: int) -> State:
        first, method = int(state.iteration), state.method
        # Stretches end at the same iterations with and without a callback.
        stride = 1 if self.callback else LONGEST_RUN - first % LONGEST_RUN
        if self.job.given.work > LARGE:  # keep the bar moving and Ctrl-C prompt
            stride = 1
        state = method.with_solves(state._replace(method=method.compiled_for(state)))
        stop = np.int32(min(first + stride, last))
        state, ring = programs.iterate(data, state, self.job.dtype.type(tol), stop)
        self.averaging &= not state.refused
        solves, state = state.solves, state._replace(method=method, solves=None, averaged=None)
        rows = np.arange(first, int(state.iteration)) % LONGEST_RUN
        if not rows.size:
            return state
        self.solves = solves  # they are as large as the row equations, so only the latest are kept
        self.records.append(History(*(column[rows] for column in ring)))
        if self.bar is not None:
            self.bar.set_postfix_str(f"rank {tuple(state.rank.tolist())}", refresh=False)
            self.bar.update(len(rows))
        if self.callback:
            self.callback(self.result(data, state, self.stage))
        return state

    def _along(
        self, trail: Trail, new_leg: bool, state: State, wasted: float
    ) -> tuple[State, float]:
        """Mark all that iterating changes, or leap to where an earlier run last marked it."""
        switches = {name: on for name, on in vars(self).items() if isinstance(on, bool)}
        place, structure = jax.tree.flatten((state._replace(method=None), wasted, switches))
        if not new_leg:
            trail.mark([*place, *map(np.concatenate, zip(*self.records, strict=True))])
        elif marked := trail.next_leg():
            there, wasted, switches = jax.tree.unflatten(structure, marked[: len(place)])
            state = there._replace(method=state.method)
            self.records = [History(*marked[len(place) :])] if marked[len(place) :] else []
            vars(self).update({name: bool(on) for name, on in switches.items()})
        return state, float(wasted)

    def resized(self, state: State, shape: tuple[int, ...]) -> State:
        """``state`` at the capacity ``shape``, if the machine has room for it."""
        if shape == state.core.shape:
            return state
        self.job.require_room(shape)
        return capacity.resized(state, shape)

    def capped_modes(self, state: State) -> list[int]:
        """The modes whose rank stands at ``max_rank`` and could be higher without it."""
        ceiling = np.array(self.job.ceiling)
        return np.flatnonzero(
            (state.rank == ceiling) & (ceiling < full_rank(self.job.shape))
        ).tolist()

    def result(self, data: Observations, state: State, status: Status | None = None) -> Fit:
        """The fit in ``state``, its padding cut on the host to save a compile."""
        if status is None:
            state = state._replace(solves=self.solves)
            status = Status(int(loop.final_status(state, bool(self.capped_modes(state)))))
        self.records = [History(*map(np.concatenate, zip(*self.records, strict=True)))]
        if state.noise is not None and state.noise.units.any():
            if state.solves is not None:  # growth may have widened the core since, to no gain
                state = capacity.resized(state, [len(basis) for basis in state.solves.bases])
            state = programs.finish(data, state._replace(method=self.method))
        if state.solves is not None:
            live = zip(state.solves.bases, state.rank, strict=True)
            bases = tuple(basis[:, :rank] for basis, rank in live)
            state = state._replace(solves=state.solves._replace(bases=bases))
        fit = loop.as_fit(capacity.resized(state, state.rank.tolist()), status, self.records[0])
        home = self.job.device
        core, factors = jax.device_put((fit.core, fit.factors), home)
        return dataclasses.replace(
            fit,
            core=core,
            factors=factors,
            rank=tuple(fit.rank.tolist()),
            iterations=len(fit.history.error),
            noise_std=float(fit.noise_std),
            ordered=tuple(fit.ordered.tolist()),
            strength=None if fit.strength is None else float(fit.strength),
            validation_error=self.validation_error,
            noise_scales=jax.device_put(fit.noise_scales, home),
            row_covariances=jax.device_put(fit.row_covariances, home),
            robust=bool(fit.robust),
            outlier_limit=float(fit.outlier_limit),
        )


def _learned(fit: Fit, job: Job) -> Learned | None:
    """What ``fit`` knows of uneven noise, if anything."""
    logs = np.zeros((len(job.shape), max(job.shape)), job.dtype)
    for row, scales in zip(logs, fit.noise_scales or (), strict=False):
        row[: len(scales)] = np.log(scales)
    if not (fit.robust or logs.any()):
        return None
    return Learned(logs, *np.array([fit.noise_std, fit.outlier_limit / SUSPECT], job.dtype))
