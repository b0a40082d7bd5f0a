"""PARAFAC2 against TensorLy and matcouply, on chromatograms and on batches of unequal length."""

import sys
import time
import warnings
from statistics import median
from typing import Any

import numpy as np

import irtd_jax as irtd
from experiments.harness.report import markdown_table
from experiments.harness.timing import timed
from experiments.problems import data
from experiments.speed.probes import in_new_process

SETS = {"GC-MS": data.gcms, "Nylon": data.nylon}
JOBS = [("GC-MS", 3, False), ("GC-MS", 3, True), ("GC-MS", 5, False)]
JOBS += [("Nylon", 3, False), ("Nylon", 5, False)]
SEEDS = 3


def error(slices: list[np.ndarray], model: Any) -> float:
    """The relative error over all the slices."""
    return float(
        np.linalg.norm(np.vstack(slices) - np.vstack(model)) / np.linalg.norm(np.vstack(slices))
    )


def ours(name: str, rank: int, nonnegative: bool) -> dict[str, Any]:
    """A first call, and a later one for each seed."""
    slices, settings = SETS[name](), {"rank": rank, "nonnegative": nonnegative}
    with warnings.catch_warnings(action="ignore"):
        first, *later = (
            timed(lambda key=key: irtd.decompose_parafac2(slices, key=key, **settings))  # type: ignore[arg-type, misc]
            for key in (0, *range(SEEDS))
        )
    return {
        "first": first.seconds + first.compile_seconds,
        "compile": first.compile_seconds,
        "seconds": median(run.seconds + run.compile_seconds for run in later),
        "errors": [error(slices, run.result.reconstruct()) for run in later],
    }


def theirs(peer: str, name: str, rank: int, nonnegative: bool) -> dict[str, Any]:
    """A peer with its defaults and our constraints, for each seed."""
    from matcouply.decomposition import parafac2_aoadmm
    from tensorly.decomposition import parafac2
    from tensorly.parafac2_tensor import parafac2_to_slices

    slices, seconds, errors = SETS[name](), [], []
    for seed in range(SEEDS):
        start = time.perf_counter()
        with warnings.catch_warnings(action="ignore"):
            if peer == "TensorLy":
                found = parafac2(
                    slices, rank, random_state=seed, nn_modes=[0, 2] if nonnegative else None
                )
            else:
                signed = dict.fromkeys([0, 2] if nonnegative else [0], True)
                found = parafac2_aoadmm(slices, rank, random_state=seed, non_negative=signed)
        seconds.append(time.perf_counter() - start)
        model = parafac2_to_slices(found) if peer == "TensorLy" else found.to_matrices()
        errors.append(error(slices, model))
    return {"seconds": median(seconds), "errors": errors}


def parafac2_peers() -> str:
    """Each method's errors, and its time."""
    fits, times = [], []
    for job in JOBS:
        own = in_new_process(ours, *job)
        peers = [theirs(peer, *job) for peer in ("TensorLy", "matcouply")]
        title = f"{job[0]}, rank {job[1]}" + ", non-negative" * job[2]
        errors = (100 * np.array(run["errors"]) for run in (own, *peers))
        fits.append([title, *(f"{np.median(e):.4f} ({e.min():.4f})" for e in errors)])
        times.append([
            title,
            f"{own['first']:.1f} ({own['compile']:.1f})",
            f"{own['seconds']:.2f}",
            *(f"{run['seconds']:.2f} ({run['seconds'] / own['seconds']:.1f}×)" for run in peers),
        ])  # fmt: skip
        print(*fits[-1], *times[-1][1:], sep=" | ", file=sys.stderr, flush=True)
    tables = (
        (["Relative error in %: median (least)", "Ours", "TensorLy", "matcouply"], fits),
        (["Seconds", "First call (compile)", "Later", "TensorLy (over later)", "matcouply"], times),
    )
    return "\n\n".join([f"Over {SEEDS} seeds.", *(markdown_table(*table) for table in tables)])
