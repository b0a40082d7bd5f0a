"""IRTD with no tuning: the penalty follows the noise, and the core grows from a small start."""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.methods import rounds
from irtd_jax.methods.state import (
    Method,
    State,
    blank_state,
    check_flag,
    check_number,
    register_method,
    status_after,
)
from irtd_jax.observations import Given, Observations
from irtd_jax.tucker import Tucker, inner, matmul
from irtd_jax.updates import gauge, noise, surrogate
from irtd_jax.updates.core import mfista_core
from irtd_jax.updates.factor_rows import borrowed_ridges, mean_row_prior, solve_rows
from irtd_jax.updates.pruning import live_slices, truncate
from irtd_jax.updates.smoothness import SHORTEST_ORDERED_MODE, looks_ordered, smooth_rows

CORE_STEPS = 2
LONG_LIST = 500_000  # so many entries make the core's Hessian nearly scalar: one step is enough
PRUNE_BELOW = 0.05  # of w_n, in observed energy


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

    >>> Auto(smooth=[2, 1])
    Auto(strength=2.25, validate=False, smooth=(2, 1))
    """

    strength: Any = 2.25
    validate: bool = False
    smooth: Any = "auto"

    TRACED = ("strength",)
    TOL = 0.03
    GROWS = True

    def __post_init__(self) -> None:
        check_number("strength", self.strength)
        check_flag("validate", self.validate)
        wanted = f'smooth must be "auto" or a tuple of modes, () for none, not {self.smooth!r}'
        if isinstance(self.smooth, str):
            if self.smooth != "auto":
                raise ValueError(wanted)
            return
        modes = tuple(self.smooth) if np.iterable(self.smooth) else (None,)
        if any(np.asarray(mode).dtype.kind not in "iu" or np.ndim(mode) for mode in modes):
            raise TypeError(wanted)
        vars(self)["smooth"] = tuple(map(int, modes))

    @property
    def validated(self) -> bool:
        return self.validate

    @property
    def reported_strength(self) -> Any:
        return self.strength

    def suited(self, given: Given, capacity: Sequence[int]) -> Self:
        order = len(given.shape)
        if self.smooth == "auto":
            return self
        if any(not -order <= mode < order for mode in self.smooth):
            raise ValueError(
                f"smooth={self.smooth} names a mode that the data lacks: use 0 to {order - 1}"
            )
        return dataclasses.replace(self, smooth=sorted({mode % order for mode in self.smooth}))

    def compiled_for(self, state: State | None = None) -> Self:
        smooth = self.smooth if state is None else np.flatnonzero(state.ordered).tolist()
        return dataclasses.replace(self, validate=False, smooth=smooth)

    def start(self, data: Observations, capacity: tuple[int, ...], key: Array) -> State:
        state = blank_state(self, data, *rounds.mean_model(data, capacity))
        return rounds.opened(state, key, due=True)

    def resume(self, data: Observations, model: Tucker, rank: Array, key: Array) -> State:
        state = rounds.opened(super().resume(data, model, rank, key), key, due=False)
        return self._with_order(data, _normalised(data, state))

    def begin_round(self, data: Observations, state: State) -> State:
        return rounds.concluded(self._with_order(data, rounds.grow(data, state, self.strength)))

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
        energies = surrogate.slice_energies(moved.core)
        floors = PRUNE_BELOW * penalty / sampling.fraction
        counts = [jnp.sum(e > floors[mode], dtype=np.int32) for mode, e in enumerate(energies)]
        rank = jnp.clip(jnp.stack(counts), 1, state.rank)
        model = truncate(moved.core, moved.factors, rank)
        old = Tucker(state.core, state.factors)
        old_energies = surrogate.slice_energies(state.core)
        change = gauge.squared_distance(old, model, old_energies, sampling.seen)
        moved = moved._replace(
            core=model.core, factors=tuple(model.factors), rank=rank, iteration=state.iteration + 1
        )
        moved, converged = rounds.review(moved, state, change, sampling, tol)
        return moved._replace(status=status_after(converged, moved.squared_error + change))

    def fixed_point_map(self, data: Observations, state: State, solution: State) -> State:
        moved, _ = self._descend(data, _normalised(data, state), exact=True)
        live = live_slices(state.rank, state.core.shape)
        core, factors = gauge.aligned(Tucker(moved.core, moved.factors), solution.factors, live)
        return moved._replace(core=core, factors=tuple(factors))

    def _descend(self, data: Observations, state: State, exact: bool) -> tuple[State, Array]:
        """Update the core, then each factor, then the gauge. Also returns the weights w (N,)."""
        sampling, factors = data.sampling, list(state.factors)
        residual = data.residual(state.core, factors)
        squared_error = inner(residual, residual)
        variance = noise.noise_variance(squared_error, state.rank, sampling)
        strength = self.strength * rounds.ramp(state, sampling)
        penalty = noise.penalty_weights(variance, state.rank, sampling, strength)
        live = live_slices(state.rank, state.core.shape)
        multipliers = [jnp.where(used, penalty[mode], 0) for mode, used in enumerate(live)]
        epsilon = 1e-3 * noise.resolution(sampling.total) / sampling.fraction
        descent = mfista_core(
            data,
            residual,
            state.core,
            factors,
            surrogate.weights(state.core, multipliers, epsilon),
            lambda1=1.0,
            lipschitz=state.curvature,
            delta=1.0,
            steps=1 if data.listed and data.values.size > LONG_LIST else CORE_STEPS,
        )
        ridges = borrowed_ridges(descent.x, penalty, epsilon)
        for mode, ridge in enumerate(ridges):
            midway = state._replace(core=descent.x, factors=tuple(factors), variance=variance)
            factors[mode] = self._factor(data, midway, mode, penalty[mode], ridge, exact)
        core, normalised = gauge.normalise(descent.x, factors, state.rank, sampling.seen)
        moved = state._replace(
            core=core,
            factors=tuple(normalised),
            objective=squared_error + surrogate.log_sum(state.core, multipliers, epsilon),
            squared_error=squared_error,
            variance=variance,
            # Too long a step excites the stiffest direction, which then corrects the estimate.
            curvature=jnp.maximum(descent.curvature, (state.curvature + descent.curvature) / 2),
        )
        return moved, penalty

    def _factor(
        self, data: Observations, state: State, mode: int, weight: Array, ridge: Array, exact: bool
    ) -> Array:
        """One factor from its row equations, smoothed if its mode is ordered."""
        grams, targets = data.row_equations(state.core, state.factors, mode)
        factor, seen = state.factors[mode], data.sampling.seen[mode]
        grams += seen[:, None, None] * ridge[None]
        mean, precision = prior = mean_row_prior(factor, seen, weight)
        rows = solve_rows(grams, targets + matmul(precision, mean)[None], precision)
        if len(seen) < SHORTEST_ORDERED_MODE or not (self.smooth == "auto" or mode in self.smooth):
            return rows

        def smoothed(rows: Array) -> Array:
            return smooth_rows(grams, targets, prior, rows, factor, seen, state.variance, exact)

        if self.smooth != "auto":
            return smoothed(rows)
        if exact:
            return jax.lax.cond(state.ordered[mode], smoothed, lambda rows: rows, rows)
        # Under vmap a cond runs both branches, and this loop runs only if some member needs it.
        pending = (state.ordered[mode], rows)
        return jax.lax.while_loop(lambda c: c[0], lambda c: (~c[0], smoothed(c[1])), pending)[1]


def _normalised(data: Observations, state: State) -> State:
    core, factors = gauge.normalise(state.core, state.factors, state.rank, data.sampling.seen)
    return rounds.resumed(state._replace(core=core, factors=tuple(factors)))
