"""A source: one array of a fit, with its likelihood and the factors that its modes use."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import Self

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from irtd_jax.engine.model import ByFactor, Modes, Part, Record
from irtd_jax.inputs import settings
from irtd_jax.likelihoods import Likelihood
from irtd_jax.likelihoods.scales import with_shared_modes
from irtd_jax.likelihoods.working import Working
from irtd_jax.observations import Observations
from irtd_jax.priors.symmetry import Symmetry


class Source(Record):
    """It is constant during a fit. What the fit learns about it is a `Noise`."""

    data: Observations
    family: Likelihood  # as the user gave it
    modes: tuple[int, ...] = dataclasses.field(metadata={"static": True})  # the factors' numbers

    @property
    def symmetry(self) -> Symmetry:
        """The modes that have the same factor."""
        return symmetry_of(self.modes)

    def own(self, factors: settings.Modes) -> settings.Modes:
        """A setting that lists ``factors`` by number, as the source's modes that have them."""
        return modes_with(factors, self.modes)

    def untrained(
        self,
        scale: settings.Modes,
        robust: bool,
        general: ArrayLike,
        shared: Sequence[bool],
        log_scales: Array | None = None,
    ) -> Likelihood:
        """The likelihood with the slice scales, outliers and weights that the settings call for.

        Unless ``general``, the first two are switched off. ``shared`` says for each mode whether
        another source has its factor.
        """
        noise = self.family.extended(self.data, self.own(scale), robust, general, log_scales)
        return self.tied(with_shared_modes(noise, shared))

    def tied(self, likelihood: Likelihood) -> Likelihood:
        """``likelihood`` with the same slice scales in symmetric modes."""
        return likelihood.tied(self.symmetry.modes)

    def linearised(self, part: Part) -> tuple[Working, Likelihood]:
        """The least-squares problem at the model, and the likelihood for the next iteration."""
        working, learned = part.likelihood.linearised(self.data, part)
        return working, self.tied(learned)

    def working(self, part: Part) -> Working:
        """That problem alone."""
        return part.likelihood.working(self.data, part)

    def subset(self, kept: Array) -> Self:
        """The source with only the observations where ``kept`` is true."""
        return self.replace(data=self.family.subset(self.data, kept))


Sources = tuple[Source, ...]


def symmetry_of(numbers: Sequence[int]) -> Symmetry:
    """The symmetry of a source whose modes have the factors of these ``numbers``."""
    return Symmetry(tuple(n for n, number in enumerate(numbers) if numbers.count(number) > 1))


def modes_with(factors: settings.Modes, numbers: Sequence[int]) -> settings.Modes:
    """The places in ``numbers`` of the listed ``factors``. "auto" stays as it is."""
    if factors == "auto":
        return factors
    return tuple(n for n, number in enumerate(numbers) if number in factors)


def modes_of(sources: Sources) -> Modes:
    """Each source's factors."""
    return tuple(source.modes for source in sources)


def users(factor: int, modes: Modes) -> list[tuple[int, int]]:
    """The sources that have a ``factor``, each with the first mode in which it stands."""
    return [(k, numbers.index(factor)) for k, numbers in enumerate(modes) if factor in numbers]


def is_shared(factor: int, modes: Modes) -> bool:
    """Whether several sources have the ``factor``."""
    return len(users(factor, modes)) > 1


def seen_rows(sources: Sources) -> ByFactor:
    """For each factor, (I,): 1 for each row that has an observation in any source, and else 0."""
    modes = modes_of(sources)
    return {
        factor: functools.reduce(
            jnp.maximum, (sources[k].data.sampling.seen[n] for k, n in users(factor, modes))
        )
        for factor in sorted(set().union(*modes))
    }
