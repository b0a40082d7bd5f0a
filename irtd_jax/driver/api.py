"""`decompose` and `complete`."""

import contextlib
import dataclasses
import sys
from collections.abc import Callable
from typing import Any

import jax

from irtd_jax.driver import doubts, filling, validation
from irtd_jax.driver.holdout import held_out
from irtd_jax.driver.job import Job, checked_job, listed_if_faster
from irtd_jax.driver.runner import Runner
from irtd_jax.fit import Fit
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.state import Method

Callback = Callable[[Fit], Any] | None
AUTO, VALIDATED = Auto(), Auto(validate=True)


def decompose(
    data: Any,
    mask: Any = None,
    method: Method = AUTO,
    max_rank: Any = None,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    init: Fit | None = None,
    key: Any = None,
    progress: bool | None = None,
    callback: Callback = None,
) -> Fit:
    """Find the rank, a core X and factors A_n such that data ≈ X ×_1 A_1 ... ×_N A_N.

    Args:
        data: An array (I_1, ..., I_N) with NaN or masked cells where missing, or `Entries`.
        mask: True where observed. What lies under a false cell has no effect.
        method: `Auto` or `Paper`.
        max_rank: A ceiling on the rank: one integer, or one for each mode.
        max_iter: The most iterations, for each stage of validation if there is any. By default
            500 for `Auto` and 5,000 for `Paper`.
        tol: Stop when an iteration changes the tensor by less than this. For `Auto` it counts in
            the fit's own standard errors (0.03), and for `Paper` in the data's RMS (1e-5).
        init: An earlier fit to start from.
        key: A seed or a JAX key, for the held-out entries and for long modes' start.
        progress: Whether to show a bar; by default, only on a terminal.
        callback: Called after each iteration with the fit so far.

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> data = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 20, 2)))
    >>> data[rng.random(data.shape) < 0.6] = np.nan
    >>> fit = decompose(data)
    >>> fit.rank, fit.factors[0].shape
    ((2, 2, 2), (20, 2))
    """
    job = listed_if_faster(checked_job(data, mask, method, max_rank, max_iter, tol, init, key))
    with jax.set_mesh(None):  # the job's mesh is automatic, and the caller's may be explicit
        return _fit(job, held_out(job), None, progress, callback)[0]


def complete(
    data: Any,
    mask: Any = None,
    method: Method = VALIDATED,
    max_rank: Any = None,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    init: Fit | None = None,
    key: Any = None,
    progress: bool | None = None,
    callback: Callback = None,
) -> Any:
    """The data (I_1, ..., I_N) with its holes filled and every observed value kept exactly.

    The arguments are those of `decompose`. With validation, the default here, the holes get the
    low-rank model plus a smooth remainder, each as far as held-out entries show that it helps.

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> truth = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 20, 2)))
    >>> filled = complete(truth, mask=rng.random(truth.shape) < 0.4)
    >>> bool(np.abs(filled - truth).max() < 1e-2)
    True
    """
    job = checked_job(data, mask, method, max_rank, max_iter, tol, init, key)
    return filling.like(data, _fill(job, progress, callback)[0])


def fill(
    data: Any,
    mask: Any = None,
    method: Method = VALIDATED,
    max_rank: Any = None,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    init: Fit | None = None,
    key: Any = None,
    progress: bool | None = None,
    callback: Callback = None,
) -> tuple[Any, Fit]:
    """`complete`, and its fit, whose ``validation_error`` is that of the filled values."""
    job = checked_job(data, mask, method, max_rank, max_iter, tol, init, key)
    values, fit = _fill(job, progress, callback)
    return filling.like(data, values), fit


def _fill(job: Job, progress: bool | None, callback: Callback) -> tuple[Any, Fit]:
    filling.require_dense_room(job)
    job = listed_if_faster(job)
    with jax.set_mesh(None):
        held = held_out(job)
        if job.sharded:
            fit, trial = _fit(job, held, None, progress, callback)
            return filling.filled_on_devices(job, fit, trial), fit
        filler = filling.Filler(job, held)
        fit, trial = _fit(job, held, filler.recipe, progress, callback)
    values, error = filler.filled(fit, trial)
    return values, dataclasses.replace(fit, validation_error=error)


def _fit(
    job: Job, held: Any, judge: validation.Judge, progress: bool | None, callback: Callback
) -> tuple[Fit, validation.Trial | None]:
    if callback is not None and not callable(callback):
        raise TypeError(f"callback must be a function that takes a Fit, not {callback!r}")
    with _progress_bar(progress) as bar:
        runner = Runner(job, bar, callback)
        trial = None if held is None else validation.search(runner, held, judge)
        data = job.observe()
        if trial is None:
            state = runner.converge(data, runner.start(data, job.init), job.tol)
        else:
            state = validation.refit(runner, data, trial)
    fit = runner.result(state)
    doubts.warn(runner, state, fit, trial)
    return fit, trial


def _progress_bar(progress: bool | None) -> Any:
    if not (sys.stderr is not None and sys.stderr.isatty() if progress is None else progress):
        return contextlib.nullcontext()
    from tqdm import tqdm

    return tqdm(desc="fitting", unit=" iterations", leave=False)
