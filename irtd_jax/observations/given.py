"""The data as the user gave it, once checked: an array or a list, with its mask and weights."""

import abc
import dataclasses
import math
from collections.abc import Sequence
from typing import Any, ClassVar, Self

import jax
import numpy as np

from irtd_jax.entries import Entries
from irtd_jax.observations.base import Observations, working_dtype
from irtd_jax.observations.dense import observe_dense
from irtd_jax.observations.listed import observe_listed
from irtd_jax.observations.mesh import Split
from irtd_jax.observations.zeros import with_zeros
from irtd_jax.tucker import Tucker, expanded, other_modes, values_at

DENSE_COPIES = 8  # working arrays of the data's size, at the most
LISTED_COST = 30  # of a listed entry, in dense ones
SHORTEST_LISTED_DENSE = 10**6  # below this, a list's longer compile costs more than it saves


@dataclasses.dataclass(frozen=True)
class Given(abc.ABC):
    """A pytree of the user's own arrays. NaN, a false mask and a zero weight all mean missing."""

    listed: ClassVar[bool]
    direct: ClassVar[bool] = True  # as in `Observations`

    values: Any
    indices: Any  # (m, N) for a list, and None for an array
    mask: Any  # None, or shaped like the values
    weights: Any  # None, or with as many axes as the values, to which it broadcasts
    shape: tuple[int, ...] = dataclasses.field(metadata={"static": True})
    log_weight_unit: Any = 0.0  # of what the user's weights were divided by

    @property
    def dtype(self) -> np.dtype:
        """The type of the values, and of the model, as the fit works on them."""
        return working_dtype(self.values.dtype)

    @property
    def real_dtype(self) -> np.dtype:
        """The type of its weights, variances and settings."""
        return np.finfo(self.dtype).dtype

    @property
    def work(self) -> float:
        """The size of the data, counted in dense entries."""
        return self.values.size * (LISTED_COST if self.listed else 1)

    @property
    def lacks_cells(self) -> bool:
        """Whether some cells are missing by not being listed."""
        return self.listed and len(self.values) < math.prod(self.shape)

    def in_working_dtype(self) -> Self:
        """Cast on the host: jit's cast wraps large integers and trips on a hidden 1e300."""
        if isinstance(self.values, jax.Array):
            return self
        with np.errstate(over="ignore", invalid="ignore"):
            return dataclasses.replace(self, values=np.asarray(self.values, self.dtype))

    def under(self, mask: Any) -> Self:
        """The same data with another mask."""
        return dataclasses.replace(self, mask=mask)

    def is_observed(self, on_host: bool = True) -> Any:
        """True for each value that is an observation."""
        values, mask, weights = (
            np.asarray(part) if on_host and part is not None else part
            for part in (self.values, self.mask, self.weights)
        )
        present = values == values
        present = present if mask is None else present & mask
        return present if weights is None else present & (weights > 0)

    @property
    @abc.abstractmethod
    def data(self) -> Any:
        """The array, or the `Entries`."""

    @abc.abstractmethod
    def observe(self, split: Split | None = None, scaled: bool = True) -> Observations:
        """The observations, ``scaled`` to unit RMS or left exact. Pure and jittable."""

    @abc.abstractmethod
    def predicted(self, model: Tucker) -> np.ndarray:
        """A model of NumPy arrays at each value, on the host, where a new rank costs no compile."""

    @abc.abstractmethod
    def observed_slices(self, mode: int) -> np.ndarray:
        """For each slice of ``mode``, whether it holds an observation."""

    @abc.abstractmethod
    def indices_of(self, places: np.ndarray) -> np.ndarray:
        """The (m, N) indices of some ``places`` in the flattened values."""

    @abc.abstractmethod
    def some_holes(self, observed: np.ndarray, most: int) -> np.ndarray:
        """The (m, N) indices of at ``most`` so many scattered cells that are not ``observed``."""

    @abc.abstractmethod
    def working_numbers(self, rank: Sequence[int]) -> int:
        """How many numbers the kernels hold at a padded ``rank``."""

    @abc.abstractmethod
    def listed_if_faster(self, observed: np.ndarray) -> "Given":
        """The same observations as a list, if the array is large and almost all missing."""


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GivenArray(Given):
    listed: ClassVar[bool] = False

    @property
    def data(self) -> Any:
        return self.values

    def observe(self, split: Split | None = None, scaled: bool = True) -> Observations:
        return observe_dense(self.values, self.mask, self.weights, split, scaled)

    def predicted(self, model: Tucker) -> np.ndarray:
        return expanded(model, double=False)

    def observed_slices(self, mode: int) -> np.ndarray:
        return self.is_observed().any(axis=other_modes(len(self.shape), mode))

    def indices_of(self, places: np.ndarray) -> np.ndarray:
        return np.array(np.unravel_index(places, self.shape)).T

    def some_holes(self, observed: np.ndarray, most: int) -> np.ndarray:
        rng, holes = np.random.default_rng(0), observed.size - int(np.count_nonzero(observed))
        if holes > 10 * most:  # listing them all would cost as much as an iteration
            drawn = rng.integers(observed.size, size=most * observed.size // holes)
            return self.indices_of(drawn[~observed.flat[drawn]][:most])
        return self.indices_of(rng.choice(np.flatnonzero(~observed), min(holes, most), False))

    def working_numbers(self, rank: Sequence[int]) -> int:
        size = self.values.size
        designs = (size // length * r for length, r in zip(self.shape, rank, strict=True))
        return DENSE_COPIES * size + max(designs)

    def listed_if_faster(self, observed: np.ndarray) -> Given:
        count = int(np.count_nonzero(observed))
        if observed.size < SHORTEST_LISTED_DENSE or count * 2 * LISTED_COST > observed.size:
            return self
        # Lists of about the same length then share compiled code.
        extra = -count % 2 ** max(12, count.bit_length() - 4)

        def column(array: Any) -> np.ndarray:
            return np.pad(np.broadcast_to(array, self.shape)[observed], (0, extra))

        indices = np.pad(np.argwhere(observed).astype(np.int32), ((0, extra), (0, 0)))
        weights = None if self.weights is None else column(self.weights)
        rest = weights, self.shape, self.log_weight_unit
        return GivenList(column(self.values), indices, column(True), *rest)


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GivenList(Given):
    listed: ClassVar[bool] = True

    @property
    def data(self) -> Entries:
        return Entries.tree_unflatten((self.shape, None), (self.indices, self.values))

    def observe(self, split: Split | None = None, scaled: bool = True) -> Observations:
        return observe_listed(self.data, self.mask, self.weights, split, scaled)

    def predicted(self, model: Tucker) -> np.ndarray:
        return values_at(model, np.asarray(self.indices))

    def observed_slices(self, mode: int) -> np.ndarray:
        slices = np.asarray(self.indices)[self.is_observed(), mode]
        return np.bincount(slices, minlength=self.shape[mode]) > 0

    def indices_of(self, places: np.ndarray) -> np.ndarray:
        return np.asarray(self.indices)[places].astype(np.intp)

    def some_holes(self, observed: np.ndarray, most: int) -> np.ndarray:
        if math.prod(self.shape) > LISTED_COST * len(observed) + most:  # nearly any cell is one
            return np.random.default_rng(0).integers(self.shape, size=(most, len(self.shape)))
        cells = np.zeros(self.shape, bool)
        cells[tuple(np.asarray(self.indices)[observed].T)] = True
        return as_given(cells).some_holes(cells, most)

    def working_numbers(self, rank: Sequence[int]) -> int:
        return self.values.size * (3 * len(rank) + 19)  # measured: 110 bytes an entry at order 3

    def listed_if_faster(self, observed: np.ndarray) -> Given:
        return self


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class GivenListWithZeros(GivenList):
    """A list of distinct cells, every other cell being zero."""

    def observe(self, split: Split | None = None, scaled: bool = True) -> Observations:
        return with_zeros(observe_listed(self.data, self.mask, None, split, scaled), scaled)

    @property
    def lacks_cells(self) -> bool:
        return False

    def observed_slices(self, mode: int) -> np.ndarray:
        return np.ones(self.shape[mode], bool)

    def some_holes(self, observed: np.ndarray, most: int) -> np.ndarray:
        return np.zeros((0, len(self.shape)), int)


def as_given(data: Any, mask: Any = None, weights: Any = None) -> Given:
    """An array or `Entries` as the kind of `Given` that it is."""
    if isinstance(data, Entries):
        return GivenList(data.values, data.indices, mask, weights, data.shape)
    return GivenArray(data, None, mask, weights, tuple(data.shape))
