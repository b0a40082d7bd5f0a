"""Other libraries' ways to fill a tensor, each called as ``rival(data, mask, ...)``."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np


def tensorly_tucker(
    data: np.ndarray, mask: np.ndarray, rank: Sequence[int], init: str, iterations: int = 100
) -> np.ndarray:
    """TensorLy's masked Tucker model at ``rank``; ``init`` is its start, "svd" or "random"."""
    import tensorly
    from tensorly.decomposition import tucker

    model = tucker(
        np.where(mask, data, data[mask].mean()),
        list(rank),
        mask=mask.astype(float),
        init=init,
        n_iter_max=iterations,
        # Its stopping test watches the filled tensor's norm, which says little about the gaps.
        tol=0,
        svd="randomized_svd",
        random_state=0,
    )
    return tensorly.tucker_to_tensor(model)


def linear_interpolation(data: np.ndarray, mask: np.ndarray, mode: int) -> np.ndarray:
    """Straight lines along ``mode``; a fibre with no observation takes the observed mean."""
    filled = np.where(mask, data, data[mask].mean())
    fibres, seen = np.moveaxis(filled, mode, -1), np.moveaxis(mask, mode, -1)
    positions = np.arange(data.shape[mode])
    for index in map(tuple, np.argwhere(seen.any(axis=-1))):
        fibres[index] = np.interp(positions, positions[seen[index]], fibres[index][seen[index]])
    return filled


def column_mean(data: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Each series' mean along the first mode; one with no observation takes the observed mean."""
    counts, sums = mask.sum(axis=0), np.where(mask, data, 0).sum(axis=0)
    return np.where(
        mask, data, np.where(counts > 0, sums / np.maximum(counts, 1), data[mask].mean())
    )


def scikit_learn(
    data: np.ndarray, mask: np.ndarray, name: str, trees: int = 0, **settings: Any
) -> np.ndarray:
    """The imputer of this ``name`` in `sklearn.impute`, on a table's standardised columns.

    With ``trees``, its regressions are forests of that many extremely randomised trees.
    """
    from sklearn import impute
    from sklearn.ensemble import ExtraTreesRegressor
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401

    table = np.where(mask, data, np.nan)
    mean, deviation = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    if trees:
        settings["estimator"] = ExtraTreesRegressor(trees, random_state=0)
    filled = getattr(impute, name)(**settings).fit_transform((table - mean) / deviation)
    return filled * deviation + mean


def one_hot(
    data: np.ndarray, mask: np.ndarray, rival: Callable[..., np.ndarray], labels: Sequence[int]
) -> np.ndarray:
    """A ``rival`` on a table whose columns ``labels`` become indicators; the likeliest wins.

    The first level has none. With all of them, each would be predicted from the others' first fill.
    """
    blocks = [
        column[:, None] == np.unique(column[seen])[1:] if number in labels else column[:, None]
        for number, (column, seen) in enumerate(zip(data.T, mask.T, strict=True))
    ]
    widths = [block.shape[1] for block in blocks]
    parts = np.split(
        rival(np.hstack(blocks), mask.repeat(widths, axis=1)), np.cumsum(widths)[:-1], 1
    )
    filled = np.column_stack([part[:, 0] for part in parts])
    for number in labels:
        shares = np.column_stack([1 - parts[number].sum(axis=1), parts[number]])
        filled[:, number] = np.unique(data[mask[:, number], number])[shares.argmax(axis=1)]
    return filled


def posterior_draws(data: np.ndarray, mask: np.ndarray, count: int) -> np.ndarray:
    """Draws (count, *shape) from ``IterativeImputer(sample_posterior=True)``, fitted once."""
    from sklearn.experimental import enable_iterative_imputer  # noqa: F401
    from sklearn.impute import IterativeImputer

    table = np.where(mask, data, np.nan)
    mean, deviation = np.nanmean(table, axis=0), np.nanstd(table, axis=0)
    table = (table - mean) / deviation
    imputer = IterativeImputer(sample_posterior=True, random_state=0).fit(table)
    return (
        imputer.transform(np.tile(table, (count, 1))).reshape(count, *data.shape) * deviation + mean
    )


def biharmonic(data: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Scikit-image's biharmonic inpainting of a picture (height, width, channels)."""
    from skimage.restoration import inpaint_biharmonic

    known = np.where(mask, data, 0)
    if (mask == mask[:, :, :1]).all():
        return inpaint_biharmonic(known, ~mask[:, :, 0], channel_axis=-1)
    channels = range(data.shape[2])
    return np.dstack([inpaint_biharmonic(known[:, :, k], ~mask[:, :, k]) for k in channels])
