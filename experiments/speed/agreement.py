"""The default device's answers against the CPU's: no time counts until they agree."""

import sys
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np

import irtd_jax as irtd
from experiments.harness.report import markdown_table
from experiments.problems import cases

MOST_APART = 0.25  # of the CPU's own error: rounding moves the place at which a fit stops

Fitter = Callable[..., Any]


def _fits(side: int) -> Iterator[tuple[str, np.ndarray, Fitter]]:
    """Names, truths and fits that between them use every kind of kernel."""
    rng = np.random.default_rng(0)
    waves = 1.1 + np.sin(np.arange(side)[:, None] / side * [5, 9, 14])
    factors = waves, *rng.gamma(2, size=(2, side, 3))
    truth = np.einsum("ir,jr,kr->ijk", *factors)
    problem = cases.corrupt(truth, 0.7, 30)
    dense, seen = problem.data.astype(np.float32), problem.mask
    listed = irtd.Entries(np.argwhere(seen), dense[seen], dense.shape)
    dirty = dense + np.float32(20 * truth.std()) * (rng.random(dense.shape) < 0.002)
    table = factors[1] @ rng.normal(size=(3, 12))
    table = (table + rng.normal(0, 0.05, table.shape)).astype(np.float32)

    def of(data: Any, method: Any) -> Fitter:
        return lambda **options: irtd.decompose(data, method=method, **options)

    def coupled(**options: Any) -> Any:
        return irtd.decompose_coupled([dense, table], ["ijk", "jl"], **options)[0]

    yield "Tucker", truth, of(dense, irtd.Auto())
    yield "Tucker, listed", truth, of(listed, irtd.Auto())
    yield "Tucker, outliers", truth, of(dirty, irtd.Auto(robust=True))
    yield "CP", truth, of(dense, irtd.CP())
    yield "CP, non-negative", truth, of(dense, irtd.CP(nonnegative=True))
    yield "CP, coupled", truth, coupled


def agreement(sides: tuple[int, ...] = (30, 160)) -> str:
    """Each fit compiled for the default device, and as a CPU runs it. Exits if any two differ."""
    rows, failed = [], []
    for side in sides:
        for name, truth, fit in _fits(side):
            with jax.default_device(jax.local_devices(backend="cpu")[0]):
                reference = fit()
                wanted = np.asarray(reference.reconstruct())
            found = fit(compile=True)
            error = cases.relative_error(wanted, truth)
            apart = cases.relative_error(np.asarray(found.reconstruct()), wanted)
            rows.append(
                [f"{name}, {side}³", reference.rank, found.rank, f"{error:.2g}", f"{apart:.1g}"]
            )
            failed += [] if apart <= MOST_APART * error else [rows[-1][0]]
    device = jax.devices()[0].device_kind
    header = ["Fit", "Rank, CPU", f"Rank, {device} compiled", "CPU's error", "Between them"]
    table = markdown_table(header, rows)
    if failed:
        sys.exit(f"{table}\n\n{device} and the CPU disagree on: {'; '.join(failed)}")
    return table
