"""The warnings that come of comparing a fitted model with the values, on the host."""

import math
from collections.abc import Iterator

import jax
import numpy as np

from irtd_jax import cautions
from irtd_jax.analysis.components import cancellation
from irtd_jax.analysis.consistency import is_tensor
from irtd_jax.cautions import IRTDWarning
from irtd_jax.driver.job import Job
from irtd_jax.execution.program import program
from irtd_jax.fit import Fit
from irtd_jax.inputs import covariates
from irtd_jax.likelihoods import Likelihood
from irtd_jax.searches.term_moves import COMPONENTS
from irtd_jax.tucker import Tucker, squared, values_at
from irtd_jax.updates.noise import degrees_of_freedom

REAL_SHARE = 0.02  # of the data's energy: losing that much would be an error of 14%
SAMPLED = 100_000  # values that are searched for a code, which is enough to show any common one
PREDICTED = 10_000  # holes, and observations, at which the model is looked at
DWARFING = 3.0  # how many times the data's size the values in the holes may be


def about_the_model(job: Job, fit: Fit) -> Iterator[IRTDWarning]:
    """Those of all the checks below, but `about_symmetry`."""
    model = jax.device_get(fit.compact)
    readable = model.core.ndim == 1 and is_tensor(fit.shape)
    if readable and cancellation(model.core, model.factors, REAL_SHARE) < COMPONENTS.degenerate:
        yield cautions.ComponentsWarning(
            "the components are degenerate: some have grown large and mostly cancel, so they mean "
            "nothing one by one. Ask for fewer, as irtd.survey suggests, or for nonnegative=True, "
            "or use irtd.Auto()"
        )
    if (
        not (job.method.family.QUADRATIC and job.given.direct)
        and (share := float(fit.explained_variance or 0)) < -REAL_SHARE - 25 / job.values.size
        and not covariates.at_values(fit.likelihood, job.given)  # its mean may be a rate
    ):
        yield cautions.MisfitWarning(
            f"the fit's means lie further from the observed values than their own mean does (R² is "
            f"{share:.2g}), so some are far off. Try another model, likelihood or rank"
        )
    if not job.given.direct:
        yield from _about_leaves(job, fit, model)
    if job.sharded or not job.given.direct:
        return
    stride = job.values.size // SAMPLED | 1
    places = stride * np.flatnonzero(np.ravel(job.observed)[::stride])
    values = np.ravel(job.values)[places].astype(job.given.dtype)
    if len(values) < 3:
        return
    yield from _about_holes(job, fit, model, places, values)
    if values.dtype.kind == "c":
        return
    yield from _about_codes(job, values)
    if job.method.family.QUADRATIC:
        yield from _about_the_floor(job, fit, values)
        if job.method.is_nonnegative(len(job.shape)) and values.min() < 0:
            fitted = values_at(model, job.given.indices_of(places))
            yield from _about_signs(float(fit.noise_std), values, fitted)


def _about_leaves(job: Job, fit: Fit, model: Tucker) -> Iterator[IRTDWarning]:
    """The checks that need no cell's place, on each real leaf of some measurements."""
    own, signed = job.given.operator, job.method.is_nonnegative(len(job.shape))  # type: ignore[attr-defined]
    vectors = np.asarray(job.values), job.given.predicted(model) if signed else job.observed
    parts = *map(own.by_leaf, (*vectors, job.observed)), np.asarray(fit.leaf_noise_std)
    for leaf, values, fitted, seen, noise in zip(own.leaves, *parts, strict=True):
        if leaf.dtype.kind != "c" and len(values := values[seen]) >= 3:
            yield from _about_codes(job, values[:: len(values) // SAMPLED | 1])
            if signed and values.min() < 0 <= fitted.min():  # the operator keeps signs
                yield from _about_signs(float(noise), values, fitted[seen])


def about_symmetry(job: Job, fit: Fit, deviation: float, total: float) -> Iterator[IRTDWarning]:
    """A warning if pairs differ by much more than the noise of the ``total`` mirrored values that
    were fitted, of this ``deviation``, would have them."""
    assert job.unmirrored is not None
    copies = len(job.method.symmetry.orders(len(job.shape)))
    others = np.count_nonzero(job.unmirrored.is_observed()) * copies / total - 1  # in a cell
    within = (float(fit.noise_std) / deviation) ** 2 - 1  # over the fitted variance
    lost = (1 - float(fit.explained_variance or 0)) * within / (1 + within)
    if within > 3 * max(others, 0.1) and lost > REAL_SHARE:
        yield cautions.MisfitWarning(
            f"the data is not symmetric in the modes {job.method.symmetry.modes}: the differences "
            f"within its pairs hold {lost:.0%} of its variance. Leave symmetric out, or set the "
            "triangle that holds no data to NaN"
        )


def _about_holes(
    job: Job, fit: Fit, model: Tucker, places: np.ndarray, values: np.ndarray
) -> Iterator[IRTDWarning]:
    """A warning if the model's values in the holes dwarf the data, in both RMS and peak."""
    if not len(holes := job.given.some_holes(job.observed, PREDICTED)):
        return
    stride = len(places) // PREDICTED + 1
    seen, values = job.given.indices_of(places[::stride]), values[::stride]
    with np.errstate(over="ignore", invalid="ignore"):
        filled = values_at(model, holes)
        if covariates.at_values(fit.likelihood, job.given):  # it may have no mean in the holes
            values = values_at(model, seen)
        elif not fit.likelihood.QUADRATIC:
            filled = np.asarray(_means(fit.likelihood, np.resize(filled, PREDICTED)))[: len(holes)]
        units = Tucker(np.ones(1), [np.asarray(scales)[:, None] for scales in fit._scales])  # type: ignore[arg-type, misc]
        ours, theirs = (x / values_at(units, at) for x, at in ((filled, holes), (values, seen)))
        ours, theirs = (abs(x - theirs.mean()) for x in (ours, theirs))
        peak = ours.max() / (theirs.max() + 1e-3 * abs(values).max() + 1e-300)
        size = math.sqrt(np.mean(ours**2) / (np.mean(theirs**2) + 1e-300))
    if not (peak <= DWARFING or size <= DWARFING / 2):
        yield cautions.UndeterminedWarning(
            f"the fit's values in the holes reach {peak:.3g} times the data's range, so they rest "
            "on the model alone. Observe more, ask for a lower rank, or use validate=True"
        )


@program()
def _means(likelihood: Likelihood, eta: jax.Array) -> jax.Array:
    return likelihood.mean(eta)


def _about_signs(deviation: float, values: np.ndarray, fitted: np.ndarray) -> Iterator[IRTDWarning]:
    """Were the truth non-negative, at most half of the noise's energy would lie below zero."""
    size = abs(values).max()
    below = np.mean(np.minimum(values / size, 0) ** 2)
    noise = max(np.mean(squared((values - fitted) / size)), (deviation / size) ** 2)
    chance = noise / 2 * (1 + 4 / math.sqrt(len(values)))
    if below > chance and (share := below / np.mean((values / size) ** 2)) > REAL_SHARE:
        yield cautions.MisfitWarning(
            f"values below zero hold {share:.0%} of the data's energy, more than noise would, and "
            "a non-negative model cannot fit them: subtract any negative baseline, or leave "
            "nonnegative out"
        )


def _about_the_floor(job: Job, fit: Fit, values: np.ndarray) -> Iterator[IRTDWarning]:
    """Values that pile up at a floor are matched for nothing. They then pass for evidence of a low
    noise, until the rank has grown to fit all the others exactly."""
    floor = min(0, values.min(), key=lambda value: -np.count_nonzero(values == value))
    if np.mean(values == floor) < 1 / 4 or job.ranks.least.any():
        return
    above = job.given.indices_of(np.flatnonzero(job.observed & (np.asarray(job.values) != floor)))
    lengths = np.array([np.count_nonzero(np.bincount(column)) for column in above.T], float)
    rank = np.array(fit.compact.core.shape)
    if rank.min() > 2 and degrees_of_freedom(rank, lengths) >= len(above) > 0:  # type: ignore[arg-type]
        yield cautions.MisfitWarning(
            f"{np.mean(values == floor):.0%} of the values are exactly {floor:g}, and the rank "
            f"{fit.rank} is enough to copy the others, so neither it nor noise_std is to be "
            'believed. Give rank=, or use likelihood="counts" for counts. If those values stand '
            "for anything under a threshold, they are not exact"
        )


def _about_codes(job: Job, values: np.ndarray) -> Iterator[IRTDWarning]:
    if job.given.lacks_cells and (values == 1).all():
        yield cautions.UnlistedZerosWarning(
            "every listed value is 1 and the rest count as missing, so the fit is 1 everywhere: "
            "if what is not listed is zero, as in a graph, use Entries(..., fill_value=0)"
        )
    for end in (values.min(), values.max()):
        rest = values[values != end]
        # Far: further from the others than they lie apart.
        repeats, span = (
            len(values) - len(rest),
            np.ptp(rest) if len(np.unique(rest[:99])) > 2 else np.inf,
        )
        if repeats >= 3 and end and np.abs(rest - end).min(initial=np.inf) > 1.5 * span:
            yield cautions.RepeatedValueWarning(
                f"the value {end:g} repeats, far from all the others: if it is a code for "
                "missing, set it to NaN, or name it with --missing"
            )
