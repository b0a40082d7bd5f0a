"""Additive counts against pyttb's `cp_apr`, on two tables of events."""

import sys
import time
from typing import Any

import numpy as np

import irtd_jax as irtd
from experiments.harness.memory import peak_bytes
from experiments.harness.report import markdown_table
from experiments.harness.timing import timed
from experiments.problems import data
from experiments.speed.probes import in_new_process

RANK = 10
PEER_SECONDS = 100
NAMES = {"school": "School", "tags": "Last.fm"}


def events(name: str) -> irtd.Entries:
    """The cells that are not zero, each once."""
    if name == "school":
        counts = data.school()[0]
        return irtd.Entries(np.argwhere(counts), counts[counts > 0], counts.shape, fill_value=0)
    cells, repeats = np.unique(data.lastfm_tags(), axis=0, return_counts=True)
    return irtd.Entries(cells, repeats.astype(float), cells.max(axis=0) + 1, fill_value=0)


def deviance(entries: irtd.Entries, weights: Any, factors: Any) -> float:
    """The Poisson deviance over all the cells, in float64."""
    weights, *factors = (np.asarray(a, float) for a in (weights, *factors))
    y, cells = np.asarray(entries.values, float), np.asarray(entries.indices)
    rates = np.prod([a[rows] for a, rows in zip(factors, cells.T, strict=True)], axis=0) @ weights
    whole = np.prod([a.sum(axis=0) for a in factors], axis=0) @ weights
    # cp_apr can leave an event with the rate zero. It divides by this floor itself.
    return float(2 * (y @ np.log(y / np.maximum(rates, 1e-10)) - y.sum() + whole))


def ours(name: str) -> dict[str, Any]:
    """A first and a later call that are told the rank, and one that finds it."""
    entries, method = events(name), irtd.CP(likelihood="counts", nonnegative=True)
    runs = [timed(lambda: irtd.decompose(entries, method=method, rank=RANK)) for _ in "ab"]
    return {
        "times": [running + compiling for _, running, compiling in runs],
        "deviance": deviance(entries, *runs[0][0].compact),
        "bytes": peak_bytes(),
        "found": irtd.decompose(entries, method=method).rank[0],
    }


def theirs(name: str, seconds: float) -> dict[str, Any]:
    """`cp_apr` with its defaults, for about so many ``seconds`` at most."""
    import pyttb

    entries = events(name)
    tensor = pyttb.sptensor(entries.indices, np.asarray(entries.values)[:, None], entries.shape)
    np.random.seed(0)
    start = time.perf_counter()
    model = pyttb.cp_apr(tensor, RANK, stoptime=seconds, printitn=0, printinneritn=0)[0]
    taken = time.perf_counter() - start
    return {"seconds": taken, "deviance": deviance(entries, model.weights, model.factor_matrices)}


def additive(seconds: float = PEER_SECONDS) -> str:
    """The school's contacts and Last.fm's tags."""
    rows = []
    for name, title in NAMES.items():
        own, peer, entries = in_new_process(ours, name), theirs(name, seconds), events(name)
        rows.append([
            f"{title}, {' × '.join(f'{length:,}' for length in entries.shape)}",
            f"{len(entries.values):,}",
            *(f"{run['deviance']:,.0f}" for run in (own, peer)),
            *(f"{each:.1f}" for each in own["times"]),
            f"{peer['seconds']:.0f}" + " (stopped)" * (peer["seconds"] > seconds),
            f"{peer['seconds'] / own['times'][0]:.1f}",
            f"{own['bytes'] / 1e9:.2f}",
            own["found"],
        ])  # fmt: skip
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ["Data", "Not zero", "Our deviance", "Its deviance", "First call, s", "Later, s"]
    header += ["`cp_apr`, s", "Over our first call", "Our peak memory, GB", "Rank that we find"]
    note = f"Both are told the rank {RANK}. `cp_apr` has its defaults, and `stoptime={seconds:g}`."
    return f"{note}\n\n{markdown_table(header, rows)}"
