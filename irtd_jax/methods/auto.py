"""IRTD with no tuning: the penalty follows the noise, and the core grows from a small start."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.branching import when
from irtd_jax.constants import KNEE
from irtd_jax.methods import iteration, rounds, symptoms, uneven
from irtd_jax.methods.settings import check_flag, check_number, checked_modes, from_zero
from irtd_jax.methods.state import Method, Solves, State, blank_state, register_method
from irtd_jax.observations import Given, Observations
from irtd_jax.tucker import Tucker
from irtd_jax.updates import gauge
from irtd_jax.updates.pruning import live_slices
from irtd_jax.updates.smoothness import SHORTEST_ORDERED_MODE, looks_ordered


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
        knee = KNEE if self.robust else np.inf
        return self._from_mean(
            data, uneven.first_guess(data, state, uneven.scaled_modes(self.scale, data), knee)
        )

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
            guess = uneven.first_guess(data, state, uneven.scaled_modes(self.scale, data), KNEE)
            learned = uneven.Learned(guess.noise.scales, guess.scale, guess.noise.knee)
        if learned is not None and (self._watches or self._insists):
            least = learned.knee if self.robust == "auto" else KNEE
            knee = jnp.where(jnp.isinf(least), KNEE, least) if self.robust else np.inf
            logs = jnp.where(uneven.scaled_modes(self.scale, data)[:, None], learned.scales, 0)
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
                data,
                seen,
                state,
                starting,
                stalled,
                uneven.scaled_modes(self.scale, data),
                bool(self.robust),
            )
            even = np.True_ if state.noise is None else ~state.noise.learning
            doubt, suspect, alarm = (even & flag for flag in symptoms.judged(found, state))
            search = grown.search._replace(doubt=doubt, suspect=suspect, alarm=alarm)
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
        return iteration.iterate(data, state, tol)

    def fixed_point_map(self, data: Observations, state: State, solution: State) -> State:
        if data.weighted:
            state = state._replace(
                noise=state.noise._replace(balance=uneven.even_noise(data).balance)
            )
        moved, _ = iteration.descend(data, _normalised(data, state), exact=True)
        live = live_slices(state.rank, state.core.shape)
        core, factors = gauge.aligned(Tucker(moved.core, moved.factors), solution.factors, live)
        return moved._replace(core=core, factors=tuple(factors))


def _normalised(data: Observations, state: State) -> State:
    core, factors = gauge.normalise(state.core, state.factors, state.rank, data.sampling.seen)
    return rounds.resumed(state._replace(core=core, factors=tuple(factors)))
