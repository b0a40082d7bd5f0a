"""The result of fitting several arrays together."""

import dataclasses
from collections.abc import Hashable, Iterable, Sequence
from typing import Any, Self

import jax

from irtd_jax.aliases import Data
from irtd_jax.analysis.shared_rows import Columns, Measured, joined_samples, shared_rows
from irtd_jax.entries import Entries
from irtd_jax.fit import Fit
from irtd_jax.inputs.coupling import Names
from irtd_jax.inputs.data import checked_slices


class CoupledFit(tuple[Fit, ...]):
    """A tuple with a `Fit` for each of some coupled arrays, which is saved and loaded as one.

    Args:
        fits: The CP fits, in the arrays' order.
        names: For each, its modes' names. Modes of one name have one factor.

    >>> import numpy as np, irtd_jax as irtd
    >>> a, b, c = np.random.default_rng(0).normal(size=(3, 20, 2))
    >>> fits = irtd.decompose_coupled([a @ b.T, a @ c.T], ["ij", "ik"])
    >>> first, second = fits
    >>> fits.names
    (('i', 'j'), ('i', 'k'))
    """

    names: tuple[tuple[Hashable, ...], ...]

    def __new__(cls, fits: Sequence[Fit] = (), names: Names = ()) -> Self:
        self = super().__new__(cls, fits)
        self.names = tuple(map(tuple, names))
        return self

    def project(self, new: Sequence[Data | Entries | None], mode: Hashable = None) -> "CoupledFit":
        """The fits of new samples that were measured in some of the arrays, to predict the others.

        Sample i gets the row a = (Σ_k G_k + Λ)⁻¹ (Σ_k b_k + Λμ) of the shared factor. G_k and b_k
        are its normal equations in array k over that array's noise, as in `Fit.project`, and μ and
        Λ are the mean and precision of the fitted rows. A component that none of the given arrays
        holds is so regressed on the others.

        Args:
            new: For each array, the new slices in that array's layout, with NaN where missing; or
                None if it was not measured. Labelled ones are aligned by their labels.
            mode: The name of the mode that lists the samples. By default, the only shared one.

        Returns:
            A fit of the new samples for each array. One without that mode stays as it was.

        >>> import numpy as np, irtd_jax as irtd
        >>> rng = np.random.default_rng(0)
        >>> a, b, c, d = rng.normal(size=(4, 30, 2))
        >>> tensor = np.einsum("ir,jr,kr->ijk", a, b, c) + rng.normal(0, 0.01, (30, 30, 30))
        >>> matrix = a @ d.T + rng.normal(0, 0.01, (30, 30))
        >>> fits = irtd.decompose_coupled([tensor[:25], matrix[:25]], ["ijk", "il"])
        >>> predicted = fits.project([tensor[25:], None])[1].reconstruct()
        >>> bool(np.abs(predicted - matrix[25:]).max() < 0.1)
        True
        """
        self[0]._require_single("project")
        mode = self._checked_mode(mode)
        axes = {k: names.index(mode) for k, names in enumerate(self.names) if mode in names}
        if not isinstance(new, list | tuple) or len(new) != len(self):
            raise ValueError(
                f"new must be a list with one item for each of the {len(self)} arrays, and None "
                "for those that were not measured"
            )
        measured = [k for k, slices in enumerate(new) if slices is not None]
        if not measured or not set(measured) <= set(axes):
            raise ValueError(
                f"give new slices of at least one array that has the mode {mode!r}, and None for "
                f"any that lacks it: the arrays {sorted(axes)} have it"
            )
        projected = {}
        for k in measured:
            given, _, labels = checked_slices(new[k], None, axes[k], self[k].shape, self[k]._labels)
            given, rows = self[k]._projected(given, axes[k])
            coords = labels.coords[axes[k]] if labels.coords else None
            projected[k] = Measured(given, rows, given.observed_slices(axes[k]), coords)
        coords, places = joined_samples(projected)
        fits: Any = {k: self[k] for k in axes}
        columns = {
            k: Columns.of(fit.factors[axes[k]], fit.weights, fit.component_numbers)
            for k, fit in fits.items()
        }
        prior = next(
            (fit.settings.prior_on(axes[k]) for k, fit in fits.items() if fit.settings), None
        )
        for k, rows in shared_rows(columns, projected, places, prior).items():
            fit = fits[k]._with_rows(axes[k], rows, fits[k]._labels.with_coords(axes[k], coords))
            fits[k] = dataclasses.replace(fit, explained_variance=None)
            if k in projected:
                own = fit._with_rows(
                    axes[k], rows._replace(factor=rows.factor[places[k]]), fit._labels
                )
                share = own._explaining(
                    projected[k].given, projected[k].rows.kept
                ).explained_variance
                fits[k] = dataclasses.replace(fit, explained_variance=share)
        return CoupledFit([fits.get(k, fit) for k, fit in enumerate(self)], self.names)

    def _checked_mode(self, mode: Hashable) -> Hashable:
        listed = [name for names in self.names for name in names]
        shared = list(dict.fromkeys(name for name in listed if listed.count(name) > 1))
        if mode is None and len(shared) == 1:
            return shared[0]
        if mode not in listed:
            raise ValueError(
                f"mode must name the mode that lists the samples, such as one of {shared or listed}"
                + f", not {mode!r}" * (mode is not None)
            )
        return mode


def _flattened(fits: CoupledFit) -> tuple[Iterable[Any], Names]:
    return tuple(fits), fits.names


jax.tree_util.register_pytree_node(
    CoupledFit, _flattened, lambda names, fits: CoupledFit(list(fits), names)
)
