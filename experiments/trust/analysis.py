"""What a fit can be asked beyond its values: standard errors, new samples and components."""

import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import jax
import numpy as np
from scipy.optimize import linear_sum_assignment

import irtd_jax as irtd
from experiments.harness.report import Report, markdown_table
from experiments.harness.run import Run, seeds_note
from experiments.problems import cases, data

LEVELS = (0.9, 0.5)
_decompose = partial(irtd.decompose, progress=False)


def congruence(found: Sequence[np.ndarray], true: Sequence[np.ndarray]) -> np.ndarray:
    """The cosines (modes, components) between the columns of two CP models, best matched."""
    cosines = np.array(
        [
            (a / np.linalg.norm(a, axis=0)).T @ (b / np.linalg.norm(b, axis=0))
            for a, b in zip(found, true, strict=True)
        ]
    )
    return cosines[:, *linear_sum_assignment(np.abs(cosines).prod(axis=0), maximize=True)]


def _report(caption: str, header: Sequence[str], rows: list[list[Any]]) -> Report:
    table = [dict(zip(header, row, strict=True)) for row in rows]
    return Report(f"{caption}\n\n{markdown_table(header, rows)}", table)


def standard_errors(run: Run) -> Report:
    """How often `Fit.std` and `Fit.interval` cover what they should."""
    rows = []
    for name, missing in cases.TABLE1_CASES[:4]:
        covered = []
        for seed in range(run.runs):
            truth, known, mask = cases.table1_problem(name, missing, seed)
            fit, places = _decompose(known), np.argwhere(~mask)
            misses = np.abs(fit.predict(places) - truth[~mask]) / fit.std(places)
            covered.append([np.mean(misses <= quantile) for quantile in (1.645, 0.674)])
        title = f"`std`: {'CP' if name == 'cp' else 'Tucker'} 32³, {missing:.0%} missing"
        rows.append([title, "", *(f"{share:.1%}" for share in np.mean(covered, axis=0))])
    lists = [("douban", data.douban, data.DOUBAN_SHAPE), ("alog", data.alog, data.ALOG_SHAPE)]
    for name, loader, shape in () if run.quick else lists:
        if train := run.load(name, partial(loader, "train")):
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "no observation in slice")
                fit = _decompose(irtd.Entries(*train, shape), method=irtd.Auto(validate=True))
            places, values = loader("test")
            ends = (fit.interval(places, level) for level in LEVELS)
            shares = (f"{np.mean((low <= values) & (values <= high)):.1%}" for low, high in ends)
            error = cases.rms(np.asarray(fit.predict(places)) - values)
            rows.append([f"`interval`: {name.title()}'s test entries", f"{error:.4f}", *shares])
    header = ["Data", "RMSE", *(f"Covered at {level:.0%}" for level in LEVELS)]
    return _report(f"The synthetic rows are means of {seeds_note(run.runs)}.", header, rows)


def _warm_seconds(call: Callable[[], Any]) -> float:
    times = []
    for _ in range(8):
        start = time.perf_counter()
        jax.block_until_ready(call())
        times.append(time.perf_counter() - start)
    return float(np.median(times[1:]))


def new_samples(run: Run) -> Report:
    """Ten new slices by `Fit.project`, against fitting everything again."""
    found = []
    for seed in range(run.runs):
        truth, known, _ = cases.corrupt(
            cases.tucker_tensor((60, 30, 25), (3, 4, 5), seed), 0.8, 10, seed
        )
        ways = partial(_decompose(known[:50]).project, known[50:]), partial(_decompose, known)
        errors = [
            cases.relative_error(np.asarray(way().reconstruct())[-10:], truth[50:]) for way in ways
        ]
        found.append([errors, list(map(_warm_seconds, ways))])
    means = zip(("`project`", "Refit"), *np.mean(found, axis=0), strict=True)
    rows = [[name, f"{error:.4f}", f"{1e3 * seconds:.2f}"] for name, error, seconds in means]
    caption = f"Mean of {seeds_note(run.runs)}; each time is the median of seven, once compiled."
    return _report(caption, ["Way", "Relative error on the new slices", "Milliseconds"], rows)


def components(run: Run) -> Report:
    """Amino's spectra from a fifth of its values, against TensorLy's masked CP."""
    from tensorly.decomposition import parafac

    if (clean := run.load("amino", data.amino)) is None:
        return Report("", [])
    spectra = parafac(clean, 3, n_iter_max=1000, tol=1e-12)[1]
    concentrations = data.amino_concentrations()
    found: dict[str, list] = {}
    for seed in range(run.runs):
        _, known, mask = cases.table1_problem("amino", 0.8, seed)
        fit = _decompose(known)
        rival = parafac(np.nan_to_num(known), 3, mask=1.0 * mask, n_iter_max=500, tol=0)
        models = {
            "`components()`": fit.components(),
            "`components(nonnegative=True)`": fit.components(nonnegative=True),
            "TensorLy's masked `parafac`, told 3": rival,
        }
        for name, (weights, factors) in models.items():
            cosines = np.abs(congruence(factors[1:], spectra[1:]))
            links = np.abs(np.corrcoef(concentrations.T, factors[0].T)[:3, 3:]).max(axis=1)
            found.setdefault(name, []).append(
                [len(weights) == 3, cosines.mean(), cosines.min(), links.min()]
            )
    rows = [
        [name, f"{sum(three):.0f}", f"{np.mean(mean):.4f}", f"{min(least):.4f}", f"{min(link):.4f}"]
        for name, runs in found.items()
        for three, mean, least, link in [np.transpose(runs)]
    ]
    header = ["Way", "Runs with 3", "Congruence: mean", "Least", "Least correlation"]
    return _report(f"Over {seeds_note(run.runs)}.", header, rows)
