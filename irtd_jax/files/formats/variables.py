"""Finding the tensor among a file's variables."""

import math
from collections.abc import Mapping

import numpy as np

from irtd_jax.files.source import Options, shape_text


def choose_variable(
    shapes: Mapping[str, tuple[int, ...]], wanted: str | None
) -> tuple[str, list[str]]:
    """The variable to read, and a note if there were others."""

    def listing(names: list[str]) -> str:
        return ", ".join(f"{name} ({shape_text(shapes[name]) or 'scalar'})" for name in names)

    if not shapes:
        raise ValueError("it holds no numeric array: save the data as one, NaN where missing")
    if wanted is not None:
        if wanted not in shapes:
            raise ValueError(f"it has no array {wanted!r}: choose from {listing(list(shapes))}")
        return wanted, []
    # Axes, scalars and reference tables often lie beside a tensor.
    orders = {name: min(3, sum(length > 1 for length in shape)) for name, shape in shapes.items()}
    candidates = [name for name, order in orders.items() if order == max(orders.values())]
    if len(candidates) > 1:
        raise ValueError(
            f"it holds several arrays that could be the data, {listing(candidates)}: "
            "choose one with --variable NAME"
        )
    note = f"read the variable {listing(candidates)}; --variable chooses another"
    return candidates[0], [note] if len(shapes) > 1 else []


def rounding_note(dtype: np.dtype, data: np.ndarray, options: Options) -> list[str]:
    """A note that a copy holds only whole numbers, if it does."""
    note = f"a copy stores {dtype.name}, so filled values are rounded; other formats keep fractions"
    return [note] * (
        options.filling is not None and dtype.kind in "biu" and not np.isnan(data).all()
    )


def folded_shape(stored: tuple[int, ...], dim_x: np.ndarray) -> tuple[int, ...]:
    """The tensor's shape when a flat ``X`` comes with ``DimX``, as in the N-way Toolbox."""
    lengths = np.ravel(dim_x).tolist()
    whole = all(isinstance(n, int | float) and n > 0 and n % 1 == 0 for n in lengths)
    if not whole or math.prod(lengths) != math.prod(stored):
        raise ValueError(
            f"X is {shape_text(stored)}, which DimX = {lengths[:16]} does not describe: "
            "correct DimX, or give the shape with --shape"
        )
    return tuple(int(length) for length in lengths)


def target_shapes(
    shapes: Mapping[str, tuple[int, ...]], dim_x: np.ndarray | None, options: Options
) -> dict[str, tuple[int, ...]]:
    """The variables' shapes, with that of a flat ``X`` replaced by ``DimX`` or ``--shape``."""
    flat = "X" in shapes and len(shapes["X"]) <= 2 and options.variable in (None, "X")
    if not flat or dim_x is None:
        return dict(shapes)
    return {**shapes, "X": tuple(options.shape or folded_shape(shapes["X"], dim_x))}


def folded(array: np.ndarray, shape: tuple[int, ...], order: str) -> np.ndarray:
    """A flat array in ``shape``. Anything else is left as it is, for the shape check to refuse."""
    fits = array.ndim <= 2 and array.size == math.prod(shape) and len(shape) >= array.ndim
    transposed = array.ndim == len(shape) == 2 and 1 not in array.shape
    return array.reshape(shape, order=order) if fits and not transposed else array  # type: ignore[call-overload]
