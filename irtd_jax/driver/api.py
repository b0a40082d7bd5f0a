"""`decompose`."""

from typing import Any

from irtd_jax.driver.fitting import Callback, fitting
from irtd_jax.driver.job import checked_job, listed_if_faster
from irtd_jax.fit import Fit
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.state import Method

AUTO = Auto()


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
    weights: Any = None,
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
        weights: 1 / variance of each value, up to a constant. It broadcasts to the values, and
            0 means missing.

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> data = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 20, 2)))
    >>> data[rng.random(data.shape) < 0.6] = np.nan
    >>> fit = decompose(data)
    >>> fit.rank, fit.factors[0].shape
    ((2, 2, 2), (20, 2))
    """
    job = checked_job(data, mask, method, max_rank, max_iter, tol, init, key, weights)
    job = listed_if_faster(job)
    with fitting(job, progress, callback) as run:
        held = job.held_out()
        return run.final(None if held is None else run.trial(held))
