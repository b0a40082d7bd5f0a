"""`CP` against TensorLy's masked CP, told the rank, and against pyttb on a sparse tensor."""

import sys
import time
from collections.abc import Callable
from statistics import median
from typing import Any

import numpy as np

import irtd_jax as irtd
from experiments.harness.memory import peak_bytes
from experiments.harness.report import markdown_table
from experiments.problems import cases, data
from experiments.problems.large import CP_RANK, cp_cube
from experiments.speed.probes import in_new_process

RANK, MARGIN = CP_RANK, 1.02
ITERATIONS = (15, 30, 60)
NONNEGATIVE_ITERATIONS = 220


def _timed(call: Callable[[], Any]) -> tuple[Any, float]:
    import jax

    start = time.perf_counter()
    return jax.block_until_ready(call()), time.perf_counter() - start


def ours(side: int, nonnegative: bool) -> dict[str, Any]:
    """A first call with no settings, a later one, and one that is compiled."""
    problem, method = cp_cube(side, nonnegative), irtd.CP(nonnegative=nonnegative)
    values = problem.data.astype(np.float32)
    fit, first = _timed(lambda: irtd.decompose(values, method=method))

    def later(**options: Any) -> float:
        calls = (_timed(lambda: irtd.decompose(values, method=method, **options)) for _ in range(4))
        return median(seconds for _, seconds in [*calls][1:])

    error = cases.relative_error(fit.reconstruct(), problem.truth)
    return {"times": [first, later(), later(compile=True)], "error": error, "rank": fit.rank[0]}


def _peer(
    problem: cases.Problem, nonnegative: bool, rank: int, **options: Any
) -> tuple[float, float]:
    from tensorly import cp_to_tensor
    from tensorly.decomposition import non_negative_parafac, parafac

    values = np.nan_to_num(problem.data, nan=np.nanmean(problem.data)).astype(np.float32)
    fit, values = (non_negative_parafac, values.clip(0)) if nonnegative else (parafac, values)
    mask = problem.mask.astype(np.float32)
    model, seconds = _timed(
        lambda: fit(values, rank, mask=mask, tol=1e-20, random_state=0, **options)
    )
    return cases.relative_error(cp_to_tensor(model), problem.truth), seconds


def _best(problem: cases.Problem, nonnegative: bool, target: float) -> tuple[float, float, dict]:
    """The error, seconds and settings of the peer's quickest way to ``target``, or else of its
    least error. The search is not charged to it."""
    starts: list[dict] = [{"init": "svd", "svd": "randomized_svd"}, {"init": "random"}]
    starts = starts if nonnegative else [starts[0] | {"linesearch": True}, starts[0]]
    tried: list[tuple[float, float, dict]] = []
    for start in starts:
        for count in [NONNEGATIVE_ITERATIONS] if nonnegative else ITERATIONS:
            options = start | {"n_iter_max": count}
            tried.append((*_peer(problem, nonnegative, RANK, **options), options))
            quickest = min(
                (seconds for error, seconds, _ in tried if error <= target), default=np.inf
            )
            if tried[-1][1] >= quickest:
                break
    return min(tried, key=lambda point: (max(point[0], target), point[1]))


def cp() -> str:
    """Cubes of rank 10 with 80% missing."""
    rows = []
    for side, nonnegative in (100, False), (100, True), (200, False), (200, True):
        own, problem = in_new_process(ours, side, nonnegative), cp_cube(side, nonnegative)
        error, seconds, options = _best(problem, nonnegative, MARGIN * own["error"])
        near = range(RANK - 2, RANK + 3) if side == 100 and not nonnegative else ()
        five = sum(_peer(problem, nonnegative, rank, **options)[1] for rank in near)
        rows.append([
            f"{side}³" + ", non-negative" * nonnegative,
            own["rank"],
            *(f"{each:.2f}" for each in (*own["times"], seconds)),
            f"{five:.2f}" if five else "",
            *(f"{each:.4f}" for each in (own["error"], error)),
        ])  # fmt: skip
        print(*rows[-1], sep=" | ", file=sys.stderr, flush=True)
    header = ["Tensor", "Rank found", "First call, s", "Later, s", "Compiled, s", "TensorLy, s"]
    return markdown_table([*header, "Five ranks, s", "Our error", "Its error"], rows)


def _tags(copies: int) -> irtd.Entries:
    """Last.fm's tags. Each further copy has other users, and its artists shuffled a little."""
    indices, rng = data.lastfm_tags(), np.random.default_rng(0)
    shape = indices.max(axis=0) + 1
    parts = [indices] + [
        (indices + np.array([k * shape[0], rng.integers(9), 0])) % [sys.maxsize, *shape[1:]]
        for k in range(1, copies)
    ]
    return irtd.Entries(
        np.concatenate(parts), np.ones(copies * len(indices)), shape * [copies, 1, 1], 0
    )


def ours_on_tags(copies: int, name: str) -> dict[str, Any]:
    """A first and a later fit at rank 10."""
    entries, method = _tags(copies), getattr(irtd, name)()
    runs = [_timed(lambda: irtd.decompose(entries, method=method, rank=RANK)) for _ in "ab"]
    fit = runs[0][0]
    share = 1 - float(fit.history.error[-1]) ** 2 * np.prod(fit.shape, dtype=float) / len(
        entries.values
    )
    return {"times": [seconds for _, seconds in runs], "bytes": peak_bytes(), "share": share}


def zeros() -> str:
    """Last.fm's tags at rank 10, with every other cell zero."""
    import pyttb

    rows, entries = [], _tags(1)
    for name, copies in ("CP", 1), ("CP", 10), ("Auto", 1):
        run = in_new_process(ours_on_tags, copies, name)
        figures = (
            *(f"{t:.1f}" for t in run["times"]),
            f"{run['bytes'] / 1e9:.2f}",
            f"{run['share']:.4f}",
        )
        rows.append([f"`{name}`", f"{copies * len(entries.values):,}", *figures])
    tensor = pyttb.sptensor(entries.indices, entries.values[:, None], entries.shape)
    np.random.seed(0)
    (_, _, found), seconds = _timed(lambda: pyttb.cp_als(tensor, RANK, printitn=0))
    share = 1 - (1 - found["fit"]) ** 2
    rows.append(["pyttb's `cp_als`", rows[0][1], f"{seconds:.1f}", "", "", f"{share:.4f}"])
    header = [
        "Method",
        "Entries",
        "First call, s",
        "Later, s",
        "Peak memory, GB",
        "Share explained",
    ]
    return markdown_table(header, rows)
