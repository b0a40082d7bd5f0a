"""One iteration of `CP`, and the beginning of a round of its search."""

import dataclasses
import functools
from collections.abc import Mapping, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.execution.branching import either, when
from irtd_jax.likelihoods import Likelihood
from irtd_jax.likelihoods.base import deviance_gap
from irtd_jax.likelihoods.slice_statistics import times_rows
from irtd_jax.likelihoods.working import Working
from irtd_jax.methods.auto_state import Solves
from irtd_jax.methods.cp_search import (
    COMPONENTS,
    CPState,
    Progress,
)
from irtd_jax.methods.cp_sweep import Equations, Sweep, Terms
from irtd_jax.methods.iteration import converted
from irtd_jax.methods.rank_search import SEARCH
from irtd_jax.methods.state import status_after
from irtd_jax.observations import Observations
from irtd_jax.observations.base import take
from irtd_jax.penalties import Penalty
from irtd_jax.priors.base import Prior
from irtd_jax.priors.symmetry import Symmetry
from irtd_jax.tucker import Tucker, inner, squared
from irtd_jax.updates import noise

SHARED_ROOT = 2.0  # stands for a shared mode's √I in the arrays that are not charged for it
# Added to a matrix's Σ √I. That sum is the very edge of its noise, which one draw in six passes. A
# tensor's lies well beyond the edge, as would this matrix's were it given a third mode of length 1.
MATRIX_MARGIN = 1.0
HALF_SHARE = 4.0  # the x at which a term that was asked for feels half of the penalty


@dataclasses.dataclass(frozen=True)
class CPIteration:
    """The updates from one state, under one choice of settings."""

    strength: ArrayLike
    penalty: Penalty
    priors: Mapping[int, Prior]  # of each factor that is solved for
    symmetry: Symmetry
    data: Observations
    start: CPState

    def grow(self, working: Working) -> CPState:
        """Judge the last move, and make the next."""
        state, losses = self.start, self._losses(working)
        sweep = self._sweep(working.data, state, self._variances(working, state, losses))
        shown, rival = self._terms(state), self._rival(state)
        lead = self._misfit(sweep, working, shown, rival, losses)
        best, move = COMPONENTS.judged(sweep, state, shown, rival, lead)
        best, most = sweep.normalised(best)[0], state.search.ranks.most[0]
        tried = _sorted(COMPONENTS.dropped(sweep, best, move, most), sweep.fractions)[0]
        tried, age = COMPONENTS.grown(sweep, state, tried, move)
        state = self._with_terms(state, best).with_round(move)
        tried = _sorted(sweep.normalised(tried)[0], sweep.fractions)[0]
        state = state.against(self._with_terms(state, tried))
        state = either(state.is_dropping, state, self._swapped(state))
        no, rounds = jnp.zeros((), bool), state.search.best + 1
        return state.searching(due=no, settled=no, age=age, best=rounds, variance=state.variance)

    def iterate(self, data: Observations, tol: Array) -> CPState:
        """Sweep the model that is being tried. One that has dropped a term is not shown."""
        shown, dropping = self.start, self.start.is_dropping
        state = either(dropping, self._swapped(shown), shown)
        working, learned = state.likelihood.linearised(data, state)
        variances = self._variances(working, state, self._losses(working))
        step = functools.partial(self._step, state, learned, variances, tol)
        moved = state.likelihood.stepped(data, state, working, step)
        progress = {
            name: getattr(moved, name) for name in ("round", "search", "curvature", "status")
        }
        moved = either(dropping, shown.replace(**progress).against(moved), moved)
        return moved.replace(iteration=state.iteration + 1)

    def _step(
        self,
        state: CPState,
        learned: Likelihood,
        variances: Array,
        tol: Array,
        working: Working,
    ) -> CPState:
        """Sweep, extrapolate, prune, and review the search."""
        sweep = self._sweep(working.data, state, variances, COMPONENTS.share(state))
        start, rival, run = self._terms(state), self._rival(state), state.curvature
        before, leap = sweep.objective(start, self._losses(working)), self._terms(state.round.leap)

        def attempt(equations: Equations | None) -> tuple:
            swept, precisions, leverages = sweep.swept(start, False, equations)
            swept, gains = sweep.normalised(swept)
            bar = before
            if not state.likelihood.QUADRATIC:
                # Each iteration has its own objective, and a swing to and fro can lower them all.
                # So the momentum also restarts when a sweep turns against it.
                turns = zip(start.factors, swept.factors, leap.factors, strict=True)
                bar = jnp.where(sum(inner(b - a, last) for a, b, last in turns) < 0, -np.inf, bar)
            found = sweep.extrapolated(start, swept, leap, (run + 1) / (run + 3), bar)
            return sweep.objective(*found[:2]), *found, swept, precisions, gains, leverages

        found = attempt(
            None if state.averaged is None else sweep.averaged([working.residual], start)
        )
        if state.averaged is not None:  # under the mask's mean, a spiky term can overshoot
            found = when(found[0] > before + 1e-5 * jnp.abs(before), lambda _: attempt(None), found)
        objective, terms, after, leapt, swept, precisions, gains, leverages = found
        learned = self._learned(learned, leverages)
        alive = SEARCH.survives(sweep.energies(terms), self.penalty) | sweep.asked
        kept = terms._replace(weights=jnp.where(alive, terms.weights, 0))
        leap = jax.tree.map(jnp.subtract, terms, swept)
        moved = self._moved(sweep, state, working, kept, learned, (precisions, gains), leap)

        zero = 0 * state.objective
        rounding = noise.resolution(jnp.stack([data.sampling.total for data in sweep.arrays]))
        change = jnp.sum((sweep.squared_moves(start, terms) - rounding) / sweep.variances)

        def behind(_: Array) -> Array:
            misfit = self._misfit(sweep, working, terms, rival, after)
            return COMPONENTS.deficit(sweep, terms, rival, misfit)

        deficit = when(state.is_dropping, behind, zero)
        fading = jnp.any((kept.weights != 0) & (sweep.energies(terms) < 1) & ~sweep.asked)
        progress = Progress(
            change,
            before - objective,
            deficit,
            kept.size < start.size,
            fading,
            kept.size > rival.size,
            state.is_cutting(rival.rank),
        )
        moved, converged = COMPONENTS.review(sweep, moved, progress, tol)
        return moved.replace(
            curvature=jnp.where(leapt, run + 1, 0),
            objective=objective * sweep.variances[0],
            status=status_after(converged, objective + change),
        )

    def descend(self, data: Observations) -> CPState:
        """A sweep alone, which has the same fixed points."""
        state = self.start
        working, learned = state.likelihood.linearised(data, state)
        variances = self._variances(working, state, self._losses(working))
        sweep = self._sweep(working.data, state, variances)
        terms, precisions, _ = sweep.swept(self._terms(state), exact=True)
        return self._moved(sweep, state, working, terms, learned, (precisions, None))

    def normalised(self, data: Observations) -> CPState:
        """The starting state with unit columns."""
        sweep = self._sweep(data, self.start, self.start.variance)
        return self._with_terms(self.start, sweep.normalised(self._terms(self.start))[0])

    # What coupled arrays answer otherwise

    def _terms(self, model: CPState | Tucker) -> Terms:
        return Terms(model.core[None], tuple(model.factors))

    def _model(self, terms: Terms) -> Tucker:
        return Tucker(terms.weights[0], self.symmetry.shared(terms.factors))

    def _parts(self, data: Any) -> tuple[Sequence[Observations], Sequence[tuple[int, ...]]]:
        """The arrays, and for each the factor of each of its modes."""
        return [data], [self.symmetry.shared(range(len(data.shape)))]

    def _learned(self, likelihood: Likelihood, leverages: Array) -> Likelihood:
        """The noise for the next iteration, after a sweep with these `Swept.leverages`."""
        return likelihood

    def _losses(self, working: Working) -> Array:
        """Each array's RSS."""
        return working.data.energy(working.data.standardised(working.residual))[None]

    def _variances(self, working: Working, state: CPState, losses: Array) -> Array:
        """Each array's σ², as the solves feel it, which is right even if the weights are not."""
        energy = working.data.energy(working.residual)
        sampling = self.symmetry.counted_once(working.data.sampling)
        return jnp.maximum(
            noise.noise_variance(energy, state.rank, sampling), working.least_variance
        )[None]

    def _evidence(self, totals: Array, spare: Array) -> Array:
        """The weight of each array's log RSS. A matrix's terms can mix, and so hide noise from the
        penalty: by the ``totals`` that would pay, so only its ``spare`` observations count."""
        return jnp.minimum(totals, spare) if len(self.data.shape) == 2 else totals

    def _sweep(self, data: Any, state: CPState, variances: Array, share: ArrayLike = 1) -> Sweep:
        """The objective under a ``share`` of the penalty."""
        (arrays, modes), terms = self._parts(data), self._terms(state)
        least = SEARCH.least_ridge * jnp.finfo(data.dtype).eps  # so that the penalty is felt
        variances = jnp.maximum(jnp.broadcast_to(variances, len(arrays)), least)
        fractions = jnp.stack([array.sampling.fraction for array in arrays])
        strengths = squared(terms.weights) * (fractions / variances)[:, None]
        roots = []
        for k, (array, names) in enumerate(zip(arrays, modes, strict=True)):
            users = np.array([[name in others for others in modes] for name in names])[:, :, None]
            # A shared mode is charged once, to the array in which the term is strongest.
            rivals = jnp.where(users, strengths[None], 0)
            charged = rivals[:, k] >= jnp.max(rivals, axis=1)
            charged &= ~((users.sum(axis=1) > 1) & terms.offsets[None])
            lengths = jnp.sqrt(array.sampling.lengths)[:, None]
            roots.append(jnp.sum(jnp.where(charged, lengths, jnp.minimum(lengths, SHARED_ROOT)), 0))
            if len(names) == 2:
                roots[k] += MATRIX_MARGIN * jnp.all(charged, axis=0)
        edges = self.strength * jnp.stack(roots) ** 2 / 4
        asked = jnp.arange(len(state.core)) < state.search.ranks.least[0]
        asked = (asked & ~terms.offsets)[None] & (strengths >= jnp.max(strengths, 0, keepdims=True))
        # An asked term keeps the whole ridge while it is strong, or it could diverge. The ridge
        # fades with the term, which so is shrunk by a fifth at most, and never away.
        fading = strengths / (strengths + HALF_SHARE * edges)
        shares = share * jnp.where(asked, jnp.maximum(fading, SEARCH.asked_share(state)), 1)
        charges = shares * variances[:, None] * edges
        # An array's own factors go first, so that a term that it has just taken up finds them.
        priors = sorted(self.priors.items(), key=lambda p: sum(p[0] in m for m in modes))
        seen = data.sampling.seen
        return Sweep(arrays, modes, dict(priors), seen, self.penalty, variances, charges, asked)

    def _misfit(
        self, sweep: Sweep, working: Working, terms: Terms, rival: Terms, losses: Array
    ) -> Array:
        """For each array, how much worse ``terms``, which have these ``losses``, fit it than their
        ``rival`` does, as −2 log of a likelihood ratio."""
        if (state := self.start).likelihood.QUADRATIC:
            totals = jnp.stack([data.sampling.total for data in sweep.arrays])
            floor = totals * SEARCH.least_ridge * jnp.finfo(totals.dtype).eps  # the penalty's σ²
            ours, theirs = losses + floor, sweep.losses(rival) + floor
            evidence = self._evidence(totals, ours / sweep.variances)
            return evidence * jnp.log1p((ours - theirs) / theirs)
        # The working problem holds only near one of the two.
        etas = (state.scale * self.data.fitted(*self._model(each)) for each in (terms, rival))
        gap = deviance_gap(state.likelihood, self.data, *etas)
        return gap / (working.gain * state.scale**2 * sweep.variances)

    def _rival(self, state: CPState) -> Terms:
        """The round's other model, in the solver's present units."""
        (core, factors), units = state.round.rival, state.likelihood.log_units
        factors = factors if units is None else times_rows(factors, -units)
        return self._terms(Tucker(core / state.scale, factors))

    def _swapped(self, state: CPState) -> CPState:
        return self._with_terms(state, self._rival(state)).against(state)

    def _with_terms(self, state: CPState, terms: Terms) -> CPState:
        return state.replace(**self._model(terms)._asdict(), rank=jnp.maximum(terms.rank, 1)[None])

    def _moved(
        self,
        sweep: Sweep,
        state: CPState,
        working: Working,
        terms: Terms,
        learned: Likelihood,
        solved: tuple[dict, dict | None],
        leap: Terms | None = None,
    ) -> CPState:
        """The state at ``terms`` under the ``learned`` noise, with the row solves behind them."""
        learned = learned.tied(self.symmetry.modes)
        factors = converted(self.symmetry.shared(terms.factors), state.likelihood, learned)
        terms, gains = sweep.normalised(terms._replace(factors=factors))
        order = jnp.arange(terms.weights.shape[1])
        if leap is not None:  # which a step toward a fixed point has none of, and keeps its order
            terms, order = _sorted(terms, sweep.fractions)
            leap = jax.tree.map(lambda part: take(part, order, axis=1), leap)
            state = state.replace(round=state.round._replace(leap=self._model(leap)))
        gains = {n: gain * solved[1][n] if solved[1] else gain for n, gain in gains.items()}
        modes, ones = range(len(state.factors)), jnp.ones_like(state.core)
        bases = tuple(
            take(jnp.diag(ones * gains.get(name, 1)), order, axis=1)
            for name in self.symmetry.shared(modes)
        )
        precisions: Any = state.solves and tuple(map(solved[0].get, modes, state.solves.precisions))
        variance = sweep.variances[0]
        sampling = self.symmetry.counted_once(sweep.arrays[0].sampling)
        inflation = noise.noise_variance(sampling.total, state.rank, sampling)
        return self._with_terms(state, terms).replace(
            likelihood=learned,
            variance=variance,
            error=working.error,
            deviation=working.error * jnp.sqrt(inflation),
            solves=state.solves and Solves(precisions, bases, variance),
        )


def _sorted(terms: Terms, fractions: Array) -> tuple[Terms, Array]:
    """The terms with the strongest first, behind any offsets, and their order."""
    strengths = jnp.sum(fractions * squared(terms.weights), axis=0)
    order = jnp.argsort(jnp.where(terms.offsets, -np.inf, -strengths))
    return jax.tree.map(lambda part: take(part, order, axis=1), terms), order
