"""First calls with no settings on real data, whose rank has no natural end."""

import warnings
from typing import Any

import numpy as np

import irtd_jax as irtd
from experiments.harness.report import markdown_table
from experiments.harness.timing import timed
from experiments.problems import cases, data, kinds
from experiments.speed.probes import in_new_process

HIDDEN = 0.2


def _kinship() -> np.ndarray:
    whole, indices, values = kinds.kinship()
    whole[tuple(indices.T)] = values  # type: ignore[index]
    return whole  # type: ignore[return-value]


def _pines() -> np.ndarray:
    from tensorly.datasets import load_indian_pines

    picture = load_indian_pines().tensor
    return picture.reshape(-1, picture.shape[-1]).T


# By title: the tensor, and the methods that fit it.
TENSORS = {
    "Flow injection": (data.flow, ("CP", "Auto")),
    "Kinship": (_kinship, ("CP", "Auto")),
    "Indian Pines, unfolded": (_pines, ("Auto",)),
}


def ours(title: str, name: str) -> dict[str, Any]:
    """One fit with a fifth hidden, and the errors there of it and of the mean of each column."""
    truth = np.asarray(TENSORS[title][0](), np.float32)
    hidden = ~cases.random_mask(truth.shape, HIDDEN)
    values = np.where(hidden, np.nan, truth)
    with warnings.catch_warnings(action="ignore"):
        fit, *seconds = timed(lambda: irtd.decompose(values, method=getattr(irtd, name)()))
        mean = np.nan_to_num(np.nanmean(values, axis=int(truth.ndim == 2), keepdims=True))
    fills = np.asarray(fit.reconstruct()), np.broadcast_to(mean, truth.shape)
    errors = [cases.relative_error(fill[hidden], truth[hidden]) for fill in fills]
    return {"seconds": sum(seconds), "rank": fit.rank, "shape": truth.shape, "errors": errors}


def real() -> str:
    """Flow injection, Kinship and Indian Pines."""
    rows = []
    for title, (_, names) in TENSORS.items():
        for name in names:
            run = in_new_process(ours, title, name)
            shape, rank = " × ".join(f"{n:,}" for n in run["shape"]), tuple(run["rank"])
            figures = f"{run['seconds']:.1f}", *(f"{error:#.3g}" for error in run["errors"])
            rows.append(
                [f"{title}, {shape}", f"`{name}`", rank[0] if name == "CP" else rank, *figures]
            )
    header = ["Data", "Method", "Rank found", "First call, s", "Error", "The mean's"]
    return markdown_table(header, rows)
