"""A fit on all the observations, which is handed to early stopping if its search proves costly."""

import dataclasses
from collections.abc import Callable

import numpy as np

from irtd_jax.driver.capacity import PLAN
from irtd_jax.driver.runner import Runner
from irtd_jax.engine.model import Model
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.selection.early_stopping import grown_while_it_pays, is_white
from irtd_jax.selection.stopping import STOPPING
from irtd_jax.status import Status


@dataclasses.dataclass
class CostlySearch:
    """It serves each noise model that one fit tries."""

    runner: Runner
    sources: Sources
    stopped: Model | None = None  # which is not to be resumed, if its noise model is then chosen

    def converge(self, state: State, tol: float, proceed: Callable[[State], bool]) -> State:
        """`Runner.converge`."""
        runner, doubted = self.runner, False

        def goes_on(state: State) -> bool:
            nonlocal doubted
            return proceed(state) and not (doubted := self._is_in_doubt(state))

        if state.model is self.stopped:
            return state.replace(status=np.int32(Status.CONVERGED))
        state = runner.converge(self.sources, state, tol, runner.job.max_iter, goes_on)
        return self._tested(state, tol) if doubted else state

    def _is_in_doubt(self, state: State) -> bool:
        """Whether a costly search is about to go on, by a penalty that may misjudge this noise."""
        runner, joint = self.runner, self.runner.joint
        if not state.due or joint.ranks.least.any() or runner.job.max_error:
            return False
        if self.sources[0].data.even:  # none of its cells can be held out
            return False
        costly = PLAN.may_overfit(state, runner.samplings[0], joint.work)
        return costly and not is_white(runner, self.sources, state)

    def _tested(self, state: State, tol: float) -> State:
        runner, sources, job = self.runner, self.sources, self.runner.job
        state, stopped = grown_while_it_pays(runner, sources, state, tol, job.max_iter)
        if state.iteration >= job.max_iter:
            return state
        # The held-out entries may reveal more, where the penalty is a sound judge of it.
        state = state.reopened(may_grow=not stopped and is_white(runner, sources, state))
        last = int(state.iteration) + STOPPING.refit
        # To converge would be to overfit, so only a tol that the user gave asks for it.
        if not stopped or job.rough_tol == job.tol or last > job.max_iter:
            return runner.converge(sources, state, tol, job.max_iter)
        state = runner.converge(sources, state, tol, last)
        self.stopped = state.model
        return state.replace(status=np.int32(Status.CONVERGED))
