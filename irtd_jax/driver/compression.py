"""CP's search on large data: in a Tucker model of it, where a sweep costs next to nothing."""

import dataclasses

import numpy as np

from irtd_jax.driver.capacity import LADDER, PLAN
from irtd_jax.driver.runner import Runner
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.execution import back_end
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.base import with_dtype
from irtd_jax.observations.base import Sampling
from irtd_jax.observations.compressed import Compressed, compressed
from irtd_jax.searches.rules import SEARCH
from irtd_jax.selection.early_stopping import is_white
from irtd_jax.solver import controls
from irtd_jax.status import STRETCH, Diverged
from irtd_jax.structures.terms import term_charge
from irtd_jax.updates.growth import SPARSE

LONGEST_COMPRESSION = 4 * STRETCH  # iterations: where it needs more, CP's own search is no slower
WIDEST_AMONG_ZEROS = 24  # terms, at which a Tucker iteration is still worth only a few sweeps


def suits(runner: Runner, sources: Sources, state: State) -> bool:
    """Whether this is CP under one Gaussian noise, of a large tensor that is well observed."""
    job, sampling = runner.job, runner.samplings[0]
    least = PLAN.compressed_from[not back_end.is_cpu([job.values])]
    least = max(least, PLAN.compressed_row * sum(job.shape))
    if len(sources) > 1 or len(state.rank) > 1 or job.given.work < least:
        return False
    # A listed entry costs Tucker R^(N−1). It costs CP R², or R among unlisted zeros.
    narrow = not sources[0].data.even or job.ranks.room[0] <= WIDEST_AMONG_ZEROS
    if job.given.listed and not (len(job.shape) == 3 and narrow):
        return False
    plain = job.method.family.QUADRATIC and not state.noises[0].likelihood.reweights
    rank = np.minimum(LADDER[0], sampling.lengths)
    ample = sampling.fraction >= SPARSE and PLAN.is_ample(rank, sampling)
    return bool(plain and ample and np.count_nonzero(sampling.lengths > 1) > 2)


def searched(runner: Runner, sources: Sources, state: State) -> tuple[State, bool]:
    """A cold ``state`` after the search in the compressed tensor and a few sweeps on the data; and
    whether it is final, having converged to a residual that is white.

    It is left to converge if the data agrees with that search, and otherwise to search again.
    """
    job, data = runner.job, _compressed(runner, sources)
    if data is None:
        return state, False
    found = runner.converge((sources[0].replace(data=data),), state, job.tol, job.max_iter)
    if not found.done:
        return found, False
    last = min(int(found.iteration) + STRETCH, job.max_iter)
    state = runner.converge(sources, found.reopened(may_grow=False), job.tol, last)
    agrees = _agrees(found, state, runner.samplings[0])
    # Tucker's search can miss spiky terms altogether. They then show in the residual.
    white = agrees and is_white(runner, sources, state)
    if white or (agrees and state.rank >= job.ranks.most) or state.iteration >= job.max_iter:
        return state, white and bool(state.done)
    return state.reopened(may_grow=True), False


def _agrees(found: State, refined: State, sampling: Sampling) -> bool:
    """Whether the RSS on the data is that in the compressed tensor, to within what could change
    the search's mind: a term's charge, or where none may be added, the weakest one's worth."""
    (before,), (after,), rank = found.noises, refined.noises, int(refined.rank[0])
    gap = sampling.total * abs((before.error / after.scale) ** 2 - (after.error / after.scale) ** 2)
    bar = refined.method.strength * term_charge(sampling.lengths) * after.variance
    if rank >= refined.search.ranks.most[0]:
        bar = max(bar, sampling.fraction * abs(refined.model.cores[0][rank - 1]) ** 2)
    return bool(gap <= bar and found.rank[0] == rank)


def _compressed(runner: Runner, sources: Sources) -> Compressed | None:
    """A Tucker fit of the data, unless the observations do not soon determine one."""
    job, (sampling,) = runner.job, runner.samplings
    strength = Auto.strength * min(float(job.method.strength), 1)  # type: ignore[operator]
    method = Auto(strength, smooth=(), symmetric=job.method.symmetric).plain()
    # No mode of a CP model has a higher rank than its number of terms.
    ranks = controls.checked_ranks(job.shape, int(job.ranks.room[0]))
    if sources[0].data.even:  # among unlisted zeros, the rank cannot be found
        ranks = controls.checked_ranks(job.shape, None, ranks.most.tolist())

    def is_held(state: State) -> bool:
        return bool(np.all(state.rank == np.minimum(ranks.most, sampling.lengths)))

    def goes_on(state: State) -> bool:
        # Once its rank is held, more iterations would only turn the bases a little.
        turning = is_held(state) and state.iteration >= STRETCH
        return PLAN.is_ample(state.rank, sampling) and not turning

    own = dataclasses.replace(job, method=with_dtype(method, job.dtype), ranks=ranks)
    tucker = Runner(own.alone, None, None)
    try:
        start = tucker.start(sources, general=False)
        found = tucker.converge(sources, start, SEARCH.calm, LONGEST_COMPRESSION, goes_on)
    except Diverged:
        return None
    if not (found.done or is_held(found)):
        return None
    (noise,) = found.noises
    return compressed(found.own_model(), noise.scale, sampling, (noise.error / noise.scale) ** 2)
