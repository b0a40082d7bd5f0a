"""Choosing observations to hold out, in the pattern in which data is missing.

Scattered entries are far easier to predict than a missing day or a scratch, so they would flatter
the fit and choose the wrong settings. A shifted copy of the holes has the right shape whatever the
pattern is. It is thinned in blocks that are long wherever the holes are.
"""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from irtd_jax.execution.program import program
from irtd_jax.methods.base import Method
from irtd_jax.observations import Given, split_of
from irtd_jax.observations.fibres import scramble
from irtd_jax.priors.symmetry import Symmetry
from irtd_jax.tucker import other_modes

FOLDS = 10  # a tenth is held out, so that a trial is nearly the final fit
FEWEST_HELD = 5  # entries on either side, below which a held-out error means nothing
INDISPENSABLE = 0.02  # the share of blocks, the largest, that is never held out
LARGEST_PATTERN = 10**8  # cells; a larger list is held out entry by entry
MOST_SHIFTS = 12  # of the holes' pattern, in search of enough observed cells under it
SHARE = 1 / FOLDS
ASYMMETRIC = Symmetry()


def held_out(given: Given, key: np.ndarray, method: Method | None = None) -> Any:
    """True for about a tenth of the observed values, in their layout; None if they are too few."""
    observed = given.is_observed(on_host=split_of(given.values) is None)
    held = _chosen(given, observed, key, method.symmetry if method else ASYMMETRIC)
    if method and given.direct and method.predicted_modes(len(given.shape)):
        held |= observed & _whole_slices(given, observed, key, method)
    counts = (part.sum(dtype=np.float32) for part in (held, observed & ~held))
    return held if min(counts) >= FEWEST_HELD else None


def _chosen(given: Given, observed: Any, key: np.ndarray, symmetry: Symmetry) -> Any:
    huge = given.listed and math.prod(given.shape) > LARGEST_PATTERN
    if split_of(given.values) or huge or not given.direct:
        return scattered(observed, given.indices, key, symmetry=symmetry)
    sizes = np.where(observed, np.abs(np.asarray(given.values)).astype(float), 0)
    # A value and its mirror image stay together, or one would give the other away.
    where = tuple(symmetry.canonical(_indices(given)))
    if not given.listed:
        held = like_the_holes(observed, sizes, key)
        return held[where] if symmetry else held
    cells, cell_sizes = np.zeros(given.shape, bool), np.zeros(given.shape)
    places = tuple(given.indices[observed].T)
    cells[places], cell_sizes[places] = True, sizes[observed]
    return observed & like_the_holes(cells, cell_sizes, key)[where]


def _indices(given: Given) -> Sequence[np.ndarray]:
    """For each mode, each value's index along it, shaped to broadcast to the values."""
    return (
        list(np.asarray(given.indices).T) if given.listed else np.indices(given.shape, sparse=True)
    )


def _whole_slices(given: Given, observed: Any, key: np.ndarray, method: Method) -> Any:
    """True in some whole slices of each mode whose empty ones are predicted from side information.

    They are a tenth of its slices, times the share of the holes that lie in its empty ones.
    """
    if split_of(given.values):  # whose pattern no host can see
        return False
    rng, cells = np.random.default_rng([*key, FOLDS]), math.prod(given.shape)
    holes, chosen = max(cells - np.count_nonzero(observed), 1), []
    for mode in range(len(given.shape)):
        chosen.append(np.zeros(given.shape[mode], bool))
        if mode in method.predicted_modes(len(given.shape)):
            seen = given.observed_slices(mode)
            count = SHARE * seen.sum() * min(np.mean(~seen) * cells / holes, 1)
            chosen[-1][
                rng.permutation(np.flatnonzero(seen))[: math.ceil(count) * (seen.sum() > 2)]
            ] = True
    pairs = zip(method.symmetry.shared(chosen), _indices(given), strict=True)
    return functools.reduce(np.logical_or, (flags[index] for flags, index in pairs))


@program("symmetry")
def scattered(
    observed: jax.Array,
    indices: jax.Array | None,
    key: jax.Array,
    *,
    symmetry: Symmetry = ASYMMETRIC,
) -> jax.Array:
    """True for a tenth of the observed values, chosen one by one."""
    # A hash of the index keeps repeats together, and does not depend on how the data is split.
    if indices is None:
        columns = [
            jax.lax.broadcasted_iota(np.int32, observed.shape, n) for n in range(observed.ndim)
        ]
    else:
        columns = list(indices.T)
    return observed & (
        scramble([*symmetry.canonical(columns), key[0], key[1]]) < np.uint32(SHARE * 2**32)
    )


def like_the_holes(
    observed: np.ndarray,
    sizes: np.ndarray,
    key: Any,
    fold: int = 0,
    ordered: Sequence[bool] = (),
    variables: int | None = None,
) -> np.ndarray:
    """True for about a tenth of the observed cells, in pieces shaped like the missing ones.

    Where the holes are scattered, the `FOLDS` of one key hold out each cell once. Each slice
    of the mode of ``variables`` keeps its own holes, at its own rate.
    """
    # Wholly empty slices are one case apart, and must not set the pattern for the other holes.
    # In an ``ordered`` mode they are gaps like any other.
    seen = [
        observed.any(axis=other_modes(observed.ndim, mode)) | any(ordered[mode : mode + 1])
        for mode in range(observed.ndim)
    ]
    if not all(rows.all() for rows in seen) and not observed[np.ix_(*seen)].all():
        held, rest = np.zeros_like(observed), np.ix_(*seen)
        held[rest] = like_the_holes(observed[rest], sizes[rest], key, fold, ordered, variables)
        return held
    outside, across = out_of_reach(observed)
    missing, wanted = ~observed & ~outside, SHARE * np.count_nonzero(observed)
    movable = [mode for mode in range(observed.ndim) if not _in_whole_fibres(missing, mode)]
    blocks = [
        _block_length(missing, mode, variables) if mode in movable else length
        for mode, length in enumerate(observed.shape)
    ]
    held, rng = np.zeros_like(observed), np.random.default_rng([*key, fold])
    if movable and all(blocks[mode] == 1 for mode in movable):
        # Scattered entries, fibres or pixels: any other one could have been lost instead.
        held = _thinned(observed, sizes, blocks, wanted, key, fold)
    elif (tracks := _tracks(observed, ordered)) is not None:
        turns = np.random.default_rng(key).permutation(tracks.max() + 1) % FOLDS
        held = observed & (turns[tracks] == fold)
    elif movable:
        # Each series keeps its own holes: one's long gaps say nothing of another's short ones.
        along = [mode for mode in movable if any(ordered[mode : mode + 1])]
        others = [mode for mode in movable if mode != variables]
        movable = (along or others or movable) if across is None else [across]
        for _ in range(MOST_SHIFTS):
            shifts = [int(rng.integers(observed.shape[mode])) for mode in movable]
            held |= observed & np.roll(missing, shifts, movable)
            if np.count_nonzero(held) >= wanted / 2:
                break
        held = _thinned(held, sizes, blocks, wanted, key, fold)
        if len(along) == 1 and across is None:
            fibres = [n if _in_whole_fibres(missing, m) else 1 for m, n in enumerate(held.shape)]
            singles = _thinned(observed, sizes, fibres, wanted, key, fold)
            held = _sparing(held, observed, along[0], singles, fold)
    if not min(wanted / 10, 200) <= np.count_nonzero(held) <= 3 * wanted:
        held = _thinned(observed, sizes, [1] * observed.ndim, wanted, key, fold)
    return held


def _sparing(
    held: np.ndarray, observed: np.ndarray, mode: int, singles: np.ndarray, fold: int
) -> np.ndarray:
    """``held``, but with each series along ``mode`` left enough to be filled as it will be.

    Moved holes would cover all of a series that is logged slowly, so it gives its ``singles``.
    One with a long gap gives at most half of its own, from either end in turn.
    """
    held, seen = (np.moveaxis(array, mode, -1)[..., :: (-1) ** fold] for array in (held, observed))
    counts = np.count_nonzero(seen, axis=-1, keepdims=True)
    slow = 4 * np.count_nonzero(seen[..., 1:] & seen[..., :-1], axis=-1, keepdims=True) < counts
    halved = (held & (2 * np.cumsum(held, axis=-1) <= counts))[..., :: (-1) ** fold]
    return np.where(np.moveaxis(slow, -1, mode), singles, np.moveaxis(halved, -1, mode))


def _tracks(observed: np.ndarray, ordered: Sequence[bool]) -> np.ndarray | None:
    """Each cell's track, if the observations lie in many separate ones, as vehicles leave them.

    A hole is then a whole track, and a piece of one would be far easier to fill.
    """
    if sum(ordered) < 2:
        return None
    from scipy.ndimage import label

    touching = np.zeros([3] * observed.ndim, bool)
    touching[tuple(slice(None) if is_ordered else 1 for is_ordered in ordered)] = True
    tracks = label(observed, touching)[0]
    sizes = np.bincount(tracks[observed])
    return tracks if np.average(sizes, weights=sizes) < SHARE / 4 * sizes.sum() else None


def out_of_reach(observed: np.ndarray) -> tuple[np.ndarray, int | None]:
    """A region that is never observed beside one with holes, as land beside a cloudy sea.

    Returns where it is, shaped to broadcast, and the mode along which its fibres run.
    """
    for mode in range(observed.ndim):
        never = ~np.expand_dims(observed.any(axis=mode), mode)
        inside = never.size - np.count_nonzero(never)
        if never.mean() < SHARE or observed.sum() > (1 - SHARE) * inside * observed.shape[mode]:
            continue
        others = other_modes(observed.ndim, mode)
        if sum(_block_length(never, other) > 1 for other in others) > 1:
            return never, mode
    return np.zeros([1] * observed.ndim, bool), None


def _in_whole_fibres(missing: np.ndarray, mode: int) -> bool:
    """Whether most of what is missing lies in fibres along ``mode`` that are missing whole."""
    lost = np.count_nonzero(missing.all(axis=mode)) * missing.shape[mode]
    return 2 * lost > np.count_nonzero(missing)


def _block_length(missing: np.ndarray, mode: int, variables: int | None = None) -> int:
    """A few times the length of a hole along ``mode``, or 1 if the holes are scattered."""
    along = np.moveaxis(missing, mode, 0)
    changes = np.count_nonzero(along[1:] != along[:-1])
    if changes == 0:
        return 1
    share, rate = missing.mean(), changes / along[1:].size
    own = share if variables is None else missing.mean(other_modes(missing.ndim, variables))
    one, other = (own[1:], own[:-1]) if mode == variables else (own, own)
    if rate > 0.7 * np.mean(one + other - 2 * one * other):  # about as often as by chance
        return 1
    return round(8 * share * (1 - share) / rate)


def _thinned(
    cells: np.ndarray, sizes: np.ndarray, blocks: list[int], wanted: float, key: Any, fold: int
) -> np.ndarray:
    """About ``wanted`` of the true cells, kept or dropped a block at a time."""
    share = min(wanted / max(int(np.count_nonzero(cells)), 1), 1)
    rng = np.random.default_rng(key)
    if max(blocks) == 1:
        return cells & ((rng.random(cells.shape, np.float32) - fold * share) % 1 < share)
    # Blocks are few and the large ones make most of the error, so sample evenly by size.
    totals = np.where(cells, sizes, 0)
    for mode, block in enumerate(blocks):
        totals = np.add.reduceat(totals, np.arange(0, cells.shape[mode], block), axis=mode)
    shuffled = rng.permutation(totals.size)
    order = shuffled[np.argsort(totals.ravel()[shuffled], kind="stable")]
    kept = np.zeros(totals.size, bool)
    kept[order] = (
        np.diff(np.floor(rng.random() + share * np.arange(fold, totals.size + fold + 1))) > 0
    )
    # The very largest are often all that pins down a component, and one would decide the score.
    kept[order[totals.size - int(INDISPENSABLE * np.count_nonzero(totals)) :]] = False
    places = [np.arange(length) // block for length, block in zip(cells.shape, blocks, strict=True)]
    return cells & kept.reshape(totals.shape)[np.ix_(*places)]
