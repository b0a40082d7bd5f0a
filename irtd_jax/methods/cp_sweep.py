"""The block updates of a CP model, for one array or for several that share factors.

With the weights λ and unit columns, they decrease

> Σ_k [RSS_k + Σ_r w_kr g(p_k λ_kr² / w_kr)] / σ_k²

over the arrays k. The tangent of the concave g puts a ridge on each column, so a sweep is
alternating ridge regression, and a descent method.

Of K coupled arrays, array k has term k for its offset, whose columns in the shared modes are
constant. Those K places stay reserved, whether they are used or not.
"""

import dataclasses
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.execution import linalg
from irtd_jax.execution.branching import when
from irtd_jax.observations import Observations
from irtd_jax.observations.averaged import Averaged, crossed
from irtd_jax.observations.base import take
from irtd_jax.penalties import Penalty
from irtd_jax.priors.base import INDEPENDENT, Prior, RowProblem, diagonals, row_products
from irtd_jax.priors.constraints import Constraint, NonNegative
from irtd_jax.tucker import Tucker, hermitian, inner, kept_definite, matmul, squared

# From an array's number, its model and a mode: that factor's row equations.
Equations = Callable[[int, Tucker, int], tuple[Array, Array]]


class Terms(NamedTuple):
    """Rank-one terms. One that an array does not use has the weight zero there."""

    weights: Array  # λ, (arrays, R)
    factors: tuple[Array, ...]  # (I, R) each

    @property
    def size(self) -> Array:
        """How many weights are not zero."""
        return jnp.sum(self.weights != 0)

    @property
    def offsets(self) -> np.ndarray:
        """For each term (R,), whether its place is that of an offset."""
        arrays, capacity = self.weights.shape
        return np.arange(capacity) < offset_count(arrays)

    @property
    def used(self) -> Array:
        """For each term (R,), whether its place is taken or reserved."""
        return jnp.any(self.weights != 0, axis=0) | self.offsets

    @property
    def rank(self) -> Array:
        """How many places are `used`."""
        return jnp.sum(self.used, dtype=np.int32)


def offset_count(arrays: int) -> int:
    """The places that are reserved for the offsets of so many arrays."""
    return arrays if arrays > 1 else 0


def is_shared(name: int, modes: Sequence[tuple[int, ...]]) -> bool:
    """Whether several arrays, of these ``modes``, have the factor ``name``."""
    return sum(name in names for names in modes) > 1


def unshared_numbers(arrays: Sequence[Observations], modes: Sequence[tuple[int, ...]]) -> Array:
    """For each array, a term's free numbers: its weight, and its columns in no shared factor."""
    unshared = (np.array([not is_shared(name, modes) for name in names]) for names in modes)
    pairs = zip(arrays, unshared, strict=True)
    return jnp.stack([1 + jnp.sum((data.sampling.lengths - 1) * own) for data, own in pairs])


class Swept(NamedTuple):
    """The result of a sweep."""

    terms: Terms
    precisions: dict[int, Any]  # of each factor's rows
    # (arrays,): each one's share of the shared rows' degrees of freedom. It is Σ_i tr(P_i⁻¹ G_i),
    # for the array's part G_i of row i's precision P_i.
    leverages: Array


@dataclasses.dataclass(frozen=True)
class Sweep:
    """The objective at fixed noise levels, and the steps that decrease it."""

    arrays: Sequence[Observations]
    modes: Sequence[tuple[int, ...]]  # for each array, the factor of each of its modes
    priors: Mapping[int, Prior]  # of each factor, in the order of their updates
    seen: Sequence[Array]  # for each factor, 1 for each row that has an observation
    penalty: Penalty
    variances: Array  # σ², (arrays,)
    charges: Array  # w, (arrays, R)
    asked: Array | bool = False  # (arrays, R): the weights that ``rank`` keeps from being pruned
    least_ridge: float = 1e-3  # of w: a penalty that levels off would leave an empty row unsolved

    @property
    def fractions(self) -> Array:
        """p, (arrays, 1)."""
        return jnp.stack([data.sampling.fraction for data in self.arrays])[:, None]

    def model(self, terms: Terms, array: int) -> Tucker:
        """One array's model, with a diagonal core."""
        return Tucker(terms.weights[array], [terms.factors[name] for name in self.modes[array]])

    def losses(self, terms: Terms) -> Array:
        """RSS, (arrays,)."""
        pairs = enumerate(self.arrays)
        return jnp.stack(
            [
                data.energy(data.standardised(data.residual(*self.model(terms, k))))
                for k, data in pairs
            ]
        )

    def energies(self, terms: Terms) -> Array:
        """x = p λ² / w, (arrays, R), with λ for unit columns."""
        sizes = squared(terms.weights) * self._by_array(self._squared_norms(terms))
        return self.fractions * sizes / self.charges + 1e-12

    def objective(self, terms: Terms, losses: Array) -> Array:
        """The objective, from the terms' `losses`."""
        costs = jnp.where(terms.weights != 0, self.penalty.value(self.energies(terms)), 0)
        return jnp.sum((losses + jnp.sum(self.charges * costs, axis=1)) / self.variances)

    def swept(self, terms: Terms, exact: bool = False, equations: Equations | None = None) -> Swept:
        """``terms``, which have unit columns, after each factor's update."""
        equations = equations or (lambda k, model, n: self.arrays[k].row_equations(*model, n))
        trust, precisions = self.variances[0] / self.variances, {}
        leverages = [0 * variance for variance in self.variances]
        for name, prior in self.priors.items():
            users = [k for k, names in enumerate(self.modes) if name in names]
            ridges = self._ridges(terms)
            parts = [
                (*equations(k, self.model(terms, k), self.modes[k].index(name)), ridges[k])
                for k in users
            ]
            grams, targets, ridge = (
                sum(trust[k] * part for k, part in zip(users, own, strict=True))
                for own in zip(*parts, strict=True)
            )
            old = terms.factors[name]
            problem = self._problem(grams, targets, ridge, old, self.seen[name])
            if len(users) > 1:
                problem, free = self._shared(problem, terms, name), ~terms.offsets
                new, precisions[name] = prior.solve(problem, exact)
                new = jnp.where(free[None], new, old)
                inverses = INDEPENDENT.covariances(problem.matrices) * np.outer(free, free)[None]
                for k, (own, *_) in zip(users, parts, strict=True):
                    leverages[k] += trust[k] * inner(own, inverses)
            else:
                new, precisions[name] = prior.solve(problem, exact)
            # A factor that stands c times in an array moves in all c places, so by 1/c of the step.
            if (places := self.modes[users[0]].count(name)) > 1:
                new = old + (new - old) / places
            terms = terms._replace(factors=(*terms.factors[:name], new, *terms.factors[name + 1 :]))
        for k, names in enumerate(self.modes):
            if all(sum(others.count(name) for others in self.modes) > 1 for name in names):
                terms = self._reweighted(terms, k, equations)
        return Swept(terms, precisions, jnp.stack(leverages))

    def _shared(self, problem: RowProblem, terms: Terms, name: int) -> RowProblem:
        """A shared factor's ``problem`` with its offsets' columns held fixed. Where an array lacks
        a row, the others may not determine it, so its terms shrink toward their mean there."""
        users = [(k, names.index(name)) for k, names in enumerate(self.modes) if name in names]
        counts = jnp.stack([self.arrays[k].sampling.counts[mode] for k, mode in users], axis=1)
        live = jnp.stack([terms.weights[k] != 0 for k, _ in users]).astype(counts.dtype)
        evidence, old, free = matmul(counts, live), problem.factor, ~terms.offsets[None]
        mean = jnp.sum(evidence * old, axis=0) / jnp.maximum(jnp.sum(evidence, axis=0), 1)
        lacking = matmul(1 - jnp.sign(counts), live) * problem.seen[:, None] > 0
        targets = problem.targets + lacking * matmul(problem.precision, mean)[None]
        targets -= row_products(problem.grams, old * ~free)
        grams = problem.grams * (free.T & free)[None]
        return problem._replace(grams=grams, targets=targets * free, factor=old * free)

    def is_constrained(self, array: int) -> bool:
        """Whether no factor of the array is free to take a weight's sign."""
        return all(isinstance(self.priors[name], Constraint) for name in self.modes[array])

    def _reweighted(self, terms: Terms, array: int, equations: Equations) -> Terms:
        """The update of an array's weights, where no factor of its own can carry them."""
        model = self.model(terms, array)
        (grams, targets), rows = equations(array, model, 0), model.factors[0]
        gram = jnp.sum(rows.conj()[:, :, None] * grams * rows[:, None], axis=0, keepdims=True)
        target = jnp.sum(rows.conj() * targets, axis=0, keepdims=True)
        signed = any(isinstance(self.priors[name], Constraint) for name in self.modes[array])
        ones = jnp.ones_like(target)
        problem = self._problem(gram, target, self._ridges(terms)[array], ones, ones[:, 0].real)
        gains = (NonNegative() if signed else INDEPENDENT).solve(problem).factor
        chosen = np.arange(len(self.arrays))[:, None] == array
        return terms._replace(weights=terms.weights * jnp.where(chosen, gains, 1))

    def _ridges(self, terms: Terms) -> Array:
        energies = self.energies(terms)
        shares = jnp.maximum(energies * self.penalty.slope(energies), self.least_ridge)
        return jnp.where(terms.weights != 0, self.charges * shares, 0)

    def _problem(self, grams: Any, targets: Any, ridge: Any, old: Array, seen: Array) -> RowProblem:
        precision = jnp.diag(jnp.where(ridge > 0, ridge, 1).astype(old.dtype))
        rest = old, seen, self.variances[0], self.arrays[0].split
        return RowProblem(grams, targets, jnp.zeros_like(old[0]), precision, *rest)

    def normalised(self, terms: Terms) -> tuple[Terms, dict[int, Array]]:
        """The same model within the constraints and with unit columns; and what each factor's
        columns were multiplied by. A row that nothing determines becomes the mean row."""
        factors = list(terms.factors)
        for name, prior in self.priors.items():
            factor, seen = factors[name], self.seen[name][:, None]
            blank = (seen == 0) & jnp.all(factor == 0, axis=1, keepdims=True)
            factor = jnp.where(blank, jnp.sum(factor * seen, 0, keepdims=True) / seen.sum(), factor)
            factors[name] = prior.projected(factor) if isinstance(prior, Constraint) else factor
            if is_shared(name, self.modes):
                factors[name] = jnp.where(terms.offsets[None], factor, factors[name])
        squares = self._squared_norms(terms._replace(factors=tuple(factors)))
        used = {name: size > 1e-30 for name, size in squares.items()}
        norms = {name: jnp.sqrt(jnp.where(used[name], squares[name], 1)) for name in squares}
        weights = terms.weights * self._by_array({n: norms[n] * used[n] for n in norms})
        gains = {}
        for name in self.priors:
            users = np.array([name in names for names in self.modes])[:, None]
            gains[name] = jnp.any(users & (weights != 0), axis=0) / norms[name]
            factors[name] = factors[name] * gains[name][None]
        return Terms(weights, tuple(factors)), gains

    def extrapolated(
        self, old: Terms, new: Terms, leap: Terms, momentum: Array, bar: Array
    ) -> tuple[Terms, Array, Array]:
        """Nesterov's step, which crosses the swamps of collinear factors: from ``new`` onward, by
        ``momentum`` times the sweep from ``old`` and the last ``leap``.

        Returns:
            That point if its objective is below the ``bar``, and else ``new``; its `losses`; and
            whether it is the former.
        """
        far = jax.tree.map(lambda a, b, last: b + momentum * (b - a + last), old, new, leap)
        alive = (far.weights * new.weights.conj()).real > 0
        far = self.normalised(far._replace(weights=jnp.where(alive, far.weights, new.weights)))[0]
        losses = self.losses(far)
        better = self.objective(far, losses) < bar
        return *when(~better, lambda _: (new, self.losses(new)), (far, losses)), better

    def averaged(self, residuals: Sequence[Any], anchor: Terms) -> Equations:
        """The equations about an ``anchor`` that leaves these ``residuals``, with each mask's mean
        in its place. An entry then costs R and not R²."""

        def equations(array: int, model: Tucker, mode: int) -> tuple[Array, Array]:
            even = Averaged(self.arrays[array], residuals[array], self.model(anchor, array))  # type: ignore[arg-type]
            return even.row_equations(*model, mode)

        return equations

    def losses_without(self, terms: Terms) -> Array:
        """About what each array's RSS would gain without each term, over w, once one factor had
        made up for it as far as it can. A term is cheap if it is weak, or much like another."""
        alone = []
        for k, data in enumerate(self.arrays):
            live = (terms.weights[k] != 0).astype(terms.weights.dtype)
            units = self.model(terms, k)._replace(core=live)
            grams = [crossed(units, units, data.sampling.seen, n) for n in range(len(data.shape))]
            padding = jnp.diag(1 - live + 1e-5)
            inverses = linalg.inverse(kept_definite(jnp.stack(grams)) + padding[None])
            alone.append(1 / jnp.max(diagonals(inverses), axis=0))
        return self.energies(terms) * jnp.stack(alone)

    def squared_moves(self, old: Terms, new: Terms) -> Array:
        """p ‖new − old‖² for each array. The difference is a sum of models that each hold one
        factor's change, since expanding the square would cancel in float32."""
        moves = []
        for k, data in enumerate(self.arrays):
            before, after = (
                [m.core[None], *m.factors] for m in (self.model(t, k) for t in (old, new))
            )
            total, places = jnp.ones((), old.weights.dtype), np.arange(len(before))
            for n, (a, b, seen) in enumerate(
                zip(before, after, [None, *data.sampling.seen], strict=True)
            ):
                parts = jnp.hstack([a, b - a, b])
                gram = matmul(hermitian(parts), parts if seen is None else parts * seen[:, None])
                which = (np.sign(places - n) + 1).astype(np.int32)
                total = total * take(take(gram.reshape(3, a.shape[1], 3, -1), which), which, 2)
            moves.append(jnp.sum(total).real)
        return self.fractions[:, 0] * jnp.stack(moves)

    def _squared_norms(self, terms: Terms) -> dict[int, Array]:
        return {n: matmul(self.seen[n], squared(terms.factors[n])) for n in self.priors}

    def _by_array(self, by_factor: Mapping[int, Array]) -> Array:
        return jnp.stack([math.prod(by_factor[name] for name in names) for names in self.modes])
