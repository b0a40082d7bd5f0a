"""Running a fit: stretches of iterations, with reshaping and reports between them."""

import dataclasses
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import TYPE_CHECKING, Any, TypeVar

import jax
import numpy as np
from jax import Array

from irtd_jax.driver import capacity, programs
from irtd_jax.driver.capacity import PLAN, Averaging
from irtd_jax.driver.checkpoints import Checkpoints
from irtd_jax.driver.job import Joint
from irtd_jax.engine import iteration
from irtd_jax.engine.model import Estimate, RankRange, WarmStart
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.execution import ledger
from irtd_jax.fit import Fit
from irtd_jax.selection import score
from irtd_jax.selection.fitter import split
from irtd_jax.solver import result
from irtd_jax.status import STRETCH, Diverged, History, Status
from irtd_jax.structures import variational
from irtd_jax.tucker import Tucker

if TYPE_CHECKING:
    from tqdm import tqdm

Callback = Callable[[Fit], object] | None
T = TypeVar("T")


def _is_users(term: object) -> bool:
    """Whether a likelihood or a prior is of a class that the user wrote."""
    return term is not None and not type(term).__module__.startswith("irtd_jax.")


class Runner:
    """Drives one fit, and keeps its history across its trials. It is selection's `Fitter`."""

    def __init__(self, joint: Joint, bar: "tqdm | None", callback: Callback) -> None:
        self.joint, self.job, self.bar, self.callback = joint, joint.jobs[0], bar, callback
        self.method = joint.method.unvalidated()
        self.records: list[History] = []
        self.validation_errors: tuple[float, ...] | None = None  # by source
        self.averaging = Averaging()
        self.is_new = False  # whether the last start was of shapes that had yet to be compiled
        self.ordered: Array | None = None  # the modes that the last round left ordered
        self._splits: tuple = (None,)  # the sources that were last split, and their two parts
        self._sorted: tuple = (None,)  # those that last had a round, and as rounds take them

    def start(self, sources: Sources, general: bool, iteration: int = 0) -> State:
        """A cold start. The Gaussian's state is lean: it lacks what the general model needs."""
        joint, method = self.joint, self.method if general else self.method.plain()
        state, self.samplings, self.is_new = programs.start(
            sources, method, joint.ranks, self.job.key, joint.first_capacity
        )
        return state.at_iteration(np.int32(iteration)) if iteration else state

    def _prepare(self, sources: Sources, state: State) -> None:
        """Compile the first round and its iterations side by side.

        The iterations depend on which modes that round will find ordered. Unless an earlier fit
        has told, guessing that none is pays only where the round takes long.
        """
        programs.prepare(programs.grow, self._sorted[1], state)
        if self.ordered is not None or self.joint.work >= PLAN.guessed_from:
            state = state if self.ordered is None else state.replace(ordered=self.ordered)
            stop = self.job.dtype.type(0), np.int32(0)
            programs.ITERATIONS.prepare(sources, _for_iterating(sources, state), *stop)

    def resume(self, sources: Sources, start: WarmStart) -> State:
        """A warm start, under the noise model that it had."""
        job, method = self.job, self.method if start.is_general else self.method.plain()
        shape = job.plan.for_start(job.given, job.ranks, start.rank)
        model = jax.device_get(start.model).resized(start.rank.tolist()).resized(shape)
        state, self.samplings = programs.call(
            programs.resume, sources, method, start._replace(model=model), job.ranks, job.key
        )
        return state

    def converge(
        self,
        sources: Sources,
        state: State,
        tol: float,
        last: int | None = None,
        proceed: Callable[[State], bool] = lambda state: True,
        trial: bool = False,
    ) -> State:
        """Run until the fit ends, iteration ``last`` is reached or ``proceed`` refuses.

        ``proceed`` is asked after each stretch. Callbacks are told whether this is a ``trial``.
        """
        job, wasted, new_leg = self.job, 0.0, True
        last = int(state.iteration) + job.max_iter if last is None else last
        while not state.done and state.iteration < last:
            if state.due:
                state, new_leg = self._grow(sources, state), True
                continue
            if isinstance(self.callback, Checkpoints):
                state, wasted = self._along(self.callback, new_leg, state, wasted)
            first, new_leg = int(state.iteration), False
            state = self._iterate(sources, state, tol, last, trial)
            smaller, waste = job.plan.waste(state, self.joint.work)
            wasted += waste * (int(state.iteration) - first)
            if wasted >= PLAN.most_waste and state.iteration % STRETCH == 0:
                state, wasted = state.resized(smaller), 0.0
            if state.iteration > first and not state.done and not proceed(state):
                break
        if state.status == Status.NOT_FINITE:
            priors = (self.method.prior_on(n) for n in state.model.factors)
            terms = *(source.family for source in sources), *priors
            names = dict.fromkeys(type(term).__name__ for term in terms if _is_users(term))
            raise Diverged(
                f"the fit left the range of {job.dtype} at iteration {state.iteration}: "
                + "".join(f"check that your {name} never gives NaN, " for name in names)
                + "use less extreme settings, or enable float64 (JAX_ENABLE_X64=1)"
            )
        return state

    def aside(self, sources: Sources, state: State, iterations: int) -> State:
        """``state`` after more iterations, with no growth and no report."""
        last, state = np.int32(state.iteration + iterations), _for_iterating(sources, state)
        while state.iteration < last and state.status != Status.NOT_FINITE:
            state = programs.iterate(
                sources, state.reopened(may_grow=False), self.job.dtype.type(0), last
            )[0]
        return state

    def call(self, function: Callable[..., T], sources: Sources, *arguments: object) -> T:
        """``function(sources, *arguments)``, as a program."""
        return programs.call(function, sources, *arguments)

    def split(self, sources: Sources, held: bool) -> Sources:
        """A scattered tenth of the observations if ``held``, or else all the rest."""
        if self._splits[0] is not sources:
            both = (programs.on_devices(split, sources, self.job.key, h) for h in (False, True))
            self._splits = sources, *both
        return self._splits[1 + held]

    def score(self, tests: Sources, state: State, rival: State) -> score.Score:
        """Both on the held-out entries ``tests``."""
        shape = tuple(map(max, state.capacity, rival.capacity))
        rivals = [part.tucker.resized(shape) for part in rival.parts]
        robust = np.bool_(self.method.allows_outliers)
        return self.call(score.score, tests, state.resized(shape).parts, rivals, robust)

    def widened(self, state: State, rank: np.ndarray) -> State:
        """The start of a variational fit, at ``rank`` or as near as the job allows."""
        rank = np.minimum(rank, np.minimum(self.joint.ceiling, self.samplings[0].lengths))
        rank = rank.astype(np.int32)
        state = self.resized(state.with_rank(np.minimum(state.rank, rank)), tuple(rank.tolist()))
        return variational.widened(state, rank, self.samplings[0])

    def _with_room(self, state: State) -> State:
        return self.resized(state, PLAN.for_growth(state, self.joint.work, self.joint.ceiling))

    def _grow(self, sources: Sources, state: State) -> State:
        if self._sorted[0] is not sources:
            self._sorted = sources, programs.for_growth(sources, state)
        state = self._with_room(state)
        # A Tucker round's short cuts have no check of their own, so one refusal ends them.
        trusted = state.structure.DESCENDS or not self.averaging.since
        tried = self._averaged(sources, state) if trusted else state
        with self._foreseeing(state):
            if self.is_new and state.is_starting and not self.job.sharded:
                self._prepare(sources, tried)
            grown = programs.call(programs.grow, self._sorted[1], tried)
        self.ordered = grown.ordered
        return grown.replace(averaged=None, solves=state.solves)

    def _foreseeing(self, state: State) -> AbstractContextManager[None]:
        is_pause = state.iteration < self.averaging.since
        return ledger.current().foreseeing(1 if is_pause else state.search.rounds_ahead())

    def _averaged(self, sources: Sources, state: State) -> State:
        pairs = zip(self.samplings, self.joint.jobs, strict=True)
        tried = state.iteration >= self.averaging.since and not sources[0].data.even
        tried = tried and all(PLAN.may_average(state, s, job.given) for s, job in pairs)
        return state.replace(averaged=np.True_ if tried else None)

    def _iterate(self, sources: Sources, state: State, tol: float, last: int, trial: bool) -> State:
        first, method, work = int(state.iteration), state.method, self.joint.work
        state = self._averaged(sources, state)
        state = self.resized(state, self.job.plan.for_iterating(state, work))
        # Stretches end at the same iterations with and without a callback. On large data they are
        # short, to keep the bar moving and Ctrl-C prompt.
        stride = 1 if self.callback or work > PLAN.large else STRETCH - first % STRETCH
        last = min(last, self.averaging.since) if first < self.averaging.since else last
        stop = np.int32(min(first + stride, last))
        with self._foreseeing(state):
            state, ring = programs.iterate(
                sources, _for_iterating(sources, state), self.job.dtype.type(tol), stop
            )
        if state.refused:
            self.averaging = self.averaging.refused(int(state.iteration))
        state = state.replace(method=method, averaged=None)
        rows = np.arange(first, int(state.iteration)) % STRETCH
        if not rows.size:
            return state
        self.records.append(History(*(column[rows] for column in ring)))
        if self.bar is not None:
            self.bar.set_postfix_str(f"rank {tuple(state.rank.tolist())}", refresh=False)
            self.bar.update(len(rows))
        if self.callback:
            status = Status.VALIDATING if trial else Status.RUNNING
            self.callback(self.results(sources, state, status)[0])
        return state

    def _along(
        self, marks: Checkpoints, new_leg: bool, state: State, wasted: float
    ) -> tuple[State, float]:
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
            state, self.averaging = (
                there.replace(method=state.method),
                Averaging(*map(int, averaging)),
            )
            self.records = [History(*marked[len(place) :])] if marked[len(place) :] else []
        return state, float(wasted)

    def resized(self, state: State, shape: tuple[int, ...]) -> State:
        """``state`` at the capacity ``shape``, if the machine has room for it."""
        if shape == state.capacity:
            return state
        for job in self.joint.jobs:
            job.require_room(shape)
        return state.resized(shape)

    def capped_modes(self, state: State) -> list[int]:
        """The modes whose rank stands at ``max_rank`` and could be higher without it."""
        capped = np.flatnonzero(self.joint.ranks.caps(state.rank)).tolist()
        return [] if self.job.max_error else capped

    def results(self, sources: Sources, state: State, status: Status | None = None) -> list[Fit]:
        """Each source's fit in ``state``, its padding cut on the host to save a compile.

        Without a ``status`` they are the final ones, and have row covariances.
        """
        covariances = None
        if status is None:
            covariances = state.row_covariances() or self.call(
                iteration.covariances, sources, state
            )
            status = Status(int(result.final_status(state, bool(self.capped_modes(state)))))
        self.records = [History(*map(np.concatenate, zip(*self.records, strict=True)))]
        units = (noise.likelihood.log_units for noise in state.noises)
        if state.structure.NEEDS_FINISH or any(logs is not None and logs.any() for logs in units):
            estimates = programs.call(iteration.finish, sources, state)
        else:
            estimates = state.as_they_stand()
        # The rows may have been solved at another capacity.
        solved = np.clip(state.rank, self.joint.ranks.least, self.joint.ranks.room)
        sizes = {n: int(solved[n % len(solved)]) for n in state.model.factors}
        covariances = covariances and {
            n: c[:, : sizes[n], : sizes[n]] for n, c in covariances.items()
        }
        cut = (
            _cut(estimate, job.ranks, [sizes[n] for n in modes])
            for estimate, job, modes in zip(estimates, self.joint.jobs, state.modes, strict=True)
        )
        return [self._fit(state, k, each, covariances, status) for k, each in enumerate(cut)]

    def _fit(
        self, state: State, source: int, estimate: Estimate, covariances: Any, status: Status
    ) -> Fit:
        """The `Fit`, with Python's own numbers for its scalars."""
        job, history = self.joint.jobs[source], self.records[0]
        method = state.method
        if self.joint.numbers:
            method = dataclasses.replace(job.method.unvalidated(), strength=method.strength)
        fields: Any = {"status": status, "noise_std": float(state.noises[source].deviation)}
        fit = result.as_fit(state, source, estimate, covariances, history, method, **fields)
        names = fit.CORE, "factors", "noise_scales", "row_covariances"
        fields = jax.device_put({name: getattr(fit, name) for name in names}, job.device)
        if estimate.numbers is not None:
            fields["component_numbers"] = tuple(estimate.numbers[estimate.core != 0].tolist())
        error = self.validation_errors[source] if self.validation_errors else np.nan
        if fit.leaf_noise_std is not None:
            error *= float(fit.noise_std) / float(state.noises[source].deviation)
        return dataclasses.replace(
            fit,
            **fields,
            rank=tuple(factor.shape[1] for factor in fit.factors),
            iterations=len(history.error),
            noise_std=float(fit.noise_std),
            ordered=tuple(fit.ordered.tolist()),  # type: ignore[union-attr]
            strength=None if fit.strength is None else float(fit.strength),
            validation_error=None if np.isnan(error) else error,
            robust=bool(fit.robust),
            outlier_limit=float(fit.outlier_limit),
            _labels=job.labels,
        )


def _for_iterating(sources: Sources, state: State) -> State:
    is_lone_cp = len(sources) == len(state.rank) == 1
    even = is_lone_cp and (sources[0].data.even or state.averaged is not None)
    state = state.method.for_iterating(state, even)
    return state if sources[0].data.direct else state.without_solves()


def _cut(estimate: Estimate, ranks: RankRange, solved: list[int]) -> Estimate:
    """An ``estimate`` on the host without its padding, for rows of the ``solved`` lengths."""
    rank = np.clip(estimate.rank, ranks.least, ranks.most)
    core, factors = capacity.with_full_columns(Tucker(*estimate[:2]).resized(rank.tolist()), ranks)
    changes = estimate.changes and tuple(
        change[:size, : factor.shape[1]]
        for change, size, factor in zip(estimate.changes, solved, factors, strict=True)
    )
    numbers = None if estimate.numbers is None else estimate.numbers[: len(core)]
    return Estimate(core, tuple(factors), rank, changes, numbers)  # type: ignore[arg-type]
