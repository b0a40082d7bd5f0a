"""The result of a PARAFAC2 fit."""

import dataclasses
from collections.abc import Hashable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from irtd_jax.aliases import AnyArray, Slices
from irtd_jax.analysis.labelled_components import unlike
from irtd_jax.cautions import EmptySliceWarning, warn
from irtd_jax.entries import is_traced
from irtd_jax.inputs.labels import NO_LABELS, Labels
from irtd_jax.inputs.ragged import Ragged, checked_ragged, unpadded
from irtd_jax.solver import parafac2
from irtd_jax.status import Status
from irtd_jax.tucker import matmul

if TYPE_CHECKING:
    import pandas
    import xarray

_NAMES = "slice", "row", "column"  # of modes that have none of their own


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Parafac2Fit:
    """A fitted PARAFAC2 model: slice k is ``profiles[k] * scores[k] @ loadings.T``.

    The profiles and the loadings have unit columns, so the scores are in the data's units. The
    strongest component comes first. The arrays are NumPy's, unless the fit was traced.

    Attributes:
        scores: (K, R), the amount of each component in each slice. None is negative.
        loadings: (J, R), each component's pattern over the columns, such as its spectrum.
        noise_std: The residual standard deviation, allowing for the model's free numbers.
        explained_variance: R² = 1 − Σ (y − model)² / Σ (y − ȳ)², over the observed values.
        status: How the fit ended, as a `Status`.
        iterations: How many the best start took.

    >>> import irtd_jax as irtd
    >>> fit = irtd.decompose_parafac2([np.outer(np.arange(n), [1.0, 2, 3]) for n in (4, 6)], rank=1)
    >>> fit.rank, fit.scores.shape, [profile.shape for profile in fit.profiles]
    (1, (2, 1), [(4, 1), (6, 1)])
    """

    scores: Float[AnyArray, "K R"]
    loadings: Float[AnyArray, "J R"]
    noise_std: float | Float[AnyArray, ""]
    explained_variance: float | Float[AnyArray, ""]
    status: Status | AnyArray
    iterations: int | AnyArray
    _mixing: Any  # B, (R, R)
    _bases: Any  # P, (K, L, R), zero in the rows that held no value
    _rows: Any  # (K, L): true for those that did
    _lengths: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    _labels: Labels = NO_LABELS

    @property
    def rank(self) -> int:
        """The number of components, R."""
        return self.scores.shape[-1]

    @property
    def profiles(self) -> list[Float[AnyArray, "_L R"]]:
        """For each slice, the components' courses (L_k, R) along its rows.

        Each slice's have the same cross-product. A row that held no value is interpolated.
        """
        whole = _bridged(_times(self._bases, self._mixing[..., None, :, :]), self._rows)
        return [whole[..., k, :length, :] for k, length in enumerate(self._lengths)]

    def reconstruct(self) -> list[Float[AnyArray, "_L J"]]:
        """The model (L_k, J) of each slice, at its holes too.

        >>> import irtd_jax as irtd
        >>> slices = [np.outer(np.arange(n), [1.0, 2, 3]) for n in (4, 6)]
        >>> slices[0][3, 2] = np.nan
        >>> round(float(irtd.decompose_parafac2(slices, rank=1).reconstruct()[0][3, 2]), 1)
        9.0
        """
        return [
            _times(profile * self.scores[..., k, None, :], self.loadings.mT)
            for k, profile in enumerate(self.profiles)
        ]

    def project(self, new: Slices) -> "Parafac2Fit":
        """The fit of new slices, with the loadings and the profiles' cross-product held fixed.

        Each gets the scores c ≥ 0 and the orthonormal P that minimise ‖X − P B diag(c) Aᵀ‖². The
        result's ``explained_variance`` is that of the new values.

        Args:
            new: Slices (L_k, J) in any form that `decompose_parafac2` takes, or a single matrix.
                Labelled columns are matched to those of the fitted data.

        >>> import irtd_jax as irtd
        >>> slices = [np.outer(np.arange(n), [1.0, 2, 3]) for n in (4, 6)]
        >>> fit = irtd.decompose_parafac2(slices, rank=1)
        >>> round(float(fit.project([2 * slices[0]]).scores[0, 0] / fit.scores[0, 0]), 2)
        2.0
        """
        single = getattr(new, "ndim", 0) == 2 or hasattr(new, "schema")
        single &= (
            not hasattr(new, "ngroups") and getattr(getattr(new, "index", 0), "nlevels", 1) == 1
        )
        given = checked_ragged([new] if single else new, self._known, self.loadings.shape[-2])
        given.check_rank(self.rank, remedy="")
        xp = jnp if is_traced(self) else np
        parts = self.scores, self._mixing, self.loadings, self.noise_std
        model = (xp.asarray(part, given.values.dtype) for part in parts)
        fit = assembled(parafac2.projected(given.values, *model), given)
        for warning in about_blank_rows(given):
            warn(warning)
        return dataclasses.replace(fit, noise_std=self.noise_std)

    def to_pandas(self) -> dict[str, "pandas.DataFrame"]:
        """``scores``, ``loadings``, ``profiles`` and ``model`` as frames with the data's labels.

        The last two have a row for each row of each slice, under an index of two levels. The
        components count from 1.

        >>> import irtd_jax as irtd
        >>> slices = {name: np.outer(np.arange(n), [1.0, 2]) for name, n in [("a", 4), ("b", 6)]}
        >>> irtd.decompose_parafac2(slices, rank=1).to_pandas()["profiles"].loc["b"].shape
        (6, 1)
        """
        import pandas as pd

        slices, rows, columns = self._indexes()
        numbers = pd.RangeIndex(1, self.rank + 1, name="component")
        both = pd.MultiIndex.from_arrays([slices.repeat(self._lengths), rows])
        return {
            "scores": pd.DataFrame(np.asarray(self.scores), slices, numbers),
            "loadings": pd.DataFrame(np.asarray(self.loadings), columns, numbers),
            "profiles": pd.DataFrame(np.vstack(self.profiles), both, numbers),
            "model": pd.DataFrame(np.vstack(self.reconstruct()), both, columns),
        }

    def to_xarray(self) -> "xarray.Dataset":
        """``scores``, ``loadings``, ``profiles`` and ``model``, with the data's dimensions.

        The last two are padded with NaN. Unless each slice's rows have the first labels of the
        longest one's, they stand by position, with their labels as a coordinate of both dimensions.

        >>> import irtd_jax as irtd
        >>> fit = irtd.decompose_parafac2([np.ones((4, 2)), np.ones((6, 2))], rank=1)
        >>> dict(fit.to_xarray()["profiles"].sizes)
        {'slice': 2, 'row': 6, 'component': 1}
        """
        import pandas as pd
        import xarray as xr

        indexes = slices, rows, columns = self._indexes()
        k, i, j = (index.name for index in indexes)
        along = unlike("component", [k, i, j])
        inside = unpadded(self._lengths)
        places = np.where(inside, np.cumsum(inside).reshape(inside.shape) - 1, -1)
        longest = places[np.argmax(self._lengths)]
        units = [{"units": unit} if unit else {} for unit in self._known.units]
        coords = {k: (k, slices), j: (j, columns, units[2]), along: np.arange(self.rank) + 1}
        if rows.equals(rows[np.broadcast_to(longest, inside.shape)[inside]]):
            coords[i] = i, rows[longest], units[1]
        else:
            own = pd.Series(rows).reindex(places.ravel()).to_numpy().reshape(places.shape)
            i, coords[rows.name] = (step := unlike("step", [k, i, j])), ((k, step), own, units[1])

        def padded(parts: list[Any]) -> np.ndarray:
            return np.where(inside[..., None], np.vstack(parts)[places], np.nan)

        variables = {
            "scores": ((k, along), np.asarray(self.scores)),
            "loadings": ((j, along), np.asarray(self.loadings)),
            "profiles": ((k, i, along), padded(self.profiles)),
            "model": ((k, i, j), padded(self.reconstruct())),
        }
        return xr.Dataset({unlike(name, [*coords]): v for name, v in variables.items()}, coords)

    def to_tensorly(self) -> tuple[np.ndarray, list[np.ndarray], list[np.ndarray]]:
        """The triple (weights, factors, projections), which TensorLy takes for a Parafac2Tensor.

        The weights (R,) are 1, the factors are the scores, B (R, R) and the loadings, and the
        projections are the P_k (L_k, R). A row that held no value is zero there.

        >>> import irtd_jax as irtd
        >>> fit = irtd.decompose_parafac2([np.ones((4, 2)), np.ones((6, 2))], rank=1)
        >>> weights, factors, projections = fit.to_tensorly()
        >>> [factor.shape for factor in factors]
        [(2, 1), (1, 1), (2, 1)]
        """
        factors = [np.asarray(a, float) for a in (self.scores, self._mixing, self.loadings)]
        pairs = zip(np.asarray(self._bases, float), self._lengths, strict=True)
        # TensorLy checks that they are orthonormal, more closely than float32 makes them.
        parts = (np.linalg.svd(bases[:length], full_matrices=False) for bases, length in pairs)
        return np.ones(self.rank), factors, [left @ right for left, _, right in parts]

    @property
    def _known(self) -> Labels:
        return self._labels.for_order(3)

    def _indexes(self) -> list["pandas.Index"]:
        """Of the slices, all their rows, and the columns, under distinct names."""
        import pandas as pd

        steps = np.concatenate([*map(np.arange, self._lengths)])
        plain = np.arange(len(self.scores)), steps, np.arange(len(self.loadings))
        names, found = list[Hashable](), []
        for mode, (dim, coords) in enumerate(
            zip(self._known.dims, self._known.coords, strict=True)
        ):
            names.append(unlike(_NAMES[mode] if dim is None else dim, names))
            own = plain[mode] if coords is None else coords
            index = pd.Index(own.tolist() if getattr(own, "dtype", 0) == "O" else own)
            found.append(index.to_flat_index().rename(names[-1]))
        return found

    def __repr__(self) -> str:
        if is_traced(self) or np.ndim(self.scores) != 2:
            return f"Parafac2Fit(scores of shape {np.shape(self.scores)})"
        return (
            f"Parafac2Fit(slices={len(self.scores)}, columns={len(self.loadings)}, "
            f"rank={self.rank}, noise_std={float(self.noise_std):.3g}, "
            f"status={Status(int(self.status))}, iterations={int(self.iterations)})"
        )


def assembled(solution: parafac2.Solution, given: Ragged) -> Parafac2Fit:
    """The ``solution`` of the slices that are ``given``, as users get it."""
    xp = solution.scores.__array_namespace__()
    observed = ~xp.isnan(given.values)
    rows, total = observed.any(axis=2), observed.sum()
    spare = parafac2.spare_numbers(observed, len(solution.mixing))
    noise = solution.error * xp.sqrt(total / xp.maximum(spare, 1)).astype(solution.error.dtype)
    facts: Any = noise, solution.explained, solution.status, solution.iterations
    if not is_traced(solution):
        facts = float(facts[0]), float(facts[1]), Status(int(facts[2])), int(facts[3])
    rest: Any = *facts, solution.mixing, solution.bases, rows, given.lengths, given.labels
    return Parafac2Fit(solution.scores, solution.loadings, *rest)


def about_blank_rows(given: Ragged) -> list[EmptySliceWarning]:
    """A warning if a row within a slice holds no value."""
    blank = [] if is_traced(given.values) else given.lengths - given.rows.sum(axis=1)
    if not np.any(blank):
        return []
    return [
        EmptySliceWarning(
            f"{np.sum(blank):,} of the rows hold no value, the first in "
            f"{given.name(int(np.flatnonzero(blank)[0]))}. The model says nothing of such a row, "
            "so its profiles are interpolated from the rows before and after it"
        )
    ]


def _times(left: Any, right: Any) -> Any:
    return left @ right if isinstance(left, np.ndarray) else matmul(left, right)


def _bridged(profiles: Any, rows: Any) -> Any:
    """``profiles`` (..., L, R) with a straight line across what is not among the ``rows``."""
    xp, length = profiles.__array_namespace__(), rows.shape[-1]
    steps = xp.broadcast_to(xp.arange(length), rows.shape)
    before = xp.maximum.accumulate(xp.where(rows, steps, -1), axis=-1)
    after = xp.minimum.accumulate(xp.where(rows, steps, length)[..., ::-1], axis=-1)[..., ::-1]
    before, after = xp.where(before < 0, after, before), xp.where(after == length, before, after)
    share = ((steps - before) / xp.maximum(after - before, 1)).astype(profiles.dtype)[..., None]
    first, last = (xp.take_along_axis(profiles, at[..., None], axis=-2) for at in (before, after))
    return first + share * (last - first)
