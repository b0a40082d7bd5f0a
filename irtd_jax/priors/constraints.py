"""Constraints on a factor's columns, imposed by hierarchical alternating least squares (HALS)."""

import dataclasses
import functools
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike
from jaxtyping import Float

from irtd_jax.entries import is_traced
from irtd_jax.execution import linalg
from irtd_jax.execution.branching import when
from irtd_jax.execution.program import program
from irtd_jax.inputs.settings import check_count
from irtd_jax.observations import Given
from irtd_jax.priors.base import Prior, RowProblem, Rows, diagonals, row_products
from irtd_jax.priors.isotonic import is_unimodal, unimodal_regression
from irtd_jax.tucker import kept_definite
from irtd_jax.updates.coupled_solve import projected_descent


class Constraint(Prior):
    """A set in which each column of a factor must lie. A subclass gives only `project`.

    Column r is updated by a_r ← project(a_r + g_r / max_i G_i[r,r]), where G_i is row i's Gram
    matrix and g the rows' residual in their normal equations. That never raises the objective,
    whether the set is convex or not. It must be a cone, which holds its members' multiples by
    any positive number.

    >>> class Centred(Constraint):
    ...     def project(self, column):
    ...         return column - column.mean()
    >>> Centred().project(jnp.array([1.0, 3.0])).tolist()
    [-1.0, 1.0]
    """

    ALLOWS_ROW_UNITS = False
    STATIC = (str, int)  # so that a count can index
    # Whether it acts on each entry alone. Each row can then take its own step, 1 / G_i[r,r].
    ENTRYWISE: ClassVar[bool] = False
    _PASSES: ClassVar[int] = 4  # over the columns: a pass costs far less than their equations

    def project(self, column: Float[Array, " I"]) -> Float[Array, " I"]:
        """The member of the set that is nearest to ``column``. It is traced, so use ``jax.numpy``.

        Args:
            column: (I,).
        """
        raise NotImplementedError

    def for_mode(self, given: Given, mode: int) -> Prior:
        name, length = type(self).__name__, given.shape[mode]
        if type(self).project is Constraint.project:
            raise TypeError(f"{name} must define project(self, column)")
        if given.dtype.kind == "c":
            raise ValueError(
                f"the constraint {name} on mode {mode} needs real data, since complex values have "
                "no sign or order: leave it out"
            )
        try:
            found = jax.eval_shape(self.project, jax.ShapeDtypeStruct((length,), given.dtype))
        except (TypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"{name}.project cannot be traced by JAX: write it with jax.numpy and not NumPy, "
                f"with jnp.where in place of an if or an assignment ({str(error).splitlines()[0]})"
            ) from error
        if (shape := getattr(found, "shape", None)) != (length,):
            raise ValueError(f"{name}.project must keep a column's shape {(length,)}, not {shape}")
        # The solver meets columns of either sign, and of zeros where a component is unused.
        mixed = np.random.default_rng(0).normal(size=length).astype(given.dtype)
        probes = {"zeros": 0 * mixed, "both signs": mixed, "negative values": -abs(mixed)}
        with jax.core.eval_context():
            for kind, column in probes.items() if not is_traced(self) else ():
                found = _projection(self, column)
                if not is_traced(found) and not np.isfinite(found).all():
                    raise ValueError(
                        f"{name}.project gives NaN or infinity for a column of {kind}: it must "
                        "be finite for any column, so guard its divisions, roots and logarithms"
                    )
        return self

    def projected(self, factor: Array) -> Array:
        """``factor`` (I, R) with each column projected."""
        return jax.vmap(self.project, 1, 1)(factor).astype(factor.dtype)

    def new_rows(self, means: Array, covariances: Array) -> Array:
        # A constraint on a whole column says nothing of slices outside it.
        return _nearest(self, means, covariances) if self.ENTRYWISE else means

    def solve(self, problem: RowProblem, exact: bool = False) -> Rows:
        # A fixed point of the coupled rows is one of a plain step too, which has a derivative.
        if problem.coupling and problem.coupling.tol is not None:
            return Rows(self._coupled(problem, problem.coupling.tol), problem.matrices)
        return self._by_columns(problem)

    def _coupled(self, problem: RowProblem, tol: ArrayLike) -> Array:
        def step(offset: Array, shortfall: Array, bound: Array) -> Array:
            rows, grams = problem.factor + offset, bound * problem.grams
            about = problem._replace(grams=grams, mean=0 * problem.mean, factor=rows)
            about = about._replace(targets=shortfall + row_products(about.matrices, rows))
            return self._by_columns(about).factor - problem.factor

        guess = functools.partial(row_products, problem.matrices)
        move = projected_descent(problem.hessian, problem.shortfall, guess, step, tol)
        return self.projected(problem.factor + move)  # which rounding may have left

    def _by_columns(self, problem: RowProblem) -> Rows:
        matrices = problem.matrices
        curvatures = diagonals(matrices)
        if not self.ENTRYWISE:
            curvatures = jnp.max(curvatures, axis=0, keepdims=True)
        # The loop is long, so all else is done before it, with each column contiguous.
        units, curvatures = np.eye(matrices.shape[-1], dtype=matrices.dtype), curvatures.T
        couplings = units[:, :, None] - matrices.transpose(1, 2, 0) / curvatures[:, None]
        places = jnp.arange(len(units), dtype=np.int32)
        by_column = couplings, problem.right_side.T / curvatures, places

        def update(columns: Array, parts: tuple) -> tuple[Array, None]:
            coupling, target, place = parts
            column = target + jnp.sum(coupling * columns, axis=0)
            column = jnp.asarray(self.project(column), columns.dtype)
            return jax.lax.dynamic_update_slice_in_dim(
                columns, column.reshape(1, -1), place, 0, allow_negative_indices=False
            ), None

        def one_pass(_: Array, columns: Array) -> Array:
            return jax.lax.scan(update, columns, by_column)[0]

        return Rows(jax.lax.fori_loop(0, self._PASSES, one_pass, problem.factor.T).T, matrices)


@program()
def _projection(constraint: Constraint, column: Array) -> Array:
    return constraint.project(column)


@program()
def _nearest(constraint: Constraint, means: Array, covariances: Array) -> Array:
    """The rows within ``constraint`` that are nearest to ``means`` in Mahalanobis distance."""
    unused = (diagonals(covariances) == 0)[:, None] * np.eye(means.shape[1], dtype=bool)[None]
    grams, zero = linalg.inverse(kept_definite(jnp.where(unused, 1, covariances))), 0 * means[0]
    equations = grams, row_products(grams, means), zero, jnp.diag(zero)

    def improved(_: Array, rows: Array) -> Array:
        return constraint.solve(RowProblem(*equations, rows, means[:, 0], zero[0])).factor

    return jax.lax.fori_loop(0, 25, improved, constraint.projected(means))


@dataclasses.dataclass(frozen=True)
class NonNegative(Constraint):
    """No entry is below zero. ``nonnegative=`` puts this on each mode that it names.

    >>> NonNegative().project(jnp.array([2.0, -1.0])).tolist()
    [2.0, 0.0]
    """

    ENTRYWISE = ALLOWS_ROW_UNITS = True

    def project(self, column: Float[Array, " I"]) -> Float[Array, " I"]:
        return jnp.where(column > 0, column, 0)


@dataclasses.dataclass(frozen=True)
class Sparse(Constraint):
    """Each column has at most ``count`` entries that are not zero.

    >>> Sparse(2).project(jnp.array([3.0, 1.0, -2.0])).tolist()
    [3.0, 0.0, -2.0]
    """

    count: int

    ALLOWS_ROW_UNITS = True

    def __post_init__(self) -> None:
        check_count("count", self.count)
        vars(self)["count"] = int(self.count)

    def project(self, column: Float[Array, " I"]) -> Float[Array, " I"]:
        places = jnp.argsort(jnp.argsort(-jnp.abs(column)))
        return jnp.where(places < self.count, column, 0)


@dataclasses.dataclass(frozen=True)
class Unimodal(Constraint):
    """Each column is non-negative, rises to one peak and then falls, as an elution profile does.

    >>> Unimodal().project(jnp.array([-1.0, 2.0, 0.0, 5.0, 1.0])).tolist()
    [0.0, 1.0, 1.0, 5.0, 1.0]
    """

    _PASSES = 1  # since this projection costs more than the equations do

    def project(self, column: Float[Array, " I"]) -> Float[Array, " I"]:
        # Most columns that come are unused, or have been projected already.
        return when(~is_unimodal(column), unimodal_regression, jnp.asarray(column))

    def projected(self, factor: Array) -> Array:
        return jax.lax.map(self.project, factor.T).T  # in turn, or none could be skipped
