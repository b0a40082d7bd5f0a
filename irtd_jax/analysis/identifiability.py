"""Whether the pattern of the observations lets a low-rank model determine its holes."""

import itertools
from collections.abc import Callable, Sequence

import numpy as np

from irtd_jax.observations import Given

LEADING = 8  # columns of each factor that are probed: weaker ones hold little of the holes
LANCZOS_STEPS = 24
# Fits of separate blocks give less, and sound ones with missing corners and bands over 0.5.
LEAST_CURVATURE = 0.08
SEPARATE_SHARE = 0.1  # of the cells: sparse lists always have a few slices that stand apart
SAMPLED_CELLS = 40_000


def looks_scattered(observed: np.ndarray) -> bool:
    """Whether no two slices share their holes beyond chance, in a grid drawn from the mask."""
    rng, lengths = np.random.default_rng(0), list(observed.shape)
    while np.prod(lengths, dtype=float) > SAMPLED_CELLS or max(lengths) > 128:
        lengths[int(np.argmax(lengths))] = -(-3 * max(lengths) // 5) if max(lengths) > 2 else 1
    picks = (rng.choice(*pair, replace=False) for pair in zip(observed.shape, lengths, strict=True))
    whole = tuple(lengths) == observed.shape
    grid = (observed if whole else observed[np.ix_(*picks)]).astype(np.float32)
    for mode, length in enumerate(lengths):
        rows = np.moveaxis(grid, mode, 0).reshape(length, -1)
        rows = rows - rows.mean(axis=1, keepdims=True)
        rows /= np.linalg.norm(rows, axis=1, keepdims=True) + 1e-30
        # Under independence a squared correlation has the mean 1 / (the length of a row).
        squares = np.triu(rows @ rows.T, 1) ** 2 * rows.shape[1]
        if squares.sum() > 0.6 * length * (length + 8):
            return False
    return True


def has_separate_groups(given: Given, observed: np.ndarray, modes: Sequence[int]) -> bool:
    """Whether many cells have slices, in two of the ``modes``, that no observations connect.

    A component can be scaled up in one such group's rows and down in its columns, unseen.
    """
    places = np.flatnonzero(observed)
    # A sample that is connected settles it.
    count = min(len(places), SAMPLED_CELLS + 8 * sum(given.shape))
    sample = np.random.default_rng(0).choice(places, count)
    parts = (given.indices_of(part) for part in (sample, places))
    shares = (_share_between_groups(indices, given.shape, modes) for indices in parts)
    return all(share > SEPARATE_SHARE for share in shares)


def _share_between_groups(indices: np.ndarray, shape: Sequence[int], modes: Sequence[int]) -> float:
    from scipy.sparse import coo_array, csgraph

    worst = 0.0
    for m, n in itertools.combinations(modes, 2):
        rows, size = shape[m], shape[m] + shape[n]
        ends = indices[:, m], rows + indices[:, n]
        graph = coo_array((np.ones(len(indices), bool), ends), (size, size))
        count, groups = csgraph.connected_components(graph, directed=False)
        used = (np.flatnonzero(np.bincount(end)) for end in ends)
        left, right = (np.bincount(groups[own], minlength=count) / len(own) for own in used)
        worst = max(worst, 1 - float(left @ right))
    return worst


def is_flat(
    normal: Callable[[np.ndarray, Sequence[np.ndarray]], np.ndarray],
    factors: Sequence[np.ndarray],
    counts: Sequence[np.ndarray],
) -> bool:
    """Whether some change of the core moves the holes and hardly moves the observations.

    That is the least eigenvalue of the ``normal`` operator, by Lanczos's method. The factors are
    first made orthonormal under the slices' ``counts``, so that it is 1 if the modes are sampled
    independently, however unevenly.
    """
    total, bases, width = float(counts[0].sum()), [], LEADING
    while width > 1 and 20 * np.prod([min(a.shape[1], width) for a in factors]) > total:
        width -= 1  # so many numbers would have a flat direction by chance
    for factor, count in zip(factors, counts, strict=True):
        _, sizes, turn = np.linalg.svd(factor[:, :width] * np.sqrt(count / total)[:, None], False)
        kept = sizes > 1e-4 * sizes[0]
        bases.append(factor[:, :width] @ turn[kept].conj().T / sizes[kept])
    if not all(shape := [basis.shape[1] for basis in bases]):
        return False
    start = np.random.default_rng(0).normal(size=np.prod(shape)).astype(factors[0].dtype)
    vectors, before, now, beta = [start / np.linalg.norm(start)], 0.0, 1.0, 0.0
    # Lanczos's polynomials at the threshold. One changes sign when an eigenvalue lies below it, and
    # 1 / its square bounds the start's weight on any such eigenvalue.
    while len(vectors) <= LANCZOS_STEPS and 0 < now < 100 * np.sqrt(start.size):
        image = normal(vectors[-1].reshape(shape), bases).ravel() / total
        alpha = np.vdot(vectors[-1], image).real
        for _ in range(2):
            image = image - (np.conj(vectors) @ image) @ np.array(vectors)
        size = float(np.linalg.norm(image)) + 1e-12
        before, now, beta = now, ((alpha - LEAST_CURVATURE) * now - beta * before) / size, size
        vectors.append(image / size)
    return bool(now <= 0)
