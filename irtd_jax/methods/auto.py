"""IRTD with no tuning: the penalty follows the noise, and the core grows from a small start."""

import dataclasses
from collections.abc import Hashable, Mapping, Sequence
from typing import Any, Literal, Self

import numpy as np
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.aliases import Scalar
from irtd_jax.engine import starts
from irtd_jax.engine.iteration import with_order
from irtd_jax.engine.model import RankRange, WarmStart
from irtd_jax.engine.search import Search
from irtd_jax.engine.source import Sources, is_shared, modes_of
from irtd_jax.engine.state import State
from irtd_jax.engine.structure import Structure
from irtd_jax.inputs import covariates
from irtd_jax.inputs.likelihood_check import check_averages
from irtd_jax.inputs.settings import (
    Mode,
    Modes,
    check_flag,
    check_number,
    checked_modes,
    from_zero,
    numbered,
)
from irtd_jax.likelihoods import BY_NAME, Binary, Counts, Likelihood
from irtd_jax.methods.base import Method, register_method
from irtd_jax.observations import Given
from irtd_jax.penalties import LOG_SUM, Penalty, check_penalty
from irtd_jax.priors import settings
from irtd_jax.priors.base import INDEPENDENT, Prior
from irtd_jax.priors.combined import Combined
from irtd_jax.priors.constraints import Constraint, NonNegative
from irtd_jax.priors.smoothness import SHORTEST_ORDERED_MODE, Smooth, looks_ordered
from irtd_jax.priors.symmetry import Symmetry
from irtd_jax.searches.constrained import under_constraints
from irtd_jax.searches.slices import free_search
from irtd_jax.structures.full_core import FullCore


@register_method
@dataclasses.dataclass(frozen=True)
class Auto(Method):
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
            ``"auto"`` finds them among those with no prior or constraint, and ``()`` treats none as
            ordered.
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

    A mode is given by its number from 0, or by the name of a `DataArray`'s dimension.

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
    priors: Mapping[Mode, Prior] | None = None
    symmetric: tuple[Mode, ...] = ()
    nonnegative: bool | tuple[Mode, ...] = False

    TRACED = ("strength", "penalty", "likelihood", "priors")
    TOL = 0.03
    GROWS = True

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
    def _has_constraints(self) -> bool:
        return any(isinstance(self.prior_on(mode), Constraint) for mode in self.priors or ())

    @property
    def iteration_limit(self) -> int:
        return 2000 if self._has_constraints else 500

    @property
    def may_be_variational(self) -> bool:
        """Whether variational Bayes may stand in for the penalty: not for a user's own."""
        return type(self.penalty) is type(LOG_SUM) and not self._has_constraints

    def is_nonnegative(self, order: int) -> bool:
        return self.nonnegative is True

    def for_names(self, dims: Sequence[Hashable | None]) -> Self:
        names = "smooth", "scale", "symmetric", "nonnegative"
        own = {name: numbered(name, vars(self)[name], dims) for name in names}
        priors = self.priors or {}
        modes = numbered("priors", priors, dims)
        if len(set(modes)) < len(modes):
            raise ValueError("priors has a mode both by number and by name: give it one prior")
        own["priors"] = dict(zip(modes, priors.values(), strict=True))
        return dataclasses.replace(self, **own)

    def for_labels(self, labels: Sequence[Sequence[Hashable] | None]) -> Self:
        settings.check_shared_labels(labels, self.symmetric)
        return dataclasses.replace(self, priors=settings.in_order_of(labels, self.priors))

    def prior_on(self, mode: int) -> Prior | None:
        leader, signed = self.symmetry.leader, self.nonnegative
        prior = (self.priors or {}).get(leader(mode))
        if prior is None or isinstance(prior, Constraint):
            return prior
        both = signed if isinstance(signed, bool) else leader(mode) in map(leader, signed)
        return Combined(NonNegative(), prior) if both else prior

    def is_smoothed(self, mode: int) -> bool:
        return self.prior_on(mode) is None if self.smooth == "auto" else mode in self.smooth

    def row_prior(self, mode: int, length: int, ordered: Array) -> Prior:
        """The prior on the factor of ``mode``, in a state with these ``ordered`` factors."""
        prior = self.prior_on(mode)
        if length < SHORTEST_ORDERED_MODE or not self.is_smoothed(mode):
            return prior or INDEPENDENT
        if isinstance(prior, Constraint):
            return Combined(prior, Smooth())
        return Smooth(ordered[mode]) if self.smooth == "auto" else Smooth()

    def is_ordered(self, mode: int, factor: Array, seen: Array) -> ArrayLike:
        """Whether a prior is to compare the rows of ``mode``'s ``factor``, by those ``seen``."""
        if (prior := self.prior_on(mode)) and not prior.ALLOWS_ROW_UNITS:
            return True
        if len(factor) < SHORTEST_ORDERED_MODE or not self.is_smoothed(mode):
            return False
        return self._looks_smooth(factor, seen) if self.smooth == "auto" else True

    def _looks_smooth(self, factor: Array, seen: Array) -> Array:
        return looks_ordered(factor, seen)

    def suited(self, given: Given, ranks: RankRange) -> Self:
        self.penalty.check(given.real_dtype)
        if not given.direct:
            self = self._for_measurements()
        self._check_link()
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
        signed: Any = self.nonnegative
        signed = signed if isinstance(signed, bool) else from_zero("nonnegative", signed, order)
        settings.check_ranks(priors, symmetric, ranks.least, ranks.most, ranks.whole)
        return dataclasses.replace(
            self,
            smooth=smooth,
            scale=scale,
            priors=priors,
            symmetric=symmetric,
            nonnegative=signed,
        )

    def _check_link(self) -> None:
        """Refuse settings that the likelihood's link cannot take."""
        additive = 'irtd.CP(likelihood="counts", nonnegative=True)'
        if self.family.ADDITIVE:
            raise ValueError(f"additive counts are a sum of non-negative terms: use {additive}")
        if self.nonnegative is True and type(self.family) in (Counts, Binary):
            raise ValueError(
                f"nonnegative=True would keep the logarithm or log-odds of {self.family.name} "
                "above 0, and its means are positive anyway: name the modes, or leave it out"
                + f". For rates that add, use {additive}"
                * (type(self.family) is Counts)
            )

    def _for_measurements(self) -> Self:
        refused = {
            f"the likelihood {self.family.name} links the model to": not self.family.QUADRATIC,
            "scale gives noise levels to slices of": self.scale not in ("auto", ()),
            "symmetric mirrors": self.symmetric,
        }
        for reason in (reason for reason, given in refused.items() if given):
            raise ValueError(
                f"{reason} the tensor's own entries, which Measurements do not give: leave it out"
            )
        return dataclasses.replace(self, scale=())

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
        sources: Sources,
        capacity: tuple[int, ...],
        ranks: RankRange,
        key: Array,
        general: ArrayLike = True,
    ) -> State:
        recipe = self._recipe(sources, ranks, key, general)
        return self._prepared(starts.cold(recipe, sources, capacity))

    def resume(
        self,
        sources: Sources,
        start: WarmStart,
        ranks: RankRange,
        key: Array,
        general: ArrayLike = True,
    ) -> State:
        recipe = self._recipe(sources, ranks, key, general, start.log_scales)
        return with_order(sources, self._prepared(starts.warm(recipe, sources, start)))

    def _recipe(
        self,
        sources: Sources,
        ranks: RankRange,
        key: Array,
        general: ArrayLike,
        log_scales: Array | None = None,
    ) -> starts.Recipe:
        noise, modes = (self.scale, bool(self.robust), general), modes_of(sources)
        likelihoods = [
            source.untrained(*noise, [is_shared(n, modes) for n in source.modes], log_scales)
            for source in sources
        ]
        return starts.Recipe(self, *self._parts(ranks), likelihoods, ranks, key)

    def _parts(self, ranks: RankRange) -> tuple[type[Structure], type[Search]]:
        return FullCore, free_search(ranks)

    def _prepared(self, state: State) -> State:
        """A first state, made ready for any constraints."""
        if not self._has_constraints:
            return state
        return under_constraints(state, self.nonnegative is True)

    def for_iterating(self, state: State, even: bool = False) -> State:
        smooth = tuple(n for n in np.flatnonzero(state.ordered).tolist() if self.is_smoothed(n))
        method = dataclasses.replace(self, smooth=smooth, scale=(), robust=False)
        return state.replace(method=method).with_solves(even)


def _checked_likelihood(likelihood: Likelihood | str) -> Likelihood:
    if isinstance(likelihood, Likelihood):
        return likelihood
    wanted = f"{', '.join(map(repr, BY_NAME))} or an instance of an irtd.Likelihood subclass"
    if not isinstance(likelihood, str):
        raise TypeError(f"likelihood must be {wanted}, not {likelihood!r}")
    if likelihood not in BY_NAME:
        raise ValueError(f"likelihood must be {wanted}, not {likelihood!r}")
    return BY_NAME[likelihood]()
