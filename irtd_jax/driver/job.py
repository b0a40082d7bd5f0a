"""A checked request for a fit, and how its data reaches the devices."""

import dataclasses
import functools
import math
from typing import Any

import jax
import numpy as np
from jax.sharding import AxisType, NamedSharding

from irtd_jax import inputs
from irtd_jax.driver import capacity, programs
from irtd_jax.entries import is_traced, on_one_device
from irtd_jax.fit import Fit
from irtd_jax.limits import require_memory
from irtd_jax.observations import Given, Observations, split_of
from irtd_jax.selection import splitting


@dataclasses.dataclass(frozen=True)
class Job:
    """The arguments of `decompose` or `complete`, all found sound."""

    given: Given
    method: Any
    ceiling: tuple[int, ...]
    max_iter: int
    tol: float
    init: Fit | None
    key: np.ndarray

    @property
    def shape(self) -> tuple[int, ...]:
        return self.given.shape

    @property
    def values(self) -> Any:
        return self.given.values

    @property
    def indices(self) -> Any:
        return self.given.indices

    @property
    def weights(self) -> Any:
        return self.given.weights

    @property
    def dtype(self) -> np.dtype:
        return self.given.dtype

    @property
    def validated(self) -> bool:
        return self.method.validated

    @property
    def sharded(self) -> bool:
        return split_of(self.values) is not None

    @property
    def first_capacity(self) -> tuple[int, ...]:
        """The padded rank of a cold start."""
        if not self.method.GROWS:
            return self.ceiling
        return capacity.first_capacity(self.given, self.ceiling)

    @functools.cached_property
    def observed(self) -> Any:
        """True for each value that is an observation."""
        return self.given.is_observed(on_host=not self.sharded)

    @property
    def device(self) -> Any:
        """The one device that the user has put the data on, or None."""
        placed = isinstance(self.values, jax.Array) and self.values.committed and not self.sharded
        return next(iter(self.values.devices())) if placed else None

    def held_out(self) -> Any:
        """True for each value that validation holds out, or None if the job has none."""
        return splitting.held_out(self.given, self.key) if self.validated else None

    def observe(self, mask: Any = None) -> Observations:
        """The observations on the devices, or only those under ``mask``."""
        given = self.given if mask is None else self.given.under(mask)
        return programs.observe(given.in_working_dtype(), split=split_of(self.values))

    def require_room(self, rank: tuple[int, ...]) -> None:
        """Refuse a job that this machine cannot hold at the padded ``rank``."""
        if self.sharded or jax.default_backend() != "cpu":
            return  # the host's memory is not the limit
        pairs = list(zip(self.shape, rank, strict=True))
        # A method that starts at full rank solves its rows in chunks.
        rows = 3 * max(n * r * r for n, r in pairs) if self.method.GROWS else 0
        model = 12 * math.prod(rank) + 6 * sum(length * r for length, r in pairs)
        require_memory(
            (self.given.working_numbers(rank) + rows + model) * self.dtype.itemsize,
            f"a fit of shape {self.shape} at ranks up to {rank}",
            "lower max_rank, list the observations as Entries with indices numbered without gaps, "
            "or shard the data over more machines",
        )


def checked_job(
    data: Any,
    mask: Any,
    method: Any,
    max_rank: Any,
    max_iter: Any,
    tol: Any,
    init: Any,
    key: Any,
    weights: Any = None,
) -> Job:
    """Check everything that can be checked before a compile."""
    if is_traced([*map(_outermost, (data, mask, weights)), method, init, tol, key]):
        raise TypeError(
            "decompose and complete change shapes as they run, so they cannot be traced: "
            "under jit, vmap or grad, use irtd.solve(data, mask, max_rank=...)"
        )
    given = inputs.checked_data(data, mask, weights)
    ceiling = inputs.checked_rank(max_rank, given.shape)
    method = inputs.checked_method(method, given, ceiling)
    max_iter, tol = inputs.checked_stop(method, max_iter, tol)
    given = jax.tree.map(_on_automatic_mesh, given)
    key = np.asarray(inputs.checked_key(key))
    job = Job(given, method, ceiling, max_iter, tol, _checked_init(init, given.shape), key)
    job.require_room(job.first_capacity)
    if job.dtype == np.float32 and math.prod(job.shape) > 1e30:
        raise ValueError(
            f"the shape {job.shape} has over 1e30 cells, too many for float32: "
            "enable float64 (JAX_ENABLE_X64=1) and pass float64 values"
        )
    return job


def listed_if_faster(job: Job) -> Job:
    """The same job on a list, if the dense data is large and almost all missing."""
    if job.sharded or not job.method.GROWS:
        return job
    given = job.given.listed_if_faster(job.observed)
    return job if given is job.given else dataclasses.replace(job, given=given)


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
