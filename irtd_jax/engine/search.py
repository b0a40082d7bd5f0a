"""What the engine asks of a search for the rank."""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import Model, RankRange, Record
from irtd_jax.engine.problem import Easing
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.likelihoods.working import Working
from irtd_jax.updates.growth import typed_key


class Search(Record):
    """A search runs in rounds. Each begins with a move, such as adding slices, and goes on with
    iterations until the search asks for the next. This base, which `Paper` has, never asks."""

    ranks: RankRange
    key: Array
    first: Array  # the iteration at which it began
    age: Array  # iterations since something was last added
    variances: tuple[Array, ...]  # each source's σ² when this round began
    due: Array  # the next step begins a round
    settled: Array  # the last iteration moved less than the tolerance, and nothing was added since

    PROBATION: ClassVar[int] = 0  # the age from which what was added needs no protection

    @classmethod
    def begun(cls, ranks: RankRange, key: Array, model: Model) -> Self:
        """The search before its first round."""
        zero, no = jnp.zeros((), np.int32), jnp.zeros((), bool)
        ones = (jnp.ones((), model.cores[0].real.dtype),) * len(model.cores)
        common = jax.tree.map(jnp.asarray, ranks), key, zero, zero, ones, no, no
        return cls(*common, *cls.first_fields(model))

    @classmethod
    def first_fields(cls, model: Model) -> tuple:
        """The values with which a subclass's own fields begin."""
        return ()

    # An iteration and a round

    def tried(
        self, iterate: Callable[[State, Array], State], sources: Sources, state: State, tol: Array
    ) -> State:
        """``iterate(state, tol)``, on the model that is being tried if that is not the state's."""
        return iterate(state, tol)

    def easing(self, sources: Sources, state: State) -> Easing:
        """How much of the penalty is in force."""
        raise NotImplementedError

    def judged(
        self, problem: Any, old: State, new: State, change: Array, report: Any, tol: Array
    ) -> tuple[State, Array]:
        """After an iteration from ``old`` to ``new``, with the structure's `distance` and report:
        the state, which says whether a round is due; and whether the fit has converged."""
        raise NotImplementedError

    def moved(self, sources: Sources, workings: Sequence[Working], state: State) -> State:
        """The state at the beginning of a round."""
        raise NotImplementedError

    def concluded(self, sources: Sources, state: State) -> State:
        """A state that may have been stopped early, made fit to be shown."""
        return state

    def round_key(self, state: State) -> Array:
        """A key for this round's random numbers."""
        return jax.random.fold_in(typed_key(self.key), state.elapsed)

    # For the layers above

    def is_stalled(self, state: State, source: int) -> Array:
        """Whether the last round failed to halve a source's residual, which may then be noise."""
        return state.noises[source].variance >= self.variances[source] / 2

    def has_lingered(self, source: int) -> Array:
        """Whether the model of a source has stopped growing for long enough to be all but final."""
        raise NotImplementedError

    def has_reached(self, source: int) -> Array | np.bool_:
        """Whether the search has begun to fit a source."""
        return np.True_

    def is_presentable(self, state: State) -> Array | np.bool_:
        """Whether the model is within its constraints and its ranks, so that it may be scored."""
        return np.True_

    def rounds_ahead(self) -> int:
        """On the host, about how many rounds of a few iterations are still to come."""
        return 4

    def occupied(self, state: State) -> np.ndarray:
        """On the host, the least capacity that loses nothing."""
        return np.asarray(state.rank)

    def matured(self) -> Self:
        """The search with nothing left to protect."""
        return self.replace(age=jnp.maximum(self.age, self.PROBATION))

    def reopened(self, may_grow: bool) -> Self:
        """A finished search, ready to run again. Unless it ``may_grow``, it only converges."""
        no, zeros = self.due & False, tuple(0 * variance for variance in self.variances)
        return self.replace(variances=zeros, settled=no, due=no)

    def resized(self, capacity: Sequence[int]) -> Self:
        """The search for a model that is padded to another ``capacity``."""
        return self
