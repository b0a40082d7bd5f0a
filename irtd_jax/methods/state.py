"""What an iteration carries, and what it asks of a method."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.entries import is_traced
from irtd_jax.observations import Given, Observations
from irtd_jax.status import Status
from irtd_jax.tucker import Tucker, expand


class Noise(NamedTuple):
    """Uneven noise. The tables, (N, longest mode), hold a logarithm for each slice."""

    learning: Array  # whether the data has called for scales and discounts
    scales: Array  # the slices' deviations, as learned
    balance: Array  # the slices' deviations, as the user's weights give them
    units: Array  # what the slices are divided by
    spread: Array  # the deviation of the bulk of the residual
    knee: Array  # in spreads, where a value's weight is halved
    gain: Array  # the mean that was divided out of the weights


class Solves(NamedTuple):
    """The last row solves. Row i of factor n has the covariance σ² BᵀP_i⁻¹B."""

    precisions: tuple[Array, ...]  # P, (I, R, R)
    bases: tuple[Array, ...]  # B, (R, R): the change of gauge since
    variance: Array  # σ², in the unit of that iteration


class State(NamedTuple):
    """A fit in progress. Shapes and dtypes survive a step; slices past ``rank`` are zero."""

    method: Any
    core: Array  # for the data divided by scale
    factors: tuple[Array, ...]
    scale: Array
    rank: Array
    iteration: Array
    status: Array
    objective: Array
    squared_error: Array
    variance: Array
    curvature: Array  # an estimate of the data term's Lipschitz constant
    settled: Array  # the last iteration changed less than the tolerance
    ordered: Array
    detailed: Array  # the residual is mostly signal that the rank does not hold
    search: Any = None  # the method's own record of its search for the rank
    noise: Any = None  # a Noise, or None for one Gaussian noise
    solves: Any = None  # the Solves of an iteration, if they are kept
    beliefs: Any = None  # for each mode, a Belief, if rows count as uncertain
    averaged: Any = None  # None, or whether the mask's mean still serves for the mask

    @property
    def done(self) -> Array:
        """Whether the fit has ended."""
        return self.status != Status.RUNNING.value

    @property
    def due(self) -> Any:
        """Whether the next step begins a round of growth."""
        return np.False_ if self.search is None else self.search.due

    @property
    def refused(self) -> Any:
        """Whether the last iteration was undone, because it needs the mask itself."""
        return np.False_ if self.averaged is None else ~self.averaged

    @property
    def alarmed(self) -> Any:
        """Whether the noise has proved uneven, so that the next round is to start again."""
        return np.False_ if self.search is None else self.search.alarm

    @property
    def tucker(self) -> Tucker:
        """The model in the data's units."""
        factors = list(self.factors)
        if self.noise is not None:
            units = self.by_mode(self.noise.units)
            factors = [a * unit[..., None] for a, unit in zip(factors, units, strict=True)]
        return Tucker(self.core * self.scale, factors)

    @property
    def noise_unit(self) -> Array:
        """The unit of a residual, in the data's units, where every noise scale is 1."""
        return self.scale if self.noise is None else self.scale * self.noise.gain**0.5

    def by_mode(self, logs: Array) -> list[Array]:
        """One of the noise's tables as a vector (I_n,) of plain numbers for each mode."""
        return [math.e ** logs[..., n, : a.shape[-2]] for n, a in enumerate(self.factors)]

    def reconstruct(self) -> Array:
        """The dense tensor in the data's units."""
        return expand(*self.tucker)


def blank_state(method: Any, data: Observations, model: Tucker, rank: Any) -> State:
    """The state before the first iteration."""
    zero, one, no = jnp.zeros((), np.int32), jnp.ones((), data.dtype), jnp.zeros((), bool)
    return State(
        method=method,
        core=model.core,
        factors=tuple(model.factors),
        scale=data.scale,
        rank=jnp.asarray(rank, np.int32),
        iteration=zero,
        status=zero + Status.RUNNING.value,
        objective=one,
        squared_error=data.sampling.total,
        variance=one,
        curvature=4 * data.sampling.fraction,
        settled=no,
        ordered=jnp.zeros(len(data.shape), bool),
        detailed=no,
    )


def status_after(converged: Array, squared_error: Array) -> Array:
    """The status code after an iteration."""
    code = jnp.where(converged, Status.CONVERGED.value, Status.RUNNING.value)
    return jnp.where(jnp.isfinite(squared_error), code, Status.NOT_FINITE.value).astype(np.int32)


class Method:
    """A pytree of settings. Numbers are traced, so a sweep over them compiles once.

    Only its fields are for users. The rest is what the loop and the driver ask of it.
    """

    TRACED: ClassVar[tuple[str, ...]]
    TOL: ClassVar[float]
    GROWS: ClassVar[bool]  # from a small core; else it only prunes, from the largest

    @property
    def iteration_limit(self) -> int:
        """The default of ``max_iter``."""
        return 500

    @property
    def validated(self) -> bool:
        """Whether its settings are to be chosen on held-out entries."""
        return False

    @property
    def reported_strength(self) -> Any:
        """`Fit.strength`."""
        return None

    def suited(self, given: Given, capacity: Sequence[int]) -> Self:
        """The method for this data, with its modes counted from 0; or ``ValueError``."""
        raise NotImplementedError

    def compiled_for(self, state: State | None = None) -> Self:
        """The same method without what its programs, or the iteration of ``state``, ignore."""
        return self

    def core_flops(self, entries: float, capacity: Sequence[int]) -> float:
        """The cost of its core update, where that is not small beside the rows' equations."""
        return 0

    def start(
        self, data: Observations, capacity: tuple[int, ...], key: Array, lean: bool = False
    ) -> State:
        """The cold start. A ``lean`` state lacks what only `restart` would need."""
        raise NotImplementedError

    def restart(self, data: Observations, state: State) -> State:
        """Start again under uneven noise. Called when a lean state's search raises its alarm."""
        raise NotImplementedError

    def with_solves(self, state: State) -> State:
        """The state with room to keep its row solves, if the method can."""
        return state

    def finish(self, data: Observations, state: State) -> State:
        """The state with its factors as `Fit` promises them."""
        return state

    def resume(
        self, data: Observations, model: Tucker, rank: Array, key: Array, learned: Any
    ) -> State:
        """The start from a padded ``model`` in the data's units, and what is known of its noise."""
        return blank_state(self, data, Tucker(model.core / data.scale, model.factors), rank)

    def begin_round(self, data: Observations, state: State) -> State:
        """Add slices. Called when ``state.due``."""
        return state

    def iterate(self, data: Observations, state: State, tol: Array) -> State:
        """Reweight, update the core and the factors, prune, and test for convergence."""
        raise NotImplementedError

    def fixed_point_map(self, data: Observations, state: State, solution: State) -> State:
        """An iteration at fixed rank that has ``solution`` as an isolated fixed point."""
        raise NotImplementedError


AnyMethod = TypeVar("AnyMethod", bound=type[Method])


def register_method(cls: AnyMethod) -> AnyMethod:
    """Make a dataclass a pytree that JAX can rebuild without running its checks."""
    static = [f.name for f in dataclasses.fields(cls) if f.name not in cls.TRACED]  # type: ignore[arg-type]

    def flatten(method: Method) -> tuple[list, tuple]:
        settings = vars(method)
        return [settings[name] for name in cls.TRACED], tuple(settings[name] for name in static)

    def unflatten(fixed: tuple, numbers: Any) -> Method:
        method = object.__new__(cls)
        vars(method).update(zip([*cls.TRACED, *static], [*numbers, *fixed], strict=True))
        return method

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def with_dtype(method: Any, dtype: np.dtype) -> Any:
    """``method`` with every number of one type, so that 1 and 1.0 share compiled code."""
    return jax.tree.map(
        lambda number: number.astype(dtype) if is_traced(number) else np.asarray(number, dtype),
        method,
    )
