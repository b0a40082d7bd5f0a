"""How data lies across devices, and how a kernel written for one part runs on all of them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
from jax.sharding import AbstractMesh, AxisType, NamedSharding
from jax.sharding import PartitionSpec as P

from irtd_jax.tucker import Factors, expand


class Split(NamedTuple):
    """A mesh, and for each axis of the data the mesh axes that it is split over."""

    mesh: AbstractMesh
    axes: tuple[tuple[str, ...], ...]

    def spec(self) -> P:
        return P(*(names or None for names in self.axes))

    def names(self, but: int | None = None) -> tuple[str, ...]:
        return tuple(name for k, names in enumerate(self.axes) if k != but for name in names)


def split_of(array: Any) -> Split | None:
    """The way ``array`` is sharded, or None if each device that has it holds it whole."""
    if not isinstance(array, jax.Array):
        return None
    traced = isinstance(array, jax.core.Tracer)
    sharding = jax.typeof(array).sharding if traced else array.sharding
    if not isinstance(sharding, NamedSharding) or sharding.mesh.size <= 1:
        return None
    mesh = sharding.mesh.abstract_mesh
    if mesh.manual_axes:  # inside the user's own shard_map, this is one part
        return None
    spec = [*sharding.spec, *[None] * array.ndim][: array.ndim]
    if traced and not mesh.explicit_axes:
        # A tracer on an automatic mesh does not tell its layout, so we choose one.
        even = [k for k, length in enumerate(array.shape) if length % mesh.size == 0]
        spec = [mesh.axis_names if [k] == even[:1] else None for k in range(array.ndim)]
    axes = tuple((names,) if isinstance(names, str) else tuple(names or ()) for names in spec)
    automatic = mesh.update_axis_types(dict.fromkeys(mesh.axis_names, AxisType.Auto))
    return Split(automatic, axes) if any(axes) else None


def on_parts(kernel: Callable, split: Split | None, in_specs: Any, out_specs: Any) -> Callable:
    """``kernel`` run on each device's part, with no traffic but what it asks for."""
    if split is None:
        return kernel
    return jax.shard_map(
        kernel, mesh=split.mesh, in_specs=in_specs, out_specs=out_specs, check_vma=False
    )


def sum_parts(tree: Any, split: Split | None, but: int | None = None) -> Any:
    """Inside `on_parts`: the sum over the parts, except along the data's axis ``but``."""
    return tree if split is None else jax.lax.psum(tree, split.names(but))


def expand_on_parts(core: jax.Array, factors: Factors, split: Split) -> jax.Array:
    """The dense model, each device computing only its own block."""
    rows = tuple(P(names) for names in split.spec())
    return on_parts(expand, split, (P(), rows), split.spec())(core, tuple(factors))
