"""Turning each process's part of the data into one array across a mesh."""

import jax
import numpy as np
from jax import Array
from jax.sharding import Mesh, NamedSharding
from jax.sharding import PartitionSpec as P
from jaxtyping import Float

from irtd_jax.aliases import Data
from irtd_jax.entries import Entries, real_array
from irtd_jax.observations.base import working_dtype


def shard(part: Data | Entries, mesh: Mesh) -> Float[Array, "*shape"] | Entries:
    """Spread data over the devices of a mesh. Every process calls this with its own part.

    JAX needs parts of one size, so they are padded with missing values, which change no result.

    Args:
        part: This process's `Entries`, divided in any way, or its slices (k, I_2, ..., I_N) of an
            array. Every process but the last holds the same number k of slices, and the padding
            lengthens mode 0 at its end.
        mesh: The devices of all the processes.

    Returns:
        The whole array, or all the `Entries`, sharded along the first axis.

    >>> shard(np.ones((3, 2)), jax.make_mesh((1,), ("x",))).shape
    (3, 2)
    """
    from jax.experimental.multihost_utils import process_allgather

    listed = isinstance(part, Entries)
    values = np.asarray(part.values if listed else real_array(part, "part"))  # type: ignore[union-attr]
    lengths = np.ravel(process_allgather(np.int32(len(values))))
    length = int(lengths.max() + -lengths.max() % len(mesh.local_devices))
    if not listed and np.any(lengths[:-1] != length):
        raise ValueError(
            f"the processes hold {lengths.tolist()} slices, but each except the last must hold the "
            "same multiple of its device count: divide mode 0 that way, or pass Entries"
        )

    def spread(array: np.ndarray, filler: float) -> jax.Array:
        padding = [(0, length - len(array))] + [(0, 0)] * (array.ndim - 1)
        padded = np.pad(array, padding, constant_values=filler)
        return jax.make_array_from_process_local_data(
            NamedSharding(mesh, P(mesh.axis_names)), padded
        )

    whole = spread(values.astype(working_dtype(values.dtype), copy=False), np.nan)
    return Entries(spread(np.asarray(part.indices), 0), whole, part.shape) if listed else whole  # type: ignore[union-attr]
