"""A fit in progress."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.engine.model import ByFactor, Estimate, Model, Modes, Noise, Part, Record
from irtd_jax.engine.source import Sources, modes_of, symmetry_of, users
from irtd_jax.observations.even import Even, by_row
from irtd_jax.priors.base import Prior
from irtd_jax.status import Status
from irtd_jax.tucker import Tucker, matmul
from irtd_jax.updates.noise import degrees_of_freedom

_SOLVED_FOR = "likelihood", "variance", "error", "deviation"  # of a `Noise`


class EvenPrecisions(NamedTuple):
    """P_i = s_i G + P for each row i, which an iteration need not write out."""

    grams: Even
    prior: Array  # P, (R, R)


class Solves(NamedTuple):
    """The last row solves, by factor. Row i has the covariance σ² BᵀP_i⁻¹B."""

    precisions: dict[int, Any]  # P, (I, R, R), or whatever the factor's prior keeps in its place
    variance: Array  # σ², in the unit of that iteration
    bases: ByFactor | None = None  # B, (R, R): what the factor has been multiplied by since


class State(Record):
    """Its shapes and dtypes survive an iteration. On the host, its arrays are NumPy's."""

    method: Any  # the `Method`, whose numbers are traced
    structure: Any  # the `Structure`, with what it remembers between sweeps
    search: Any  # the `Search`, with where it stands
    model: Model
    noises: tuple[Noise, ...]  # one for each source
    # By factor: whether a prior compares its rows, which must then keep one unit.
    ordered: Array
    iteration: Array
    status: Array
    objective: Array
    modes: Modes = dataclasses.field(metadata={"static": True})
    solves: Solves | None = None  # if they are kept
    averaged: Array | np.bool_ | None = None  # whether the mask's mean still serves, if it is tried

    @classmethod
    def first(
        cls,
        method: Any,
        structure: Any,
        search: Any,
        model: Model,
        noises: Sequence[Noise],
        sources: Sources,
    ) -> Self:
        """The state before the first iteration."""
        zero, ordered = jnp.zeros((), np.int32), jnp.zeros(max(model.factors) + 1, bool)
        progress = zero, zero + Status.RUNNING.value, noises[0].variance
        return cls(
            method, structure, search, model, (*noises,), ordered, *progress, modes_of(sources)
        )

    # Reading it

    @property
    def rank(self) -> Array:
        return self.model.rank

    @property
    def capacity(self) -> tuple[int, ...]:
        """The shape of the padded cores."""
        return self.model.cores[0].shape

    @property
    def done(self) -> Array:
        """Whether the fit has ended."""
        return self.status != Status.RUNNING.value

    @property
    def due(self) -> Array:
        """Whether the next step begins a round of the search."""
        return self.search.due

    @property
    def refused(self) -> Array | np.bool_:
        """Whether the last iteration was undone, because the mask's mean had misled it."""
        return np.False_ if self.averaged is None else ~self.averaged

    @property
    def elapsed(self) -> Array:
        """The iterations since the search began."""
        return self.iteration - self.search.first

    @property
    def is_starting(self) -> Array:
        """Whether the search has yet to iterate."""
        return self.iteration == self.search.first

    @property
    def priors(self) -> dict[int, Prior]:
        """The prior of each factor that is solved for, in the order of their updates. A source's
        own factors go first, so that a term that it has just taken from another finds them."""
        solved = (n for n in sorted(self.model.factors) if n not in self.search.ranks.whole)
        return {
            n: self.structure.imposed(
                self.method.row_prior(n, len(self.model.factors[n]), self.ordered)
            )
            for n in sorted(solved, key=lambda n: len(users(n, self.modes)))
        }

    def own_model(self, source: int = 0) -> Tucker:
        """One source's core and factors, in the solver's units."""
        factors = tuple(self.model.factors[number] for number in self.modes[source])
        return Tucker(self.model.cores[source], factors)

    def part(self, source: int = 0) -> Part:
        """One source's model and noise."""
        numbers, ordered = self.modes[source], self.ordered
        if numbers != tuple(range(ordered.shape[-1])):
            ordered = ordered[..., np.array(numbers)]
        model = *self.own_model(source), self.structure.own_rank(self.model, source)
        rest = ordered, self.structure.spent(self, source), self.iteration, self.search.first
        fields: Any = *vars(self.noises[source]).values(), *model, *rest
        return Part(*fields)

    @property
    def parts(self) -> tuple[Part, ...]:
        return tuple(map(self.part, range(len(self.modes))))

    def as_they_stand(self) -> tuple[Estimate, ...]:
        """Each source's model in the solver's gauge, where no slice has a unit of its own."""
        return tuple(
            Estimate(part.core * part.scale, part.factors, part.rank) for part in self.parts
        )

    def row_covariances(self) -> ByFactor | None:
        """For each factor, its rows' covariances (I, R, R), if the solves were kept."""
        if self.solves is None or self.solves.bases is None:
            return None
        precisions, variance, bases = self.solves
        xp, real, modes = variance.__array_namespace__(), variance.dtype, self.modes
        rank = self.rank.astype(real)
        sizes = xp.asarray([len(a) for a in self.own_model().factors], dtype=real)
        # The rows' free numbers stand for the core's too.
        variance = variance * xp.maximum(degrees_of_freedom(rank, sizes) / xp.sum(rank * sizes), 1)

        def covariances(factor: int, prior: Prior) -> Array:
            source, mode = users(factor, modes)[0]
            own = variance * symmetry_of(modes[source]).copies(mode)
            if isinstance(kept := precisions[factor], EvenPrecisions):
                kept = by_row(kept.grams) + kept.prior[None]
            return in_new_basis(prior.covariances(kept) * own, bases[factor])  # type: ignore[index]

        return {factor: covariances(factor, prior) for factor, prior in self.priors.items()}

    # Changing it

    def searching(self, **changes: object) -> Self:
        """The state with some fields of its search changed."""
        return self.replace(search=self.search.replace(**changes))

    def with_noises(self, **changes: Sequence[Any]) -> Self:
        """The state with some fields of its noises changed, each to one value for each source."""
        noises = (
            noise.replace(**{name: values[k] for name, values in changes.items()})
            for k, noise in enumerate(self.noises)
        )
        return self.replace(noises=tuple(noises))

    def with_model(self, model: Tucker, rank: Any = None) -> Self:
        """A state of one source with another ``model``, and perhaps another ``rank``."""
        return self.replace(
            model=Model.of(model, self.modes[0], self.rank if rank is None else rank)
        )

    def with_rank(self, rank: Any) -> Self:
        return self.replace(model=self.model._replace(rank=rank))

    def divided(self, levels: Sequence[Array | float]) -> Self:
        """The same tensors and noises, with core k in a unit ``levels[k]`` times as large."""
        cores = tuple(core / level for core, level in zip(self.model.cores, levels, strict=True))
        noises = tuple(
            noise.replace(scale=noise.scale * level, variance=noise.variance / level**2)
            for noise, level in zip(self.noises, levels, strict=True)
        )
        return self.replace(model=self.model._replace(cores=cores), noises=noises)

    def scales_for(self, sources: Sources) -> list[Array]:
        """The units that the cores must have to meet these observations."""
        pairs = zip(self.noises, sources, strict=True)
        return [noise.likelihood.unit_for(source.data, noise.scale) for noise, source in pairs]

    def rebased(self, sources: Sources) -> Self:
        """The same model, ready to meet other observations of the same tensors."""
        scales = self.scales_for(sources)
        levels = [scale / noise.scale for scale, noise in zip(scales, self.noises, strict=True)]
        return self.divided(levels).with_noises(scale=scales)

    def reopened(self, may_grow: bool) -> Self:
        """A finished state, ready to run again under another strength or on other data."""
        search, running = self.search.reopened(may_grow), 0 * self.status + Status.RUNNING.value
        return self.replace(structure=self.structure.restarted(), search=search, status=running)

    def at_iteration(self, iteration: Array | np.int32) -> Self:
        """The state as if other fits had taken the iterations up to this one."""
        return self.replace(iteration=iteration).searching(first=iteration - self.elapsed)

    def resized(self, capacity: Sequence[int]) -> Self:
        """The state with its padding cut or extended."""
        models = [self.own_model(k).resized(capacity) for k in range(len(self.modes))]
        factors = {
            number: factor
            for numbers, model in zip(self.modes, models, strict=True)
            for number, factor in zip(numbers, model.factors, strict=True)
        }
        return self.replace(
            model=Model(tuple(model.core for model in models), factors, self.rank),
            structure=self.structure.resized(capacity),
            search=self.search.resized(capacity),
        )

    def cut(self, shape: tuple[int, ...]) -> Self:
        """A traced state without the spare room that its search had beyond the core's ``shape``."""
        if self.capacity[-len(shape) :] == shape:  # a batch has more axes
            return self
        state = self.resized(shape).with_rank(jnp.minimum(self.rank, np.array(shape, np.int32)))
        if self.solves is None or self.solves.bases is None:
            return state
        bases = {n: basis[:, : shape[0]] for n, basis in self.solves.bases.items()}
        return state.replace(solves=self.solves._replace(bases=bases))

    def with_solves(self, even: bool = False) -> Self:
        """The state with room to keep its row solves, whose Gram matrices may be known to be
        ``even``. A whole mode has none: its rows are the core's slices."""
        if self.search.ranks.whole or not self.structure.SOLVES_ROWS:
            return self
        factors, variance = self.model.factors, self.noises[0].variance
        xp = variance.__array_namespace__()
        bases = {n: xp.eye(a.shape[1], dtype=a.dtype) for n, a in factors.items()}
        blank = {n: prior.blank_precisions(factors[n]) for n, prior in self.priors.items()}
        for n in (n for n, prior in self.priors.items() if even and not prior.PREDICTS):
            shares = xp.zeros(len(factors[n]), variance.dtype)
            blank[n] = EvenPrecisions(Even(shares, bases[n]), bases[n])
        return self.replace(solves=Solves(blank, variance, bases))

    def without_solves(self) -> Self:
        """The state without its row solves, which only the final result reads."""
        return self.replace(solves=None)

    def after_change_of_basis(self, changes: ByFactor) -> Self:
        """The state with a note in its solves that the factors were multiplied by ``changes``."""
        if self.solves is None:
            return self
        if (bases := self.solves.bases) is not None:
            changes = {n: matmul(basis, changes[n]) for n, basis in bases.items()}
        return self.replace(solves=self.solves._replace(bases=changes))

    # Differentiating it

    def unknowns(self) -> tuple:
        """What `fixed_point_map` solves for."""
        noises = {name: [vars(noise)[name] for noise in self.noises] for name in _SOLVED_FOR}
        memory = {name: vars(self.structure)[name] for name in self.structure.SOLVED_FOR}
        return self.model, noises, memory

    def with_unknowns(self, unknowns: tuple) -> Self:
        model, noises, memory = unknowns
        state = self.replace(model=model, structure=self.structure.replace(**memory))
        return state.with_noises(**noises)


def status_after(converged: Array, witness: Array) -> Array:
    """The status code after an iteration, which has failed unless ``witness`` is finite."""
    code = jnp.where(converged, Status.CONVERGED.value, Status.RUNNING.value)
    return jnp.where(jnp.isfinite(witness), code, Status.NOT_FINITE.value).astype(np.int32)


def in_new_basis(covariances: Array, basis: Array) -> Array:
    """The ``covariances`` (I, R, R) of rows that are then multiplied by ``basis`` (R, R′)."""
    with jax.default_matmul_precision("highest"):
        return basis.T[None] @ covariances @ basis.conj()[None]
