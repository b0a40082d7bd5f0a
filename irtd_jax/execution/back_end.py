"""Which kind of device a program is for, and what differs between a CPU and an accelerator."""

import sys
from collections.abc import Iterable
from contextlib import AbstractContextManager
from typing import Any, NamedTuple

import jax


class Sizes(NamedTuple):
    """How much a kernel takes at once. They change at most the order of sums."""

    chunk: int  # listed entries
    work: int  # numbers in the widest array that a chunk makes
    scatter: int  # columns of one scatter-add
    band: int  # factor rows among which a run of entries falls
    slabs: bool  # whether a large dense array is read in slabs
    sorts: int  # of one array, that may stand for one sort of a pair
    systems: int  # rows whose equations are eliminated together


# Measured: these keep the work in the cache, and XLA's scatter is ten times slower on wider rows.
CPU = Sizes(chunk=2**13, work=2**21, scatter=72, band=2**12, slabs=True, sorts=4, systems=2**8)
# Not measured: a loop's every step costs kernel launches, so it takes few, in about 256 MB.
ACCELERATOR = Sizes(2**18, 2**26, sys.maxsize, sys.maxsize, slabs=False, sorts=0, systems=2**18)

# It is part of the key of JAX's caches, so that no trace for one kind serves the other.
_platform = jax.make_user_context()


def platform(arrays: Iterable[Any] = ()) -> str:
    """Where JAX would compute on these ``arrays``: on the device that one is committed to, or else
    where the enclosing program runs, or else on the default device.

    >>> with jax.default_device(jax.devices("cpu")[0]):
    ...     platform()
    'cpu'
    """
    concrete = (
        x for x in arrays if isinstance(x, jax.Array) and not isinstance(x, jax.core.Tracer)
    )
    chosen: Any = next((device for x in concrete if x.committed for device in x.devices()), None)
    settings: Any = jax.config
    chosen = chosen or _platform.value or settings.jax_default_device or jax.default_backend()
    return getattr(chosen, "platform", chosen)


def tracing_for(name: str) -> AbstractContextManager[None]:
    """Within the block, programs are written for the platform of this ``name``."""
    return _platform(name)


def is_cpu(arrays: Iterable[Any] = ()) -> bool:
    """Whether the `platform` is a CPU."""
    return platform(arrays) == "cpu"


def sizes() -> Sizes:
    """The sizes for the `platform`."""
    return CPU if is_cpu() else ACCELERATOR
