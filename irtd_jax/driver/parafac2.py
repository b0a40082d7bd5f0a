"""`decompose_parafac2`, and how its rank is found."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from irtd_jax import cautions
from irtd_jax.aliases import Key, Slices
from irtd_jax.analysis.components import DEGENERATE, described
from irtd_jax.driver.fitting import quiet_fit
from irtd_jax.driver.job import checked_job
from irtd_jax.entries import is_traced
from irtd_jax.execution.ledger import Compile, checked_compile, running
from irtd_jax.inputs.data import checked_key
from irtd_jax.inputs.ragged import Ragged, checked_ragged
from irtd_jax.inputs.settings import check_count, check_flag
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.cp import CP
from irtd_jax.parafac2_fit import Parafac2Fit, about_blank_rows, assembled
from irtd_jax.solver.controls import checked_stop
from irtd_jax.solver.parafac2 import solved, spare_numbers
from irtd_jax.status import Status
from irtd_jax.tucker import Tucker

TOL = 0.001  # in standard errors. It is far below CP's, since the P_k hide most of each move
PLAIN = Auto(smooth=(), scale=(), robust=False)  # one noise, as PARAFAC2 has
FEW_COLUMNS = 3  # beyond a matrix's rank, too few for it to tell a component from noise
LEAST_SLICES = 4  # with fewer, the cross-products hold no more numbers than the model has
_TO_SURVEY = (
    'to find how many to believe, use irtd.survey(slices, method="parafac2") or the command irtd '
    "survey --method parafac2"
)


class Request(NamedTuple):
    """The arguments of a PARAFAC2 fit, all found sound."""

    given: Ragged
    nonnegative: bool
    max_iter: int
    tol: Any
    key: Any

    @classmethod
    def checked(cls, slices: Slices, nonnegative: Any, max_iter: Any, tol: Any, key: Any) -> Any:
        check_flag("nonnegative", nonnegative)
        stop = checked_stop(CP(), max_iter, TOL if tol is None else tol)
        (given := checked_ragged(slices)).check_columns()
        return cls(given, bool(nonnegative), *stop, checked_key(key))

    def fitted(self, rank: int) -> tuple[Parafac2Fit, Tucker]:
        """The fit of a ``rank``, and the models that the best few starts came to."""
        given = self.given
        tol = self.tol if is_traced(self.tol) else given.values.dtype.type(self.tol)
        settings = {"rank": rank, "nonnegative": self.nonnegative, "holes": given.has_holes}
        solution, rivals = solved(given.values, self.key, tol, np.int32(self.max_iter), **settings)
        return assembled(solution, given), rivals


def decompose_parafac2(
    slices: Slices,
    *,
    nonnegative: bool = False,
    rank: int | None = None,
    max_rank: int | None = None,
    max_iter: int | None = None,
    tol: float | None = None,
    key: Key = None,
    compile: Compile = "auto",
) -> Parafac2Fit:
    """The PARAFAC2 model of matrices that share their columns and differ in rows, and its rank.

    Slice k is X_k ≈ P_k B diag(c_k) Aᵀ, where P_k has orthonormal columns. So each slice has its
    own profiles P_k B and scores c_k ≥ 0, and all share the loadings A. It is fitted by least
    squares from twelve starts, with each hole at its mean given the rest of its row.

    Args:
        slices: K matrices (L_k, J), NaN or masked where missing: a list, a dict by name, a pandas
            groupby or a frame with an index of two levels. Or one array (K, L, J) in which NaN pads
            each slice's end.
        nonnegative: Whether the loadings are kept from going below zero, as the scores always are.
            The profiles stay free.
        rank: Exactly so many components. With it, the call may be traced by ``jit`` and ``vmap``.
        max_rank: A ceiling on the rank that is found.
        max_iter: The most iterations of any start, by default 2,000.
        tol: Stop when an iteration changes the model by less than so many standard errors (0.001).
        key: A seed or a JAX key, for the starts.
        compile: Whether the fit is compiled, as in `decompose`.

    >>> rng = np.random.default_rng(0)
    >>> loadings, scores = rng.normal(size=(12, 2)), rng.uniform(1, 3, (8, 2))
    >>> bases = [np.linalg.qr(rng.normal(size=(20 + k, 2)))[0] for k in range(8)]
    >>> slices = [p * c @ loadings.T for p, c in zip(bases, scores)]
    >>> fit = decompose_parafac2([x + rng.normal(0, 0.01, x.shape) for x in slices])
    >>> fit.rank, fit.loadings.shape, fit.profiles[7].shape
    (2, (12, 2), (27, 2))
    """
    for name, count in (("rank", rank), ("max_rank", max_rank)):
        if is_traced(count):
            raise TypeError(f"{name} sets shapes, so under jit it must be static")
        if count is not None:
            check_count(name, count)
    request = Request.checked(slices, nonnegative, max_iter, tol, key)
    given, width = request.given, request.given.values.shape[2]
    if rank is not None:
        if rank > (max_rank or rank):
            raise ValueError(f"rank={rank} is above max_rank={max_rank}: give only one of them")
        if rank > width:
            raise ValueError(f"rank={rank} is more than the slices' {width} columns: lower it")
        given.check_rank(rank)
    if is_traced((given.values, request.key, request.tol)):
        if rank is None:
            raise TypeError("finding the rank changes shapes: under jit or vmap, give rank=")
        return request.fitted(int(rank))[0]
    with jax.core.eval_context(), running(checked_compile(compile)):
        fit = request.fitted(int(rank))[0] if rank else _with_rank_found(request, max_rank)
    for warning in (*about_blank_rows(given), *warnings_about(fit, request)):
        cautions.warn(warning)
    return fit


def _with_rank_found(request: Request, max_rank: int | None) -> Parafac2Fit:
    """One below the other, the slices are a matrix that has the model's rank, however their
    profiles drift. So a fit of that matrix finds it, and the model's own misfit adds nothing."""
    given, rows = request.given, request.given.rows
    matrix = given.values[rows]
    width = matrix.shape[1]
    most = min(max_rank or width, width, int(rows.sum(axis=1).max()))
    found = 1
    if min(matrix.shape) > 1:
        job = checked_job(matrix, None, PLAIN, most + 1, None, None, None, request.key)
        found = max(quiet_fit(job)[0].rank)
    given.check_rank(least := min(found, most), remedy="max_rank")
    spare = functools.partial(spare_numbers, ~np.isnan(given.values))
    # With few columns left, only PARAFAC2's own constraint can tell. The rank is then that of the
    # least Mallows' C_p, with the noise from the largest model.
    top = min(most, int(rows.sum(axis=1).min())) if width - found <= FEW_COLUMNS else least
    ranks = [rank for rank in range(least, top + 1) if rank == least or spare(rank) > 0]
    fits = [request.fitted(rank)[0] for rank in ranks]

    def criterion(fit: Parafac2Fit) -> float:
        ratio = float(fit.noise_std) / (float(fits[-1].noise_std) or 1)
        return (ratio**2 - 2) * spare(fit.rank)  # RSS / σ² + 2 × free numbers, less a constant

    fit = min(fits, key=criterion)
    if found > most:
        cause = f"max_rank={most}" if most == max_rank else "the number of the slices' rows"
        cautions.warn(
            cautions.RankLimitWarning(
                f"the rank is held at {most} by {cause}, though more components stand above the "
                f"noise; {_TO_SURVEY}"
            )
        )
        if fit.status == Status.CONVERGED:
            return dataclasses.replace(fit, status=Status.MAX_RANK)
    return fit


def warnings_about(fit: Parafac2Fit, request: Request) -> Iterator[cautions.IRTDWarning]:
    """What a user should know of a finished fit."""
    if fit.status == Status.NOT_FINITE:
        raise ValueError(
            "the fit left the range of its numbers: rescale the slices, or use float64"
        )
    if fit.status == Status.MAX_ITER:
        yield cautions.ConvergenceWarning(
            f"the fit was stopped by max_iter={request.max_iter}: raise it, or ask for fewer "
            "components"
        )
    given, (count, rank) = request.given, fit.scores.shape
    if (values := np.isfinite(given.values).sum(axis=2)[given.rows]).mean() < rank:
        yield cautions.TooFewObservationsWarning(
            f"a row holds {values.mean():.1f} values on average, too few to determine {rank} "
            "components, so the profiles are shrunk toward zero: ask for fewer"
        )
    if rank > 1 and count < LEAST_SLICES:
        yield cautions.ComponentsWarning(
            f"{count} slice{'s' * (count > 1)} cannot determine the components, so other mixtures "
            f"of them may fit as well: give at least {LEAST_SLICES}"
        )
    elif (congruence := cancelling(fit)) < DEGENERATE:
        yield cautions.ComponentsWarning(
            f"two of the {rank} components mostly cancel (congruence {congruence:.2f}). The model "
            f"can fill holes; {_TO_SURVEY}"
        )


def as_cp(fit: Parafac2Fit) -> Tucker:
    """The CP model of the projected slices, in float64."""
    factors = [np.asarray(a, float) for a in (fit.scores, fit._mixing, fit.loadings)]
    weights = np.linalg.norm(factors[0], axis=0)
    return Tucker(weights, [factors[0] / (weights + 1e-300), *factors[1:]])  # type: ignore[arg-type, list-item]


def cancelling(fit: Parafac2Fit) -> float:
    """The least congruence between two components."""
    return described(*as_cp(fit)).congruence  # type: ignore[arg-type]
