"""The check that a likelihood suits the data: its shapes, its support and its finiteness."""

import dataclasses
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.entries import is_traced, on_one_device
from irtd_jax.execution.program import program
from irtd_jax.inputs import covariates
from irtd_jax.observations import Given


def check_likelihood(likelihood: Any, given: Given) -> None:
    """Raise ``ValueError`` for a wrong shape, a NaN or an impossible value. Tracers pass."""
    if given.dtype.kind == "c":
        raise ValueError(
            f'the likelihood {likelihood.name} is for real data, not complex: use "gaussian"'
        )
    probe = jax.ShapeDtypeStruct(given.values.shape, given.dtype)
    for method, count in (("log_prob", 2), ("mean", 1)):
        shape = _shape_of(likelihood, method, given, [probe] * count)
        if shape != probe.shape:
            raise ValueError(
                f"the likelihood {likelihood.name} gives the shape {shape} for arrays of shape "
                f"{probe.shape}: {method} must work entry by entry, and not sum"
            )
    if is_traced((likelihood, given.values, given.mask, given.weights)):
        return
    with jax.core.eval_context():
        observed = given.is_observed(on_one_device(given.values))
        faults = _faults(likelihood, given.in_working_dtype(), observed)
    if is_traced(faults):
        return
    for fault, (found, flags) in sorted(faults.items()):
        if not found:
            continue
        which = "a value"
        if flags.is_fully_addressable:  # else it may lie with another process
            place = np.argmax(np.asarray(flags), keepdims=True).ravel()
            index = tuple(given.indices_of(place)[0].tolist())
            which = f"the value {np.asarray(given.values).flat[place[0]]:g} at index {index}"
        raise ValueError(
            f"the likelihood {likelihood.name} {fault} {which}: it needs {likelihood.SUPPORT}. "
            "Correct the value or the likelihood"
        )


def screened(likelihood: Any, given: Given) -> Given:
    """Traced data, which cannot be checked, with infinity for each value outside the support. Its
    fit then ends as not finite."""
    if likelihood.QUADRATIC:
        return given
    law, values = likelihood.replace(**covariates.at_values(likelihood, given)), given.values
    possible = law.allows(values) | jnp.isnan(values)
    return dataclasses.replace(given, values=jnp.where(possible, values, np.inf))


def check_averages(likelihood: Any, mirrored: Given) -> None:
    """Raise ``ValueError`` if the mean of a symmetric pair cannot stand for its two values."""
    if is_traced((likelihood, mirrored)):
        return
    with jax.core.eval_context():
        fails = _fails_at_averages(likelihood, mirrored)
    if not is_traced(fails) and fails:
        raise ValueError(
            f"symmetric averages a pair whose values differ, and the likelihood {likelihood.name} "
            "has no meaning between its values: write log_prob so that its slope in eta is linear "
            "in y, or give each pair one value"
        )


@program()
def _fails_at_averages(likelihood: Any, mirrored: Given) -> Array:
    """Whether a value outside the support has a score that is not the interpolation of those at
    the whole numbers beside it."""
    y, eta = mirrored.values, jnp.full_like(mirrored.values, 0.5)
    low, own, high = (likelihood.derivatives(x, eta)[0] for x in (jnp.floor(y), y, jnp.ceil(y)))
    linear = jnp.isclose(own, low + (high - low) * (y - jnp.floor(y)), 1e-3, 1e-4)
    return jnp.any(mirrored.mask & ~likelihood.allows(y) & ~linear)


def _shape_of(likelihood: Any, method: str, given: Given, arguments: list) -> Any:
    def result(given: Given, *arguments: Array) -> Array:
        law = likelihood.replace(**covariates.at_values(likelihood, given))
        return getattr(law, method)(*arguments)

    try:
        return getattr(jax.eval_shape(result, given, *arguments), "shape", None)
    except (TypeError, ValueError) as error:
        if "broadcast" not in str(error):
            raise
        raise ValueError(
            f"the likelihood {likelihood.name} holds an array that does not broadcast to the "
            f"values, of shape {given.values.shape}: reshape it ({error})"
        ) from error


@program()
def _faults(likelihood: Any, given: Given, observed: Array) -> dict[str, tuple]:
    """For each kind of fault: whether it occurs, and where."""
    weights, arrays = observed.astype(given.dtype), covariates.at_values(likelihood, given)
    y, known = (
        covariates.filled(given.values, weights),
        {n: jnp.nan_to_num(a) for n, a in arrays.items()},
    )
    eta = jnp.full_like(y, likelihood.constant(y, weights, known))
    likelihood = likelihood.replace(**arrays)
    parts = likelihood.log_prob(y, eta), likelihood.mean(eta), *likelihood.derivatives(y, eta)
    faults = {
        "does not allow": ~likelihood.allows(y),
        "gives NaN or infinity for": ~jnp.isfinite(sum(parts)),
    }
    return {fault: (jnp.any(flags & observed), flags & observed) for fault, flags in faults.items()}
