"""`Measurements`, and their conversion to what the solver takes."""

import dataclasses
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from irtd_jax.entries import is_traced, number_array, on_one_device
from irtd_jax.execution.limits import check_shape
from irtd_jax.inputs.data import (
    check_values,
    checked_data,
    checked_mask,
    checked_weights,
    shaped_weights,
)
from irtd_jax.inputs.linearity import checked_operator
from irtd_jax.observations import Given
from irtd_jax.observations.base import working_dtype
from irtd_jax.observations.measured import GivenMeasurements
from irtd_jax.observations.operator import Operator


@jax.tree_util.register_pytree_node_class
class Measurements:
    """Values y = A(X) + noise, which see a tensor X only through a linear map A.

    `decompose`, `solve` and `complete` take them in an array's place, and fit X. The squared error
    is then Σ_l ‖y_l − A_l(X)‖² / σ_l², over the leaves l, with each σ_l learned.

    Args:
        values: y, with NaN where missing: an array, or any pytree of them that is shaped like
            ``forward(tensor)``. Each leaf has its own unit and noise level.
        forward: A, written with JAX. It is traced once, here, and the arrays that it then holds or
            closes over become leaves of this pytree, so they can be differentiated.
        shape: (I_1, ..., I_N), that of X.
        dtype: X's: ``float`` or ``complex``, at the values' precision; or a NumPy type.

    Attributes:
        values: y, as arrays.

    >>> import irtd_jax as irtd
    >>> truth = np.outer([1.0, 2, 3, 4], [1.0, 2, 3])
    >>> data = Measurements(truth.cumsum(0), lambda x: jnp.cumsum(x, 0), truth.shape)
    >>> np.asarray(irtd.decompose(data).reconstruct())[-1].round(1).tolist()
    [4.0, 8.0, 12.0]
    """

    def __init__(
        self,
        values: PyTree,
        forward: Callable[[jax.Array], PyTree],
        shape: Sequence[int],
        dtype: type | np.dtype | str = float,
    ) -> None:
        if not callable(forward):
            raise TypeError(
                f"forward must be a function of the tensor, not {type(forward).__name__}"
            )
        tensor = jax.ShapeDtypeStruct(_checked_shape(shape), _checked_dtype(dtype, values))
        self._operator: Operator = checked_operator(forward, tensor)
        leaves = [number_array(x, "values") for x in _leaves(values, self._operator, "values")]
        for name, own, wanted in zip(
            _names(self._operator), leaves, self._operator.leaves, strict=True
        ):
            _check_leaf(name, own, wanted, tensor.dtype)
        self.values = self._operator.traced.results.unflatten(leaves)

    @property
    def forward(self) -> Callable[[jax.Array], PyTree]:
        """A, as it was traced. At a fit's ``reconstruct()`` it gives the fitted values.

        >>> data = Measurements(np.ones(3), lambda x: x.sum(0), (2, 3))
        >>> data.forward(np.ones((2, 3))).tolist()
        [2.0, 2.0, 2.0]
        """
        return self._operator.forward

    @property
    def shape(self) -> tuple[int, ...]:
        """The tensor's."""
        return self._operator.shape

    def tree_flatten(self) -> tuple[tuple, None]:
        return (self.values, self._operator), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: tuple) -> Self:
        data = object.__new__(cls)
        data.values, data._operator = parts
        return data

    def __repr__(self) -> str:
        count = sum(leaf.size for leaf in self._operator.leaves)
        return f"Measurements({count:,} values, shape={self.shape}, dtype={self._operator.dtype})"


def checked_input(data: Any, mask: Any, weights: Any) -> Given:
    """`checked_data`; or `Measurements`, whose mask and weights are pytrees like their values."""
    if not isinstance(data, Measurements):
        return checked_data(data, mask, weights)
    own, values = data._operator, jax.tree.leaves(data.values)
    if [np.shape(leaf) for leaf in values] != [leaf.shape for leaf in own.leaves]:
        raise ValueError("this is a batch of Measurements: fit it with jax.vmap(irtd.solve)")
    if mask is not None:
        pairs = zip(_leaves(mask, own, "mask"), values, strict=True)
        mask = _vector(own, [checked_mask(flags, np.shape(leaf)) for flags, leaf in pairs])
    if weights is not None:
        pairs = zip(_leaves(weights, own, "weights"), values, strict=True)
        weights = _vector(own, [shaped_weights(each, np.shape(leaf)) for each, leaf in pairs])
    whole = _vector(own, values, True)
    with np.errstate(over="ignore", invalid="ignore"):  # a hidden value may be anything
        cast = whole.astype(own.dtype)
    given = GivenMeasurements(cast, None, mask, None, data.shape, operator=own)
    if weights is not None:
        weights, unit = checked_weights(weights, given)
        given = dataclasses.replace(given, weights=weights, log_weight_unit=math.log(unit))
    if not is_traced((given.values, given.mask, given.weights)):
        leaves = list(zip(own.by_leaf(whole), own.by_leaf(given.is_observed()), strict=True))
        with jax.ensure_compile_time_eval():
            for leaf in [pair for pair in leaves if pair[1].any()] or leaves:
                check_values(*leaf)
    return given


def _vector(own: Operator, leaves: Sequence[Any], parted: bool = False) -> Any:
    """Arrays that broadcast to the leaves, as one vector. Where a leaf is split, they are
    ``parted`` into real and imaginary parts, or else repeated."""
    if not all(on_one_device(leaf) for leaf in leaves if not is_traced(leaf)):
        raise ValueError("Measurements cannot be sharded: put the values on one device")
    xp, parts = jnp if is_traced(leaves) else np, []
    for leaf, wanted in zip(leaves, own.leaves, strict=True):
        leaf = xp.broadcast_to(xp.asarray(leaf), wanted.shape).ravel()
        if own.splits(wanted) and parted:
            parts += [xp.where(leaf == leaf, part, np.nan) for part in (leaf.real, leaf.imag)]
        else:
            parts += [leaf] * (1 + own.splits(wanted))
    return xp.concatenate(parts)


def _leaves(tree: Any, own: Operator, name: str) -> list[Any]:
    """The part of ``tree`` for each leaf of the result. A list serves for a tuple."""
    structure = own.traced.results
    for each in (tree, *([tuple(tree), list(tree)] if isinstance(tree, list | tuple) else ())):
        try:
            found = structure.flatten_up_to(each)
        except (TypeError, ValueError):
            continue
        if not any(isinstance(leaf, dict) for leaf in found):
            return found
    raise ValueError(
        f"forward returns {structure}, which does not match {name}, {jax.tree.structure(tree)}: "
        "give one array for each that it returns, in the same containers"
    )


def _names(own: Operator) -> list[str]:
    paths = jax.tree.leaves_with_path(own.traced.results.unflatten(range(len(own.leaves))))
    return [f"values{jax.tree_util.keystr(path)}" for path, _ in paths]


def _check_leaf(name: str, own: Any, wanted: Any, dtype: np.dtype) -> None:
    if own.shape != wanted.shape:
        raise ValueError(
            f"forward returns the shape {wanted.shape}, which does not match {name}, of shape "
            f"{own.shape}: correct forward or shape, or give NaN for what was not measured"
        )
    if not own.size:
        raise ValueError(f"{name} is empty: leave it out")
    if own.dtype.kind == "c" and wanted.dtype.kind != "c" and dtype.kind != "c":
        raise ValueError(
            f"forward returns real numbers, which do not match the complex {name}: for a complex "
            "tensor, pass dtype=complex"
        )
    if own.dtype.kind != "c" and wanted.dtype.kind == "c":
        raise ValueError(
            f"forward returns complex numbers, which do not match the real {name}: pass complex "
            "values, or return the real part"
        )
    if dtype.kind == "c" and wanted.dtype.kind != "c":
        raise ValueError(
            f"the tensor is complex, and forward returns real numbers for {name}: join real and "
            "imaginary parts as complex numbers, or leave dtype out"
        )


def _checked_shape(shape: Any) -> tuple[int, ...]:
    try:
        shape = tuple(map(operator.index, shape))
    except TypeError:
        raise TypeError(f"shape must be the tensor's, as in (14, 15, 16), not {shape!r}") from None
    check_shape(shape)
    return shape


def _checked_dtype(dtype: Any, values: Any) -> np.dtype:
    try:
        kind = np.dtype(dtype).kind
    except TypeError:
        kind = ""
    if kind not in ("f", "c"):
        raise TypeError(f"dtype must be float or complex, not {dtype!r}")
    if dtype is not float and dtype is not complex:
        return working_dtype(np.dtype(dtype))
    types = (getattr(leaf, "dtype", float) for leaf in jax.tree.leaves(values))
    reals = (
        np.finfo(working_dtype(t if isinstance(t, np.dtype) else np.dtype(float))).dtype
        for t in types
    )
    return np.result_type(np.complex64 if kind == "c" else np.float32, *set(reals))
