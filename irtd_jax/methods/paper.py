"""The paper's Algorithm 1, with the settings that its tables were made with."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.aliases import Scalar
from irtd_jax.engine.model import Model, Noise, RankRange, WarmStart
from irtd_jax.engine.search import Search
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State, status_after
from irtd_jax.engine.structure import Structure
from irtd_jax.inputs.settings import check_count, check_flag, check_number
from irtd_jax.likelihoods.gaussian import GAUSSIAN
from irtd_jax.methods.base import Method, register_method
from irtd_jax.observations import Given, Observations
from irtd_jax.penalties import LOG_SUM, Penalty, check_penalty
from irtd_jax.tucker import Tucker, along, expand, hosvd, inner, squared, unfold
from irtd_jax.updates import surrogate
from irtd_jax.updates.core import check_closed_form, closed_form_core, lipschitz_bound, mfista_core
from irtd_jax.updates.factor_rows import ridge_rows
from irtd_jax.updates.noise import noise_variance
from irtd_jax.updates.pruning import live_slices, prune


@register_method
@dataclasses.dataclass(frozen=True)
class Paper(Method):
    """Algorithm 1 of Yang, Fang, Li and Zeng (2016), with the settings of their experiments.

    On the data Y scaled to unit RMS, with the mask O, and from a core at full rank, it minimises

    > Σ_n Σ_i g(e[n,i] + ε) + λ1 ‖O∗(Y − X ×_1 A_1 ... ×_N A_N)‖² + λ2 Σ_n ‖A_n‖².

    e[n,i] is the squared norm of slice i of the core X along mode n, and g is the logarithm.

    Args:
        lambda1: λ1, the weight of the data. Less noise calls for a larger one.
        lambda2: λ2, the weight of the factors' norms.
        delta: MFISTA's over-relaxation, in (0, 2).
        t_max: MFISTA steps in each iteration.
        prune_ratio: A slice is removed when its energy is below its mode's largest divided by this.
        core_update: ``"mfista"``, or ``"closed_form"`` for a core of at most 4,096 entries.
        prune_below: A slice is also removed when its energy is not above this.
        unit_columns: Rescale each updated factor to unit columns. It is not a descent step.
        penalty: Another g, as a `Penalty`.

    >>> Paper(lambda1=0.5).t_max
    2
    """

    lambda1: Scalar = 0.1
    lambda2: Scalar = 1.0
    delta: Scalar = 0.1
    t_max: int = 2
    prune_ratio: Scalar = 100
    _: dataclasses.KW_ONLY
    core_update: str = "mfista"
    prune_below: Scalar = 1e-14
    unit_columns: bool = False
    penalty: Penalty = LOG_SUM

    TRACED = ("lambda1", "lambda2", "delta", "prune_ratio", "prune_below", "penalty")
    TOL = 1e-5
    GROWS = False

    def __post_init__(self) -> None:
        check_number("lambda1", self.lambda1)
        check_number("lambda2", self.lambda2)
        check_number("delta", self.delta, "between 0 and 2", lambda x: (x > 0) & (x < 2))
        check_count("t_max", self.t_max)
        check_number("prune_ratio", self.prune_ratio, "above 1", lambda x: x > 1)
        check_number("prune_below", self.prune_below, "of at least 0", lambda x: x >= 0)
        check_flag("unit_columns", self.unit_columns)
        check_penalty(self.penalty)
        if self.core_update not in ("mfista", "closed_form"):
            raise ValueError(
                f'core_update must be "mfista" or "closed_form", not {self.core_update!r}'
            )

    @property
    def iteration_limit(self) -> int:
        return 400 if self.unit_columns else 5000  # the authors' limits for pictures and Table I

    @classmethod
    def for_pictures(cls, lambda1: Scalar) -> "Paper":
        """The authors' settings for inpainting.

        Args:
            lambda1: λ1. They use 3, 0.5 and 0.3 when 50%, 80% and 90% of a picture is missing.

        >>> Paper.for_pictures(0.5).t_max
        100
        """
        return cls(lambda1, t_max=100, prune_ratio=math.inf, prune_below=1e-9, unit_columns=True)

    def suited(self, given: Given, ranks: RankRange) -> Self:
        self.penalty.check(given.real_dtype)
        if np.any(ranks.least):
            raise ValueError(
                "Paper finds every rank by pruning, and takes neither rank nor modes: "
                "use irtd.Auto(), or max_rank"
            )
        if given.listed:
            raise ValueError("Paper starts from a dense core and takes no Entries: use irtd.Auto()")
        if not given.direct:
            raise ValueError("Paper fits entries, as published: for Measurements, use irtd.Auto()")
        if self.core_update == "closed_form":
            check_closed_form(ranks.most.tolist())
        return self

    def core_flops(self, entries: float, capacity: Sequence[int]) -> float:
        solving = (self.core_update == "closed_form") * math.prod(capacity) ** 3
        return 8 * self.t_max * entries * sum(capacity) + solving

    def start(
        self,
        sources: Sources,
        capacity: tuple[int, ...],
        ranks: RankRange,
        key: Array,
        general: ArrayLike = True,
    ) -> State:
        return self._first(sources, hosvd(sources[0].data.targets, capacity), capacity, ranks, key)

    def resume(
        self,
        sources: Sources,
        start: WarmStart,
        ranks: RankRange,
        key: Array,
        general: ArrayLike = True,
    ) -> State:
        model = Tucker(start.model.core / sources[0].data.scale, start.model.factors)
        return self._first(sources, model, start.rank, ranks, key)

    def _first(
        self, sources: Sources, start: Tucker, rank: Any, ranks: RankRange, key: Array
    ) -> State:
        model = Model.of(start, sources[0].modes, jnp.asarray(rank, np.int32))
        noises = [Noise.unknown(GAUSSIAN, sources[0].data.scale)]
        return State.first(
            self, Structure(), Search.begun(ranks, key, model), model, noises, sources
        )

    def begin_round(self, sources: Sources, state: State) -> State:
        return state  # it only prunes

    def iterate(self, sources: Sources, state: State, tol: Array) -> State:
        data, old = sources[0].data, state.own_model()
        model, rank = prune(*self._descend(data, old), self.prune_ratio, self.prune_below)
        moved, errors = self._moved(data, state.with_model(model, rank))
        live = [used.astype(data.dtype) for used in live_slices(rank, model.core.shape)]
        penalty = surrogate.log_sum(model.core, live, penalty=self.penalty)
        objective = surrogate.objective(penalty, errors, model.factors, self.lambda1, self.lambda2)
        change = expand(*model) - expand(*old)
        return moved.replace(
            iteration=state.iteration + 1,
            status=status_after(jnp.mean(squared(change)) < tol**2, objective),
            objective=objective,
        )

    def fixed_point_map(self, sources: Sources, state: State, solution: State) -> State:
        data = sources[0].data
        return self._moved(data, state.with_model(self._descend(data, state.own_model())))[0]

    def _moved(self, data: Observations, state: State) -> tuple[State, Array]:
        """The state with the noise that its model leaves, and the standardised residual."""
        errors = data.standardised(data.residual(*state.own_model()))
        energy = inner(errors, errors) + 1e-30  # a root has no slope at zero
        variance = noise_variance(energy, state.rank, data.sampling)
        return state.with_noises(
            variance=[variance],
            error=[data.scale * jnp.sqrt(energy / data.sampling.total)],
            deviation=[data.scale * jnp.sqrt(variance)],
        ), errors

    def _descend(self, data: Observations, model: Tucker) -> Tucker:
        """Decrease the surrogate at the current core: first the core, then each factor."""
        core, factors = model.core, list(model.factors)
        weights = surrogate.weights(core, penalty=self.penalty)
        if self.core_update == "closed_form":
            core = closed_form_core(data, factors, weights, self.lambda1)
        else:
            bound = lipschitz_bound(jax.lax.stop_gradient(factors), self.lambda1)
            core = mfista_core(
                data,
                data.residual(core, factors),
                core,
                factors,
                weights,
                lambda1=self.lambda1,
                lipschitz=jnp.maximum(bound, 1e-12),
                delta=self.delta,
                steps=self.t_max,
            ).x
        for mode in range(core.ndim):
            design = unfold(expand(core, factors, skip=mode), mode).T
            factor = ridge_rows(data.targets, data.mask, design, mode, self.lambda2 / self.lambda1)
            if self.unit_columns:
                squares = jnp.sum(squared(factor), axis=0)
                norms = jnp.sqrt(jnp.where(squares > 0, squares, 1))
                factor = factor / norms[None]
                core = core * along(jnp.where(squares > 0, norms, 0), mode, core.ndim)
            factors[mode] = factor
        return Tucker(core, factors)
