"""Many CP fits as one batch: from several starts, and to several subsets of the samples."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax.driver.job import Job
from irtd_jax.engine.model import RankRange, WarmStart
from irtd_jax.engine.source import Source, Sources
from irtd_jax.execution import back_end, compiling, ledger
from irtd_jax.execution.program import Program
from irtd_jax.inputs.covariates import filled
from irtd_jax.likelihoods import Likelihood
from irtd_jax.likelihoods.additive import AdditiveCounts
from irtd_jax.methods.base import Method
from irtd_jax.observations.compressed import Compressed
from irtd_jax.priors.combined import constraint_alone
from irtd_jax.priors.constraints import Constraint
from irtd_jax.solver import loop
from irtd_jax.status import OUTLIER_LIMIT
from irtd_jax.surveying.compression import compressor
from irtd_jax.tucker import Tucker, inner
from irtd_jax.updates.multiplicative import total_deviance
from irtd_jax.updates.noise import FINEST

SPARE_WIDTH = 4  # of a compressed mode, beyond the most components that are fitted in it
# The cells that a batch works on at once: on a CPU, and (not measured) on an accelerator. A batch
# runs until its slowest member has converged, which only small data can afford.
BATCH_CELLS = 2**17, 2**26


class _Masked(NamedTuple):
    """A subset, as 1 for each slice of each mode that is in it."""

    kept: tuple[Array, ...]

    def of(self, source: Source) -> Source:
        data = source.data
        kept = data.at_entries(self.kept)
        if data.even:  # every cell stays observed, and a slice of zeros gets a row of zeros
            return source.replace(data=dataclasses.replace(data, values=data.values * kept))
        return source.subset(kept > 0)


class _Compressed(NamedTuple):
    """A subset, as its own compressed tensor."""

    data: Compressed

    def of(self, source: Source) -> Source:
        return source.replace(data=self.data)


class Member(NamedTuple):
    """One fit of a batch, without its padding."""

    model: Tucker
    loss: float  # as in `loss_and_dispersion`


class Batch(NamedTuple):
    """The data of each member."""

    sources: Sources
    subsets: Any  # a `_Masked` or a `_Compressed`, with a leading axis for the members
    members: int
    size: int  # of the parts in which it is run

    def fitted(self, job: Job, starts: Tucker) -> list[Member]:
        """Each member's fit from its own one of the ``starts``."""
        stop, found = (job.dtype.type(job.tol), np.int32(job.max_iter)), []
        for first in range(0, self.members, self.size):
            own = jax.tree.map(lambda a, k=first: a[k : k + self.size], (self.subsets, starts))
            with ledger.current().foreseeing(int(job.ranks.most[0]) * self.members // self.size):
                arguments = self.sources, *own, job.method, job.ranks, job.key, *stop
                models, losses = _FITTED.on_host(*arguments)
            for k, loss in enumerate(losses):
                model = jax.tree.map(lambda part, k=k: np.nan_to_num(part[k]), models)
                found.append(Member(model.resized(job.ranks.least), float(loss)))
        return found


def maker(job: Job, sources: Sources, samples: int, capacity: int) -> Callable[[np.ndarray], Batch]:
    """What makes the batch of some subsets (B, I) of the mode ``samples``, for models of up to
    ``capacity`` components."""
    compress = compressor(job, sources[0].data, samples, capacity + SPARE_WIDTH)
    most = max(BATCH_CELLS[not back_end.is_cpu([job.values])] // job.given.work, 1)

    def made(subsets: np.ndarray) -> Batch:
        members = len(subsets)
        if compress:
            distinct, places = np.unique(subsets, axis=0, return_inverse=True)
            stack = jax.tree.map(lambda *a: np.stack(a)[places.ravel()], *map(compress, distinct))
            return Batch(sources, _Compressed(stack), members, members)
        kept: Any = [np.ones((members, length), job.dtype) for length in job.shape]
        kept[samples] = subsets.astype(job.dtype)
        size = max(n for n in range(1, members + 1) if n <= most and members % n == 0)
        return Batch(sources, _Masked(tuple(kept)), members, size)

    return made


def starts(
    rng: np.random.Generator, job: Job, members: int, earlier: Tucker, level: float
) -> Tucker:
    """For each member, random terms that together are well below this noise ``level``. Every
    other member has the terms of an ``earlier`` model in the first places."""
    count, capacity = int(job.ranks.least[0]), int(job.ranks.most[0])
    live, kept = np.arange(capacity) < count, np.flatnonzero(earlier.core)
    # Where every mode is constrained, no step can change a term's sign.
    signs = [1] if job.method.is_nonnegative(len(job.shape)) else [1, -1]
    size = level * math.sqrt(math.prod(job.shape) / count) / 4
    parts = [size * rng.choice(signs, (members, capacity))]
    for mode, length in enumerate(job.shape):
        draw = rng.normal(size=(members, length, capacity)) / math.sqrt(length)
        constrained = isinstance(constraint_alone(job.method.prior_on(mode)), Constraint)
        parts.append(abs(draw) if constrained else draw)
    parts = [(part * live).astype(job.given.dtype) for part in parts]
    for part, old in zip(parts, (earlier.core, *earlier.factors), strict=True):
        part[::2, ..., : len(kept)] = old[..., kept]
    return Tucker(parts[0], parts[1:])  # type: ignore[arg-type]


def warm_start(model: Tucker, ranks: RankRange) -> WarmStart:
    """A padded CP ``model`` as a start, under one noise level."""
    real, order = np.finfo(model.core.dtype).dtype, len(model.factors)
    logs = np.zeros((order, max(map(len, model.factors))), real)
    rest: Any = logs, np.False_, real.type(OUTLIER_LIMIT)
    return WarmStart(model, ranks.least, (None,) * order, *rest)


def loss_and_dispersion(
    sources: Sources, law: Likelihood, model: Tucker, smaller: Tucker | None = None
) -> tuple[Array, Array]:
    """The RSS in the observations' unit, or under another likelihood −2 Σ w log p; and what noise
    takes from it for each free number that a model gains, which for the Gaussian is σ². For
    additive counts that depends on where the model differs from the ``smaller`` one."""
    data, (core, factors) = sources[0].data, model
    if isinstance(law, AdditiveCounts):
        return total_deviance(data, model), law.ratio_between(data, model, smaller or model)
    if law.QUADRATIC:
        loss = data.energy(data.standardised(data.residual(core / data.scale, factors)))
        return loss, jnp.maximum(loss / data.sampling.total, FINEST**2)
    law, (y, eta) = law.on(data), (filled(x, data.mask) for x in (data.values, data.fitted(*model)))
    scores, precisions = law.derivatives(y, eta)
    pearson = inner(data.mask, scores**2) / (inner(data.mask, jnp.abs(precisions)) + 1e-30)
    return -2 * inner(data.mask, law.log_prob(y, eta)), jnp.maximum(pearson, 1e-30 + law.NORMALISED)


def _fitted(
    sources: Sources,
    subsets: Any,
    starts: Tucker,
    method: Method,
    ranks: RankRange,
    key: Array,
    tol: Array,
    max_iter: Array,
) -> tuple[Tucker, Array]:
    def member(subset: Any, start: Tucker) -> tuple[Tucker, Array]:
        own = (subset.of(sources[0]),)
        state = method.resume(own, warm_start(start, ranks), ranks, key)
        state = state.searching(age=0 * state.search.age)  # a random term needs the penalty's ramp
        part = loop.iterate(own, state, loop.empty_history(state, 1), tol, max_iter)[0].part()
        loss = loss_and_dispersion(own, part.likelihood, part.tucker)[0]
        return part.tucker, jnp.nan_to_num(loss, nan=np.inf)

    return jax.vmap(member)(subsets, starts)


_FITTED = Program(_fitted, compiling.OPTIMISED)
