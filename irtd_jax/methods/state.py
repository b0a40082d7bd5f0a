"""What every iteration carries, and what the loop and the driver ask of a method."""

import dataclasses
from collections.abc import Hashable, Sequence
from typing import ClassVar, Generic, NamedTuple, Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.entries import is_traced
from irtd_jax.likelihoods import Likelihood
from irtd_jax.likelihoods.gaussian import GAUSSIAN
from irtd_jax.observations import Given, Observations
from irtd_jax.priors.base import Prior
from irtd_jax.priors.symmetry import Symmetry
from irtd_jax.status import OUTLIER_LIMIT, Status
from irtd_jax.tucker import Tucker, expand, full_rank


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class RankRange:
    """The ranks (N,) between which a fit may choose, and the modes that it leaves whole."""

    least: Array | np.ndarray  # these slices are fitted and never pruned
    most: Array | np.ndarray
    whole: tuple[int, ...] = dataclasses.field(default=(), metadata={"static": True})

    @property
    def room(self) -> Array | np.ndarray:
        """The ranks that the search may pass through. With no spare terms, CP falls into minima in
        which some diverge and cancel; so it has room for R + max(4, R/2), and cuts back."""
        return self.most if len(self.most) > 1 else self.most + (self.most // 2).clip(4)

    @classmethod
    def up_to(cls, most: Sequence[int]) -> Self:
        return cls(np.zeros(len(most), np.int32), np.array(most, np.int32))


class WarmStart(NamedTuple):
    """An earlier model, padded to the capacity, and what its fit found out about the noise."""

    model: Tucker  # η, in the data's units
    rank: Array | np.ndarray
    fresh: tuple[np.ndarray | None, ...]  # for each mode, the rows (I_n,) that it lacks, if any
    log_scales: Array  # (N, longest mode)
    robust: Array
    outlier_limit: Array

    @property
    def is_general(self) -> Array:
        """Whether it had slice scales or discounted outliers."""
        return self.robust | (self.log_scales != 0).any()

    @property
    def has_chosen(self) -> Array:
        """Whether its noise model came from a comparison, which need not be made again."""
        return self.is_general | (self.outlier_limit > np.float32(OUTLIER_LIMIT) + 1e-3)


class Estimate(NamedTuple):
    """A state's model as `Fit` holds it. Row i of factor n is the state's, times the slice's unit,
    times ``changes[n]`` (R, R)."""

    core: Array
    factors: tuple[Array, ...]
    changes: tuple[Array, ...] | None = None


class Noise(NamedTuple):
    """What a state says about the noise."""

    likelihood: Likelihood = GAUSSIAN
    outlier_limit: ArrayLike = OUTLIER_LIMIT


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class State:
    """A fit in progress. Shapes and dtypes survive a step; slices past ``rank`` are zero."""

    method: "Method"
    core: Array  # for the data divided by scale
    factors: tuple[Array, ...]
    scale: Array
    rank: Array
    iteration: Array
    status: Array
    objective: Array
    error: Array  # the RMSE on the observations, in the data's units
    deviation: Array  # the noise's, in the data's units

    @classmethod
    def blank(
        cls, method: "Method", model: Tucker, scale: Array, rank: ArrayLike, **more: object
    ) -> Self:
        """The state before the first iteration."""
        zero = jnp.zeros((), np.int32)
        progress = zero, zero + Status.RUNNING.value, jnp.ones_like(scale), scale, scale
        rank = jnp.asarray(rank, np.int32)
        return cls(method, model.core, tuple(model.factors), scale, rank, *progress, **more)  # type: ignore[arg-type]

    def replace(self, **changes: object) -> Self:
        return dataclasses.replace(self, **changes)  # type: ignore[arg-type]

    @property
    def done(self) -> Array:
        """Whether the fit has ended."""
        return self.status != Status.RUNNING.value

    @property
    def due(self) -> Array | np.bool_:
        """Whether the next step begins a round of growth."""
        return np.False_

    @property
    def refused(self) -> Array | np.bool_:
        """Whether the last iteration was undone, because it needs the mask itself."""
        return np.False_

    @property
    def smoothed(self) -> Array:
        """For each mode, whether its factor is smoothed."""
        return self.rank < 0

    @property
    def noise(self) -> Noise:
        return Noise()

    @property
    def tucker(self) -> Tucker:
        """The model η in the data's units."""
        factors, logs = list(self.factors), self.noise.likelihood.log_units
        if logs is not None:
            factors = [
                a * unit[..., None] for a, unit in zip(factors, self.by_mode(logs), strict=True)
            ]
        return Tucker(self.core * self.scale, factors)

    def by_mode(self, logs: Array) -> list[Array]:
        """A table of logs, (N, longest mode), as a vector (I_n,) of plain numbers for each mode."""
        table = np.e**logs
        return [table[..., n, : a.shape[-2]] for n, a in enumerate(self.factors)]

    def reconstruct(self) -> Array:
        """The dense tensor of means, in the data's units."""
        return self.noise.likelihood.mean(expand(*self.tucker))

    @property
    def noise_share(self) -> Array:
        """The noise variance over the mean square of what is fitted."""
        return (self.deviation / self.scale) ** 2

    @property
    def occupied(self) -> np.ndarray:
        """On the host, the least capacity that loses nothing."""
        return np.asarray(self.rank)

    def resized(self, capacity: Sequence[int]) -> Self:
        """A state on the host with its padding cut or extended."""
        core, factors = Tucker(self.core, self.factors).resized(capacity)
        return self.replace(core=core, factors=tuple(factors))

    def cut(self, shape: tuple[int, ...]) -> Self:
        """A traced state at the core's ``shape`` that was asked for, without its spare room."""
        return self

    def without_solves(self) -> Self:
        """The state without its row solves, which only the final result reads."""
        return self

    def rebased(self, data: Observations) -> Self:
        """The same model, ready to meet other observations of the same tensor."""
        scale = self.noise.likelihood.unit_for(data, self.scale)
        return self.replace(core=self.core * (self.scale / scale), scale=scale)

    def row_covariances(self) -> list[Array] | None:
        """For each mode, the covariances (I_n, R_n, R_n) of its factor's rows, if they are kept."""
        return None

    def unknowns(self) -> dict[str, object]:
        """The fields that `Method.fixed_point_map` solves for."""
        return {name: getattr(self, name) for name in ("core", "factors", "error", "deviation")}


def status_after(converged: Array, witness: Array) -> Array:
    """The status code after an iteration, which has failed unless ``witness`` is finite."""
    code = jnp.where(converged, Status.CONVERGED.value, Status.RUNNING.value)
    return jnp.where(jnp.isfinite(witness), code, Status.NOT_FINITE.value).astype(np.int32)


S = TypeVar("S", bound=State)


class Method(Generic[S]):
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
    def chooses_noise(self) -> bool:
        """Whether the data is to decide between the Gaussian and the general noise model."""
        return False

    @property
    def family(self) -> Likelihood:
        """The likelihood that the user asked for."""
        return GAUSSIAN

    @property
    def reported_strength(self) -> ArrayLike | None:
        """`Fit.strength`."""
        return None

    @property
    def symmetry(self) -> Symmetry:
        """The modes that share a factor."""
        return Symmetry()

    @property
    def constrained(self) -> bool:
        """Whether a `suited` method has constraints, which only `finish` is sure to have met."""
        return False

    def prior_on(self, mode: int) -> Prior | None:
        """The prior that the settings of a `suited` method put on ``mode``, if any."""
        return None

    def is_nonnegative(self, order: int) -> bool:
        """Whether the model of a `suited` method, of so many modes, has no value below zero."""
        return False

    def predicted_modes(self, order: int) -> list[int]:
        """The modes whose empty slices are predicted from side information."""
        return [n for n in range(order) if (prior := self.prior_on(n)) and prior.PREDICTS]

    def for_labels(self, labels: Sequence[Sequence[Hashable] | None]) -> Self:
        """The method with its side information in the order of each mode's ``labels``."""
        return self

    def suited(self, given: Given, ranks: RankRange) -> Self:
        """The method for this data, with its modes counted from 0; or ``ValueError``."""
        raise NotImplementedError

    def full_rank(self, shape: Sequence[int]) -> tuple[int, ...]:
        """The shape of the largest core that data of this ``shape`` can need."""
        return full_rank(shape)

    def unvalidated(self) -> Self:
        """The same method for one fit at its own strength."""
        return self

    def resolved(self, smooth: tuple[int, ...], scale: tuple[int, ...], robust: bool) -> Self:
        """The same method with these choices in place of each "auto"."""
        return self

    def for_max_error(self) -> Self:
        """The method as plain least squares, whose error is the one that ``max_error`` bounds."""
        raise ValueError("max_error needs irtd.Auto(): Paper finds its rank by pruning")

    def plain(self) -> Self:
        """The same method with one Gaussian noise, if the noise is the data's to choose."""
        return self

    def core_flops(self, entries: float, capacity: Sequence[int]) -> float:
        """The cost of its core update, where that is not small beside the rows' equations."""
        return 0

    def start(
        self,
        data: Observations,
        capacity: tuple[int, ...],
        ranks: RankRange,
        key: Array,
        general: ArrayLike = True,
    ) -> S:
        """The cold start. Unless ``general``, slice scales and outliers are switched off."""
        raise NotImplementedError

    def resume(
        self,
        data: Observations,
        start: WarmStart,
        ranks: RankRange,
        key: Array,
        general: ArrayLike = True,
    ) -> S:
        """The warm start."""
        raise NotImplementedError

    def for_iterating(self, state: S) -> S:
        """A state on the host, without the settings that its iteration would compile in vain."""
        return state

    def with_solves(self, state: S) -> S:
        """The state with room to keep its row solves, if the method can."""
        return state

    def begin_round(self, data: Observations, state: S) -> S:
        """Add slices. Called when ``state.due``."""
        return state

    def iterate(self, data: Observations, state: S, tol: Array) -> S:
        """Reweight, update the core and the factors, prune, and test for convergence."""
        raise NotImplementedError

    def fixed_point_map(self, data: Observations, state: S, solution: S) -> S:
        """An iteration at fixed rank that has ``solution`` as an isolated fixed point."""
        raise NotImplementedError

    def finish(self, data: Observations, state: S) -> Estimate:
        """The model with its factors as `Fit` promises them."""
        return Estimate(state.core * state.scale, state.factors)


AnyMethod = TypeVar("AnyMethod", bound=type[Method])


def register_method(cls: AnyMethod) -> AnyMethod:
    """Make a dataclass a pytree that JAX can rebuild without running its checks."""
    static = [f.name for f in dataclasses.fields(cls) if f.name not in cls.TRACED]  # type: ignore[arg-type]

    def flatten(method: Method) -> tuple[list, tuple]:
        settings = vars(method)
        return [settings[name] for name in cls.TRACED], tuple(settings[name] for name in static)

    def unflatten(fixed: tuple, numbers: Sequence) -> Method:
        method = object.__new__(cls)
        vars(method).update(zip([*cls.TRACED, *static], [*numbers, *fixed], strict=True))
        return method

    jax.tree_util.register_pytree_node(cls, flatten, unflatten)
    return cls


def with_dtype(method: Method, dtype: np.dtype) -> Method:
    """``method`` with every number of one type, so that 1 and 1.0 share compiled code."""
    return jax.tree.map(
        lambda number: number.astype(dtype) if is_traced(number) else np.asarray(number, dtype),
        method,
    )
