"""`plot`."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from irtd_jax.aliases import Data, Mask, Slices
from irtd_jax.entries import Entries
from irtd_jax.fit import Fit
from irtd_jax.inputs.data import require_entries
from irtd_jax.inputs.labels import Labels, labels_of
from irtd_jax.inputs.settings import checked_mode
from irtd_jax.parafac2_fit import Parafac2Fit
from irtd_jax.plotting.labels import Scale
from irtd_jax.plotting.model import model_figure
from irtd_jax.plotting.parafac2 import parafac2_figure
from irtd_jax.plotting.survey import survey_figure
from irtd_jax.surveying import Survey


def plot(
    fit: Fit | Parafac2Fit | Survey,
    data: Data | Entries | Slices | None = None,
    mask: Mask = None,
    *,
    filled: Data | None = None,
    names: Sequence[str] | None = None,
    labels: Sequence[Sequence[object] | None] | None = None,
    samples: int | str = 0,
) -> Figure:
    """A figure of a fit: its factors, its core's slice energies, and its rank and error history.

    Of a survey, it shows the diagnostics against the count, and the suggested components with
    those of two halves of the samples laid over them. Of a `Parafac2Fit`, it shows the scores, the
    loadings and every slice's profiles, and with the slices as ``data`` their residual.

    Each factor's columns are drawn with the sign that makes them mostly positive. Complex values
    are drawn by their modulus, and complex factors by their real part.

    Args:
        fit: One fit, not a batch of them; or a `Survey`.
        data: The array (I_1, ..., I_N) or the `Entries` that were fitted. With it, a fit's figure
            also shows one slice as observed and as filled, and the model against the observed
            values. A CP model's shows the residual, and each sample's leverage against its own.
        mask: The mask that was fitted, if any.
        filled: The result of `complete`, (I_1, ..., I_N), to show in place of the model's slice.
        names: A name for each mode. By default, those of the fitted data.
        labels: For each mode, its I_n labels or None. By default, the fitted data's coordinates.
        samples: The mode that lists a CP fit's samples, by number or by name. A survey has its own.

    >>> import io
    >>> import irtd_jax as irtd
    >>> data = np.outer([1.0, 2, 3, 4], [1.0, 2, 3])
    >>> figure = plot(irtd.decompose(data), data, names=["site", "month"])
    >>> figure.savefig(io.BytesIO(), format="png")  # or a file's name
    """
    model = fit.fits[1] if isinstance(fit, Survey) else fit
    if not isinstance(model, Fit | Parafac2Fit):
        raise TypeError(
            f"plot needs a Fit, from decompose or load, or a survey, not {type(fit).__name__}"
        )
    if (model.factors[0] if isinstance(model, Fit) else model.scores).ndim != 2:
        raise ValueError("this is a batch of fits: plot one, jax.tree.map(lambda x: x[i], fit)")
    require_entries(data)
    if isinstance(model, Parafac2Fit):
        if mask is not None or filled is not None:
            raise ValueError("a PARAFAC2 fit has no mask or filled array to show: leave them out")
        indexes = model._indexes()
        known = dataclasses.replace(model._known, dims=tuple(index.name for index in indexes))
        scales = _scales(known, [*map(len, indexes)], names, labels)
        return (survey_figure if isinstance(fit, Survey) else parafac2_figure)(fit, scales, data)  # type: ignore[arg-type]
    order, known = len(model.shape), model._labels
    if not known and getattr(data, "shape", None) == model.shape:
        known = labels_of(data)
    known = known.for_order(order)
    scales = _scales(known, model.shape, names, labels)
    if places := model._labels.placement(data, "data"):
        data, mask, filled = (places.applied(a, data, "mask") for a in (data, mask, filled))
    if isinstance(fit, Survey):
        return survey_figure(fit, scales, data, mask)
    mode = checked_mode("samples", samples, order, known.dims if names is None else names)
    return model_figure(model, scales, data, mask, filled, samples=mode)


def _scales(known: Labels, shape: Sequence[int], names: Any, labels: Any) -> list[Scale]:
    """Each mode's `_scale`, if the user's ``names`` and ``labels`` suit the ``shape``."""
    order = len(shape)
    for name, given in (("names", names), ("labels", labels)):
        if given is not None and len(given) != order:
            raise ValueError(
                f"{name} has {len(given)} items: give one for each of the {order} modes"
            )
    scales = [_scale(known, mode, names, labels) for mode in range(order)]
    for scale, length in zip(scales, shape, strict=True):
        if scale.labels is not None and len(scale.labels) != length:
            raise ValueError(f"{scale.name} has {len(scale.labels)} labels: give {length}, or None")
    return scales


def _scale(known: Labels, mode: int, names: Any, labels: Any) -> Scale:
    """A mode as the user's ``names`` and ``labels`` have it, or else as it is ``known``."""
    dim, coords, unit = known.dims[mode], known.coords[mode], known.units[mode]
    name = f"mode {mode}" if dim is None else f"{dim} ({unit})" if unit else str(dim)
    name = name if names is None else names[mode]
    if labels is not None or coords is None:
        return Scale(name, None if labels is None else labels[mode])
    values = np.asarray(coords)
    if values.dtype.kind == "M":
        return Scale(name, np.datetime_as_string(values, "auto").tolist(), values)
    return Scale(name, [f"{x:.7g}" if values.dtype.kind == "f" else x for x in values])
