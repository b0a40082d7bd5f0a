"""Compiling: how thoroughly, on which thread, and who is told meanwhile."""

import contextlib
import contextvars
import functools
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax

from irtd_jax.execution.limits import mappings_are_scarce

# LLVM's levels on a CPU. The first halves the default's compile time, and the code runs no slower.
# The second takes a third as long again, and the code runs half as fast.
OPTIMISED, UNOPTIMISED = 1, 0

compiler = ThreadPoolExecutor(2, "irtd-compile")
traced = threading.Event()  # since `make_room` last looked, which is too slow for every fit
_listener = contextvars.ContextVar[Callable[[bool], None]]("listener", default=lambda _: None)


def options(level: int) -> dict[str, Any]:
    """Those of our options for a CPU's compiles that this version of XLA accepts."""
    wanted = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": level}
    return {name: value for name, value in wanted.items() if _is_accepted(name, value)}


@functools.cache
def _is_accepted(name: str, value: Any) -> bool:
    try:
        with jax.default_device(jax.local_devices(backend="cpu")[0]):
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


@contextlib.contextmanager
def announced(listener: Callable[[bool], None]) -> Iterator[None]:
    """Call ``listener(True)`` when a compile begins, and with False when a program has begun."""
    token = _listener.set(listener)
    try:
        yield
    finally:
        _listener.reset(token)


def announce(busy: bool) -> None:
    """Tell the listener whether a compile is under way."""
    _listener.get()(busy)


def make_room() -> None:
    """Drop JAX's compiled programs if so many have piled up that another could crash it."""
    if traced.is_set():
        traced.clear()
        if mappings_are_scarce():
            jax.clear_caches()
