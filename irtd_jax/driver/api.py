"""`decompose`."""

from collections.abc import Sequence

from irtd_jax.aliases import Data, Key, Mask, Weights
from irtd_jax.driver.fitting import fitting
from irtd_jax.driver.job import checked_job, listed_if_faster
from irtd_jax.driver.runner import Callback
from irtd_jax.entries import Entries
from irtd_jax.execution.ledger import Compile
from irtd_jax.execution.program import outside_traces
from irtd_jax.fit import Fit
from irtd_jax.inputs.measurements import Measurements
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.base import Method
from irtd_jax.solver.controls import Rank, Start

AUTO = Auto()


@outside_traces
def decompose(
    data: Data | Entries | Measurements,
    mask: Mask = None,
    method: Method = AUTO,
    max_rank: Rank = None,
    *,
    max_iter: int | None = None,
    tol: float | None = None,
    init: Start = None,
    key: Key = None,
    progress: bool | None = None,
    callback: Callback = None,
    weights: Weights = None,
    rank: Rank = None,
    modes: Sequence[int | str] | None = None,
    max_error: float | None = None,
    compile: Compile = "auto",
) -> Fit:
    """The Tucker decomposition Y ≈ X ×_1 A_1 ... ×_N A_N of incomplete data, and its rank.

    The core X and the factors A_n minimise the error on the observed entries plus a penalty that
    removes needless slices of the core. `Auto` and `Paper` give their objectives.

    Args:
        data: Y, a real or complex array (I_1, ..., I_N), NaN or masked where missing; `Entries`; or
            `Measurements`, whose mask and weights are pytrees like their values.
        mask: True where observed, shaped like the values. What lies under a false cell is ignored.
        method: `Auto`, `CP` or `Paper`.
        max_rank: A ceiling on the rank: one integer, or one for each mode.
        max_iter: The most iterations, for each stage of validation if there is any. By default
            500 for `Auto` and 5,000 for `Paper`.
        tol: Stop when an iteration changes the tensor by less than this. For `Auto` it counts in
            the fit's own standard errors (0.03), and for `Paper` in the data's RMS (1e-5).
        init: A `Fit` or any pair (core, factors) to start from. It may lack the last slices of one
            mode.
        key: A seed or a JAX key, for the held-out entries and for long modes' start.
        progress: Whether to show a bar; by default, only on a terminal.
        callback: Called after each iteration with the fit so far.
        weights: 1 / variance of each value, up to a constant. It broadcasts to the values, and
            0 means missing.
        rank: Exactly this rank: one integer, or one for each mode with None where it is to be
            found. The slices that are asked for are fitted, and not shrunk away.
        modes: Decompose only these modes, by number or by name (the partial Tucker model). The
            others stay whole, with identity factors. ``rank`` may then have one entry for each.
        max_error: Take a rank just large enough that the relative error on the observed values
            is at most this.
        compile: ``"auto"`` runs a small fit in NumPy, with no wait, and compiles what proves hot.
            True compiles at once, which pays for many fits of one shape. False compiles only what
            cannot be run otherwise.

    >>> import numpy as np
    >>> rng = np.random.default_rng(0)
    >>> data = np.einsum("ir,jr,kr->ijk", *rng.normal(size=(3, 20, 2)))
    >>> data[rng.random(data.shape) < 0.6] = np.nan
    >>> fit = decompose(data)
    >>> fit.rank, fit.factors[0].shape
    ((2, 2, 2), (20, 2))
    """
    job = checked_job(
        data,
        mask,
        method,
        max_rank,
        max_iter,
        tol,
        init,
        key,
        weights,
        rank=rank,
        modes=modes,
        max_error=max_error,
        compile=compile,
        unlisted_zeros=True,
    )
    with fitting(listed_if_faster(job).alone, progress, callback) as run:
        return run.fits()[0]
