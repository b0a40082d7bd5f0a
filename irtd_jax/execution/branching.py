"""Branches and loops that suit the device.

`when` stays a branch under ``vmap``, where ``lax.cond`` would always run both sides. But a GPU
reads the predicate of each ``cond`` and ``while`` on the host, which costs more than light work.
"""

from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.execution import back_end

T = TypeVar("T")
KNOWN = bool | np.bool_ | np.ndarray  # a condition that is not traced, so that one side is enough


@jax.custom_batching.custom_vmap
def _in_any_member(condition: Array) -> Array:
    return condition


@_in_any_member.def_vmap
def _over_members(size: int, batched: list[bool], conditions: Array) -> tuple[Array, bool]:
    return _in_any_member(jnp.any(conditions)), False


def when(condition: Any, change: Callable[[T], T], value: T) -> T:
    """``change(value)`` if ``condition``, else ``value``. A batch pays only if a member needs it.

    >>> jax.vmap(lambda x: when(x > 1, jnp.negative, x))(jnp.arange(4)).tolist()
    [0, 1, -2, -3]
    """
    if isinstance(condition, KNOWN):
        return change(value) if condition else value

    def changed(value: T) -> T:
        return either(condition, change(value), value)

    return jax.lax.cond(_in_any_member(jnp.asarray(condition)), changed, lambda value: value, value)


def lightly_when(condition: Any, change: Callable[[T], T], value: T) -> T:
    """`when`, for a ``change`` of about one pass over the data. An accelerator always makes it."""
    if isinstance(condition, KNOWN) or back_end.is_cpu():
        return when(condition, change, value)
    return either(condition, change(value), value)


def bounded_while(
    going: Callable[[T], Any], step: Callable[[T], T], value: T, most: int | Array
) -> T:
    """``lax.while_loop`` for at ``most`` a few light steps. An accelerator takes them all, and
    discards those that were not wanted, unless their number is traced.

    >>> int(bounded_while(lambda x: x < 100, lambda x: 2 * x, jnp.int32(1), most=3))
    8
    """
    if isinstance(most, int) and not back_end.is_cpu():
        return jax.lax.fori_loop(0, most, lambda _, x: either(going(x), step(x), x), value)
    return jax.lax.while_loop(
        lambda carry: going(carry[0]) & (carry[1] < most),
        lambda carry: (step(carry[0]), carry[1] + 1),
        (value, jnp.int32(0)),
    )[0]


def either(condition: Any, first: T, second: T) -> T:
    """``first`` if ``condition``, else ``second``. Under a trace they must match in every type."""
    if isinstance(condition, KNOWN):
        return first if condition else second

    def one(a: Any, b: Any) -> Any:
        return a if a is b else jax.lax.select_n(condition, b, a)

    return jax.tree.map(one, first, second)
