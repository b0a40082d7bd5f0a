"""TensorLy's masked Tucker in float32, given the true rank."""

import time
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import tensorly
from tensorly.decomposition import tucker

from experiments.problems.cases import Problem, relative_error

MARGIN = 1.02  # it may stop this far above our error
MOST_ITERATIONS = 400
STARTS = [{"init": "random"}, {"svd": "randomized_svd"}]
# The exact SVD takes far longer than the whole fit on a large tensor. TensorLy's third routine,
# symeig_svd, builds a square matrix on an unfolding's long side, which takes minutes on amino.
EXACT_STARTS = [{"svd": "truncated_svd"}]


class Best(NamedTuple):
    """The quickest way to the target error, or to its own least error if that is higher."""

    options: dict[str, Any]
    reached: bool


def run(problem: Problem, rank: Sequence[int], **options: Any) -> tuple[Any, float]:
    """The model and the seconds that it took."""
    data = np.where(problem.mask, problem.data, np.nanmean(problem.data)).astype(np.float32)
    mask = problem.mask.astype(np.float32)
    start = time.perf_counter()
    model = tucker(data, list(rank), mask=mask, random_state=0, **options)
    return model, time.perf_counter() - start


def error(model: Any, problem: Problem) -> float:
    return relative_error(tensorly.tucker_to_tensor(model), problem.truth)


def best(problem: Problem, rank: Sequence[int], our_error: float) -> Best:
    """Try each start, and find how few iterations it needs. The search itself is not charged."""
    small = problem.truth.size < 10**6
    stride, target = (1 if small else 5), MARGIN * our_error
    traces = []
    for start in STARTS + EXACT_STARTS * small:
        model, seconds = run(problem, rank, n_iter_max=stride, tol=0, **start)
        trace = [(error(model, problem), seconds, stride)]
        while trace[-1][0] > target and trace[-1][2] < MOST_ITERATIONS and _improving(trace):
            model, seconds = run(problem, rank, n_iter_max=stride, tol=0, init=model)
            trace.append((error(model, problem), trace[-1][1] + seconds, trace[-1][2] + stride))
        traces += [(*point, start) for point in trace]
    least = min(point[0] for point in traces)
    good = [
        point for point in traces if point[0] <= (target if least <= target else MARGIN * least)
    ]
    _, _, iterations, start = min(good, key=lambda point: point[1])
    return Best({**start, "n_iter_max": iterations, "tol": 0}, least <= target)


def _improving(trace: list[tuple[float, float, int]]) -> bool:
    # An early plateau, while the error is still large, is not the end.
    return len(trace) < 30 or trace[-1][0] > 0.3 or trace[-1][0] < 0.999 * trace[-30][0]


def five_ranks(problem: Problem, rank: Sequence[int], options: dict[str, Any]) -> float:
    """The seconds to try the true rank and the two on each side, without the cost of choosing."""
    tried = (np.clip(np.add(rank, step), 1, problem.truth.shape).tolist() for step in range(-2, 3))
    return sum(run(problem, each, **options)[1] for each in tried)
