"""The result of a fit."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jaxtyping import Bool, Float, Inexact, Int

from irtd_jax.aliases import AnyArray, Core, Data, Indices, Mask, Tensor, Weights
from irtd_jax.analysis import new_items, outliers, queries
from irtd_jax.analysis.components import (
    Components,
    amounts,
    components,
    described,
    most_components,
    unreadable,
)
from irtd_jax.analysis.labelled_components import CP
from irtd_jax.analysis.projection import (
    Rows,
    explained,
    projected,
    projected_by_link,
    projected_counts,
)
from irtd_jax.cautions import ComponentsWarning, warn
from irtd_jax.entries import Entries, checked_indices, is_traced, on_one_device
from irtd_jax.execution.limits import require_memory
from irtd_jax.inputs.data import check_observed, checked_slices
from irtd_jax.inputs.labels import NO_LABELS, Labels
from irtd_jax.inputs.measurements import Measurements, checked_input
from irtd_jax.inputs.settings import check_count, check_number, checked_modes, from_zero
from irtd_jax.likelihoods import Likelihood
from irtd_jax.likelihoods.additive import AdditiveCounts
from irtd_jax.likelihoods.gaussian import GAUSSIAN
from irtd_jax.methods.base import Method
from irtd_jax.observations import Given
from irtd_jax.status import OUTLIER_LIMIT, History, Status
from irtd_jax.tucker import Factors, Tucker, diagonal_core


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A fitted Tucker model η = X ×_1 A_1 ... ×_N A_N in the data's units, and how it was found.

    Under a likelihood with a link function, `reconstruct` and `predict` give the means E[y | η].

    From `decompose`, the core has exactly the shape ``rank`` and the scalars are Python values.
    From `solve`, the core and factors are padded with zeros and every field is an array.

    Attributes:
        core: X, of shape (R_1, ..., R_N).
        factors: A_n, of shape (I_n, R_n), for each mode.
        rank: The multilinear rank (R_1, ..., R_N).
        status: How the fit ended, as a `Status`.
        iterations: How many it took.
        noise_std: The residual standard deviation, allowing for the model's degrees of freedom.
        history: The ``objective``, ``error`` and ``rank``, with one row for each iteration.
        ordered: For each mode, whether its factor was smoothed.
        strength: The one that `Auto` used, or chose by validation.
        validation_error: The RMSE on held-out entries, or None without validation.
        noise_scales: (I_n,) for each mode. An entry's noise is ``noise_std`` times their product.
        robust: Whether outliers were downweighted.
        outlier_limit: The residual, in noise deviations, above which a value is an outlier.
        row_covariances: The posterior covariances (I_n, R_n, R_n) of each factor's rows.
        likelihood: The noise model, with the parameters that it learned.
        explained_variance: R² = 1 − Σ w |y − mean|² / Σ w |y − ȳ|², without the outliers.
        projected_from: After `project`, each projected mode's original factor and noise scales.
        mean_weight: The mean of the observations' ``weights``, for which ``noise_std`` holds.
        settings: The method that was run, from which `method` is made.
        leaf_noise_std: For `Measurements`, the noise (L,) of each leaf of the values, in the order
            of ``jax.tree.leaves``. ``noise_std`` and the errors are then those of the first.

    >>> import irtd_jax as irtd
    >>> fit = irtd.decompose(np.outer([1.0, 2, 3, 4], [1.0, 2, 3]))
    >>> fit.shape, fit.rank, fit.converged, fit.ordered_modes
    ((4, 3), (1, 1), True, ())
    >>> core, factors = fit.tucker
    """

    core: Core
    factors: Factors
    rank: tuple[int, ...] | Int[Array, " N"]
    status: Status | Int[Array, ""]
    iterations: int | Int[Array, ""]
    noise_std: float | Float[Array, ""]
    history: History
    ordered: tuple[bool, ...] | Bool[Array, " N"]
    strength: float | Float[AnyArray, ""] | None = None
    validation_error: float | None = None
    noise_scales: Sequence[Float[Array, " _I"]] | None = None
    robust: bool | Bool[Array, ""] = False
    outlier_limit: float | Float[Array, ""] = OUTLIER_LIMIT
    row_covariances: Sequence[Inexact[Array, "_I _R _R"]] | None = None
    likelihood: Likelihood = GAUSSIAN
    explained_variance: float | Float[Array, ""] | None = None
    projected_from: Sequence[tuple[Array | np.ndarray, Array | np.ndarray] | None] | None = None
    mean_weight: float | Float[Array, ""] | None = None
    settings: Method | None = None
    leaf_noise_std: Float[AnyArray, " L"] | None = dataclasses.field(default=None, kw_only=True)
    _labels: Labels = dataclasses.field(default=NO_LABELS, kw_only=True)  # of the fitted data

    CORE: ClassVar[str] = "core"  # the field that holds it

    @property
    def tucker(self) -> Tucker:
        """The pair (core, factors)."""
        return Tucker(self.core, list(self.factors))

    @property
    def compact(self) -> Tucker:
        """The same pair, except that a CP fit's diagonal core stands as its weights (R,).

        >>> import irtd_jax as irtd
        >>> irtd.decompose(np.ones((4, 3, 2)), method=irtd.CP()).compact.core.shape
        (1,)
        """
        return Tucker(getattr(self, self.CORE), list(self.factors))

    @property
    def shape(self) -> tuple[int, ...]:
        """The data's shape (I_1, ..., I_N)."""
        return tuple(factor.shape[-2] for factor in self.factors)

    @property
    def converged(self) -> bool | Bool[Array, ""]:
        """Whether the iteration converged, at ``max_rank`` or below it."""
        return (self.status == Status.CONVERGED) | (self.status == Status.MAX_RANK)

    @property
    def ordered_modes(self) -> tuple[int, ...]:
        """The modes that were treated as ordered."""
        return tuple(mode for mode, ordered in enumerate(self.ordered) if ordered)

    @property
    def method(self) -> Method | None:
        """The method with every "auto" replaced by what was chosen, and the strength that was used.

        With it, `solve` compiles only what such data needs. A loaded fit has none if it was
        `Paper`, or had another penalty or a constraint of your own.

        >>> import irtd_jax as irtd
        >>> method = irtd.decompose(np.outer([1.0, 2, 3, 4], [1.0, 2, 3])).method
        >>> method.smooth, method.scale, method.robust
        ((), (), False)
        """
        self._require_single("method")
        return self.settings and self.settings.resolved(
            self.ordered_modes, self._scaled_modes, bool(self.robust)
        )

    def reconstruct(self) -> Tensor:
        """The dense tensor (I_1, ..., I_N) of means. For the Gaussian it is X ×_1 A_1 ... ×_N A_N.

        >>> import irtd_jax as irtd
        >>> fit = irtd.decompose(np.outer([1.0, 2, 3, 4], [1.0, 2, 3]))
        >>> fit.reconstruct().shape
        (4, 3)
        """
        require_memory(
            2 * math.prod(self.shape) * self.compact.core.dtype.itemsize,
            f"a dense tensor of shape {self.shape}",
            "ask for the entries that you need with fit.predict(indices)",
        )
        return queries.all_means(*self._model)

    def predict(self, indices: Indices) -> Inexact[Array, " m"]:
        """The means (m,) at listed entries, with nothing dense built.

        Args:
            indices: (m, N), one row for each entry, counted from 0. One out of range is an error,
                or gives NaN if it is traced and so cannot be checked.

        >>> import irtd_jax as irtd
        >>> fit = irtd.decompose(np.outer([1.0, 2, 3, 4], [1.0, 2, 3]))
        >>> round(float(fit.predict([[3, 2]])[0]), 2)
        12.0
        """
        return queries.in_blocks(queries.means, checked_indices(indices, self.shape), *self._model)

    def std(self, indices: Indices) -> Float[Array, " m"]:
        """The standard errors (m,) of `predict`, by the delta method, with nothing dense built.

        The variance is Σ_n φ_nᵀ C_n[i_n] φ_n, where C_n are the `row_covariances` and φ_n is the
        value's gradient in that factor row. The noise of a new observation is not in it. Under a
        link function, that error of η is multiplied by the slope of the mean.

        Args:
            indices: (m, N), one row for each entry, counted from 0.

        >>> import irtd_jax as irtd
        >>> data = 5 + np.random.default_rng(0).normal(size=(50, 50))
        >>> round(float(irtd.decompose(data).std([[0, 0]])[0]), 1)  # √(1/50 + 1/50)
        0.2
        """
        model, indices = (*self._model, self._covariances), checked_indices(indices, self.shape)
        return queries.in_blocks(queries.standard_errors, indices, *model)

    def interval(
        self, indices: Indices, level: float = 0.9
    ) -> tuple[Float[Array, " m"], Float[Array, " m"]]:
        """The prediction interval (low, high) of a new observation at each listed entry.

        It is `predict` ± z √(`std`² + noise²), for the Gaussian quantile z. The noise is that of a
        value of weight 1. Any other likelihood uses its own `Likelihood.quantile`.

        Args:
            indices: (m, N), one row for each entry, counted from 0.
            level: The probability that the interval holds the observation, between 0 and 1.

        >>> import irtd_jax as irtd
        >>> data = 5 + np.random.default_rng(0).normal(size=(50, 50))
        >>> low, high = irtd.decompose(data).interval([[0, 0]], 0.95)
        >>> round(float(high[0] - low[0]))
        4
        """
        check_number(
            "level",
            level,
            "between 0 and 1, such as 0.9",
            lambda x: (x > 0) & (x < 1) & (x.ndim == 0),
        )
        if self.compact.core.dtype.kind == "c":
            raise ValueError("complex values have no order, and so no interval: use fit.std")
        model, indices = (*self._model, self._covariances), checked_indices(indices, self.shape)
        noise = self.noise_std, self._scales
        if self.mean_weight is not None:
            noise = self.noise_std * self.mean_weight**0.5, self._scales
        return queries.in_blocks(queries.intervals, indices, level, noise, *model)

    def project(self, new: Data | Entries, mask: Mask = None, mode: int | str = 0) -> "Fit":
        """The fit of new slices along one mode, with the core and the other factors held fixed.

        Each slice y gets the factor row a = (ΦᵀWΦ + σ²Λ)⁻¹ (ΦᵀWy + σ²Λμ). Φ is the design matrix
        of the fixed parts, μ and Λ are the mean and precision of the fitted rows, and the weights W
        allow for the mask, the noise scales and outliers. The result's ``explained_variance`` is
        that of the new values. For additive counts, a is the likeliest non-negative row under the
        Poisson law.

        Args:
            new: The slices, with NaN where missing. They have the fit's shape but for ``mode``,
                which may have any length, or be left out for a single slice. Labels of xarray or
                pandas are matched to those of the fitted data.
            mask: True where observed, shaped like the new values.
            mode: The mode that lists the samples, by its number from 0 or by name.

        >>> import irtd_jax as irtd
        >>> fit = irtd.decompose(np.outer([1.0, 2, 3, 4], [1.0, 2, 3]))
        >>> np.asarray(fit.project([5, np.nan, 15]).reconstruct()).round(1).tolist()
        [[5.0, 10.0, 15.0]]
        """
        if self.leaf_noise_std is not None:
            raise ValueError(
                "a fit of Measurements cannot project, since it has not seen the noise of the "
                "tensor's own entries: fit all the slices, starting from init=fit"
            )
        additive = self.likelihood.ADDITIVE
        given, mode, labels = checked_slices(new, mask, mode, self.shape, self._labels, additive)
        if not is_traced(given) and on_one_device(given.values):
            check_observed(given.observed_slices(mode))
        given, rows = self._projected(given, mode)
        if self.settings and not additive and (prior := self.settings.prior_on(mode)):
            rows = rows._replace(factor=prior.new_rows(rows.factor, rows.covariances))
        return self._with_rows(mode, rows, labels)._explaining(given, rows.kept)

    def new_items(self, side: Data, mode: int | str | None = None) -> "Fit":
        """The fit of slices that have no value at all, from their features or similarities.

        After a fit with `priors.Features` or `priors.Kernel`, each column of that mode's factor is
        μ + U c + e. An item gets the row μ + u c, where u extends the basis U to it: by the
        features' principal axes, or by Nyström's formula. Nothing is refitted.

        Args:
            side: (m, F), the new items' features in the fitted ones' columns; or for a kernel
                (m, I), their similarities to the fitted items. A DataFrame's columns are matched by
                label. One item may be a vector.
            mode: The mode that lists the items. By default, the only one with side information.

        >>> import irtd_jax as irtd
        >>> sizes, prices = np.arange(1.0, 21), np.array([1.0, 2, 3])
        >>> method = irtd.Auto(priors={0: irtd.priors.Features(sizes)})
        >>> fit = irtd.decompose(np.outer(sizes, prices), method=method)
        >>> np.asarray(fit.new_items([[30.0]]).reconstruct()).round().tolist()
        [[30.0, 60.0, 90.0]]
        """
        self._require_single("new_items")
        priors = [self.settings and self.settings.prior_on(n) for n in range(len(self.shape))]
        mode = new_items.checked_mode(mode, priors, self._labels)
        if self.projected_from and self.projected_from[mode]:
            raise ValueError(
                f"mode {mode} holds new slices already: ask the fit that they came from"
            )
        covariances = self.row_covariances and self.row_covariances[mode]
        rows, coords = new_items.rows_for(
            side, priors[mode], self.factors[mode], covariances, self._labels, mode
        )
        found = self._with_rows(mode, rows, self._labels.with_coords(mode, coords))
        return dataclasses.replace(found, explained_variance=None)

    def _projected(self, given: Given, mode: int) -> tuple[Given, Rows]:
        """New slices in the working type, and their rows before any constraint."""
        if self.factors[0].ndim != 2:
            raise ValueError("this is a batch of fits: call project under jax.vmap")
        if given.dtype.kind == "c" and self.compact.core.dtype.kind != "c":
            raise ValueError("the new slices are complex and the fit is real: fit complex data")
        if self.compact.core.dtype.kind == "c":
            given = dataclasses.replace(given, values=given.values.astype(self.compact.core.dtype))
        self.likelihood.check(given)
        given = given.in_working_dtype()
        if isinstance(self.likelihood, AdditiveCounts):
            return given, projected_counts(given, self.compact, self.likelihood, mode=mode)
        if not self.likelihood.QUADRATIC:
            return given, projected_by_link(
                given, self.compact, self.likelihood, self._offsets, mode=mode
            )
        noise = self._scales, self.noise_std, self.outlier_limit
        return given, projected(given, self.compact, *noise, self._offsets, mode=mode)

    def _with_rows(self, mode: int, rows: Rows, labels: Labels) -> "Fit":
        """The fit with other slices along ``mode``."""
        origins = list(self.projected_from or [None] * len(self.shape))
        origins[mode] = origins[mode] or (self.factors[mode], self._scales[mode])

        def with_new(arrays: Any, array: Array) -> Any:
            return arrays and [*arrays[:mode], array, *arrays[mode + 1 :]]

        return dataclasses.replace(
            self,
            factors=with_new(self.factors, rows.factor),
            _labels=labels,
            noise_scales=with_new(self._scales, rows.scales),
            row_covariances=with_new(self.row_covariances, rows.covariances),
            projected_from=origins,
        )

    def _explaining(self, given: Given, kept: Any) -> "Fit":
        """The fit with its ``explained_variance`` at the values that are ``kept``."""
        share = explained(given, self.compact, self.likelihood, kept)
        return dataclasses.replace(
            self, explained_variance=share if is_traced(share) else float(share)
        )

    def components(
        self, n: int | None = None, nonnegative: bool | Sequence[int | str] = False
    ) -> CP:
        """The CP (PARAFAC) model Σ_k w_k · a_1k ∘ ... ∘ a_Nk of this fit, which TensorLy accepts.

        After `project`, the weights and the other modes' factors are those of the fitted samples,
        and the projected mode holds the new samples' amounts on the same scale.

        Args:
            n: The number of components. By default, the most that the core consistency supports.
            nonnegative: True constrains every factor to be non-negative, and a tuple those modes'.

        Returns:
            The weights (n,), largest first, and factors (I_n, n) of mostly positive unit columns.
            The pair's attribute ``explained_variance`` (n,) is each component's part of the fit's,
            and its ``to_xarray()`` gives a `Dataset` with the data's dimensions and coordinates.

        >>> import irtd_jax as irtd
        >>> weights, factors = irtd.decompose(np.outer([3.0, 4, 0], [-6.0, -8, 1e-3])).components()
        >>> weights.round(1).tolist(), factors[0].shape
        ([50.0], (3, 1))
        """
        self._require_single("components")
        order = len(self.shape)
        if isinstance(nonnegative, bool | np.bool_):
            nonnegative = range(order * bool(nonnegative))
        if isinstance(nonnegative, str) or not np.iterable(nonnegative):
            raise TypeError(f"nonnegative must be True or False, or modes, not {nonnegative!r}")
        modes: Any = checked_modes("nonnegative", nonnegative)
        modes = from_zero("nonnegative", modes, order, self._labels.dims)
        if modes and self.compact.core.dtype.kind == "c":
            raise ValueError("complex components have no sign: leave nonnegative out")
        rank = np.asarray(self.rank).tolist()
        if n is not None:
            check_count("n", n)
        return self._components(rank, n, modes)

    def _components(self, rank: list[int], n: int | None, modes: Sequence[int]) -> CP:
        order = len(rank)
        if n is not None and n > (most := most_components(rank)):
            raise ValueError(
                f"a fit of rank {tuple(rank)} holds at most {most} components, not {n}: ask for "
                "fewer, or fit them directly with method=irtd.CP()"
            )
        exact = np.promote_types(self.compact.core.dtype, float)
        core = np.asarray(self.core, exact)[tuple(map(slice, rank))]

        def on_host(pairs: Any) -> tuple[list[np.ndarray], list[np.ndarray]]:
            factors = [np.asarray(a, exact)[:, :r] for (a, _), r in zip(pairs, rank, strict=True)]
            return factors, [np.asarray(scale, float) for _, scale in pairs]

        own = list(zip(self.factors, self._scales, strict=True))
        origins = self.projected_from or [None] * order
        fitted = [origin or pair for origin, pair in zip(origins, own, strict=True)]
        found = components(core, *on_host(fitted), n, modes)
        for caveat in found.caveats:
            warn(ComponentsWarning(caveat))
        result = self._pair(found)
        for mode in (mode for mode, origin in enumerate(origins) if origin):
            model = on_host([*fitted[:mode], own[mode], *fitted[mode + 1 :]])
            result[1][mode] = amounts(core, *model, found, mode, mode in modes)
        return result

    def _pair(self, found: Components) -> CP:
        result = CP((found.weights, list(found.factors)))
        whole = 1 if self.explained_variance is None else float(self.explained_variance)
        result.explained_variance, result._labels = whole * np.asarray(found.shares), self._labels
        return result

    def outliers(
        self, data: Data | Entries | Measurements, mask: Mask = None, *, weights: Weights = None
    ) -> Int[np.ndarray, "m N"]:
        """The indices (m, N) of the observations that are outliers to this fit, worst first.

        They are those whose residual is above ``outlier_limit`` times the entry's noise. For
        counts, the deviance residual is compared with that limit. For `Measurements`, a row has
        the number of the leaf and the place in that leaf, once it is flattened.

        Args:
            data: The array (I_1, ..., I_N) or the `Entries` or `Measurements` that were fitted.
            mask: The mask that was fitted, if any.
            weights: The weights that were fitted, if any.

        >>> import irtd_jax as irtd
        >>> rng = np.random.default_rng(0)
        >>> data = np.outer(rng.normal(size=30), rng.normal(size=20)) + rng.normal(0, 0.1, (30, 20))
        >>> data[4, 7] += 2
        >>> irtd.decompose(data).outliers(data).tolist()
        [[4, 7]]
        """
        if places := self._labels.placement(data, "data"):
            parts = {"data": data, "mask": mask, "weights": weights}
            data, mask, weights = (places.applied(a, data, name) for name, a in parts.items())
        given = checked_input(data, mask, weights)
        if given.direct != (self.leaf_noise_std is None):
            raise ValueError("entries and Measurements differ in their noise: pass the fit's data")
        given = self.settings.symmetry.without_implied(given, data) if self.settings else given
        self._require_single("outliers", given)
        if given.shape != self.shape:
            raise ValueError(f"the fit is for shape {self.shape}, not {given.shape}: pass its data")
        if not given.direct:
            noise = np.asarray(self.leaf_noise_std)
            return outliers.by_leaf(given, self.compact, noise, float(self.outlier_limit))
        scales = [np.asarray(scale) for scale in self._scales]
        scores = outliers.scores(
            given, self.compact, self.likelihood, float(self.noise_std), scales
        )
        found = outliers.worst_first(given, scores, float(self.outlier_limit))
        return places.original(found) if places else found

    @property
    def _offsets(self) -> Any:
        """For each component, whether it is a coupled array's offset."""
        return False

    @property
    def _fitted_factors(self) -> list[Any]:
        """The factors as they were before any `project`."""
        origins = self.projected_from or [None] * len(self.shape)
        return [origin[0] if origin else a for origin, a in zip(origins, self.factors, strict=True)]

    @property
    def _scaled_modes(self) -> tuple[int, ...]:
        return tuple(n for n, scales in enumerate(self._scales) if np.ptp(np.asarray(scales)) > 0)

    @property
    def _scales(self) -> Any:
        return self.noise_scales or [
            np.ones(length, self.compact.core.real.dtype) for length in self.shape
        ]

    def _require_single(self, name: str, *more: Any) -> None:
        if is_traced((self, more)) or self.factors[0].ndim != 2:
            raise TypeError(
                f"{name} finds its own size as it runs: call it on one fit, outside jit"
            )

    @property
    def _model(self) -> tuple[Likelihood, Core, Factors]:
        return self.likelihood, *self.compact

    @property
    def _covariances(self) -> Sequence[Array]:
        if self.leaf_noise_std is not None:
            raise ValueError(
                "a fit of Measurements has no std or interval, since the operator couples the "
                "factors' rows and they have no covariances of their own: refit resampled values"
            )
        if self.row_covariances is None:
            raise ValueError(
                "this fit lacks the row covariances that std and interval need, as does one from a "
                "format 1 file, from Paper, from a callback or with modes=: fit again with Auto, "
                "as in irtd.decompose(data, init=fit)"
            )
        return self.row_covariances

    def __repr__(self) -> str:
        arrays = all(hasattr(leaf, "ndim") for leaf in (self.compact.core, *self.factors))
        if not arrays or is_traced(self) or self.factors[0].ndim != 2:
            return f"Fit(padded core of shape {getattr(self.compact.core, 'shape', None)})"
        parts = [
            f"shape={self.shape}",
            f"rank={tuple(np.asarray(self.rank).tolist())}",
            f"noise_std={float(self.noise_std):.3g}",
        ]
        if not self.likelihood.QUADRATIC:
            parts[-1] = f"likelihood={self.likelihood.name}"
        if self.validation_error is not None:
            parts.append(f"validation_error={float(self.validation_error):.3g}")
        if self._scaled_modes:
            parts.append(f"scaled_modes={self._scaled_modes}")
        if self.ordered_modes:
            parts.append(f"ordered_modes={self.ordered_modes}")
        parts += [f"status={Status(int(self.status))}", f"iterations={int(self.iterations)}"]
        return f"Fit({', '.join(parts)})"


def _diagonal_core(fit: "CPFit") -> Core:
    order, rank = len(fit.factors), fit.weights.shape[-1]
    require_memory(
        2 * rank ** (order - 1) * fit.weights.size * fit.weights.dtype.itemsize,
        f"a dense core of {rank} components in {order} modes",
        "use fit.components(), which gives its diagonal",
    )
    if is_traced(fit.weights):
        return diagonal_core(fit.weights, order)
    return jax.device_put(diagonal_core(np.asarray(fit.weights), order))  # type: ignore[arg-type]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class CPFit(Fit):
    """The fit of `CP`. It holds the weights λ (R,), and builds their diagonal core when asked."""

    core: Core = dataclasses.field(init=False, default=property(_diagonal_core))  # type: ignore[assignment]
    weights: Array = dataclasses.field(kw_only=True)
    # In the joint model of coupled arrays. An array's offset has a negative one.
    component_numbers: tuple[int, ...] | Int[Array, " R"] | None = None
    _consistency: float | None = dataclasses.field(default=None, kw_only=True)  # of its core

    CORE: ClassVar[str] = "weights"

    @property
    def _offsets(self) -> Any:
        numbers = self.component_numbers
        if numbers is None or not len(numbers):
            return False
        return (jnp if is_traced(numbers) else np).asarray(numbers) < 0

    def _components(self, rank: list[int], n: int | None, modes: Sequence[int]) -> CP:
        exact, count = np.promote_types(self.weights.dtype, float), rank[0]
        weights = np.asarray(self.weights, exact)[:count]
        factors = [np.asarray(factor, exact)[:, :count] for factor in self.factors]
        if n not in (None, count) or any((factors[mode] < 0).any() for mode in modes):
            raise ValueError(
                f"this fit's {count} components are those that were fitted: for others, fit again "
                "with rank=n or with CP(nonnegative=...)"
            )
        found = described(weights if weights.imag.any() else weights.real, factors)
        # A few new samples say nothing of whether the components cancel.
        fitted = [np.asarray(factor, exact)[:, :count] for factor in self._fitted_factors]
        signed = not all((a.real >= 0).all() for a in fitted)
        caveats = described(found.weights, fitted).caveats if signed else []
        for caveat in filter(None, [*caveats, unreadable(weights, self._consistency)]):
            warn(ComponentsWarning(caveat))
        return self._pair(found)


_FIELDS = [field.name for field in dataclasses.fields(CPFit) if field.init]
jax.tree_util.register_dataclass(CPFit, _FIELDS, [], drop_fields=["core"])


def assembled(core: Array, factors: Factors, **fields: Any) -> Fit:
    """The fit with this core, which for a CP model is its weights (R,)."""
    kind: Any = CPFit if core.ndim < len(factors) else Fit
    return kind(**{kind.CORE: core}, factors=factors, **fields)
