"""The share of each way in the average, from the ways' misses on held-out entries."""

import numpy as np

LEAST_SHARE = 0.03  # a way with less is not worth filling with
CHANCE = 1.0  # each way's own error counts this many entries more, which spreads a lucky lead
BORROWED = 200  # the entries' worth of evidence that a variable takes from all the others
MOST_APART = 512  # variables that get shares of their own
WILD = 3  # times the typical miss: an entry that every way misses by more counts for less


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
    variables: np.ndarray,
    holes: np.ndarray,
    say: np.ndarray,
    doubts: np.ndarray,
    entered: np.ndarray,
) -> np.ndarray:
    """Each way's share (ways, variables) of each variable's filled values.

    Args:
        misses: (ways, m), each in its variable's unit.
        variables: (m,), the variable of each held-out entry.
        holes: (variables,), how many holes each has.
        say: (m,), how much of an independent entry each is worth.
        doubts: (ways, ways), the share by which each product of two ways' misses is raised.
        entered: (ways,), whether a way may have a share.
    """
    count, least = len(holes), np.abs(misses).min(axis=0)
    typical = np.sqrt(np.average(misses**2, axis=1, weights=say).min()) + 1e-300
    misses = misses * np.sqrt(say) / np.maximum(least / (WILD * typical), 1) ** 0.5
    evidence = np.bincount(variables, say, count)
    need = holes + 0.05 * holes.mean() + 1e-9
    # Where all must have the same shares, those with the most holes should choose them.
    importance = (need / (evidence + say.mean()))[variables] if count > MOST_APART else 1
    overall = (misses * importance) @ misses.T / np.sum(say * importance)

    def solved(gram: np.ndarray, entries: float, kept: np.ndarray) -> np.ndarray:
        gram = gram * (1 + doubts + CHANCE / entries * np.eye(len(gram)))
        found = np.zeros(len(gram))
        found[kept] = best_mixture(gram[np.ix_(kept, kept)])
        return found

    def by_variable(kept: np.ndarray) -> np.ndarray:
        common = solved(overall, say.sum(), kept)
        found = np.repeat(common[:, None], count, axis=1)
        for variable in np.unique(variables) if 1 < count <= MOST_APART else ():
            own = misses[:, variables == variable]
            level = np.mean((common @ own) ** 2) / say.mean() / (common @ overall @ common + 1e-300)
            found[:, variable] = solved(own @ own.T + BORROWED * level * overall, say.sum(), kept)
        return found

    found = by_variable(entered)
    return by_variable(found @ need >= LEAST_SHARE * need.sum())
