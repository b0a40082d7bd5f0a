"""Run, time and score one fit, or recall it from an earlier run of the very same thing."""

import json
import warnings
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from experiments.harness.fingerprint import fingerprint
from experiments.harness.report import environment
from experiments.harness.timing import timed


class Outcome(NamedTuple):
    """One fit. A method with no rank or no history leaves them empty."""

    score: float
    rank: list[int]
    seconds: float
    compile_seconds: float
    warnings: list[str]
    objectives: list[float]  # by iteration
    ranks: list[list[int]]  # by iteration
    estimate: np.ndarray | None = None

    def row(self, **labels: Any) -> dict[str, Any]:
        """A line of a CSV file."""
        return labels | {
            "score": self.score,
            "rank": " ".join(map(str, self.rank)),
            "seconds": round(self.seconds, 4),
            "compile_seconds": round(self.compile_seconds, 4),
            "warnings": " | ".join(self.warnings),
        }


class Store:
    """Outcomes on disk, keyed by data, settings, source, versions and hardware."""

    def __init__(self, folder: Path) -> None:
        self.folder = folder
        self.context = fingerprint((environment(), _run))

    def measure(
        self, fit: Callable[[], Any], score: Callable[[np.ndarray], float], keep: bool = False
    ) -> Outcome:
        """Score ``fit()``, an array or a model with ``reconstruct``; ``keep`` keeps the array.

        Both are partials of named functions, so that all they depend on enters the key.
        """
        path = self.folder / f"{fingerprint((self.context, fit, score, keep))}.json"
        if not path.exists():
            *fields, estimate = _run(fit, score)
            self.folder.mkdir(parents=True, exist_ok=True)
            if keep:
                np.save(path.with_suffix(".npy"), np.asarray(estimate, np.float32))
            # Renamed last, so that an interrupted write is never mistaken for a result.
            path.with_suffix(".part").write_text(json.dumps(fields))
            path.with_suffix(".part").replace(path)
        outcome = Outcome(*json.loads(path.read_text()))
        return outcome._replace(estimate=np.load(path.with_suffix(".npy"))) if keep else outcome


def _run(fit: Callable[[], Any], score: Callable[[np.ndarray], float]) -> Outcome:
    def fit_and_expand() -> tuple[Any, np.ndarray]:
        model = fit()
        return model, np.asarray(model.reconstruct() if hasattr(model, "reconstruct") else model)

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        (model, estimate), seconds, compile_seconds = timed(fit_and_expand)
    history = getattr(model, "history", None)
    return Outcome(
        score(estimate),
        np.atleast_1d(getattr(model, "rank", [])).tolist(),
        seconds,
        compile_seconds,
        [str(warning.message) for warning in caught],
        np.asarray(history.objective).tolist() if history else [],
        np.asarray(history.rank).tolist() if history else [],
        estimate,
    )
