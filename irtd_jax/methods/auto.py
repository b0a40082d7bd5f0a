"""IRTD with no tuning: the penalty follows the noise, and the core grows from a small start."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import ClassVar, Literal, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.aliases import Scalar
from irtd_jax.inputs import covariates
from irtd_jax.inputs.likelihood_check import check_averages
from irtd_jax.inputs.settings import Modes, check_flag, check_number, checked_modes, from_zero
from irtd_jax.likelihoods import BY_NAME, Binary, Counts, Likelihood
from irtd_jax.likelihoods.slice_statistics import times_rows
from irtd_jax.methods import starts
from irtd_jax.methods.auto_state import AutoState, Solves
from irtd_jax.methods.constrained_iteration import ConstrainedIteration, unbound
from irtd_jax.methods.iteration import Iteration
from irtd_jax.methods.rank_search import SEARCH
from irtd_jax.methods.state import (
    Estimate,
    Method,
    RankRange,
    WarmStart,
    register_method,
    status_after,
)
from irtd_jax.methods.variational_iteration import VariationalIteration
from irtd_jax.observations import Given, Observations
from irtd_jax.penalties import LOG_SUM, Penalty, check_penalty
from irtd_jax.priors import settings
from irtd_jax.priors.base import INDEPENDENT, Prior
from irtd_jax.priors.smoothness import SHORTEST_ORDERED_MODE, Smooth, looks_ordered
from irtd_jax.priors.symmetry import Symmetry
from irtd_jax.tucker import Tucker, matmul
from irtd_jax.updates import gauge
from irtd_jax.updates.pruning import live_slices


@register_method
@dataclasses.dataclass(frozen=True)
class Auto(Method[AutoState]):
    """Iterative reweighted Tucker decomposition that estimates the noise, and so needs no tuning.

    Over a core X and orthonormal factors A_n, with η = X ×_1 A_1 ... ×_N A_N, it starts from

    > −2σ² Σ log p(y | η) + Σ_n w_n Σ_i g(p e[n,i] / w_n), where w_n = κ σ² (√I_n + √J_n)² / 4.

    e[n,i] is the squared norm of the core's slice i along mode n, p the observed fraction, J_n the
    product of the other modes' ranks, and σ² the residual variance. For the Gaussian likelihood the
    first term is the squared error on the observed entries.

    It is a fixed-point iteration, and does not minimise that sum. The core solves a ridge
    regression under the penalty's tangent. Each factor's rows solve one under their own mode's
    share of it, centred on their mean. Then the model returns to HOSVD form and σ² is renewed.

    Args:
        strength: κ. A larger one gives a lower rank. The default suits white noise.
        validate: Choose the strength on held-out entries, and report the error on them.
        smooth: The ordered modes, such as time or wavelength, whose factors get a smoothness prior.
            ``"auto"`` finds them, and ``()`` treats none as ordered.
        scale: The modes whose slices may each have their own unit or noise level. ``"auto"`` finds
            them, and ``()`` assumes one level. It is for the Gaussian alone.
        robust: Whether to downweight outliers. ``"auto"`` does so where the residuals show some,
            unless held-out entries are then predicted worse. It is for the Gaussian alone.
        penalty: g, a `Penalty`.
        likelihood: p(y | η): ``"gaussian"``, ``"counts"``, ``"binary"`` or a `Likelihood`.
        priors: What is known about some modes, as ``{mode: prior}`` from `irtd_jax.priors`: a
            graph, a kernel or features of its slices, or a constraint on its factor's columns.
        symmetric: Modes that share one factor, such as ``(0, 1)`` for a stack of networks. One
            triangle is enough, and the values of a pair that has both are averaged.
        nonnegative: True keeps the core and every factor non-negative, and a tuple those modes'
            factors. Their columns then have unit norm, and are not orthogonal.

    >>> method = Auto(smooth=[2, 1], likelihood="counts")
    >>> method.smooth, method.likelihood
    ((2, 1), Counts(dispersion=1.0))
    """

    strength: Scalar = 2.25
    validate: bool = False
    smooth: Modes = "auto"
    scale: Modes = "auto"
    robust: bool | Literal["auto"] = "auto"
    penalty: Penalty = LOG_SUM
    likelihood: Likelihood | str = "gaussian"
    priors: Mapping[int, Prior] | None = None
    symmetric: tuple[int, ...] = ()
    nonnegative: bool | tuple[int, ...] = False

    TRACED = ("strength", "penalty", "likelihood", "priors")
    TOL = 0.03
    GROWS = True
    STATE: ClassVar[type[AutoState]] = AutoState

    def __post_init__(self) -> None:
        check_number("strength", self.strength)
        check_flag("validate", self.validate)
        check_penalty(self.penalty)
        for name in ("smooth", "scale"):
            vars(self)[name] = checked_modes(name, vars(self)[name])
        if isinstance(self.robust, str):
            if self.robust != "auto":
                raise ValueError(f'robust must be "auto", True or False, not {self.robust!r}')
        else:
            check_flag("robust", self.robust)
            vars(self)["robust"] = bool(self.robust)
        vars(self)["likelihood"] = _checked_likelihood(self.likelihood)
        self.family.noise_options(self.scale, self.robust)
        vars(self)["priors"] = settings.checked_priors(self.priors)
        vars(self)["symmetric"] = settings.checked_symmetric(self.symmetric)
        vars(self)["nonnegative"] = settings.checked_nonnegative(self.nonnegative)

    @property
    def validated(self) -> bool:
        return self.validate

    @property
    def family(self) -> Likelihood:
        return self.likelihood  # type: ignore[return-value]

    @property
    def reported_strength(self) -> ArrayLike:
        return self.strength

    @property
    def chooses_noise(self) -> bool:
        return "auto" in self.family.noise_options(self.scale, self.robust) and not self._insists

    @property
    def allows_outliers(self) -> bool:
        """Whether wrong values may be discounted."""
        return bool(self.family.noise_options(self.scale, self.robust)[1])

    @property
    def _insists(self) -> bool:
        return self.robust is True or self.scale not in ("auto", ())

    @property
    def symmetry(self) -> Symmetry:
        return Symmetry(self.symmetric)

    @property
    def constrained(self) -> bool:
        return not all(prior.ROTATES for prior in (self.priors or {}).values())

    @property
    def iteration_limit(self) -> int:
        return 2000 if self.constrained else 500

    @property
    def may_be_variational(self) -> bool:
        """Whether variational Bayes may stand in for the penalty: not for a user's own."""
        return type(self.penalty) is type(LOG_SUM) and not self.constrained

    def is_nonnegative(self, order: int) -> bool:
        return self.nonnegative is True

    def for_labels(self, labels: Sequence[Sequence[Hashable] | None]) -> Self:
        settings.check_shared_labels(labels, self.symmetric)
        return dataclasses.replace(self, priors=settings.in_order_of(labels, self.priors))

    def prior_on(self, mode: int) -> Prior | None:
        return (self.priors or {}).get(self.symmetry.leader(mode))

    def row_priors(self, state: AutoState) -> dict[int, Prior]:
        """The prior of each factor that is solved for: a shared one once, and no whole one."""

        def prior(mode: int, length: int) -> Prior:
            if given := self.prior_on(mode):
                return given
            if length >= SHORTEST_ORDERED_MODE and self.smooth == "auto":
                return Smooth(state.ordered[mode])
            return (
                Smooth() if length >= SHORTEST_ORDERED_MODE and mode in self.smooth else INDEPENDENT
            )

        solved = (n for n in range(len(state.factors)) if n == self.symmetry.leader(n))
        return {n: prior(n, len(state.factors[n])) for n in solved if n not in state.whole}

    def _iteration(self, data: Observations, state: AutoState) -> Iteration:
        terms = self.strength, self.penalty, self.row_priors(state), self.symmetry
        if self.constrained:
            core = self.nonnegative is True
            return ConstrainedIteration(*terms, data.sampling, state, nonnegative_core=core)
        kind = Iteration if state.posteriors is None else VariationalIteration
        return kind(*terms, data.sampling, state)

    def _prepared(self, data: Observations, state: AutoState) -> AutoState:
        """A first state, made symmetric where it must be, and still free of any constraints."""
        state = state.replace(likelihood=state.likelihood.tied(self.symmetric))
        return self._iteration(data, state).tied(unbound(state) if self.constrained else state)

    def suited(self, given: Given, ranks: RankRange) -> Self:
        self.penalty.check(given.real_dtype)
        self.family.check(given)
        order = len(given.shape)
        smooth, scale = (from_zero(name, vars(self)[name], order) for name in ("smooth", "scale"))
        if smooth != "auto" and set(smooth) & set(ranks.whole):
            raise ValueError(f"smooth={smooth} names a mode that modes leaves whole: leave it out")
        symmetric = settings.symmetric_modes(self.symmetric, given)
        if symmetric and covariates.at_values(self.family, given):
            raise ValueError(
                f"symmetric mirrors the values, but cannot mirror the arrays that the likelihood "
                f"{self.family.name} holds: leave one of them out"
            )
        if symmetric and type(self.family) not in BY_NAME.values():
            check_averages(self.family, Symmetry(symmetric).mirrored(given))
        priors = settings.priors_by_mode(self.priors, self.nonnegative, symmetric, given)
        smooth = settings.smooth_modes(smooth, priors, symmetric)
        scale = settings.smooth_modes(scale, {}, symmetric)
        if self.nonnegative is True and type(self.family) in (Counts, Binary):
            raise ValueError(
                f"nonnegative=True would keep the logarithm or log-odds of {self.family.name} "
                "above 0, and its means are positive anyway: name the modes, or leave it out"
            )
        settings.check_ranks(priors, symmetric, ranks.least, ranks.most, ranks.whole)
        return dataclasses.replace(
            self, smooth=smooth, scale=scale, priors=priors, symmetric=symmetric
        )

    def unvalidated(self) -> Self:
        return dataclasses.replace(self, validate=False)

    def resolved(self, smooth: tuple[int, ...], scale: tuple[int, ...], robust: bool) -> Self:
        smooth = smooth if self.smooth == "auto" else self.smooth  # type: ignore[assignment]
        scale = scale if self.scale == "auto" else self.scale  # type: ignore[assignment]
        strength = float(self.strength)  # type: ignore[arg-type]
        return dataclasses.replace(
            self, strength=strength, smooth=smooth, scale=scale, robust=robust
        )

    def for_max_error(self) -> Self:
        clashes = {
            "validate": self.validate,
            "likelihood": not self.family.QUADRATIC,
            "scale or robust": self._insists,
            "priors, symmetric or nonnegative": self.priors or self.symmetric,
        }
        for name in (name for name, given in clashes.items() if given):
            raise ValueError(
                f"max_error bounds the squared error on the observed values, and {name} aims at "
                "something else: give only one of them"
            )
        return dataclasses.replace(
            self.plain(), smooth=() if self.smooth == "auto" else self.smooth
        )

    def plain(self) -> Self:
        return self if self._insists else dataclasses.replace(self, scale=(), robust=False)

    def start(
        self,
        data: Observations,
        capacity: tuple[int, ...],
        ranks: RankRange,
        key: Array,
        general: ArrayLike = True,
    ) -> AutoState:
        noise = self._noise(data, general)
        return self._prepared(data, starts.cold(self, data, noise, capacity, ranks, key))

    def resume(
        self,
        data: Observations,
        start: WarmStart,
        ranks: RankRange,
        key: Array,
        general: ArrayLike = True,
    ) -> AutoState:
        noise = self._noise(data, general, start.log_scales)
        state = self._prepared(data, starts.warm(self, data, noise, start, ranks, key))
        return self._with_order(data, state)

    def _noise(
        self, data: Observations, general: ArrayLike, log_scales: Array | None = None
    ) -> Likelihood:
        """The likelihood that the settings and the weights call for, before it has learned."""
        noise = self.family.extended(data, self.scale, bool(self.robust), general, log_scales)
        return noise.tied(self.symmetric)

    def for_iterating(self, state: AutoState) -> AutoState:
        smooth = tuple(np.flatnonzero(state.ordered).tolist())
        method = dataclasses.replace(self, smooth=smooth, scale=(), robust=False)
        return self.with_solves(state.replace(method=method))

    def with_solves(self, state: AutoState) -> AutoState:
        if state.whole:  # its rows are the core's slices, whose covariances are not formed
            return state
        xp = state.core.__array_namespace__()  # the driver's states are on the host
        identities = tuple(xp.eye(a.shape[1], dtype=a.dtype) for a in state.factors)
        blank = {n: p.blank_precisions(state.factors[n]) for n, p in self.row_priors(state).items()}
        precisions = tuple(map(blank.get, range(len(state.factors))))
        return state.replace(solves=Solves(precisions, identities, state.variance))

    def begin_round(self, data: Observations, state: AutoState) -> AutoState:
        working, level = state.likelihood.levelled(state.likelihood.working(data, state))
        variance = jnp.where(state.is_starting, 1, state.variance / level**2)
        state = state.replace(core=state.core / level, scale=state.scale * level, variance=variance)
        grown = state.likelihood.stepped(data, state, working, self._iteration(data, state).grow)
        grown = self._with_order(data, grown)
        # A settled fit that gained nothing has converged.
        return grown.replace(status=status_after(grown.search.settled, grown.objective))

    def normalised(self, data: Observations, state: AutoState) -> AutoState:
        """A warm start in the fixed gauge, with every slice past its probation."""
        seen, age = data.sampling.seen, jnp.maximum(state.search.age, SEARCH.warm_up)
        core, factors = gauge.normalise(state.core, state.factors, state.rank, seen, state.whole)
        return state.replace(core=core, factors=tuple(factors)).searching(age=age)

    def _with_order(self, data: Observations, state: AutoState) -> AutoState:
        def ordered(mode: int, length: int) -> ArrayLike:
            if prior := self.prior_on(mode):
                return not prior.ALLOWS_ROW_UNITS
            if length < SHORTEST_ORDERED_MODE or mode in state.whole:
                return False
            if self.smooth == "auto":
                return self._looks_smooth(state.factors[mode], data.sampling.seen[mode])
            return mode in self.smooth

        found = jnp.stack([ordered(mode, length) for mode, length in enumerate(data.shape)])
        settled = state.search.settled & ~jnp.any(found & ~state.ordered)
        return state.replace(ordered=state.ordered | found).searching(settled=settled)

    def _looks_smooth(self, factor: Array, seen: Array) -> Array:
        """Whether ``smooth="auto"`` is to smooth this factor."""
        return looks_ordered(factor, seen)

    def iterate(self, data: Observations, state: AutoState, tol: Array) -> AutoState:
        return self._iteration(data, state).iterate(data, tol)

    def fixed_point_map(
        self, data: Observations, state: AutoState, solution: AutoState
    ) -> AutoState:
        noise = state.likelihood.rebuilt(self.family, data).tied(self.symmetric)
        state = state.replace(likelihood=noise).searching(age=state.search.age.clip(SEARCH.warm_up))
        state = self._iteration(data, state).in_gauge(state)[0]
        (working, learned), iteration = noise.linearised(data, state), self._iteration(data, state)
        moved = iteration.descend(working, learned, iteration.weighing(), exact=True)
        model, live = Tucker(moved.core, moved.factors), live_slices(state.rank, state.core.shape)
        core, changes = gauge.aligning(model, solution.factors, live, iteration.fixed)
        solves = moved.solves and moved.solves._replace(
            bases=tuple(map(matmul, moved.solves.bases, changes))
        )
        return moved.replace(
            core=core, factors=tuple(map(matmul, moved.factors, changes)), solves=solves
        )

    def finish(self, data: Observations, state: AutoState) -> Estimate:
        # A converged state is normalised already, but the derivative that it carries is not.
        seen, units = data.sampling.seen, state.likelihood.log_units
        iteration = self._iteration(data, state)
        feasible = iteration.feasible(state)
        core, factors = Tucker(feasible.core, feasible.factors)
        if units is not None:
            modes = state.whole, iteration.fixed
            core, factors = gauge.graded_qr(
                core, times_rows(factors, units), state.rank, seen, *modes
            )
        peak = jax.lax.stop_gradient(jnp.max(jnp.abs(core)))
        peak = jnp.where(peak > 0, peak, 1)
        final = iteration.in_gauge(feasible.replace(core=core / peak, factors=tuple(factors)))[0]
        core, factors = final.core, final.factors
        level = factors if units is None else times_rows(factors, -units)
        live = live_slices(state.rank, core.shape)
        changes = tuple(map(gauge.coefficients, level, state.factors, live))
        return Estimate(core * peak * state.scale, tuple(factors), changes)


def _checked_likelihood(likelihood: Likelihood | str) -> Likelihood:
    if isinstance(likelihood, Likelihood):
        return likelihood
    wanted = f"{', '.join(map(repr, BY_NAME))} or an instance of an irtd.Likelihood subclass"
    if not isinstance(likelihood, str):
        raise TypeError(f"likelihood must be {wanted}, not {likelihood!r}")
    if likelihood not in BY_NAME:
        raise ValueError(f"likelihood must be {wanted}, not {likelihood!r}")
    return BY_NAME[likelihood]()
