"""A checked request for a fit, and how its data reaches the devices."""

import dataclasses
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding

from irtd_jax import inputs
from irtd_jax.driver import capacity, programs
from irtd_jax.entries import Entries, is_traced, on_one_device
from irtd_jax.fit import Fit
from irtd_jax.limits import require_memory
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.state import with_dtype
from irtd_jax.observations import Observations, split_of
from irtd_jax.observations.base import working_dtype

DENSE_COPIES = 8  # working arrays of the data's size
SHORTEST_LISTED_DENSE = 10**6  # below this, a list's longer compile costs more than it saves


@dataclasses.dataclass(frozen=True)
class Job:
    """The arguments of `decompose` or `complete`, all found sound."""

    data: Any
    mask: Any
    method: Any
    ceiling: tuple[int, ...]
    max_iter: int
    tol: float
    init: Fit | None
    key: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.data.shape)

    @property
    def values(self) -> Any:
        return self.data.values if isinstance(self.data, Entries) else self.data

    @property
    def dtype(self) -> np.dtype:
        return working_dtype(self.values.dtype)

    @property
    def sharded(self) -> bool:
        return split_of(self.values) is not None

    @property
    def work(self) -> float:
        """The size of the data, counted in dense entries."""
        return self.values.size * (capacity.LISTED_COST if isinstance(self.data, Entries) else 1)

    @property
    def first_capacity(self) -> tuple[int, ...]:
        """The padded rank of a cold start."""
        if not isinstance(self.method, Auto):
            return self.ceiling
        return capacity.first_capacity(self.shape, self.values.size, self.work, self.ceiling)

    def observed(self) -> Any:
        """True for each value that is an observation."""
        values = self.values if self.sharded else np.asarray(self.values)
        present = values == values
        if self.mask is None:
            return present
        return present & (self.mask if self.sharded else np.asarray(self.mask))

    def observe(self, mask: Any = None) -> Observations:
        """The observations on the devices, or only those under ``mask``."""
        mask = self.mask if mask is None else mask
        return programs.observe(
            inputs.in_working_dtype(self.data), mask, split=split_of(self.values)
        )

    def require_room(self, rank: tuple[int, ...]) -> None:
        """Refuse a job that this machine cannot hold at the padded ``rank``."""
        if self.sharded or jax.default_backend() != "cpu":
            return  # the host's memory is not the limit
        size, pairs = self.values.size, list(zip(self.shape, rank, strict=True))
        if isinstance(self.data, Entries):
            numbers = size * (3 * len(rank) + 10)
        else:
            numbers = DENSE_COPIES * size + max(size // length * r for length, r in pairs)
        rows = 3 * max(n * r * r for n, r in pairs) if isinstance(self.method, Auto) else 0
        numbers += rows + 12 * math.prod(rank) + 6 * sum(length * r for length, r in pairs)
        require_memory(
            numbers * self.dtype.itemsize,
            f"a fit of shape {self.shape} at ranks up to {rank}",
            "lower max_rank, list the observations as Entries with indices numbered without gaps, "
            "or shard the data over more machines",
        )


def checked_job(
    data: Any, mask: Any, method: Any, max_rank: Any, max_iter: Any, tol: Any, init: Any, key: Any
) -> Job:
    """Check everything that can be checked before a compile."""
    if is_traced([_outermost(data), _outermost(mask), method, init, tol, key]):
        raise TypeError(
            "decompose and complete change shapes as they run, so they cannot be traced: "
            "under jit, vmap or grad, use irtd.solve(data, mask, max_rank=...)"
        )
    data, mask = inputs.checked_data(data, mask)
    ceiling = inputs.checked_rank(max_rank, data.shape)
    method = inputs.checked_method(method, data, ceiling)
    max_iter, tol = inputs.checked_stop(method, max_iter, tol)
    data, mask = jax.tree.map(_on_automatic_mesh, (data, mask))
    key = np.asarray(inputs.checked_key(key))
    job = Job(data, mask, method, ceiling, max_iter, tol, _checked_init(init, data.shape), key)
    job.require_room(job.first_capacity)
    if job.dtype == np.float32 and math.prod(job.shape) > 1e30:
        raise ValueError(
            f"the shape {job.shape} has over 1e30 cells, too many for float32: "
            "enable float64 (JAX_ENABLE_X64=1) and pass float64 values"
        )
    return dataclasses.replace(job, method=with_dtype(method, job.dtype))


def listed_if_faster(job: Job) -> Job:
    """The same job on `Entries`, if the dense data is large and almost all missing."""
    eligible = isinstance(job.method, Auto) and not isinstance(job.data, Entries)
    if not eligible or job.sharded or job.data.size < SHORTEST_LISTED_DENSE:
        return job
    observed = job.observed()
    if np.count_nonzero(observed) * 2 * capacity.LISTED_COST > observed.size:
        return job
    indices, values = np.argwhere(observed), np.asarray(job.data)[observed]
    # Lists of about the same length then share compiled code.
    extra = -len(values) % 2 ** max(12, len(values).bit_length() - 4)
    entries = Entries(np.pad(indices, ((0, extra), (0, 0))), np.pad(values, (0, extra)), job.shape)
    return dataclasses.replace(job, data=entries, mask=np.arange(len(entries.values)) < len(values))


def _outermost(data: Any) -> Any:
    # Walking a long nested list in search of tracers would be slow; its first number tells.
    while isinstance(data, list | tuple) and data:
        data = data[0]
    return data


def _checked_init(init: Any, shape: tuple[int, ...]) -> Fit | None:
    if init is None:
        return None
    if not isinstance(init, Fit):
        raise TypeError(f"init must be the Fit from an earlier call, not {type(init).__name__}")
    if init.shape != tuple(shape) or init.factors[0].ndim != 2:
        raise ValueError(f"init is for shape {init.shape}, not {tuple(shape)}: leave it out")
    init = jax.device_get(init)
    if not all(np.isfinite(array).all() for array in (init.core, *init.factors)):
        raise ValueError("init holds values that are not finite: leave it out")
    return init


def _on_automatic_mesh(array: Any) -> Any:
    """The same buffers, with the layout of intermediate results left to the compiler."""
    if on_one_device(array) or not isinstance(array.sharding, NamedSharding):
        return array
    mesh = array.sharding.mesh
    automatic = jax.sharding.Mesh(
        mesh.devices, mesh.axis_names, (AxisType.Auto,) * mesh.devices.ndim
    )
    parts = [shard.data for shard in array.addressable_shards]
    sharding = NamedSharding(automatic, array.sharding.spec)
    return jax.make_array_from_single_device_arrays(array.shape, sharding, parts)
