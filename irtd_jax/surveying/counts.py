"""One count after another: its restarts and halves, its fit, and its diagnostics."""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from irtd_jax.analysis.components import described
from irtd_jax.cautions import IRTDWarning
from irtd_jax.driver import programs
from irtd_jax.driver.fitting import quiet_fit
from irtd_jax.driver.job import Job
from irtd_jax.engine.model import RankRange
from irtd_jax.engine.source import Sources
from irtd_jax.structures.terms import term_charge
from irtd_jax.surveying import batch
from irtd_jax.surveying.halves import Halves, agreement, median_split, random_halves
from irtd_jax.surveying.rule import RULE, Diagnostics
from irtd_jax.tucker import Tucker, other_modes
from irtd_jax.updates.multiplicative import occupied_lengths
from irtd_jax.updates.noise import degrees_of_freedom

RESTARTS = 8
SPLITS = 5, 7, 7  # in each batch. The restarts fill up the first, so that all have one shape
FIRST_CAPACITY = 8  # it doubles from there, and each capacity costs a compile


class Counted(NamedTuple):
    """What is found for one count."""

    fit: Any  # a `Fit`, or a `Parafac2Fit`
    warnings: Sequence[IRTDWarning]  # about that fit
    diagnostics: Diagnostics
    halves: Halves


def counted(job: Job, samples: int, split: bool, most: int) -> Iterator[Counted]:
    """The models of 1, 2, ... ``most`` components, and if ``split`` those of halves of the mode
    ``samples``."""
    rng, sources = np.random.default_rng(job.key), job.alone.observe()
    sampling, scale = jax.device_get((sources[0].data.sampling, sources[0].data.scale))
    seen, total = sampling.seen[samples] > 0, float(sampling.total)
    subsets = [random_halves(rng, seen, splits) for splits in SPLITS] if split else [[]]
    subsets[0] = [seen] * (RESTARTS // 2) + subsets[0]
    # A row with few observations is ill determined, and says little of whether two models agree.
    trust = {n: np.sqrt(own, dtype=float)[:, None] for n, own in enumerate(sampling.counts)}
    loadings = {n: trust[n] for n in other_modes(len(job.shape), samples)}

    blank: Any = (np.zeros(shape, job.given.dtype) for shape in (0, *((n, 0) for n in job.shape)))
    model, level, capacity = Tucker(next(blank), list(blank)), float(scale), 0
    if additive := job.method.family.ADDITIVE:  # a rate of zero would be infinitely bad
        level = float(job.method.family.mean(np.sum(sources[0].data.targets) / total))
        ones: Any = [np.ones((length, 1), job.dtype) for length in job.shape]
        model = Tucker(level * ones[0][0], ones)
        sampling = sampling._replace(lengths=programs.call(_occupied, sources))
    for count in range(1, most + 1):
        if count > capacity:
            capacity = min(max(FIRST_CAPACITY, 2 * capacity), most)
            batches = _batches(job, sources, samples, subsets, capacity)
        least, room = np.array([[count], [capacity]], np.int32)
        own = dataclasses.replace(job, ranks=RankRange(least, room, job.ranks.full, given=True))
        run = functools.partial(_run, rng, own, batches, model, level)
        first = run(0)
        best = _best(first[:RESTARTS])
        start = batch.warm_start(best, own.ranks)
        fit, warnings = quiet_fit(dataclasses.replace(own, start=start))
        earlier, model = model, jax.device_get(fit.compact)
        rounds = itertools.chain([first[RESTARTS:]], map(run, range(1, len(subsets))))
        halves = median_split(model, map(_best_of_each_two, rounds), loadings)

        # Under one likelihood, or what it has learned would pass for the component's gain.
        loss, dispersion = _scored(sources, fit.likelihood, capacity, model, earlier)
        fall = max(_scored(sources, fit.likelihood, capacity, earlier, earlier)[0] - loss, 0)
        free = float(degrees_of_freedom(least, sampling.lengths))  # type: ignore[arg-type]
        # A model that leaves no degrees of freedom can fit any noise.
        variance = dispersion * total / (total - free) if total > free else math.inf
        level = float(fit.noise_std) if job.method.family.QUADRATIC else level
        consistency = fit._consistency if determines_core(job.shape, count) else None  # type: ignore[attr-defined]
        found = [agreement(best, other, trust) >= RULE.recurs for other, _ in first[:RESTARTS]]
        diagnostics = Diagnostics(
            count,
            explained_variance=float(fit.explained_variance or 0),
            fall=fall,
            # A cell with a rate near zero has almost no deviance.
            share=fall / (fall + (loss + 1 if additive else dispersion * total)),
            above_noise=fall / (4 * term_charge(sampling.lengths) * variance),
            core_consistency=math.nan if consistency is None else consistency,
            split_halves=halves.agreement,
            restarts=float(np.mean(found)),
            cancelling=_cancelling(model),
        )
        yield Counted(fit, warnings, diagnostics, halves)


def determines_core(shape: Sequence[int], count: int) -> bool:
    """Whether at most one mode is shorter than ``count``. With two, a core near the diagonal one
    can be found for nearly any model."""
    return sum(1 < length < count for length in shape) < 2


def _batches(
    job: Job, sources: Sources, samples: int, subsets: Sequence[list[np.ndarray]], capacity: int
) -> Callable[[int], batch.Batch]:
    """Each batch by its number, made when it is first needed. A subset has two members."""
    made = batch.maker(job, sources, samples, capacity)
    return functools.cache(lambda number: made(np.repeat(subsets[number], 2, axis=0)))


def _run(
    rng: np.random.Generator,
    job: Job,
    batches: Callable[[int], batch.Batch],
    earlier: Tucker,
    level: float,
    number: int,
) -> list[batch.Member]:
    own = batches(number)
    return own.fitted(job, batch.starts(rng, job, own.members, earlier, level))


def _best(members: Sequence[batch.Member]) -> Tucker:
    return min(members, key=lambda member: member.loss).model


def _best_of_each_two(members: Sequence[batch.Member]) -> list[Tucker]:
    return [_best(members[k : k + 2]) for k in range(0, len(members), 2)]


def _scored(sources: Sources, law: Any, capacity: int, *models: Tucker) -> tuple[float, float]:
    padded = (model.resized([capacity]) for model in models)
    found = programs.call(batch.loss_and_dispersion, sources, law, *padded)
    return float(found[0]), float(found[1])


def _occupied(sources: Sources) -> jax.Array:
    return occupied_lengths(sources[0].data)


def _cancelling(model: Tucker) -> float:
    """The least congruence between two terms, with their signs."""
    if len(model.core) == 1:
        return math.nan
    weights, *factors = (np.asarray(a) * np.float64(1) for a in (model.core, *model.factors))
    return described(weights, factors).congruence
