"""The warnings that a finished fit may deserve."""

import functools
from collections.abc import Callable, Iterator, Sequence

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax import cautions
from irtd_jax.analysis import identifiability
from irtd_jax.analysis.hidden import hidden_share
from irtd_jax.analysis.uncertainty import slice_uncertainty
from irtd_jax.cautions import IRTDWarning
from irtd_jax.driver.job import Job
from irtd_jax.driver.misfit import REAL_SHARE, about_the_model
from irtd_jax.driver.runner import Runner
from irtd_jax.engine.model import MOST_COMPONENTS
from irtd_jax.engine.source import Sources, is_shared, users
from irtd_jax.engine.state import State
from irtd_jax.fit import Fit
from irtd_jax.observations.base import Sampling
from irtd_jax.searches.rules import SEARCH
from irtd_jax.selection.path import Trial
from irtd_jax.selection.scarce_data import held_out_share
from irtd_jax.selection.stopping import STOPPING
from irtd_jax.status import Status
from irtd_jax.structures.terms import offset_count, unshared_numbers
from irtd_jax.tucker import Factors
from irtd_jax.updates.growth import SPARSE
from irtd_jax.updates.noise import degrees_of_freedom

# Of the data's deviation: the RMS standard error up to which scarce data will do. At 0.15, twice as
# many random fits were far off in silence.
PRECISE = 0.105
UNCERTAIN = 0.1  # of the data's variance: a standard error of a third of its deviation
LEAST_SPARE = 10  # observations beyond the free numbers: fewer say little of the noise
WELL_EXPLAINED = 0.75  # an R² below which a fit of scarce data may have missed most of its signal
LEAST_VALIDATED = 2000  # observations: a tenth of fewer can miss the few holes that are far off


def warnings_about(
    runner: Runner,
    sources: Sources,
    state: State,
    fits: Sequence[Fit],
    trial: Trial | None,
    discounted: Sequence[float],
) -> Iterator[IRTDWarning]:
    """What the user should know before trusting the ``fits``, one for each source."""
    joint = runner.joint
    for k, (job, fit) in enumerate(zip(joint.jobs, fits, strict=True)):
        found: list[IRTDWarning] = [*map(cautions.EmptySliceWarning, _empty_slices(runner, k, fit))]
        if message := _too_few(runner, sources, state, k, fit, trial):
            found.append(cautions.TooFewObservationsWarning(message))
        elif job.given.direct and runner.samplings[k].fraction < 1:
            is_flat = functools.partial(_is_flat, runner, sources, fit)
            found += about_the_holes(job, is_flat, _linked_modes(state, k))
        if not job.given.direct:
            found += _about_the_operator(runner, sources, state)
        if discounted[k] > REAL_SHARE:
            found.append(
                cautions.OutlierWarning(
                    f"values that hold {discounted[k]:.0%} of the data's energy were discounted as "
                    "outliers: fit.outliers(data) lists them. If they are real, such as peaks, use "
                    "robust=False"
                )
            )
        for each in (*found, *about_the_model(job, fit)):
            yield type(each)(f"array {joint.numbers[k]}: {each}") if joint.numbers else each
    if fits[0].status == Status.MAX_ITER:
        yield cautions.ConvergenceWarning(
            f"the fit had not settled after max_iter={runner.job.max_iter}: raise max_iter"
        )
    if modes := runner.capped_modes(state):
        rank = tuple(fits[0].history.rank[-1].tolist())[:1] if joint.numbers else fits[0].rank
        where = f" in mode {', '.join(map(str, modes))}"
        if len(state.rank) == 1 and joint.ranks.most[0] == MOST_COMPONENTS:
            where = f", which is {MOST_COMPONENTS} components by default"
        yield cautions.RankLimitWarning(
            f"the rank {rank} is held at max_rank{where}: "
            "raise max_rank to see whether the data holds more"
        )


def _empty_slices(runner: Runner, source: int, fit: Fit) -> Iterator[str]:
    """What is said of a source's slices that have no observation."""
    joint, predicted = (
        runner.joint,
        runner.joint.jobs[source].method.predicted_modes(len(fit.shape)),
    )
    for mode, (factor, seen) in enumerate(
        zip(joint.modes[source], runner.samplings[source].seen, strict=True)
    ):
        if mode in predicted or seen.all():
            continue
        nowhere = sum(runner.samplings[k].seen[n] for k, n in users(factor, joint.modes)) == 0
        if (empty := np.flatnonzero(nowhere)).size:
            guess = "filled with zeros" if fit.strength is None else "filled with the mean slice"
            guess = "interpolated from the neighbours" if fit.ordered[mode] else guess
            yield f"{no_observation_in(empty, mode)}: {guess}"
        lacking = np.flatnonzero(~nowhere & (seen == 0))
        if lacking.size and (guessed := lacking[uncertainty(fit)[mode][lacking] > UNCERTAIN]).size:
            yield (
                f"{no_observation_in(guessed, mode)}, and the other arrays do not determine all of "
                "its components: those are filled with their mean"
            )


def no_observation_in(slices: np.ndarray, mode: int) -> str:
    """The words that name a mode's empty ``slices``."""
    names = ", ".join(map(str, slices[:5]))
    names += f" and {slices.size - 5:,} more" if slices.size > 5 else ""
    return f"no observation in slice {names} of mode {mode} (from 0)"


def _normal(sources: Sources, core: Array, factors: Factors) -> Array:
    data = sources[0].data
    return data.reweighted(data.values, jnp.sign(data.mask)).normal(core, factors)


def about_the_holes(
    job: Job, is_flat: Callable[[], bool] = lambda: False, linked: Sequence[int] = ()
) -> Iterator[IRTDWarning]:
    """A warning if the slices fall into separate groups, or the fit's squared error ``is_flat``.
    Those of the ``linked`` modes are connected by another array."""
    if job.method.predicted_modes(len(job.shape)):
        return  # side information links the slices
    separate = False
    if not job.sharded:
        given = job.method.symmetry.mirrored(job.given)
        observed = job.observed if given is job.given else given.is_observed()
        if not given.listed and identifiability.looks_scattered(observed):
            return
        modes = [mode for mode in range(len(job.shape)) if mode not in linked]
        separate = identifiability.has_separate_groups(given, observed, modes)
    if separate or is_flat():
        yield cautions.UndeterminedWarning(
            "the observations do not determine some of the holes, as where two groups share "
            "nothing: other values there would fit them as well. "
            + "The validation error does not cover those holes. " * job.validated
            + "Observe some of those cells, or fit each group alone"
        )


def _about_the_operator(runner: Runner, sources: Sources, state: State) -> Iterator[IRTDWarning]:
    if share := hidden_share(runner.call, sources, state.part(), runner.job.ranks.whole):
        yield cautions.UndeterminedWarning(
            f"the operator hides about {100 * share:.2g}% of the model's free numbers, as one "
            "total alone does: other tensors would give nearly the same measurements, and only the "
            "penalty and any priors chose this one. "
            "Measure in another way too, or ask for a lower rank"
        )


def _is_flat(runner: Runner, sources: Sources, fit: Fit) -> bool:
    if len(sources) > 1:  # the probe would not see what the other arrays determine
        return False
    # In each slice's own unit, or one loud slice would be all that a column holds.
    pairs = zip(fit.factors, fit.noise_scales or (), strict=True)
    factors = [np.asarray(a) / np.asarray(scales)[:, None] for a, scales in pairs]
    normal = functools.partial(runner.call, _normal, sources)
    return identifiability.is_flat(normal, factors, runner.samplings[0].counts)  # type: ignore[arg-type]


def _is_lost(
    runner: Runner, sources: Sources, state: State, fit: Fit, trial: Trial | None, per_number: float
) -> bool:
    """Whether scarce data holds enough to fit a model, and still too little to find one."""
    samplings, unexplained = runner.samplings, state.noises[0].variance
    fraction, explained = samplings[0].share, float(fit.explained_variance or 0)
    if fraction < SPARSE and unexplained > 0.8:
        return True
    scarce = fraction <= 0.5 and per_number < SEARCH.needed(unexplained)
    if not (scarce and explained < WELL_EXPLAINED and runner.method.GROWS):
        return False
    share = trial.share if trial else held_out_share(runner, sources, state)
    runner.samplings = samplings
    # Most of what it seemed to explain was luck.
    return share >= STOPPING.beats_mean or 1 - share**2 < explained / 2


def uncertainty(fit: Fit) -> list[np.ndarray]:
    """`slice_uncertainty`, of a fit that has row covariances."""
    model, covariances, scales = jax.device_get((fit.compact, fit.row_covariances, fit._scales))
    noise = float(fit.noise_std) if fit.likelihood.QUADRATIC else 0
    return slice_uncertainty(model, covariances, scales, noise)


def is_precise(fit: Fit, sampling: Sampling, free: float) -> bool:
    """Whether a fit of so many ``free`` numbers has small standard errors, and enough observations
    to spare for its noise, and so those errors, to be believed."""
    spare, explained = float(sampling.total) - free, float(fit.explained_variance or 0)
    if spare < max(LEAST_SPARE, free / 6) or explained < WELL_EXPLAINED:
        return False
    if fit.row_covariances is None:  # the squared error is about σ² for each free number
        return (1 - explained) * free / spare < PRECISE**2
    pairs = zip(uncertainty(fit), sampling.seen, strict=True)
    return sum(own[seen > 0].mean() for own, seen in pairs) < PRECISE**2


def is_ample(sampling: Sampling, free: float) -> bool:
    """Whether the observations vouch for any fit of so many ``free`` numbers."""
    return bool(sampling.total >= SEARCH.trusted * free or sampling.share > 0.5)


def _linked_modes(state: State, source: int) -> list[int]:
    """The modes of a source whose slices other sources connect, by holding all of its terms."""
    if len(state.modes) == 1:
        return []
    uses = np.stack(state.model.cores)[:, offset_count(len(state.modes)) :] != 0
    alone = (uses[source] & (uses.sum(axis=0) == 1)).any()
    return [n for n, f in enumerate(state.modes[source]) if is_shared(f, state.modes) and not alone]


def _is_enough_beside_others(runner: Runner, state: State, source: int, fit: Fit) -> bool:
    """Whether a coupled source's observations vouch for its fit."""
    sampling, terms = runner.samplings[source], np.count_nonzero(state.model.cores[source])
    each = float(unshared_numbers(runner.samplings, state.modes)[source])
    free = terms * each + float(state.structure.leverages[source])
    # Scarce data hides components, so a very low rank is no comfort.
    most = max(free, each * SEARCH.least_start)
    if float(fit.explained_variance or 0) < WELL_EXPLAINED:  # it may hold any of them
        return bool(sampling.total >= SEARCH.trusted * max(most, each * int(state.rank[0])))
    return is_ample(sampling, most) or is_precise(fit, sampling, free)


def _too_few(
    runner: Runner, sources: Sources, state: State, source: int, fit: Fit, trial: Trial | None
) -> str:
    job, sampling = runner.joint.jobs[source], runner.samplings[source]
    if fit.status == Status.STUCK:
        return (
            f"the fit was stopped after {fit.iterations} iterations, and is not to be used: on "
            "held-out entries it is no better than the mean of the data. There are too few "
            "observations for this shape, or no low-rank structure to find. Observe more, drop "
            "the slices that have few entries, or merge neighbouring slices"
        )
    if trial is not None and not trial.beats_mean:
        return (
            "on held-out entries the fit is no better than the mean of the data: "
            "there are too few observations, or no low-rank structure to find"
        )
    if job.validated and fit.validation_error is None:
        return "there are too few observations to hold any out, so the fit is not validated"
    total, lengths = float(sampling.total), sampling.lengths.astype(float)
    if len(sources) > 1:
        enough = _is_enough_beside_others(runner, state, source, fit)
        return (
            ""
            if enough
            else f"too few observations to trust the fit: {total:,.0f} for rank {fit.rank}. "
            "Observe more"
        )
    fibre = job.given.direct and np.count_nonzero(lengths > 1) < 2
    if fibre and len(state.rank) == 1 and not job.ranks.least.any():
        return (
            f"data of shape {job.shape} is a single fibre, in which signal cannot be told from "
            "noise: reshape it so that two modes are longer than 1, or give rank=1 to copy it"
        )
    # Scarce data hides components, so a very low rank is no comfort.
    rank = np.minimum(np.maximum(state.rank, SEARCH.least_start), job.method.full_rank(job.shape))
    most, free = (float(degrees_of_freedom(r, lengths)) for r in (rank, state.rank))  # type: ignore[arg-type]
    validated = trial is not None and trial.share < 0.3 and total >= LEAST_VALIDATED
    trusted = is_ample(sampling, most) or validated or is_precise(fit, sampling, free)
    if trusted and not _is_lost(runner, sources, state, fit, trial, total / most):
        return ""
    remedy = "Observe more" + ("" if trial else ", or measure the error with Auto(validate=True)")
    return f"too few observations to trust the fit: {total:,.0f} for rank {fit.rank}. {remedy}"
