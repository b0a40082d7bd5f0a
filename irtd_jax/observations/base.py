"""What the solver may ask of the data."""

import abc
import dataclasses
import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.observations.even import Grams
from irtd_jax.observations.mesh import Split
from irtd_jax.tucker import Factors, Tucker, inner, squared


class Sampling(NamedTuple):
    """How much was observed. Empty slices are left out, so that padding changes nothing."""

    total: Array  # M, the number of observations
    fraction: Array  # p: the `share` observed, or for measurements the mean gain in its place
    lengths: Array  # (N,), the slices of each mode that hold an observation
    seen: tuple[Array, ...]  # for each mode, 1.0 for each such slice
    counts: tuple[Array, ...] = ()  # for each mode, the observations in each slice

    @property
    def share(self) -> Array:
        """The observations for each cell."""
        return functools.reduce(operator.truediv, self.lengths, self.total)


def sampling_from(slice_counts: Sequence[Array]) -> Sampling:
    """Summarise the number of observations in each slice of each mode."""
    seen = tuple(jnp.sign(counts) for counts in slice_counts)
    lengths = [jnp.sum(rows) for rows in seen]
    total = jnp.sum(slice_counts[0])
    fraction = functools.reduce(operator.truediv, lengths, total)
    return Sampling(total, fraction, jnp.stack(lengths), seen, tuple(slice_counts))


def unit_rms(
    data: Array, mask: Array | None, weights: Array | None, scaled: bool = True
) -> tuple[Array, Array, Array]:
    """The observed values at unit RMS and their weights at mean 1, zeros elsewhere; and the RMS.

    Values that are not to be ``scaled``, such as counts, stay exact, and their RMS is given as 1.
    """
    data = jnp.asarray(data, working_dtype(data.dtype))
    observed = ~jnp.isnan(data) if mask is None else ~jnp.isnan(data) & mask.astype(bool)
    if weights is not None:
        weights = jnp.where(observed, jnp.asarray(weights, data.real.dtype), 0)
        weights = weights / jax.lax.stop_gradient(jnp.max(jnp.abs(weights)))
        observed &= weights != 0
        # Traced weights have not been checked. A negative one must spoil the result, visibly.
        data = jnp.where(weights >= 0, data, jnp.nan)
    values, mask = jnp.where(observed, data, 0), observed.astype(data.real.dtype)
    count = jnp.sum(mask)
    if weights is not None:
        mask = mask * weights * (count / jnp.sum(mask * weights))
    if not scaled:
        return values, mask, jnp.ones_like(count)
    # Squares of 1e±20 leave float32, so divide by the peak first.
    peak = jax.lax.stop_gradient(jnp.max(jnp.abs(values)))
    values = jax.lax.optimization_barrier(values / jnp.where(peak > 0, peak, 1))
    mean_square = jnp.sum(squared(values) if weights is None else mask * squared(values)) / count
    rms = jnp.sqrt(jnp.where(mean_square == 0, 1, mean_square))
    return values / rms, mask, rms * jnp.where(peak > 0, peak, 1)


def itself(array: Array) -> Array:
    """The default for an entrywise function."""
    return array


def inverse_root(weights: Array) -> Array:
    """1 / √weights, which is finite and has no slope where a weight is zero."""
    return jax.lax.rsqrt(jnp.where(weights > 0, weights, 1))


def working_dtype(dtype: np.dtype) -> np.dtype:
    """Single precision, unless JAX has float64 enabled and the data is not a narrower float."""
    single, double = map(np.dtype, "FD" if np.dtype(dtype).kind == "c" else "fd")
    narrow = jnp.issubdtype(dtype, jnp.inexact) and np.dtype(dtype).itemsize <= single.itemsize
    return single if narrow else np.dtype(jax.dtypes.canonicalize_dtype(double))


def take(array: Array, indices: Array | np.ndarray, axis: int = 0) -> Array:
    """``array`` at indices known to be in range, which spares the compiler the guards."""
    where = (*[slice(None)] * axis, indices)
    return array.at[where].get(mode="promise_in_bounds", wrap_negative_indices=False)


@dataclasses.dataclass(frozen=True)
class Observations(abc.ABC):
    """The paper's Y, and its mask O as weights. A "residual" is any array laid out like them."""

    listed: ClassVar[bool] = False
    direct: ClassVar[bool] = True  # whether each value is one cell of the tensor
    even: ClassVar[bool] = False  # whether every cell counts alike, so that the Grams are `Even`

    values: Array  # divided by scale, and zero where missing
    flags: Array  # the mask as it is stored, which for a large array is a byte an entry
    scale: Array  # the RMS of the observed values
    sampling: Sampling
    split: Split | None = dataclasses.field(metadata={"static": True})
    weighted: bool = dataclasses.field(metadata={"static": True})
    # A likelihood's own arrays, by name, laid out like the values.
    covariates: dict[str, Array] = dataclasses.field(default_factory=dict, kw_only=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(rows) for rows in self.sampling.seen)

    @property
    def dtype(self) -> np.dtype:
        """The real type of weights and variances. Complex values have the matching type."""
        return self.scale.dtype

    @property
    def parts(self) -> int:
        """The real numbers in a value: 2 if it is complex, else 1."""
        return 2 if self.values.dtype.kind == "c" else 1

    @property
    def mask(self) -> Array:
        """1.0 where observed, or else weights of mean 1 there."""
        return self.flags.astype(self.dtype)

    @property
    def targets(self) -> Array:
        """O∗Y, the residual of a model that is zero."""
        return self.mask * self.values if self.weighted else self.values

    def standardised(self, residual: Array) -> Array:
        """√O∗(Y − X×A), whose entries share one variance, from the ``residual`` O∗(Y − X×A)."""
        return residual * inverse_root(self.mask) if self.weighted else residual

    def energy(self, residual: Array) -> Array:
        """The squared norm of a residual, standardised or not."""
        return inner(residual, residual)

    def entries(self, residual: Array) -> Array:
        """A residual's entries, laid out like ``values``."""
        return residual

    def reweighted(self, values: Array, weights: Array) -> Self:
        """Other values and weights at the same places."""
        return dataclasses.replace(self, values=values, flags=weights, weighted=True)

    def fitted(self, core: Array, factors: Factors) -> Array:
        """The model's value η at each observation, and zero elsewhere."""
        blank = dataclasses.replace(self, values=jnp.zeros_like(self.values), flags=self.mask > 0)
        return -blank.residual(core, factors)

    @property
    def stored(self) -> "Observations":
        """The observations without any that are implied, such as unlisted zeros."""
        return self

    def unlisted(self, model: Tucker, fitted: Array) -> Array | float:
        """The sum of a non-negative CP ``model`` over those, from its ``fitted`` values."""
        return 0.0

    def exposures(self, core: Array, factors: Factors, mode: int) -> Array:
        """unfold(O, mode) Φ, of shape (I, R)."""
        return self.row_products(self.mask, core, factors, mode)

    def under(self, kept: Array, scaled: bool) -> Self:
        """Only the observations where ``kept`` is true, ``scaled`` to their own unit RMS or not."""
        weights = self.mask if self.weighted else None
        values, mask, rms = unit_rms(self.values, kept & (self.mask > 0), weights, scaled)
        return dataclasses.replace(
            self,
            values=values,
            flags=mask.astype(self.flags.dtype),
            scale=self.scale * rms,
            sampling=self.sampled(mask),
        )

    def sampled(self, mask: Array) -> Sampling:
        """How much would be observed under another ``mask``."""
        return sampling_from(self.slice_sums(jnp.sign(mask)))

    @property
    def listing(self) -> Array | None:
        """The (M, N) indices of a list's entries, or None for an array."""
        return None

    @abc.abstractmethod
    def slice_sums(self, residual: Any, of: Callable = itself) -> list[Array]:
        """For each mode, the sum (I_n,) of ``of(residual)`` over each slice.

        ``of`` works entry by entry, on one array or a tuple of them, and keeps zeros zero.
        """

    @abc.abstractmethod
    def at_entries(self, vectors: Sequence[Array]) -> Array:
        """Π_n vectors[n][i_n] at each entry, laid out like ``values``."""

    def total(self, arrays: Any, of: Callable) -> Array:
        """The sum of ``of(arrays)``, which is as for `slice_sums`."""
        return jnp.sum(of(arrays))

    def tail(self, residual: Any, of: Callable) -> tuple[Array, Array]:
        """The sum of the squares of ``of(residual)``, and its largest entry."""
        sizes = of(residual)
        return jnp.sum(sizes * sizes), jnp.max(sizes)

    @abc.abstractmethod
    def residual(self, core: Array, factors: Factors) -> Array:
        """O∗(Y − X×A)."""

    @abc.abstractmethod
    def adjoint(self, residual: Array, factors: Factors) -> Array:
        """residual ×_n A_nᴴ, shaped like the core."""

    @abc.abstractmethod
    def normal(self, core: Array, factors: Factors) -> Array:
        """HᵀΣH applied to a core: (O∗(X×A)) ×_n A_nᵀ."""

    @abc.abstractmethod
    def row_products(self, residual: Array, core: Array, factors: Factors, mode: int) -> Array:
        """unfold(residual, mode) Φ, of shape (I, R)."""

    @abc.abstractmethod
    def row_equations(self, core: Array, factors: Factors, mode: int) -> tuple[Grams, Array]:
        """For each row of a factor, ΦᵀΣ_iΦ (I, R, R) and y_iΣ_iΦ (I, R)."""

    def on_cells(self, residual: Array) -> tuple["Observations", Array]:
        """Observations of the tensor's own cells, and their residual, that show what a model
        with this ``residual`` lacks."""
        return self, residual

    def row_hessian(self, core: Array, factors: Factors, mode: int) -> Callable | None:
        """If the rows are coupled, the product of their Hessian with rows (I, R). `row_equations`
        then has only the right slope, at the ``factors`` as they stand."""
        return None

    @abc.abstractmethod
    def row_covariance(self, residual: Array, mode: int) -> Callable[[Array | None], Array] | None:
        """V ↦ CV, where C is the Gram matrix of unfold(residual, mode), its diagonal scaled by p.

        The scaling undoes the bias of filling with zeros. V = None asks for C itself. The result
        is None where C would take data from one device to another.
        """
