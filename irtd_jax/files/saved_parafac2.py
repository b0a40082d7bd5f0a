"""What a file holds of a PARAFAC2 fit. The slices' rows stand one after another."""

from typing import Any

import numpy as np

from irtd_jax.inputs.labels import Labels
from irtd_jax.inputs.ragged import unpadded
from irtd_jax.parafac2_fit import Parafac2Fit
from irtd_jax.status import Status

MARK = "profiles"  # the variable that only such a fit has


def parafac2_fields(fit: Parafac2Fit) -> dict[str, np.ndarray]:
    """Its variables, without the labels."""
    if np.ndim(fit.scores) != 2:
        raise ValueError("this is a batch of fits: save one, jax.tree.map(lambda x: x[i], fit)")
    inside = unpadded(fit._lengths)
    fields = {
        "scores": fit.scores,
        "loadings": fit.loadings,
        MARK: np.vstack(fit.profiles),
        "lengths": fit._lengths,
        "mixing": fit._mixing,
        "projections": np.asarray(fit._bases)[inside],
        "observed_rows": np.asarray(fit._rows)[inside],
        "rank": fit.rank,
        "status": str(Status(int(fit.status))),
        "iterations": fit.iterations,
        "noise_std": fit.noise_std,
        "explained_variance": fit.explained_variance,
    }
    return {name: np.asarray(value) for name, value in fields.items()}


def parafac2_from(arrays: dict[str, np.ndarray], labels: Labels) -> Parafac2Fit:
    """The inverse of `parafac2_fields`."""
    scores, loadings, mixing = (arrays[name] for name in ("scores", "loadings", "mixing"))
    lengths, rank = tuple(arrays["lengths"].tolist()), int(arrays["rank"])
    found = scores.shape, loadings.shape[1:], mixing.shape, arrays["projections"].shape
    if found != ((len(lengths), rank), (rank,), (rank, rank), (sum(lengths), rank)):
        raise ValueError("the scores, loadings and profiles do not match")
    inside = unpadded(lengths)
    bases, rows = np.zeros((*inside.shape, rank), scores.dtype), inside.copy()
    bases[inside], rows[inside] = arrays["projections"], arrays["observed_rows"]
    facts: Any = (float(arrays[name]) for name in ("noise_std", "explained_variance"))
    facts = *facts, Status[str(arrays["status"]).upper()], int(arrays["iterations"])
    rest: Any = *facts, mixing, bases, rows, lengths, labels
    return Parafac2Fit(scores, loadings, *rest)
