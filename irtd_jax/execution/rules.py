"""JAX's array primitives in NumPy, with XLA's semantics.

A rule takes the types of an equation's result and operands, and the parameters that it understands.
It does the shape arithmetic once, and returns a function of the operands. An unknown parameter is
a ``TypeError``, and a known one with a value that is not covered raises `Uncovered`.
"""

import functools
import importlib
import math
import operator
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np

from irtd_jax.execution import threads

Rule = Callable[..., Callable[..., Any]]
RULES: dict[str, Rule] = {}


class Uncovered(Exception):
    """A program holds something that no rule evaluates, so it must be compiled."""


def require(covered: object) -> None:
    if not covered:
        raise Uncovered


def rule(*names: str) -> Callable[[Rule], Rule]:
    """Register a rule for the primitives of these ``names``."""

    def register(function: Rule) -> Rule:
        RULES.update(dict.fromkeys(names, function))
        return function

    return register


def itself(x: Any) -> Any:
    return x


# Entry by entry


def _quotient(x: Any, y: Any) -> Any:
    """Integer division toward zero. XLA's gives all ones for a zero divisor."""
    return np.where(y == 0, ~(x & 0), (x - np.fmod(x, y)) // y)


def _shift_right(kind: str) -> Callable:
    def shifted(x: Any, y: Any) -> Any:
        dtype = f"{kind}{x.dtype.itemsize}"
        return (x.astype(dtype) >> y.astype(dtype)).astype(x.dtype)

    return shifted


def _special(name: str) -> Callable:
    return lambda x: getattr(importlib.import_module("scipy.special"), name)(x)


# For each primitive, its function by the kinds of number that it takes. Operators come before
# ufuncs, since they are ten times faster on scalars.
ENTRYWISE: dict[str, dict[str, Callable]] = {
    **{name: {"iufc": getattr(operator, name)} for name in ("add", "sub", "mul", "neg", "abs")},
    **{name: {"biuf": getattr(operator, name)} for name in ("lt", "le", "gt", "ge")},
    **{name: {"biufc": getattr(operator, name)} for name in ("eq", "ne")},
    **{name: {"f": getattr(np, name)} for name in ("exp", "expm1", "log", "log1p", "sqrt", "tanh")},
    **{name: {"f": getattr(np, name)} for name in ("sin", "cos", "floor", "ceil")},
    **{name: {"fc": getattr(np, name)} for name in ("real", "imag", "conj")},
    "add_any": {"fc": operator.add},
    "and": {"biu": operator.and_},
    "or": {"biu": operator.or_},
    "xor": {"biu": operator.xor},
    "not": {"biu": operator.invert},
    "max": {"biuf": np.maximum},
    "min": {"biuf": np.minimum},
    "clamp": {"iuf": lambda low, x, high: np.minimum(np.maximum(x, low), high)},
    "div": {"fc": operator.truediv, "iu": _quotient},
    "rem": {"f": np.fmod, "iu": lambda x, y: np.where(y == 0, x, np.fmod(x, y))},
    "pow": {"f": lambda x, y: np.power(x, y.astype(x.dtype))},
    "sign": {"iufc": np.sign},
    "square": {"iufc": np.square},
    "rsqrt": {"f": lambda x: 1 / np.sqrt(x)},
    "logistic": {"f": lambda x: 1 / (1 + np.exp(-x))},
    "sinpi": {"f": lambda x: np.sin(np.pi * (x - np.rint(x))) * (1 - 2 * (np.rint(x) % 2))},
    "is_finite": {"f": np.isfinite},
    "complex": {"f": lambda x, y: _complex(*np.broadcast_arrays(x, y))},
    "shift_left": {"iu": operator.lshift},
    "shift_right_logical": {"iu": _shift_right("u")},
    "shift_right_arithmetic": {"iu": _shift_right("i")},
    "lgamma": {"f": _special("gammaln")},
    "erf": {"f": _special("erf")},
    "erfc": {"f": _special("erfc")},
    "erf_inv": {"f": _special("erfinv")},
}


def _complex(real: np.ndarray, imaginary: np.ndarray) -> np.ndarray:
    result = real.astype(np.result_type(real.dtype, np.complex64))
    result.imag = imaginary  # a product with 1j would spread an infinity
    return result


def _entrywise(
    functions: dict[str, Callable],
    out: Any,
    x: Any,
    *_: Any,
    accuracy: Any = None,
    out_dtype: Any = None,
    input_dtype: Any = None,
) -> Callable:
    found = [function for kinds, function in functions.items() if x.dtype.kind in kinds]
    require(accuracy in (None, jax.lax.AccuracyMode.HIGHEST))
    require(found and out_dtype is None and input_dtype in (None, out.dtype))
    return found[0]


RULES.update({name: functools.partial(_entrywise, table) for name, table in ENTRYWISE.items()})


@rule("integer_pow")
def _integer_pow(out: Any, x: Any, *, y: int) -> Callable:
    def power(x: Any, n: int) -> Any:  # by squaring, which NumPy's pow is far slower than
        return x if n == 1 else power(x * x, n // 2) if n % 2 == 0 else x * power(x, n - 1)

    if y == 0:
        return np.ones_like
    return (lambda x: power(x, y)) if y > 0 else lambda x: 1 / power(x, -y)


@rule("polynomial")
def _polynomial(out: Any, x: Any, *coefficients: Any, unroll: Any = None) -> Callable:
    return lambda x, *coefficients: np.broadcast_to(
        functools.reduce(lambda total, c: total * x + c, coefficients[::-1]), out.shape
    )


@rule("round")
def _round(out: Any, x: Any, *, rounding_method: Any) -> Callable:
    require(rounding_method == jax.lax.RoundingMethod.TO_NEAREST_EVEN)
    return np.rint


@rule("select_n")
def _select(out: Any, which: Any, *cases: Any) -> Callable:
    require(which.dtype == bool and len(cases) == 2)
    if not which.shape and all(case.shape == out.shape for case in cases):
        return lambda which, no, yes: yes if which else no
    if out.size < 2**11 or out.dtype.itemsize > 8:
        return lambda which, no, yes: np.where(which, yes, no)
    bits = f"u{out.dtype.itemsize}"

    def blended(which: Any, no: Any, yes: Any) -> np.ndarray:
        # `np.where` branches on each entry, which on a random mask is four times slower.
        return (no.view(bits) ^ (no.view(bits) ^ yes.view(bits)) * which).view(out.dtype)

    return blended


def is_zero(constant: Any) -> bool:
    """Whether a ``constant``, which is None where there is none, is +0.0 broadcast."""
    return (
        constant is not None and not any(constant.strides) and not any(constant.flat[0].tobytes())
    )


def masked(which: Any, yes: Any, in_place: bool = False) -> np.ndarray:
    """``where(which, yes, 0)`` in one pass. A product of floats would let a NaN through."""
    bits = yes.view(f"u{yes.itemsize}")
    return np.multiply(bits, which, out=bits if in_place else None).view(yes.dtype)


@rule("convert_element_type")
def _convert(out: Any, x: Any, *, new_dtype: Any, weak_type: bool, sharding: Any) -> Callable:
    dtype = out.dtype
    if x.dtype == dtype:
        return itself
    require(x.dtype.kind != "c" or dtype.kind in "fc")
    if x.dtype.kind == "f" and dtype.kind in "iu":  # XLA saturates, and makes NaN zero
        low, high = dtype.type(np.iinfo(dtype).min), dtype.type(np.iinfo(dtype).max)
        return lambda x: np.where(
            x >= high, high, np.where(x <= low, low, np.where(x == x, x, 0).astype(dtype))
        )
    if x.dtype.kind == "c" and dtype.kind != "c":
        return lambda x: x.real.astype(dtype)
    return operator.methodcaller("astype", dtype)


@rule("bitcast_convert_type")
def _bitcast(out: Any, x: Any, *, new_dtype: Any) -> Callable:
    require(x.shape == out.shape)
    return operator.methodcaller("view", out.dtype)


# Shapes

RULES.update(dict.fromkeys(("stop_gradient", "copy"), lambda out, x: itself))
RULES["optimization_barrier"] = lambda outs, *operands: lambda *operands: operands
RULES["squeeze"] = lambda out, x, *, dimensions: _reshaping(x, out.shape)
RULES["transpose"] = lambda out, x, *, permutation: operator.methodcaller("transpose", permutation)
RULES["rev"] = lambda out, x, *, dimensions: lambda x: np.flip(x, dimensions)
RULES["tile"] = lambda out, x, *, reps: lambda x: np.tile(x, reps)
RULES["concatenate"] = lambda out, *_, dimension: lambda *parts: np.concatenate(parts, dimension)
RULES["unstack"] = lambda outs, x, *, axis: lambda x: list(np.moveaxis(x, axis, 0))
RULES["split"] = lambda outs, x, *, sizes, axis: lambda x: np.split(x, np.cumsum(sizes)[:-1], axis)
RULES["empty"] = lambda out, *, shape, dtype, out_sharding: lambda: np.zeros(shape, out.dtype)
RULES["empty2"] = lambda out, *, dtype, memory_space: lambda: np.zeros((), out.dtype)


def _reshaping(x: Any, shape: Sequence[int]) -> Callable:
    return itself if x.shape == tuple(shape) else operator.methodcaller("reshape", shape)


@rule("reshape")
def _reshape(out: Any, x: Any, *, new_sizes: Any, dimensions: Any, sharding: Any) -> Callable:
    require(dimensions is None)
    return _reshaping(x, out.shape)


@rule("stack")
def _stack(out: Any, *parts: Any, axis: int) -> Callable:
    return (lambda *parts: np.stack(parts, axis)) if axis else lambda *parts: np.array(parts)


@rule("broadcast_in_dim")
def _broadcast(out: Any, x: Any, *, shape: Any, broadcast_dimensions: Any, sharding: Any) -> Any:
    require(sorted(broadcast_dimensions) == list(broadcast_dimensions))
    lengths = dict(zip(broadcast_dimensions, x.shape, strict=True))
    aligned = _reshaping(x, [lengths.get(axis, 1) for axis in range(len(shape))])
    return aligned if x.size == out.size else lambda x: np.broadcast_to(aligned(x), shape)


@rule("iota")
def _iota(out: Any, *, dtype: Any, shape: Any, dimension: int, sharding: Any) -> Callable:
    return lambda: np.broadcast_to(np.indices(shape, out.dtype, sparse=True)[dimension], shape)


@rule("slice")
def _slice(out: Any, x: Any, *, start_indices: Any, limit_indices: Any, strides: Any) -> Callable:
    return operator.itemgetter(
        tuple(map(slice, start_indices, limit_indices, strides or [1] * x.ndim))
    )


@rule("pad")
def _pad(out: Any, x: Any, value: Any, *, padding_config: Any) -> Callable:
    require(min(map(min, padding_config), default=0) >= 0)
    pairs = zip(padding_config, out.shape, strict=True)
    inside = tuple(slice(low, length - high, gap + 1) for (low, high, gap), length in pairs)

    def padded(x: Any, value: Any) -> np.ndarray:
        result = np.full(out.shape, value)
        result[inside] = x
        return result

    return padded


# Reductions


LONGEST_RUN = 1024  # of terms that may be added one after another in their own precision


def _total_type(ufunc: np.ufunc, dtype: np.dtype, terms: int) -> np.dtype:
    drifts = ufunc is np.add and dtype.kind in "fc" and terms > LONGEST_RUN
    return np.promote_types(dtype, float) if drifts else dtype


def _reduction(ufunc: np.ufunc, out: Any, x: Any, *, axes: Any, out_sharding: Any = None) -> Any:
    require(ufunc.identity is not None or (x.size and x.dtype.kind != "c"))
    axes, wide = tuple(axes), _total_type(ufunc, out.dtype, math.prod(x.shape[n] for n in axes))
    if wide == out.dtype:
        return functools.partial(ufunc.reduce, axis=axes, dtype=out.dtype)
    last = min(axes) == x.ndim - len(axes)
    # NumPy adds in pairs only along contiguous memory.
    return lambda x: x.sum(axes, None if last and x.flags.c_contiguous else wide).astype(out.dtype)


def sum_of_products(left: np.ndarray, right: np.ndarray) -> Any:
    """``sum(left * right)`` of real arrays of one shape, which needs no temporary of that size."""
    if left.flags.c_contiguous and right.flags.c_contiguous:
        whole = left.size - left.size % LONGEST_RUN
        runs = (x.ravel()[:whole].reshape(-1, LONGEST_RUN) for x in (left, right))
        return np.vecdot(*runs).sum() + left.ravel()[whole:] @ right.ravel()[whole:]
    return (left * right).sum(dtype=float).astype(left.dtype)


def _scan(ufunc: np.ufunc, out: Any, x: Any, *, axis: int, reverse: bool) -> Callable:
    require(x.dtype.kind != "c")
    turn = functools.partial(np.flip, axis=axis) if reverse else itself
    wide = _total_type(ufunc, out.dtype, x.shape[axis])
    return lambda x: turn(ufunc.accumulate(turn(x), axis, wide).astype(out.dtype, copy=False))


def _extreme(name: str, out: Any, x: Any, *, axes: Any, index_dtype: Any) -> Callable:
    return lambda x: getattr(x, name)(*axes).astype(out.dtype)


_ufunc: np.ufunc
for _name, _ufunc in {"sum": np.add, "prod": np.multiply}.items():
    RULES[f"reduce_{_name}"] = functools.partial(_reduction, _ufunc)
    RULES[f"cum{_name}"] = functools.partial(_scan, _ufunc)
for _name, _ufunc in {"max": np.maximum, "min": np.minimum}.items():
    RULES[f"reduce_{_name}"] = functools.partial(_reduction, _ufunc)
    RULES[f"cum{_name}"] = functools.partial(_scan, _ufunc)
    RULES[f"arg{_name}"] = functools.partial(_extreme, f"arg{_name}")
RULES["reduce_and"] = functools.partial(_reduction, np.bitwise_and)
RULES["reduce_or"] = functools.partial(_reduction, np.bitwise_or)


@rule("sort")
def _sort(outs: Any, *operands: Any, dimension: int, is_stable: bool, num_keys: int) -> Callable:
    require(all(key.dtype.kind != "c" for key in operands[:num_keys]))

    def in_order(*operands: np.ndarray) -> list[np.ndarray]:
        order = np.lexsort(operands[:num_keys][::-1], dimension)
        return [np.take_along_axis(x, order, dimension) for x in operands]

    return in_order if len(operands) > 1 else lambda x: [np.sort(x, dimension)]


# Linear algebra. Where NumPy refuses a matrix, the interpreter asks JAX for its NaN.


@rule("dot_general")
def _dot(
    out: Any,
    left: Any,
    right: Any,
    *,
    dimension_numbers: Any,
    precision: Any,
    preferred_element_type: Any,
    out_sharding: Any,
) -> Callable:
    require(np.result_type(left.dtype, right.dtype) == out.dtype != bool)
    require(isinstance(precision, tuple | None))
    summed, batch = dimension_numbers

    def as_matrices(x: Any, side: int) -> Callable:
        free = [n for n in range(x.ndim) if n not in (*summed[side], *batch[side])]
        groups = [batch[side]] * bool(batch[side]) + [free, summed[side]][:: 1 - 2 * side]
        order = [n for group in groups for n in group]
        shape = [math.prod(x.shape[n] for n in group) for group in groups]
        if order == sorted(order):
            return _reshaping(x, shape)
        return lambda x: x.transpose(order).reshape(shape)

    rows, columns, shape = as_matrices(left, 0), as_matrices(right, 1), out.shape
    products = out.size * math.prod(left.shape[n] for n in summed[0])
    large = not batch[0] and products >= threads.PIECES * threads.SMALLEST_PIECE
    times = threads.product_in_pieces if large else operator.matmul
    return lambda left, right: times(rows(left), columns(right)).reshape(shape)


@rule("cholesky")
def _cholesky(out: Any, x: Any) -> Callable:
    return lambda x: np.linalg.cholesky(_finite(x))


@rule("eigh")
def _eigh(
    outs: Any, x: Any, *, lower: bool, sort_eigenvalues: bool, subset_by_index: Any, algorithm: Any
) -> Callable:
    require(subset_by_index is None)
    return lambda x: np.linalg.eigh(_finite(x), "L" if lower else "U")[::-1]


@rule("qr")
def _qr(outs: Any, x: Any, *, pivoting: bool, full_matrices: bool, use_magma: Any) -> Callable:
    require(not pivoting and not full_matrices)
    return lambda x: np.linalg.qr(_finite(x))


@rule("svd")
def _svd(
    outs: Any,
    x: Any,
    *,
    full_matrices: bool,
    compute_uv: bool,
    subset_by_index: Any,
    algorithm: Any,
) -> Callable:
    require(compute_uv and subset_by_index is None)
    return lambda x: operator.itemgetter(1, 0, 2)(np.linalg.svd(_finite(x), full_matrices))


@rule("triangular_solve")
def _triangular_solve(
    out: Any,
    a: Any,
    b: Any,
    *,
    left_side: bool,
    lower: bool,
    transpose_a: bool,
    conjugate_a: bool,
    unit_diagonal: bool,
) -> Callable:
    require(not unit_diagonal)
    transposed, kept = transpose_a == left_side, np.tri(a.shape[-1], dtype=bool)
    # Elimination on an upper triangle never pivots, so it is back substitution.
    rows = slice(None, None, -1 if lower != transposed else 1)

    def solved(a: np.ndarray, b: np.ndarray) -> np.ndarray:
        a = np.where(kept if lower else kept.T, a.conj() if conjugate_a else a, 0)
        a, b = _finite(a.mT if transposed else a), _finite(b if left_side else b.mT)
        x = np.linalg.solve(a[..., rows, rows], b[..., rows, :])[..., rows, :]
        return x if left_side else x.mT

    return solved


def _finite(matrices: np.ndarray) -> np.ndarray:
    if not np.isfinite(matrices).all():
        raise np.linalg.LinAlgError
    return matrices


@rule("fft")
def _fft(out: Any, x: Any, *, fft_type: Any, fft_lengths: Any) -> Callable:
    require(len(fft_lengths) == 1)
    transform = getattr(np.fft, fft_type.name.lower())
    return lambda x: transform(x, *fft_lengths)
