"""The result of a fit."""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.analysis.outliers import suspects
from irtd_jax.entries import checked_indices, is_traced
from irtd_jax.inputs import checked_data
from irtd_jax.limits import require_memory
from irtd_jax.status import History, Status
from irtd_jax.tucker import Factors, Tucker, entries_at, entry_chunk, expand


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Fit:
    """A Tucker model ``core ×_n factors[n]`` in the data's units, and how it was found.

    From `decompose`, the core has exactly the shape ``rank`` and the scalars are Python values.
    From `solve`, the core and factors are padded with zeros and every field is an array.

    >>> import irtd_jax as irtd
    >>> fit = irtd.decompose(np.outer([1.0, 2, 3, 4], [1.0, 2, 3]))
    >>> fit.rank, round(float(fit.predict([[3, 2]])[0]), 2)
    ((1, 1), 12.0)
    """

    core: Array
    factors: Factors
    rank: Any
    status: Any  # a Status
    iterations: Any
    noise_std: Any
    history: History
    ordered: Any  # for each mode, whether its factor was smoothed
    strength: Any = None  # what Auto used, or chose by validation
    validation_error: Any = None  # RMSE on held-out entries
    noise_scales: Any = None  # (I_n,) for each mode; an entry's noise is noise_std × their product
    robust: Any = False  # whether values far from the model were discounted
    outlier_limit: Any = 5.6  # in noise deviations

    @property
    def tucker(self) -> Tucker:
        """The pair (core, factors)."""
        return Tucker(self.core, list(self.factors))

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of the data."""
        return tuple(factor.shape[-2] for factor in self.factors)

    @property
    def converged(self) -> Any:
        """Whether the iteration settled, at ``max_rank`` or below it."""
        return (self.status == Status.CONVERGED) | (self.status == Status.MAX_RANK)

    @property
    def ordered_modes(self) -> tuple[int, ...]:
        """The modes that were treated as ordered."""
        return tuple(mode for mode, ordered in enumerate(self.ordered) if ordered)

    def reconstruct(self) -> Array:
        """The dense tensor, of shape (I_1, ..., I_N)."""
        require_memory(
            2 * math.prod(self.shape) * self.core.dtype.itemsize,
            f"a dense tensor of shape {self.shape}",
            "ask for the entries that you need with fit.predict(indices)",
        )
        return self._over_batch(_expand)(self.core, self.factors)

    def predict(self, indices: Any) -> Array:
        """The values (m,) at an (m, N) array of indices, with nothing dense built.

        An index out of range is an error; a traced one, which cannot be checked, gives NaN.
        """
        indices = checked_indices(indices, self.shape)
        predict = self._over_batch(lambda core, factors: _predict(core, factors, indices))
        return predict(self.core, self.factors)

    def outliers(self, data: Any, mask: Any = None, *, weights: Any = None) -> np.ndarray:
        """The (m, N) indices of the observations that look wrong, worst first.

        They are those where |y − x| is above ``outlier_limit`` times the entry's noise. Pass the
        data, mask and weights that were fitted.

        >>> import irtd_jax as irtd
        >>> rng = np.random.default_rng(0)
        >>> data = np.outer(rng.normal(size=30), rng.normal(size=20)) + rng.normal(0, 0.1, (30, 20))
        >>> data[4, 7] = -9999
        >>> irtd.decompose(data).outliers(data).tolist()
        [[4, 7]]
        """
        given = checked_data(data, mask, weights)
        if is_traced((self, given)) or self.factors[0].ndim != 2:
            raise TypeError(
                "outliers gives a list of unknown length: call it on one fit, outside jit"
            )
        if given.shape != self.shape:
            raise ValueError(f"the fit is for shape {self.shape}, not {given.shape}: pass its data")
        scales = self.noise_scales or [np.ones(length) for length in self.shape]
        scales = [np.asarray(scale) for scale in scales]
        return suspects(
            given, self.tucker, float(self.noise_std), scales, float(self.outlier_limit)
        )

    def _over_batch(self, function: Any) -> Any:
        # The result of vmap(solve) has leading batch axes.
        for _ in range(self.factors[0].ndim - 2):
            function = jax.vmap(function)
        return function

    def __repr__(self) -> str:
        arrays = all(hasattr(leaf, "ndim") for leaf in (self.core, *self.factors))
        if not arrays or is_traced(self) or self.factors[0].ndim != 2:
            return f"Fit(padded core of shape {getattr(self.core, 'shape', None)})"
        parts = [
            f"shape={self.shape}",
            f"rank={tuple(np.asarray(self.rank).tolist())}",
            f"noise_std={float(self.noise_std):.3g}",
        ]
        if self.validation_error is not None:
            parts.append(f"validation_error={float(self.validation_error):.3g}")
        if scaled := tuple(n for n, s in enumerate(self.noise_scales or ()) if np.ptp(s) > 0):
            parts.append(f"scaled_modes={scaled}")
        if self.ordered_modes:
            parts.append(f"ordered_modes={self.ordered_modes}")
        parts += [f"status={Status(int(self.status))}", f"iterations={int(self.iterations)}"]
        return f"Fit({', '.join(parts)})"


_expand = jax.jit(expand)


@jax.jit
def _predict(core: Array, factors: Factors, indices: Array) -> Array:
    def one(index: Array) -> Array:
        rows = [
            factor.at[index[n, None]].get(mode="fill", wrap_negative_indices=False)
            for n, factor in enumerate(factors)
        ]
        return entries_at(core, rows)[0]

    if not len(indices):
        return jnp.zeros(0, core.dtype)
    return jax.lax.map(one, indices, batch_size=entry_chunk(core.shape))
