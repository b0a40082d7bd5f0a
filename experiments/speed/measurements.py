"""Regression against TensorLy's regressors, and the cost of a film through coils."""

import time
import warnings
from statistics import median
from typing import Any

import jax
import numpy as np

import irtd_jax as irtd
from experiments.harness.report import markdown_table
from experiments.harness.timing import timed
from experiments.problems import measurements as problems
from experiments.speed.probes import in_new_process, peak_bytes

SHAPE, DRAWS, RIDGES = (14, 15, 16), 10, (0.1, 1, 10, 30, 100, 300, 1000)
# The rank, the number of samples, and the correlation of neighbouring predictors.
REGRESSIONS: list[tuple[Any, int, float]] = [
    ((2, 3, 3), 700, 0),
    ((2, 3, 3), 700, 0.7),
    (3, 900, 0),
    (3, 900, 0.7),
]


def _drawn(case: int, seed: int) -> tuple[np.ndarray, problems.Measured]:
    (rank, count, correlation), rng = REGRESSIONS[case], np.random.default_rng(seed)
    samples = problems.predictors(rng, count, SHAPE, correlation)
    return samples, problems.regression(rng, samples, problems.planted(rng, SHAPE, rank))


def ours(case: int) -> dict[str, Any]:
    """A first call and later ones, each on its own draw."""
    runs, rank = [], REGRESSIONS[case][0]
    for seed in range(DRAWS):
        samples, problem = _drawn(case, seed)
        model = irtd.TensorRegressor("tucker" if np.ndim(rank) else "cp", fit_intercept=False)
        with warnings.catch_warnings(action="ignore"):
            run = timed(lambda: model.fit(samples, problem.values).coef_)  # noqa: B023
        right = bool(np.all(np.equal(model.rank_, rank)))
        runs.append([sum(run[1:]), run.compile_seconds, problem.error(run.result), right])
    return dict(
        zip(("seconds", "compile", "errors", "right"), zip(*runs, strict=True), strict=True)
    )


def _peer(case: int, seed: int) -> tuple[float, float]:
    """The error at the ridge that is best on this draw, and the seconds of that one fit."""
    from tensorly.regression import CPRegressor, TuckerRegressor

    (samples, problem), rank, runs = _drawn(case, seed), REGRESSIONS[case][0], []
    for ridge in RIDGES:
        kind = TuckerRegressor if np.ndim(rank) else CPRegressor
        start, model = time.perf_counter(), kind(rank, reg_W=ridge, random_state=seed, verbose=0)
        model.fit(samples, problem.values)
        runs.append((problem.error(model.weight_tensor_), time.perf_counter() - start))
    return min(runs)


def regression() -> str:
    """`TensorRegressor` with no settings, against a peer that is told the rank and the ridge."""
    rows = []
    for case, (rank, count, correlation) in enumerate(REGRESSIONS):
        own = in_new_process(ours, case)
        errors, seconds = zip(*(_peer(case, seed) for seed in range(DRAWS)), strict=True)
        later = median(own["seconds"][1:])
        rows.append([
            f"{'Tucker' if np.ndim(rank) else 'CP'} {rank}, {count}, {correlation}",
            f"{sum(own['right'])} of {DRAWS}",
            f"{median(own['errors']):.4f}",
            f"{median(errors):.4f}",
            f"{median(np.divide(own['errors'], errors)):.3f}",
            f"{own['seconds'][0]:.1f} ({own['compile'][0]:.1f})",
            f"{later:.2f}",
            f"{median(seconds):.2f}",
            f"{later / median(seconds):.1f}",
        ])  # fmt: skip
    header = ["Rank, samples, correlation", "True rank", "Our error", "Its error", "Ratio"]
    times = ["First call (compile), s", "Later, s", "TensorLy, s", "Later, over it"]
    return markdown_table(header + times, rows)


def one_film(side: int, frames: int) -> dict[str, Any]:
    """A first call and a later one, and the time of the operator with its adjoint."""
    problem, before = problems.film(np.random.default_rng(0), side, frames), peak_bytes()
    first, later = (timed(lambda: irtd.decompose(problem.data, progress=False)) for _ in "ab")
    after, tensor = peak_bytes(), jax.device_put(problem.truth)

    @jax.jit
    def both_ways(x: jax.Array) -> Any:
        values, back = jax.vjp(problem.forward, x)
        return back(values)

    return {
        "times": [sum(first[1:]), first.compile_seconds, sum(later[1:])],
        "operator": min(timed(lambda: both_ways(tensor)).seconds for _ in range(5)),
        "fit": [first.result.rank, first.result.iterations],
        "error": problem.error(first.result.reconstruct()),
        "bytes": [before, after, problem.values.nbytes],
    }


def coils() -> str:
    """A film of 128 × 128 × 64, and one of a tenth of its size."""
    rows = []
    for side, frames in (60, 29), (128, 64):
        run = in_new_process(one_film, side, frames)
        (first, compiling, later), (rank, iterations) = run["times"], run["fit"]
        before, after, values = (size / 1e6 for size in run["bytes"])
        rows.append([
            f"{side} × {side} × {frames}",
            tuple(rank),
            f"{run['error']:.4f}",
            f"{first:.1f} ({compiling:.1f})",
            f"{later:.1f} ({iterations})",
            f"{later / run['operator']:.0f}",
            f"{values:.1f}",
            f"{after:.0f} ({before:.0f})",
        ])  # fmt: skip
    header = ["Film", "Rank found", "Error", "First call (compile), s", "Later, s (iterations)"]
    costs = ["Later, over A and Aᴴ once", "Values, MB", "Peak memory (before the fit), MB"]
    return markdown_table(header + costs, rows)
