"""A fit inside a compiled program, with what it must remember to make its held-out decisions."""

import dataclasses
from typing import Self

import jax
from jax import Array

from irtd_jax.engine.model import Part
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.tucker import Tucker


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Run:
    """What `init` returns and `step` advances. This base has nothing to decide.

    ``rank``, ``iteration``, ``done``, ``tucker`` and ``reconstruct()`` are for users.
    """

    state: State  # the best fit so far
    # The core's shape as users see it, where the state has room to spare.
    _shape: tuple[int, ...] = dataclasses.field(default=(), kw_only=True, metadata={"static": True})

    @property
    def _shown(self) -> Part:
        return (self.state.cut(self._shape) if self._shape else self.state).part()

    @property
    def core(self) -> Array:
        return self._shown.core

    @property
    def factors(self) -> tuple[Array, ...]:
        return self._shown.factors

    @property
    def rank(self) -> Array:
        return self._shown.rank

    @property
    def iteration(self) -> Array:
        return self.state.iteration

    @property
    def status(self) -> Array:
        return self.state.status

    @property
    def done(self) -> Array:
        """Whether the fit has ended."""
        return self.state.done

    @property
    def tucker(self) -> Tucker:
        """The model η in the data's units."""
        return self._shown.tucker

    def reconstruct(self) -> Array:
        """The dense tensor of means, in the data's units."""
        return self._shown.reconstruct()

    @property
    def running(self) -> State:
        """The fit that the next iteration continues."""
        return self.state

    def training(self, sources: Sources) -> Sources:
        """The part of the ``sources`` that the next iterations may see."""
        return sources

    def tolerance(self, tol: Array) -> Array:
        return tol

    def reviewed(self, sources: Sources, state: State) -> Self:
        """The run, once iterations on its `training` data have led to ``state``."""
        return dataclasses.replace(self, state=state)
