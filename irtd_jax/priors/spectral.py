"""Rows that are smooth in a given basis: the one prior behind graphs, kernels and features.

Each column is μ + U c + e. Coefficient j has the variance s / (1 + (μ_j / μ_c)^k), as a cosine has
in `smoothness`, and e is white with the variance d. So the column is a Gaussian process with a
nugget, and s, μ_c, k and d come from its marginal likelihood, with s = 0 among the candidates.
"""

import dataclasses
import functools
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.execution import linalg
from irtd_jax.observations import Given
from irtd_jax.priors.base import INDEPENDENT, Prior, RowProblem, Rows, diagonals, row_products
from irtd_jax.tucker import kept_definite, matmul, squared
from irtd_jax.updates.coupled_solve import Coupling, solved

CORNERS, POWERS = 8, (1, 2, 4, 16)  # the candidates' μ_c, log-spaced in j, and their k
HEIGHTS = np.geomspace(0.3, 1e6, 14)  # and their s / d
HANDICAP = 8  # nats against each of those 448, so that chance does not pass for structure
PASSES = 5  # of learning, which with a quarter of the rows seen then matches exact inference
LEAST_NUGGET = 1e-5  # of the column's variance: what conjugate gradients can resolve in float32


class Precisions(NamedTuple):
    """The posterior precision of the rows and the coefficients c, times σ²."""

    rows: Array  # G_i + Λ, (I, R, R), of a row given c
    nugget: Array  # Λ, (R, R), with which each row is drawn to μ + (U c)_i
    coefficients: Array  # (K, R), a priori
    misfits: Array  # (I, R): |Λ e_i|² / σ², by which the variances are checked


class Extension(NamedTuple):
    """How the basis reaches a new slice: its row is (x − centre) · loadings, without the constant,
    for the slice's features or similarities x."""

    centre: Array  # (F,)
    loadings: Array  # (F, K − 1)
    columns: tuple[str, ...]  # the features' names, if they had any
    square: bool  # whether x holds similarities to the fitted slices


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Spectral(Prior):
    """The prior in an orthonormal ``basis`` U (I, K), which is the constant and then the smoothest
    vectors. Their ``roughness`` μ_j (K − 1,) rises, and what they do not span is all nugget."""

    basis: Array
    roughness: Array
    extension: Extension | None = None

    PREDICTS, ALLOWS_ROW_UNITS = True, False

    def __repr__(self) -> str:
        return f"Spectral(basis of shape {getattr(self.basis, 'shape', None)})"

    def for_mode(self, given: Given, mode: int) -> Self:
        if len(self.basis) != given.shape[mode]:
            raise ValueError(
                f"the prior of mode {mode} was made for {len(self.basis)} slices, not "
                f"{given.shape[mode]}: give its graph, kernel or features again"
            )
        return self

    def solve(self, problem: RowProblem, exact: bool = False) -> Rows:
        problem = problem._replace(variance=problem.variance + 1e-14)  # constant data has none
        values, weights = _messages(problem)
        weights /= problem.variance
        coefficients, signal, nugget = self._learned(values, weights, exact)

        # Where the basis explains nothing, Λ is the ridge itself.
        total = nugget + jnp.sum(signal[1:], axis=0) / len(values)
        extra = problem.variance * (1 / nugget - 1 / total)
        pull = problem.precision + jnp.diag(extra).astype(problem.precision.dtype)
        ridges = (jnp.diag(pull).real * nugget)[None] / signal
        # With the nugget eliminated, row i weighs on its smooth part by (G_i + Λ)⁻¹ G_i and Λ.
        # Both G_i must be the definite one, or collinear columns give weights below zero.
        matrices = (grams := kept_definite(problem.grams)) + pull[None]
        shortfall = problem.targets - matmul(problem.grams, problem.mean)
        both = linalg.solve(matrices, jnp.concatenate([grams, shortfall[:, :, None]], 2))
        shares, alone = both[:, :, :-1], both[:, :, -1]
        felt = matmul(pull[None], shares)
        coefficients = self._regression(felt, matmul(alone, pull.T), ridges, coefficients, exact)
        smooth = self._synthesised(coefficients)
        rest = alone - row_products(shares, smooth)
        misfits = squared(matmul(rest, pull.T)) / problem.variance
        precisions = Precisions(matrices, pull, ridges, misfits)
        if problem.coupling:
            return Rows(self._coupled(problem, problem.coupling, precisions), precisions)
        return Rows(problem.mean[None] + smooth + rest, precisions)

    def _coupled(self, problem: RowProblem, coupling: Coupling, known: Precisions) -> Array:
        """The rows where an operator couples them, so that no nugget can be eliminated. Their
        prior precision is Λ outside the basis, and (Λ⁻¹ + D_j⁻¹)⁻¹ on coefficient j."""
        pull, units = known.nugget[None], np.eye(len(known.nugget), dtype=known.nugget.dtype)
        ridges = known.coefficients[:, :, None] * units[None]
        prior = jnp.concatenate([pull, matmul(pull, linalg.solve(pull + ridges, ridges))])
        inverses = linalg.inverse(kept_definite(jnp.mean(problem.grams, 0, keepdims=True)) + prior)

        def by_blocks(blocks: Array, rows: Array) -> Array:
            inside = self._analysed(rows)
            outside = matmul(rows - self._synthesised(inside), blocks[0].T)
            return outside + self._synthesised(row_products(blocks[1:], inside))

        def hessian(rows: Array) -> Array:
            return row_products(problem.grams, rows) + coupling.times(rows) + by_blocks(prior, rows)

        shortfall = problem.targets - row_products(problem.grams, problem.factor)
        shortfall -= by_blocks(prior, problem.factor - problem.mean[None])
        guess = functools.partial(by_blocks, inverses)
        return problem.factor + solved(hessian, shortfall, guess, coupling.tol)

    def blank_precisions(self, factor: Array) -> Precisions:
        rows, xp = INDEPENDENT.blank_precisions(factor), factor.__array_namespace__()
        ridges = xp.ones((self.basis.shape[1], factor.shape[1]), factor.real.dtype)
        return Precisions(rows, rows[0], ridges, xp.zeros_like(factor.real))

    def covariances(self, precisions: Precisions, coupled: bool = True) -> Array:
        own = INDEPENDENT.covariances(precisions.rows)
        if not coupled:
            return own
        xp, pull = own.__array_namespace__(), precisions.nugget
        basis = xp.asarray(self.basis, dtype=precisions.coefficients.dtype)

        def variances(column: tuple[Array, Array]) -> Array:
            """Those of one column's smooth part, which is large far from any observation."""
            weights, ridges = column
            gram = basis.T @ (weights[:, None] * basis) + xp.diag(ridges)
            return xp.sum(basis @ INDEPENDENT.covariances(gram) * basis, axis=1)

        with jax.default_matmul_precision("highest"):
            leaning = own @ pull[None]
            felt = xp.linalg.diagonal(pull[None] - pull[None] @ leaning).real
            columns = xp.maximum(felt, 0).T, precisions.coefficients.T
            if xp is np:
                smooth: Any = np.stack([*map(variances, zip(*columns, strict=True))])
            else:
                smooth = jax.lax.map(variances, columns)
            # No field follows the prior exactly, so widen to the leave-one-out errors' size.
            expected = xp.maximum(felt - felt**2 * smooth.T, 0)
            excess = xp.sum(precisions.misfits, 0) / (xp.sum(expected, 0) + 1e-30) - 1
            whole = smooth.T + 1 / xp.linalg.diagonal(pull).real[None]
            smooth = smooth.T + xp.clip(excess, 0, 100)[None] * whole
            return own + (leaning * smooth[:, None].astype(own.dtype)) @ leaning.conj().mT

    def extended(self, factor: Array, places: Array) -> tuple[Array, Array]:
        """The Gaussian process's means and variances (m, R) at new rows, from a fitted ``factor``
        (I, R). ``places`` (m, K − 1) are those rows of the basis."""
        exact = jnp.full(factor.shape, np.inf, factor.real.dtype)
        _, signal, nugget = self._learned(factor, exact, exact=True)
        mean, shares = jnp.mean(factor, axis=0), (signal / (signal + nugget[None]))[1:]
        coefficients = shares * self._analysed(factor - mean[None])[1:]
        variances = nugget[None] * (1 + matmul(places**2, shares))
        return mean[None] + matmul(places.astype(factor.dtype), coefficients), variances * jnp.any(
            factor != 0, axis=0
        )[None]

    def _synthesised(self, coefficients: Array) -> Array:
        return matmul(self.basis.astype(coefficients.dtype), coefficients)

    def _analysed(self, columns: Array) -> Array:
        return matmul(columns.T, self.basis.astype(columns.dtype)).T

    def _regression(
        self, weights: Array, targets: Array, ridges: Array, start: Array, exact: bool
    ) -> Array:
        """Solve (Uᵀ W U + ridges) c = Uᵀ targets, for a matrix W_i (I, R, R) in each row, or
        its diagonal (I, R)."""
        full = weights.ndim == 3
        typical = jnp.abs(jnp.mean(diagonals(weights) if full else weights, axis=0))
        scaling = jax.lax.stop_gradient(jax.lax.rsqrt(typical[None] + ridges)).astype(start.dtype)

        def normal(scaled: Array) -> Array:
            smooth = self._synthesised(scaling * scaled)
            images = row_products(weights, smooth) if full else weights * smooth
            return scaling * (
                self._analysed(images) + ridges.astype(start.dtype) * scaling * scaled
            )

        tolerance, steps = (30 * float(jnp.finfo(start.dtype).eps), 1000) if exact else (1e-5, 100)
        right_side = scaling * self._analysed(targets)
        found = jax.scipy.sparse.linalg.cg(
            normal, right_side, start / scaling, tol=tolerance, maxiter=steps
        )[0]
        return scaling * found

    def _candidates(self) -> Array:
        """Each candidate's variances over the nugget's, (candidates, K − 1). The first has none."""
        corners = np.geomspace(1, len(self.roughness), CORNERS).round().astype(np.int32) - 1
        ratios = self.roughness[None] / self.roughness[corners][:, None]
        shapes = jnp.concatenate(
            [1 / (1 + jnp.minimum(ratios, 1e9 ** (1 / k)) ** k) for k in POWERS]
        )
        heights = np.append(0, np.repeat(HEIGHTS, len(shapes))).astype(shapes.dtype)
        return heights[:, None] * jnp.concatenate([shapes[:1], *[shapes] * len(HEIGHTS)])

    def _learned(self, values: Array, weights: Array, exact: bool) -> tuple[Array, Array, Array]:
        """The coefficients c (K, R), their variances (K, R) and the nugget's (R,), from columns
        that are seen as ``values`` (I, R) with the precisions ``weights``.

        Each pass regresses on the basis, and then forms coefficients that are unbiased and whose
        noise is white, as in vector approximate message passing (Rangan, Schniter and Fletcher,
        2019). Merely filling the empty rows would make any basis look better than it is.
        """
        length, real = len(values), weights.dtype
        candidates = self._candidates()
        noise_shares, volumes = 1 / (1 + candidates), jnp.sum(jnp.log1p(candidates), axis=1)
        volumes += np.where(np.arange(len(candidates)) > 0, 2 * HANDICAP, 0).astype(real)
        # Each column gets a unit of its own. One that is unused has only its prior, at 1 / I.
        weights = jnp.minimum(weights, 1e12)
        trust = weights / (weights + length)
        count = jnp.sum(trust, axis=0) + 1e-6
        mean = jnp.sum(trust.astype(values.dtype) * values, axis=0) / count.astype(values.dtype)
        spread = (jnp.sum(trust * squared(values - mean[None]), axis=0) + 1e-6 / length) / count
        spread += 1e-6 * squared(mean) + 1e-12
        unit = jnp.sqrt(spread).astype(values.dtype)[None]
        values, weights = (values - mean[None]) / unit, weights * spread[None] + 1e-10

        def one_pass(_: Array, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
            coefficients, signal, nugget = carry
            felt = weights / (1 + nugget[None] * weights)
            wide = felt.astype(values.dtype)
            coefficients = self._regression(wide, wide * values, 1 / signal, coefficients, exact)
            precision = _white_precision(felt, signal)
            errors = (felt / precision[None]).astype(values.dtype) * (
                values - self._synthesised(coefficients)
            )
            inside = self._analysed(errors)
            outside = jnp.maximum(jnp.sum(squared(errors), 0) - jnp.sum(squared(inside), 0), 0)
            # The white level has a closed form under each candidate. The candidates are averaged by
            # marginal likelihood, since picking the best would make the iteration jump about.
            energies = matmul(noise_shares, squared(coefficients + inside)[1:]) + outside[None]
            levels = jnp.log(energies / (length - 1) + 1e-10)
            posterior = jax.nn.softmax(-((length - 1) * levels + volumes[:, None]) / 2, axis=0)
            level = jnp.exp(jnp.sum(posterior * levels, axis=0))
            kept = matmul((candidates * noise_shares).T, posterior)
            ratios = kept / matmul(noise_shares.T, posterior) + 1e-9
            noise = jnp.maximum(jnp.sum(felt, 0) / jnp.sum(felt**2, 0) - nugget, 0)
            nugget = jnp.maximum((nugget + noise) * level * precision - noise, noise / 10)
            signal = jnp.concatenate([signal[:1], ratios * level[None]])
            return coefficients, signal, jnp.clip(nugget, LEAST_NUGGET, 2)

        # The constant is all but free.
        signal = np.full((self.basis.shape[1], values.shape[1]), 1e-9, real)
        signal[0] = 100 * length
        start = jnp.zeros(signal.shape, values.dtype), jnp.asarray(signal), jnp.ones_like(spread)
        coefficients, signal, nugget = jax.lax.fori_loop(0, PASSES, one_pass, start)
        return coefficients * unit, signal * spread[None], nugget * spread


def _messages(problem: RowProblem) -> tuple[Array, Array]:
    """What its row's data says of each entry of A − μ, with the other columns integrated out: a
    value (I, R), and its precision times σ²."""
    covariances = INDEPENDENT.covariances(problem.matrices)
    rows = row_products(covariances, problem.targets - matmul(problem.grams, problem.mean))
    after = diagonals(covariances)
    before = jnp.diag(linalg.inverse(problem.precision)).real[None]
    reliability = jnp.maximum(1 - after / before, 0) * problem.seen[:, None]
    return rows / jnp.maximum(reliability, 1e-3).astype(rows.dtype), reliability / after


def _white_precision(weights: Array, signal: Array) -> Array:
    """The one precision (R,) that tells as much about coefficients of the variances ``signal``
    (K, R) as rows with these ``weights`` (I, R) do."""

    def refined(_: Array, precision: Array) -> Array:
        gains = signal * precision[None]
        share = jnp.minimum(jnp.sum(gains / (1 + gains), axis=0) / len(weights), 0.99)
        damping = 1 / (1 + weights * (share / (1 - share) / precision)[None])
        return jnp.sum(weights * damping, axis=0) / jnp.sum(damping, axis=0)

    return jax.lax.fori_loop(0, 6, refined, jnp.mean(weights, axis=0))
