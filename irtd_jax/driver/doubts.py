"""The warnings that a finished fit may deserve."""

import inspect
import itertools
import os
import traceback
import warnings
from typing import NamedTuple

import numpy as np

from irtd_jax.constants import LEAST_START, SPARSE, TRUSTED
from irtd_jax.driver.runner import Runner
from irtd_jax.driver.validation import Trial
from irtd_jax.fit import Fit, Status
from irtd_jax.methods.state import State
from irtd_jax.updates.noise import degrees_of_freedom

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep


class Doubts(NamedTuple):
    """What the user should know before trusting a fit."""

    empty_slices: list[str]
    too_few: list[str]
    cut_short: list[str]


def about(runner: Runner, state: State, fit: Fit, trial: Trial | None) -> Doubts:
    """The doubts that ``fit`` deserves."""
    cut_short = []
    if fit.status == Status.MAX_ITER:
        limit = runner.job.max_iter
        cut_short.append(f"the fit had not settled after max_iter={limit}: raise max_iter")
    if modes := runner.capped_modes(state):
        cut_short.append(
            f"the rank {fit.rank} is held at max_rank in mode {', '.join(map(str, modes))}: "
            "raise max_rank to see whether the data holds more"
        )
    return Doubts(_empty_slices(runner, fit), _too_few(runner, state, fit, trial), cut_short)


def raise_warning(message: str | Warning) -> None:
    """Warn at the user's own line: Python shows a warning once for each place."""
    files = (frame.f_code.co_filename for frame, _ in traceback.walk_stack(inspect.currentframe()))
    ours = itertools.takewhile(lambda file: file.startswith(_PACKAGE), files)
    warnings.warn(message, stacklevel=len(list(ours)) + 1)


def _empty_slices(runner: Runner, fit: Fit) -> list[str]:
    doubts = []
    for mode, seen in enumerate(runner.sampling.seen):
        empty = np.flatnonzero(seen == 0)
        if empty.size:
            names = ", ".join(map(str, empty[:5]))
            names += f" and {empty.size - 5:,} more" if empty.size > 5 else ""
            guess = "filled with zeros" if fit.strength is None else "filled with the mean slice"
            guess = "interpolated from the neighbours" if fit.ordered[mode] else guess
            doubts.append(f"no observation in slice {names} of mode {mode} (from 0): {guess}")
    return doubts


def _too_few(runner: Runner, state: State, fit: Fit, trial: Trial | None) -> list[str]:
    if fit.status == Status.STUCK:
        return [
            f"the fit was stopped after {fit.iterations} iterations, and is not to be used: on "
            "held-out entries it is no better than the mean of the data. There are too few "
            "observations for this shape, or no low-rank structure to find. Observe more, drop "
            "the slices that have few entries, or merge neighbouring slices"
        ]
    if trial is not None and not trial.beats_mean:
        return [
            "on held-out entries the fit is no better than the mean of the data: "
            "there are too few observations, or no low-rank structure to find"
        ]
    if trial is None and runner.job.validated:
        return ["there are too few observations to hold any out, so the fit is not validated"]
    total, lengths = float(runner.sampling.total), runner.sampling.lengths.astype(float)
    # Scarce data hides components, so a very low rank is no comfort.
    rank = np.minimum(np.maximum(fit.rank, LEAST_START), lengths)
    per_number = total / degrees_of_freedom(rank, lengths)
    # The fit's squared error, as a share of the data's, is about σ² / (per_number − 1).
    precise = bool(per_number > 1.5 and state.variance < 0.03 * (per_number - 1))
    if trial is not None:
        precise = trial.share < 0.3
    # A very sparse list can hold enough to fit a model, and still too little to find one.
    lost = runner.sampling.fraction < SPARSE and state.variance > 0.8
    if (per_number >= TRUSTED or precise or runner.sampling.fraction > 0.5) and not lost:
        return []
    remedy = "Observe more" + ("" if trial else ", or measure the error with Auto(validate=True)")
    return [f"too few observations to trust the fit: {total:,.0f} for rank {fit.rank}. {remedy}"]
