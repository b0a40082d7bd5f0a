"""The share of each way in the average, from the ways' misses on held-out entries."""

import numpy as np

from irtd_jax.filling.constants import (
    BORROWED_SHARES,
    CAUTION,
    CHANCE,
    LEAST_SHARE,
    MOST_APART,
    UNTRIED,
    WILD,
)


def best_mixture(gram: np.ndarray) -> np.ndarray:
    """The w ≥ 0 with Σ w = 1 that minimises wᵀ G w.

    >>> best_mixture(np.diag([1.0, 3.0])).round(3).tolist()
    [0.75, 0.25]
    """
    from scipy.optimize import nnls

    gram = gram / (gram.max() or 1)
    sizes = np.maximum(np.sqrt(np.diag(gram)), 1e-15)
    root = np.linalg.cholesky(gram / np.outer(sizes, sizes) + 1e-9 * np.eye(len(gram)))
    # The least of vᵀ G v − 2 Σ v over v ≥ 0 is a multiple of w.
    mixture = nnls(root.T, np.linalg.solve(root, sizes.min() / sizes))[0] / sizes
    return mixture / mixture.sum()


def shares(
    misses: np.ndarray,
    groups: np.ndarray,
    holes: np.ndarray,
    say: np.ndarray,
    doubts: np.ndarray,
    learned: np.ndarray,
    entered: np.ndarray,
) -> np.ndarray:
    """Each way's share (ways, depths, variables) of the filled values.

    Args:
        misses: (ways, m), each in its variable's unit.
        groups: (m,), each held-out entry's flat index in ``holes``.
        holes: (depths, variables), how many holes there are of each kind.
        say: (m,), how much of an independent entry each is worth.
        doubts: (ways,), the share by which each way's squared error is raised.
        learned: (ways,), whether a way must prove itself against the simple ones.
        entered: (ways,), whether a way may have a share.
    """
    (depths, variables), count = np.unravel_index(groups, holes.shape), holes.shape[1]
    least = np.abs(misses).min(axis=0)
    typical = np.sqrt(np.average(misses**2, axis=1, weights=say).min()) + 1e-300
    misses = misses * np.sqrt(say) / np.maximum(least / (WILD * typical), 1) ** 0.5
    need = holes + 0.05 * holes.mean(axis=1, keepdims=True) + 1e-9
    if count > MOST_APART:  # all have the same shares, and those with the most holes choose them
        importance = (need.sum(0) / (np.bincount(variables, say, count) + say.mean()))[variables]
        misses = misses * np.sqrt(importance / np.average(importance, weights=say))
    overall = misses @ misses.T / say.sum()

    def solved(gram: np.ndarray, entries: float, kept: np.ndarray) -> np.ndarray:
        caution = CAUTION / np.sqrt(entries) * np.outer(learned, learned)
        gram = gram * (1 + caution + np.diag(doubts + CHANCE / say.sum()))
        found = np.zeros(len(gram))
        found[kept] = best_mixture(gram[np.ix_(kept, kept)])
        return found

    common = solved(overall, say.sum(), entered)

    def refined(prior: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        """The ``chosen`` entries' products of misses, pulled to ``prior``, at its own size."""
        own = misses[:, chosen] @ misses[:, chosen].T
        size = common @ own @ common / (common @ prior @ common + 1e-300)
        trust = say[chosen].sum() / (say[chosen].sum() + BORROWED_SHARES)
        return trust * own / size + (1 - trust) * prior if size > 0 else prior

    by_depth = [refined(overall, depths == depth) for depth in range(len(holes))]
    grams = [[gram] for gram in by_depth]
    if 1 < count <= MOST_APART:
        grams = [
            [refined(gram, (depths == depth) & (variables == v)) for v in range(count)]
            for depth, gram in enumerate(by_depth)
        ]

    # What a way has shown elsewhere counts for little in a kind of hole where it was never tried.
    tried = np.bincount(groups, say, holes.size).reshape(holes.shape)
    tried = tried if len(grams[0]) > 1 else tried.sum(axis=1, keepdims=True)
    entries = np.minimum(UNTRIED * (1 + tried), say.sum())

    def by_group(kept: np.ndarray) -> np.ndarray:
        rows = zip(grams, entries, strict=True)
        found = np.array([[solved(*pair, kept) for pair in zip(*row, strict=True)] for row in rows])
        return np.broadcast_to(np.moveaxis(found, -1, 0), (len(kept), *holes.shape))

    return by_group(np.sum(by_group(entered) * need, (1, 2)) >= LEAST_SHARE * need.sum())
