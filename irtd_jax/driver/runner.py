"""Running a fit: stretches of iterations, with reshaping and reports between them."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, TypeVar, cast

import jax
import numpy as np
from jax import Array

from irtd_jax.driver import capacity, programs
from irtd_jax.driver.capacity import PLAN
from irtd_jax.driver.checkpoints import Checkpoints
from irtd_jax.driver.job import Job
from irtd_jax.execution import ledger
from irtd_jax.fit import Fit
from irtd_jax.methods import variational_start
from irtd_jax.methods.auto_state import AutoState
from irtd_jax.methods.state import Estimate, S, State, WarmStart
from irtd_jax.observations import Observations
from irtd_jax.selection import score
from irtd_jax.selection.fitter import part
from irtd_jax.solver import result
from irtd_jax.status import STRETCH, Diverged, History, Status
from irtd_jax.tucker import Tucker

if TYPE_CHECKING:
    from tqdm import tqdm

Callback = Callable[[Fit], object] | None
T = TypeVar("T")


def _is_users(term: object) -> bool:
    """Whether a likelihood or a prior is of a class that the user wrote."""
    return term is not None and not type(term).__module__.startswith("irtd_jax.")


class Runner:
    """Drives one job, and keeps its history across its trials. It is selection's `Fitter`."""

    def __init__(self, job: Job, bar: "tqdm | None", callback: Callback) -> None:
        self.job, self.bar, self.callback = job, bar, callback
        self.method = job.method.unvalidated()
        self.records: list[History] = []
        self.validation_error: float | None = None
        self.averaging = True  # until an iteration under the mask's mean is refused
        self.is_new = False  # whether the last start was of shapes that had yet to be compiled
        self.ordered: Array | None = None  # the modes that the last round left ordered
        self._parts: tuple = (None,)  # the observations that were last split, and their parts

    def start(self, data: Observations, general: bool, iteration: int = 0) -> AutoState:
        """A cold start. The Gaussian's state is lean: it lacks what the general model needs."""
        job, method = self.job, self.method if general else self.method.plain()
        state, self.sampling, self.is_new = programs.start(
            data, method, job.ranks, job.key, job.first_capacity
        )
        if self.is_new and method.GROWS and data.split is None:
            self._prepare(data, state)
        return state.at_iteration(np.int32(iteration)) if iteration else state

    def _prepare(self, data: Observations, state: AutoState) -> None:
        """Compile the first round and its iterations side by side.

        The iterations depend on which modes that round will find ordered. Unless an earlier fit
        has told, guessing that none is pays only where the round takes long.
        """
        state = self._averaged(self._with_room(state))
        programs.prepare(programs.grow, data, state)
        if self.ordered is not None or self.job.given.work >= PLAN.guessed_from:
            state = state if self.ordered is None else state.replace(ordered=self.ordered)
            stop = self.job.dtype.type(0), np.int32(0)
            programs.ITERATIONS.prepare(data, state.method.for_iterating(state), *stop)

    def resume(self, data: Observations, start: WarmStart) -> AutoState:
        """A warm start, under the noise model that it had."""
        job, shape = self.job, self.job.first_capacity
        method = self.method if start.is_general else self.method.plain()
        if not method.GROWS or np.greater(start.rank, shape).any():
            shape = capacity.fitting(np.maximum(start.rank, job.ranks.least).tolist(), job.ceiling)
        model = jax.device_get(start.model).resized(start.rank.tolist()).resized(shape)
        state, self.sampling = programs.call(
            programs.resume, data, method, start._replace(model=model), job.ranks, job.key
        )
        return state

    def converge(
        self,
        data: Observations,
        state: S,
        tol: float,
        last: int | None = None,
        proceed: Callable[[S], bool] = lambda state: True,
        trial: bool = False,
    ) -> S:
        """Run until the fit ends, iteration ``last`` is reached or ``proceed`` refuses.

        ``proceed`` is asked after each stretch. Callbacks are told whether this is a ``trial``.
        """
        job, wasted, new_leg = self.job, 0.0, True
        last = int(state.iteration) + job.max_iter if last is None else last
        while not state.done and state.iteration < last:
            if isinstance(state, AutoState) and state.due:
                state, new_leg = cast(S, self._grow(data, state)), True
                continue
            if isinstance(self.callback, Checkpoints):
                state, wasted = self._along(self.callback, new_leg, state, wasted)
            first, new_leg = int(state.iteration), False
            state = self._iterate(data, state, tol, last, trial)
            if not state.method.GROWS:
                smaller, waste = PLAN.waste(state, job.given.work)
                wasted += waste * (int(state.iteration) - first)
                if wasted >= PLAN.most_waste and state.iteration % STRETCH == 0:
                    state, wasted = state.resized(smaller), 0.0
            if state.iteration > first and not state.done and not proceed(state):
                break
        if state.status == Status.NOT_FINITE:
            terms = self.method.family, *map(self.method.prior_on, range(len(state.factors)))
            names = dict.fromkeys(type(term).__name__ for term in terms if _is_users(term))
            raise Diverged(
                f"the fit left the range of {job.dtype} at iteration {state.iteration}: "
                + "".join(f"check that your {name} never gives NaN, " for name in names)
                + "use less extreme settings, or enable float64 (JAX_ENABLE_X64=1)"
            )
        return state

    def aside(self, data: Observations, state: AutoState, iterations: int) -> AutoState:
        """``state`` after more iterations, with no growth and no report."""
        last, state = np.int32(state.iteration + iterations), state.method.for_iterating(state)
        while state.iteration < last and state.status != Status.NOT_FINITE:
            state = programs.iterate(
                data, state.reopened(may_grow=False), self.job.dtype.type(0), last
            )[0]
        return state

    def call(self, function: Callable[..., T], data: Observations, *arguments: object) -> T:
        """``function(data, *arguments)``, as a program."""
        return programs.call(function, data, *arguments)

    def part(self, data: Observations, held: bool) -> Observations:
        """A scattered tenth of ``data``, if it is the ``held`` part, or else all the rest."""
        if self._parts[0] is not data:
            rest = self.job.key, self.method
            self._parts = data, *(programs.on_devices(part, data, *rest, h) for h in (False, True))
        return self._parts[1 + held]

    def score(self, test: Observations, state: AutoState, rival: AutoState) -> score.Score:
        """Both on the held-out entries ``test``."""
        shape = tuple(map(max, state.core.shape, rival.core.shape))
        state = state.resized(shape).replace(method=None, search=None, posteriors=None)
        robust = np.bool_(self.method.allows_outliers)
        return self.call(score.score, test, state, rival.tucker.resized(shape), robust)

    def widened(self, state: AutoState, rank: np.ndarray) -> AutoState:
        """The start of a variational fit, at ``rank`` or as near as the job allows."""
        rank = np.minimum(rank, np.minimum(self.job.ceiling, self.sampling.lengths))
        rank = rank.astype(np.int32)
        state = state.replace(rank=np.minimum(state.rank, rank))
        return variational_start.widened(
            self.resized(state, tuple(rank.tolist())), rank, self.sampling
        )

    def _with_room(self, state: AutoState) -> AutoState:
        return self.resized(state, PLAN.for_growth(state, self.job.given.work, self.job.ceiling))

    def _grow(self, data: Observations, state: AutoState) -> AutoState:
        state = self._with_room(state)
        grown = programs.call(programs.grow, data, self._averaged(state))
        self.ordered = grown.ordered
        return grown.replace(averaged=None, solves=state.solves)

    def _averaged(self, state: AutoState) -> AutoState:
        tried = self.averaging and PLAN.may_average(state, self.sampling, self.job.given)
        return state.replace(averaged=np.True_ if tried else None)

    def _iterate(self, data: Observations, state: S, tol: float, last: int, trial: bool) -> S:
        first, method, work = int(state.iteration), state.method, self.job.given.work
        if isinstance(state, AutoState):
            state = cast(S, auto := self._averaged(state))
            if work > PLAN.large and auto.posteriors is None and auto.averaged is None:
                state = self.resized(state, PLAN.for_iterating(state, work))
        # Stretches end at the same iterations with and without a callback. On large data they are
        # short, to keep the bar moving and Ctrl-C prompt.
        stride = 1 if self.callback or work > PLAN.large else STRETCH - first % STRETCH
        stop = np.int32(min(first + stride, last))
        state, ring = programs.iterate(
            data, method.for_iterating(state), self.job.dtype.type(tol), stop
        )
        self.averaging &= not state.refused
        state = state.replace(method=method)
        state = state.replace(averaged=None) if isinstance(state, AutoState) else state
        rows = np.arange(first, int(state.iteration)) % STRETCH
        if not rows.size:
            return state
        self.records.append(History(*(column[rows] for column in ring)))
        if self.bar is not None:
            self.bar.set_postfix_str(f"rank {tuple(state.rank.tolist())}", refresh=False)
            self.bar.update(len(rows))
        if self.callback:
            self.callback(self.result(data, state, Status.VALIDATING if trial else Status.RUNNING))
        return state

    def _along(self, marks: Checkpoints, new_leg: bool, state: S, wasted: float) -> tuple[S, float]:
        """Mark all that iterating changes, or leap to where an earlier run last marked it."""
        spent = ledger.current().spent
        accounts = np.array(list(spent.items()), float).reshape(-1, 2)
        own = state.without_solves().replace(method=None), wasted, self.averaging, accounts
        place, structure = jax.tree.flatten(own)
        if not new_leg:
            marks.mark([*place, *map(np.concatenate, zip(*self.records, strict=True))])
        elif marked := marks.next_leg():
            there, wasted, averaging, accounts = jax.tree.unflatten(structure, marked[: len(place)])
            spent.update((int(name), work) for name, work in accounts.tolist())
            state, self.averaging = there.replace(method=state.method), bool(averaging)
            self.records = [History(*marked[len(place) :])] if marked[len(place) :] else []
        return state, float(wasted)

    def resized(self, state: S, shape: tuple[int, ...]) -> S:
        """``state`` at the capacity ``shape``, if the machine has room for it."""
        if shape == state.core.shape:
            return state
        self.job.require_room(shape)
        return state.resized(shape)

    def capped_modes(self, state: State) -> list[int]:
        """The modes whose rank stands at ``max_rank`` and could be higher without it."""
        least, most = self.job.ranks.least, self.job.ranks.most
        capped = (
            (state.rank >= most)
            & (least < most)
            & np.less(most, self.method.full_rank(self.job.shape))
        )
        return [] if self.job.max_error else np.flatnonzero(capped).tolist()

    def result(
        self,
        data: Observations,
        state: State,
        status: Status | None = None,
        explained: float | None = None,
    ) -> Fit:
        """The fit in ``state``, its padding cut on the host to save a compile.

        Without a ``status`` it is the final one, and has row covariances.
        """
        covariances = None if status is not None else state.row_covariances()
        if status is None:
            status = Status(int(result.final_status(state, bool(self.capped_modes(state)))))
        self.records = [History(*map(np.concatenate, zip(*self.records, strict=True)))]
        estimate = Estimate(state.core * state.scale, state.factors)
        units = state.noise.likelihood.log_units
        if self.method.constrained or (units is not None and units.any()):
            estimate = programs.call(programs.finish, data, state)
        rank = np.clip(state.rank, self.job.ranks.least, self.job.ranks.most).tolist()
        model = capacity.with_full_columns(Tucker(*estimate[:2]).resized(rank), self.job.ranks)
        rank = [factor.shape[1] for factor in model.factors]
        changes = estimate.changes and tuple(
            t[:r, :r] for t, r in zip(estimate.changes, rank, strict=True)
        )
        covariances = covariances and [c[:, :r, :r] for c, r in zip(covariances, rank, strict=True)]
        estimate = Estimate(model.core, tuple(model.factors), changes)
        fit = result.as_fit(state, estimate, covariances, status, self.records[0], None)
        names = fit.CORE, "factors", "noise_scales", "row_covariances"
        arrays = {name: getattr(fit, name) for name in names}
        return dataclasses.replace(
            fit,
            **jax.device_put(arrays, self.job.device),
            rank=tuple(rank),
            iterations=len(fit.history.error),
            noise_std=float(fit.noise_std),
            ordered=tuple(fit.ordered.tolist()),  # type: ignore[union-attr]
            strength=None if fit.strength is None else float(fit.strength),
            validation_error=self.validation_error,
            robust=bool(fit.robust),
            outlier_limit=float(fit.outlier_limit),
            explained_variance=explained,
            _labels=self.job.labels,
        )
