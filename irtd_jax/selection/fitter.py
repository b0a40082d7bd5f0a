"""What the held-out decisions ask of the driver, which owns the shapes and the compiles."""

import dataclasses
from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np
from jax import Array

from irtd_jax.engine.source import Source, Sources
from irtd_jax.engine.state import State
from irtd_jax.methods.auto import Auto
from irtd_jax.observations.base import Sampling
from irtd_jax.selection.score import Score, score
from irtd_jax.selection.splitting import scattered

T = TypeVar("T")


def split(sources: Sources, key: Array, held: bool) -> Sources:
    """A scattered tenth of the observations, if it is the ``held`` part, or else all the others."""

    def tenth(source: Source) -> Array:
        return scattered(source.data.mask > 0, source.data.listing, key, symmetry=source.symmetry)

    return tuple(source.subset(tenth(source) == held) for source in sources)


def reopened_on(sources: Sources, state: State) -> State:
    """``state``, ready to go on with other observations of the same tensor."""
    return state.rebased(sources).reopened(may_grow=True)


class Judge(Protocol):
    """Starts and scores fits of one job."""

    @property
    def method(self) -> Auto: ...

    def start(self, sources: Sources, general: Any, iteration: Any = 0) -> State:
        """A cold start, under the Gaussian or the ``general`` noise model."""

    def score(self, tests: Sources, state: State, rival: State) -> Score: ...
    def split(self, sources: Sources, held: bool) -> Sources: ...
    def call(self, function: Callable[..., T], sources: Sources, *arguments: object) -> T: ...


@dataclasses.dataclass(frozen=True)
class TracedJudge:
    """The `Judge` inside a traced program, where every state has the shapes of ``like``."""

    like: State

    @property
    def method(self) -> Auto:
        return self.like.method

    def start(self, sources: Sources, general: Any, iteration: Any = 0) -> State:
        like, capacity = self.like, self.like.capacity
        state = self.method.start(sources, capacity, like.search.ranks, like.search.key, general)
        return state.replace(solves=like.solves).at_iteration(iteration)

    def score(self, tests: Sources, state: State, rival: State) -> Score:
        rivals = [part.tucker for part in rival.parts]
        return score(tests, state.parts, rivals, np.bool_(self.method.allows_outliers))

    def split(self, sources: Sources, held: bool) -> Sources:
        return split(sources, self.like.search.key, held)

    def call(self, function: Callable[..., T], sources: Sources, *arguments: object) -> T:
        return function(sources, *arguments)


class Fitter(Judge, Protocol):
    """The driver's `Judge`, which also runs the fits. States come and go as NumPy arrays."""

    @property
    def samplings(self) -> tuple[Sampling, ...]: ...

    def converge(
        self,
        sources: Sources,
        state: State,
        tol: float,
        last: int | None = None,
        proceed: Callable[[State], bool] = ...,
        trial: bool = False,
    ) -> State:
        """Run until the fit ends, iteration ``last`` is reached or ``proceed`` refuses."""

    def aside(self, sources: Sources, state: State, iterations: int) -> State:
        """``state`` after more iterations, with no growth and no report."""

    def widened(self, state: State, rank: np.ndarray) -> State:
        """The start of a variational fit, at ``rank`` or as near as the job allows."""
