"""The check that a user's function is a linear map that JAX can trace and transpose."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.entries import is_traced
from irtd_jax.execution.program import program
from irtd_jax.observations.measured import signs
from irtd_jax.observations.operator import Operator, operator_of

# Of a result's size. Rounding stays far below it, and a fit could not notice a smaller fault.
TOLERANCE = 1e-3
FAR = -1024.0  # the multiple at which a map that only saturates, or clips, shows itself


def checked_operator(forward: Callable, tensor: jax.ShapeDtypeStruct) -> Operator:
    """``forward`` as an `Operator`; or ``TypeError`` or ``ValueError``."""
    try:
        found = operator_of(forward, tensor)
    except Exception as error:
        raise _untraceable(error, tensor) from error
    if not found.leaves or not all(jnp.issubdtype(x.dtype, jnp.inexact) for x in found.leaves):
        kinds = ", ".join(str(leaf.dtype) for leaf in found.leaves) or "nothing"
        raise ValueError(
            f"forward returns {kinds}, so it is not linear: return floating-point measurements"
        )
    with jax.core.eval_context():
        concrete = dataclasses.replace(found, arrays=tuple(map(_stand_in, found.arrays)))
        _check_linear(concrete, is_traced(found))
    return found


def _untraceable(error: Exception, tensor: jax.ShapeDtypeStruct) -> Exception:
    cause = f"{type(error).__name__}: {next(iter(str(error).splitlines()), '')}"
    if isinstance(error, jax.errors.JAXTypeError | jax.errors.JAXIndexError) or "JAX" in cause:
        return TypeError(
            "JAX cannot trace forward: write it with jax.numpy and not NumPy or SciPy, with "
            f"jnp.where in place of an if or an assignment ({cause})"
        )
    return ValueError(
        f"JAX cannot trace forward on a {tensor.dtype} tensor of shape {tensor.shape}: correct it, "
        f"or shape and dtype ({cause})"
    )


def _stand_in(array: Any) -> Any:
    """An array, or for a tracer some numbers of its type. A linear map is linear at any."""
    if not is_traced(array):
        return array
    if jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key):
        return jnp.broadcast_to(jax.random.key(0, dtype=array.dtype), array.shape)
    # Between 1 and 2, so that whole numbers and flags are 1.
    return (1 + np.random.default_rng(0).random(array.shape, np.float32)).astype(array.dtype)


def _check_linear(operator: Operator, guessed: bool) -> None:
    """If its arrays are ``guessed``, only a fault that no others would mend counts."""
    results = np.asarray(_at_points.on_host(operator), np.promote_types(operator.dtype, float))
    if not np.isfinite(results).all():
        if guessed:
            return
        raise ValueError(
            "forward gives NaN or infinity, so it is not linear or holds such a number: a missing "
            "measurement is a NaN among the values, with finite numbers in forward"
        )
    for zero, first, second, both, far in (part.T for part in operator.by_leaf(results.T)):
        bar = TOLERANCE * np.linalg.norm(first - zero)
        gaps = both - first - second + zero, (far - zero) / FAR - (first - zero)
        # An offset that dwarfs the rest hides it in rounding.
        if max(map(np.linalg.norm, gaps)) > bar + TOLERANCE * np.linalg.norm(zero):
            raise ValueError(
                "forward is not linear: at two random tensors, forward(a + b) is not forward(a) + "
                "forward(b), or a multiple is not kept. Leave out any abs, clipping or rounding"
            )
        if zero.any():
            raise ValueError(
                "forward has an offset, so it is not linear: forward(0) is not 0. Subtract that "
                "from the values, and leave it out of forward"
            )
    if not (guessed or results.any()):
        raise ValueError("forward gives zeros whatever the tensor is: nothing is measured")
    if fault := _transposition_fault(operator, results[1]):
        raise TypeError(
            f"JAX cannot transpose forward ({fault}): write it with operations that jax.grad "
            "can differentiate, or give it its adjoint with jax.custom_vjp"
        )


@program()
def _at_points(operator: Operator) -> Array:
    first, second = (_point(operator, seed) for seed in (0, 2))
    points = jnp.stack([0 * first, first, second, first + second, FAR * first])
    return jax.lax.map(operator, points)


def _point(operator: Operator, seed: int) -> Array:
    one, other = (signs(operator.shape, seed + k, operator.dtype) for k in range(2))
    return one + (0.6j if operator.dtype.kind == "c" else 0.6) * other


def _transposition_fault(operator: Operator, image: np.ndarray) -> str:
    """Why ⟨x, AᴴAx⟩ is not ‖Ax‖², if it is not. ``image`` is Ax at the first point."""
    parts = operator.by_leaf(image)
    # Each leaf then adds 1, whatever its unit.
    sizes = [np.vdot(part, part).real for part in parts]
    vector = np.concatenate([part / (size or 1) for part, size in zip(parts, sizes, strict=True)])
    try:
        found = _returned.on_host(operator, vector.astype(operator.dtype))
    except Exception as error:
        return next(iter(str(error).splitlines()), type(error).__name__)
    wrong = not abs(found - np.count_nonzero(sizes)) <= 10 * TOLERANCE * len(sizes)
    return "its derivative is not the map itself, as under stop_gradient" if wrong else ""


@program()
def _returned(operator: Operator, vector: Array) -> Array:
    return jnp.sum((_point(operator, 0).conj() * operator.adjoint(vector)).real)
