"""What every prior on a factor does: it turns the rows' normal equations into rows."""

import functools
from collections.abc import Hashable, Sequence
from typing import Any, ClassVar, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.execution import linalg
from irtd_jax.inputs.terms import Term
from irtd_jax.observations import Given
from irtd_jax.observations.even import Even
from irtd_jax.observations.mesh import Split
from irtd_jax.tucker import kept_definite, matmul
from irtd_jax.updates.coupled_solve import Coupling, solved
from irtd_jax.updates.factor_rows import solve_even_rows, solve_rows


class RowProblem(NamedTuple):
    """Minimise Σ_i a_iᴴ G_i a_i − 2 Re b_iᴴ a_i + (a_i − μ)ᴴ P (a_i − μ) over a factor's rows a_i.

    The columns need not be orthogonal. A plain ridge has μ = 0 and a diagonal P.
    """

    grams: Array  # G, (I, R, R)
    targets: Array  # b, (I, R)
    mean: Array  # μ, (R,)
    precision: Array  # P, (R, R), positive definite
    factor: Array  # the rows as they stand, (I, R)
    seen: Array  # (I,), 1 for each row that has an observation and 0 for the others
    variance: Array  # σ²: the objective is 2σ² times a negative log density
    split: Split | None = None  # how the data lies on the devices
    even: Even | None = None  # the same Gram matrices, if they are multiples of one
    # Of the rows by an operator. It adds (a − factor)ᴴ C (a − factor) to the objective.
    coupling: Coupling | None = None

    @property
    def matrices(self) -> Array:
        """G_i + P, of shape (I, R, R)."""
        return self.grams + self.precision[None]

    @property
    def right_side(self) -> Array:
        """b_i + Pμ, of shape (I, R)."""
        return self.targets + matmul(self.precision, self.mean)[None]

    @property
    def shortfall(self) -> Array:
        """What the rows as they stand leave of the normal equations, (I, R)."""
        return self.right_side - row_products(self.matrices, self.factor)

    def hessian(self, rows: Array) -> Array:
        """Its product with ``rows`` (I, R)."""
        own = row_products(self.matrices, rows)
        return own + self.coupling.times(rows) if self.coupling else own


class Rows(NamedTuple):
    """A solved `RowProblem`."""

    factor: Array  # (I, R)
    precisions: Any  # of the rows' posterior, times σ², in the form that `Prior.covariances` reads


class Prior(Term):
    """What is known of one mode's factor. This class knows nothing: its rows are independent."""

    # Whether it tells the rows apart, and so can predict a slice that has no observation.
    PREDICTS: ClassVar[bool] = False
    # Whether it means the same after each row is divided by its slice's own unit.
    ALLOWS_ROW_UNITS: ClassVar[bool] = True

    def for_labels(self, labels: Sequence[Hashable], mode: int) -> "Prior":
        """The prior in the order of the data's ``labels`` along ``mode``, if it has labels too."""
        return self

    def for_mode(self, given: Given, mode: int) -> "Prior":
        """The prior as the solver uses it on this mode of the data; or ``ValueError``."""
        return self

    def solve(self, problem: RowProblem, exact: bool = False) -> Rows:
        """The rows that minimise ``problem`` under the prior.

        Unless ``exact``, an iterative solver may stop early, since the next sweep goes on from it.
        """
        rest = problem.right_side, problem.precision
        if (coupling := problem.coupling) is not None:
            inverses = linalg.inverse(kept_definite(problem.grams) + problem.precision[None])
            guess = functools.partial(row_products, inverses)
            rows = problem.factor + solved(problem.hessian, problem.shortfall, guess, coupling.tol)
        elif problem.even is None or exact:  # equal eigenvalues have no derivative
            rows = solve_rows(problem.grams, *rest)
        else:
            rows = solve_even_rows(problem.even, *rest, problem.factor)
        return Rows(rows, problem.matrices)

    def new_rows(self, means: Array, covariances: Array) -> Array:
        """The likeliest rows (I, R) of new slices, from their Gaussians without this prior."""
        return means

    def blank_precisions(self, factor: Array) -> Any:
        """A placeholder shaped like `Rows.precisions`, on the host if ``factor`` is."""
        xp, (length, rank) = factor.__array_namespace__(), factor.shape
        return xp.broadcast_to(xp.eye(rank, dtype=factor.dtype), (length, rank, rank))

    def covariances(self, precisions: Any, coupled: bool = True) -> Array:
        """The rows' covariances (I, R, R) over σ², from `Rows.precisions`.

        Unless ``coupled``, what the rows share counts as known, which is cheaper.
        """
        # The driver asks on the host, where a new shape costs no compile.
        inverse: Any = np.linalg.inv if isinstance(precisions, np.ndarray) else linalg.inverse
        return inverse(kept_definite(precisions))


INDEPENDENT = Prior()


def row_products(matrices: Array, rows: Array) -> Array:
    """M_i a_i for each row: (I, R, R) and (I, R) give (I, R)."""
    return matmul(matrices, rows[:, :, None])[:, :, 0]


def diagonals(matrices: Array) -> Array:
    """The real diagonals (I, R) of Hermitian ``matrices`` (I, R, R)."""
    return jnp.sum(matrices.real * np.eye(matrices.shape[-1], dtype=matrices.real.dtype)[None], 2)
