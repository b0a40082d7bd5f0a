"""IRTD with no tuning: the penalty follows the noise, and the core grows from a small start."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec as P

from irtd_jax.branching import when
from irtd_jax.methods import rounds, symptoms, uneven
from irtd_jax.methods.state import (
    Method,
    Solves,
    State,
    blank_state,
    check_flag,
    check_number,
    checked_modes,
    from_zero,
    register_method,
    status_after,
)
from irtd_jax.observations import Given, Observations
from irtd_jax.observations.mesh import on_parts
from irtd_jax.tucker import Tucker, inner, matmul
from irtd_jax.updates import gauge, noise, row_beliefs, surrogate, tails
from irtd_jax.updates.core import mfista_core
from irtd_jax.updates.factor_rows import borrowed_ridges, mean_row_prior, solve_rows
from irtd_jax.updates.pruning import live_slices, truncate
from irtd_jax.updates.smoothness import SHORTEST_ORDERED_MODE, looks_ordered, smooth_rows

CORE_STEPS = 2
LONG_LIST = 500_000  # so many entries make the core's Hessian nearly scalar: one step is enough
PRUNE_BELOW = 0.05  # of w_n, in observed energy
PRUNE_BELIEFS_BELOW = 1e-5  # the same where rows are uncertain, and a weak slice does no harm


@register_method
@dataclasses.dataclass(frozen=True)
class Auto(Method):
    """IRTD that finds the noise and the rank itself.

    It decreases ‖O∗(Y − X×A)‖² + Σ_n w_n Σ_i log(e[n,i] + ε) over orthonormal factors, with
    w_n = κ σ² (√I_n + √J_n)² / 4 and σ² taken from the residual.

    Args:
        strength: κ. More gives a lower rank. The default suits white noise.
        validate: Choose the strength on held-out entries, and report the error on them.
        smooth: The ordered modes, such as time, wavelength or position. ``"auto"`` finds them,
            and ``()`` treats none as ordered.
        scale: The modes whose slices may each have their own unit or noise level. ``"auto"`` finds
            them, and ``()`` assumes one level.
        robust: Whether to discount values that lie far from the model. ``"auto"`` does so where the
            data shows such values, and they are not clustered as signal is.

    >>> Auto(smooth=[2, 1])
    Auto(strength=2.25, validate=False, smooth=(2, 1), scale='auto', robust='auto')
    """

    strength: Any = 2.25
    validate: bool = False
    smooth: Any = "auto"
    scale: Any = "auto"
    robust: Any = "auto"

    TRACED = ("strength",)
    TOL = 0.03
    GROWS = True

    def __post_init__(self) -> None:
        check_number("strength", self.strength)
        check_flag("validate", self.validate)
        for name in ("smooth", "scale"):
            vars(self)[name] = checked_modes(name, vars(self)[name])
        if isinstance(self.robust, str):
            if self.robust != "auto":
                raise ValueError(f'robust must be "auto", True or False, not {self.robust!r}')
        else:
            check_flag("robust", self.robust)
            vars(self)["robust"] = bool(self.robust)

    @property
    def validated(self) -> bool:
        return self.validate

    @property
    def reported_strength(self) -> Any:
        return self.strength

    def suited(self, given: Given, capacity: Sequence[int]) -> Self:
        order = len(given.shape)
        smooth, scale = (from_zero(name, vars(self)[name], order) for name in ("smooth", "scale"))
        return dataclasses.replace(self, smooth=smooth, scale=scale)

    def compiled_for(self, state: State | None = None) -> Self:
        smooth = self.smooth if state is None else np.flatnonzero(state.ordered).tolist()
        method = dataclasses.replace(self, validate=False, smooth=smooth)
        even = state is not None and state.noise is None
        return dataclasses.replace(method, scale=(), robust=False) if even else method

    def _scaled(self, data: Observations) -> np.ndarray:
        return np.array([self.scale == "auto" or n in self.scale for n in range(len(data.shape))])

    @property
    def _watches(self) -> bool:
        """Whether it assumes even noise until the data shows otherwise."""
        return "auto" in (self.scale, self.robust) and not self._insists

    @property
    def _insists(self) -> bool:
        return self.robust is True or self.scale not in ("auto", ())

    def start(
        self, data: Observations, capacity: tuple[int, ...], key: Array, lean: bool = False
    ) -> State:
        state = rounds.opened(
            blank_state(self, data, *rounds.mean_model(data, capacity)), key, True
        )
        if self._insists:
            return self.restart(data, state)
        if data.weighted:
            return self._from_mean(data, state._replace(noise=uneven.even_noise(data)))
        return (
            state._replace(noise=uneven.even_noise(data)) if self._watches and not lean else state
        )

    def restart(self, data: Observations, state: State) -> State:
        knee = tails.KNEE if self.robust else np.inf
        return self._from_mean(data, uneven.first_guess(data, state, self._scaled(data), knee))

    def _from_mean(self, data: Observations, old: State) -> State:
        old = old._replace(core=jnp.zeros_like(old.core), rank=jnp.zeros_like(old.rank))
        seen, old = uneven.levelled(uneven.view(data, old), old)
        state = blank_state(self, seen.data, *rounds.mean_model(seen.data, old.core.shape))
        state = state._replace(
            scale=old.scale, noise=old.noise, iteration=old.iteration, solves=old.solves
        )
        state = rounds.opened(state, old.search.key, due=True)
        return state._replace(search=state.search._replace(patient=old.search.patient))

    def resume(
        self, data: Observations, model: Tucker, rank: Array, key: Array, learned: Any
    ) -> State:
        state = rounds.opened(super().resume(data, model, rank, key, learned), key, due=False)
        if learned is None and self._insists:
            guess = uneven.first_guess(data, state, self._scaled(data), tails.KNEE)
            learned = uneven.Learned(guess.noise.scales, guess.scale, guess.noise.knee)
        if learned is not None and (self._watches or self._insists):
            least = learned.knee if self.robust == "auto" else tails.KNEE
            knee = jnp.where(jnp.isinf(least), tails.KNEE, least) if self.robust else np.inf
            logs = jnp.where(self._scaled(data)[:, None], learned.scales, 0)
            learned = uneven.Learned(logs, learned.spread, jnp.asarray(knee, data.dtype))
            state = uneven.adopted(data, state, model, learned)
        elif data.weighted:
            state = uneven.adopted(data, state, model, None)
        return self._with_order(data, _normalised(data, state))

    def with_solves(self, state: State) -> State:
        xp = state.core.__array_namespace__()  # the driver's states are on the host
        identities = tuple(xp.eye(size, dtype=state.core.dtype) for size in state.core.shape)
        pairs = zip(state.factors, identities, strict=True)
        precisions = tuple(xp.broadcast_to(eye, (len(a), *eye.shape)) for a, eye in pairs)
        return state._replace(solves=Solves(precisions, identities, state.variance))

    def finish(self, data: Observations, state: State) -> State:
        if state.noise is None:
            return state
        fold = functools.partial(uneven.in_data_units, data)
        return when(jnp.any(state.noise.units != 0), fold, state)

    def begin_round(self, data: Observations, state: State) -> State:
        if self._watches and state.noise is not None:
            state = when(state.alarmed, functools.partial(self.restart, data), state)
        starting, stalled = rounds.is_starting(state), rounds.is_stalled(state)
        seen, state = uneven.levelled(uneven.view(data, state), state)
        grown = self._with_order(data, rounds.grow(seen.data, seen.residual, state, self.strength))
        if self._watches or self._insists:
            state = state._replace(ordered=grown.ordered)
            found = symptoms.examine(
                data, seen, state, starting, stalled, self._scaled(data), bool(self.robust)
            )
            even = np.True_ if state.noise is None else ~state.noise.learning
            alarm = even & found.gross & (starting | ~state.search.patient)
            search = grown.search._replace(doubt=even & found.slight, alarm=alarm)
            grown = grown._replace(search=search, detailed=found.signal)
        if self.robust == "auto" and state.noise is not None:
            spare = functools.partial(uneven.sparing_signal, seen)
            grown = when(state.noise.learning & ~starting, spare, grown)
        return rounds.concluded(grown)

    def _with_order(self, data: Observations, state: State) -> State:
        def ordered(mode: int, length: int) -> Any:
            if length < SHORTEST_ORDERED_MODE:
                return False
            if self.smooth == "auto":
                return looks_ordered(state.factors[mode], data.sampling.seen[mode])
            return mode in self.smooth

        found = jnp.stack([ordered(mode, length) for mode, length in enumerate(data.shape)])
        settled = state.settled & ~jnp.any(found & ~state.ordered)
        return state._replace(ordered=state.ordered | found, settled=settled)

    def iterate(self, data: Observations, state: State, tol: Array) -> State:
        moved, penalty = self._descend(data, state, exact=False)
        sampling = data.sampling
        if state.beliefs is not None:
            moved = rounds.kept_alive(moved, sampling)
        energies = surrogate.slice_energies(moved.core)
        floors = (
            (PRUNE_BELOW if state.beliefs is None else PRUNE_BELIEFS_BELOW)
            * penalty
            / sampling.fraction
        )
        counts = [jnp.sum(e > floors[mode], dtype=np.int32) for mode, e in enumerate(energies)]
        rank = jnp.clip(jnp.stack(counts), 1, state.rank)
        model = truncate(moved.core, moved.factors, rank)
        old = Tucker(state.core, uneven.converted(state.factors, state.noise, moved.noise))
        old_energies = surrogate.slice_energies(state.core)
        change = gauge.squared_distance(old, model, old_energies, sampling.seen)
        moved = moved._replace(
            core=model.core, factors=tuple(model.factors), rank=rank, iteration=state.iteration + 1
        )
        if moved.beliefs is not None:
            live = live_slices(rank, model.core.shape)
            moved = moved._replace(beliefs=tuple(map(row_beliefs.truncated, moved.beliefs, live)))
        moved, converged = rounds.review(moved, state, change, sampling, tol)
        return moved._replace(status=status_after(converged, moved.squared_error + change))

    def fixed_point_map(self, data: Observations, state: State, solution: State) -> State:
        if data.weighted:
            state = state._replace(
                noise=state.noise._replace(balance=uneven.even_noise(data).balance)
            )
        moved, _ = self._descend(data, _normalised(data, state), exact=True)
        live = live_slices(state.rank, state.core.shape)
        core, factors = gauge.aligned(Tucker(moved.core, moved.factors), solution.factors, live)
        return moved._replace(core=core, factors=tuple(factors))

    def _descend(self, data: Observations, state: State, exact: bool) -> tuple[State, Array]:
        """Update the core, then each factor, then the gauge. Also returns the weights w (N,)."""
        sampling, factors = data.sampling, list(state.factors)
        seen = uneven.view(data, state)
        data, residual = seen.data, seen.residual
        misses = data.standardised(residual)
        squared_error = inner(misses, misses)
        # The noise that the solves feel, which is right even if the weights are not.
        variance = noise.noise_variance(inner(residual, residual), state.rank, sampling)
        strength = self.strength * rounds.ramp(state, sampling)
        penalty = noise.penalty_weights(variance, state.rank, sampling, strength)
        live = live_slices(state.rank, state.core.shape)
        multipliers = [jnp.where(used, penalty[mode], 0) for mode, used in enumerate(live)]
        epsilon = 1e-3 * noise.resolution(sampling.total) / sampling.fraction
        beliefs = state.beliefs and list(state.beliefs)
        if beliefs:
            weights = sampling.total * row_beliefs.doubt_weights(factors, beliefs, sampling)
            expected = inner(residual, residual) + inner(weights, state.core**2)
            variance = expected / sampling.total
        else:
            weights = surrogate.weights(state.core, multipliers, epsilon)
        descent = mfista_core(
            data,
            residual,
            state.core,
            factors,
            weights,
            lambda1=1.0,
            lipschitz=state.curvature,
            delta=1.0,
            steps=1 if data.listed and data.values.size > LONG_LIST else CORE_STEPS,
        )
        ridges, precisions = borrowed_ridges(descent.x, penalty, epsilon), []
        for mode, (rows, counts) in enumerate(zip(sampling.seen, sampling.counts, strict=True)):
            if beliefs:
                ridge = row_beliefs.doubt_ridge(descent.x, factors, beliefs, sampling, mode)
                ridge = counts[:, None, None] * ridge[None]
                prior = row_beliefs.learned_prior(factors[mode], rows, beliefs[mode], variance)
            else:
                ridge = rows[:, None, None] * ridges[mode][None]
                prior = mean_row_prior(factors[mode], rows, penalty[mode])
            midway = state._replace(core=descent.x, factors=tuple(factors), variance=variance)
            factors[mode], precision = self._factor(data, midway, mode, prior, ridge, exact)
            precisions.append(precision)
            if beliefs:
                beliefs[mode] = row_beliefs.believed(precision, factors[mode], variance, counts)
        learned = seen.noise and uneven.rescaled(
            seen, state, self._scaled(data), self.scale == "auto"
        )
        factors = uneven.converted(factors, state.noise, learned)
        core, bases = gauge.normalising(descent.x, factors, state.rank, sampling.seen)
        moved = state._replace(
            core=core,
            factors=tuple(map(matmul, factors, bases)),
            solves=state.solves and Solves(tuple(precisions), tuple(bases), variance),
            beliefs=beliefs and tuple(map(row_beliefs.in_basis, beliefs, bases)),
            objective=squared_error + surrogate.log_sum(state.core, multipliers, epsilon),
            squared_error=squared_error,
            variance=variance,
            noise=learned,
            # Too long a step excites the stiffest direction, which then corrects the estimate.
            curvature=jnp.maximum(descent.curvature, (state.curvature + descent.curvature) / 2),
        )
        return moved, penalty

    def _factor(
        self, data: Observations, state: State, mode: int, prior: tuple, ridge: Array, exact: bool
    ) -> tuple[Array, Array]:
        """One factor from its row equations, smoothed if it is ordered; and their matrices."""
        grams, targets = data.row_equations(state.core, state.factors, mode)
        factor, seen = state.factors[mode], data.sampling.seen[mode]
        grams, (mean, precision) = grams + ridge, prior
        matrices = grams + precision[None]
        rows = solve_rows(grams, targets + matmul(precision, mean)[None], precision)
        if len(seen) < SHORTEST_ORDERED_MODE or not (self.smooth == "auto" or mode in self.smooth):
            return rows, matrices

        def smoothed(rows: Array) -> Array:
            # Whole on every device: XLA's partitioner gives the FFT a layout that it refuses.
            solve = on_parts(functools.partial(smooth_rows, exact=exact), data.split, P(), P())
            return solve(grams, targets, prior, rows, factor, seen, state.variance)

        if self.smooth != "auto":
            return smoothed(rows), matrices
        return when(state.ordered[mode], smoothed, rows), matrices


def _normalised(data: Observations, state: State) -> State:
    core, factors = gauge.normalise(state.core, state.factors, state.rank, data.sampling.seen)
    return rounds.resumed(state._replace(core=core, factors=tuple(factors)))
