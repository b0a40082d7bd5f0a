"""The CP model of PARAFAC2's projected slices, which turn as the model moves."""

from typing import Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import Model
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.execution.branching import either
from irtd_jax.structures.diagonal_core import Descent, DiagonalCore
from irtd_jax.structures.terms import CPProblem, Terms


class TurningCore(DiagonalCore):
    """A leap looks bad until the P_k have followed it. So it is judged one iteration later, and
    then taken back if it has raised the error. The terms keep their number and their order."""

    bar: Array  # the RSS when the last iteration began

    SOLVES_ROWS = MAY_AVERAGE = False

    @classmethod
    def begun(cls, sources: Sources, model: Model) -> Self:
        plain = DiagonalCore.begun(sources, model)
        return cls(**vars(plain), bar=plain.streak + np.inf)

    def extrapolated(
        self, problem: CPProblem, old: Terms, new: Terms, bar: Array
    ) -> tuple[Terms, Array, Array]:
        rounding = 100 * jnp.finfo(bar.dtype).eps * self.bar
        failed = (self.streak > 0) & (problem.losses()[0] > self.bar + rounding)
        onward = ~failed & ~self.turns_back(old, new)
        terms = either(onward, self.leapt(problem, old, new), new)
        return either(failed, self.before_leap(old), terms), problem.losses(new), onward

    def before_leap(self, terms: Terms) -> Terms:
        """Where the last sweep ended, from the ``terms`` that its leap led to."""
        return jax.tree.map(jnp.subtract, terms, self.leap)

    def guarded(
        self, problem: CPProblem, state: State, exact: bool
    ) -> tuple[State, Descent | None]:
        state, report = DiagonalCore.guarded(self, problem, state, exact)
        own = state.structure
        leap = either(own.streak > 0, own.leap, own.leap.zeroed())
        state = state.replace(structure=own.replace(leap=leap, bar=problem.losses()[0]))
        # At fixed P_k the gain is often below rounding, while the leaps still have far to go.
        return state, report and report._replace(gain=report.gain + np.inf)

    def pruned(self, problem: CPProblem, state: State) -> State:
        return state
