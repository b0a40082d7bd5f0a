"""CP's search on large data: in a Tucker model of it, where a sweep costs next to nothing."""

import dataclasses

import numpy as np

from irtd_jax.driver.capacity import PLAN
from irtd_jax.driver.runner import Runner
from irtd_jax.engine.source import Sources
from irtd_jax.engine.state import State
from irtd_jax.methods.auto import Auto
from irtd_jax.methods.base import with_dtype
from irtd_jax.observations.base import Sampling
from irtd_jax.observations.compressed import Compressed, compressed
from irtd_jax.searches.rules import SEARCH
from irtd_jax.solver import controls
from irtd_jax.status import STRETCH, Diverged, Status
from irtd_jax.structures.terms import term_charge
from irtd_jax.updates.growth import SPARSE
from irtd_jax.updates.noise import degrees_of_freedom

LONGEST_COMPRESSION = 2 * STRETCH  # iterations: CP's search on the data takes no fewer


def suits(runner: Runner, sources: Sources, state: State) -> bool:
    """Whether this is a CP fit under one Gaussian noise, of a large tensor that is well observed."""
    job, sampling = runner.job, runner.samplings[0]
    if len(sources) > 1 or len(state.rank) > 1 or job.given.work < PLAN.compressed_from:
        return False
    plain = job.method.family.QUADRATIC and not state.noises[0].likelihood.reweights
    zeros = job.given.listed and not job.given.lacks_cells  # whose sweeps are cheap as they are
    ample = sampling.fraction >= SPARSE and _is_ample(np.full(len(job.shape), 8), sampling)
    return bool(plain and not zeros and ample and np.count_nonzero(sampling.lengths > 1) > 2)


def searched(runner: Runner, sources: Sources, state: State) -> State:
    """A cold ``state`` after the search in the compressed tensor, and a few sweeps on the data.

    It has converged if the data agrees with that search. Otherwise it is to go on searching.
    """
    job, data = runner.job, _compressed(runner, sources, state)
    if data is None:
        return state
    state = runner.converge((sources[0].replace(data=data),), state, job.tol, job.max_iter)
    promised, rank = state.noises[0], state.rank
    last = min(int(state.iteration) + STRETCH, job.max_iter)
    if not state.done:
        return state
    state = runner.converge(sources, state.reopened(may_grow=False), job.tol, last)
    found, sampling = state.noises[0], runner.samplings[0]
    squares = [(each.error / found.deviation) ** 2 for each in (promised, found)]
    gap = sampling.total * abs(squares[0] - squares[1])  # between the two RSS, over σ²
    agrees = gap <= job.method.strength * term_charge(sampling.lengths) and state.rank == rank
    return state if state.done and agrees else state.reopened(may_grow=True)


def _is_ample(rank: np.ndarray, sampling: Sampling) -> bool:
    rank = np.minimum(rank, sampling.lengths)
    return bool(sampling.total >= SEARCH.ample * degrees_of_freedom(rank, sampling.lengths))  # type: ignore[arg-type]


def _compressed(runner: Runner, sources: Sources, state: State) -> Compressed | None:
    """A Tucker fit of the data, unless the observations do not soon determine one."""
    job, (sampling,) = runner.job, runner.samplings
    strength = Auto.strength * min(float(job.method.strength), 1)  # type: ignore[operator]
    method = Auto(strength, smooth=(), symmetric=job.method.symmetric).plain()
    # No mode of a CP model has a higher rank than its number of terms.
    ranks = controls.checked_ranks(job.shape, int(job.ranks.room[0]), None, None, None, method)
    own = dataclasses.replace(job, method=with_dtype(method, job.dtype), ranks=ranks)
    tucker = Runner(own.alone, None, None)
    try:
        found = tucker.converge(
            sources,
            tucker.start(sources, general=False),
            SEARCH.calm,
            LONGEST_COMPRESSION,
            lambda state: _is_ample(np.asarray(state.rank), sampling),
        )
    except Diverged:
        return None
    if found.status != Status.CONVERGED:
        return None
    (noise,) = found.noises
    return compressed(found.own_model(), noise.scale, sampling, (noise.error / noise.scale) ** 2)
