"""Other libraries' ways to fill a tensor, each called as ``rival(data, mask, ...)``."""

from collections.abc import Sequence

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


def biharmonic(data: np.ndarray, mask: np.ndarray) -> np.ndarray:
    """Scikit-image's biharmonic inpainting of a picture (height, width, channels)."""
    from skimage.restoration import inpaint_biharmonic

    known = np.where(mask, data, 0)
    if (mask == mask[:, :, :1]).all():
        return inpaint_biharmonic(known, ~mask[:, :, 0], channel_axis=-1)
    channels = range(data.shape[2])
    return np.dstack([inpaint_biharmonic(known[:, :, k], ~mask[:, :, k]) for k in channels])
