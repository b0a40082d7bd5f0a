"""One array's part of a coupled model: its `Fit`, and the warnings that it deserves."""

import dataclasses
import functools
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from irtd_jax import cautions
from irtd_jax.analysis.explained import explained_share
from irtd_jax.driver import diagnostics, misfit
from irtd_jax.driver.job import Job
from irtd_jax.fit import CPFit
from irtd_jax.methods.coupled import Coupling, variances
from irtd_jax.methods.cp_sweep import is_shared, offset_count, unshared_numbers
from irtd_jax.methods.rank_search import SEARCH
from irtd_jax.observations.base import Sampling
from irtd_jax.priors.constraints import Constraint

UNCERTAIN = 0.1  # of the data's variance: a standard error of a third of its deviation


class Summary(NamedTuple):
    """One number for each array."""

    variances: Array  # σ², at unit RMS
    explained: Array  # R²
    free_numbers: Array
    unshared: Array  # the free numbers of each term, outside the shared factors


def summary(data: Coupling, state: Any) -> Summary:
    """How the joint ``state`` fits each array."""
    losses = data.losses(state)
    shares = [
        explained_share(own, own.values, own.flags, losses[k]) for k, own in enumerate(data.arrays)
    ]
    numbers = data.free_numbers(state), unshared_numbers(data.arrays, data.modes)
    return Summary(variances(data, state, losses), jnp.stack(shares), *numbers)


@dataclasses.dataclass(frozen=True)
class Part:
    """Array ``k`` of the ``data``, which alone would be this ``job``, in the ``joint`` model."""

    job: Job
    data: Coupling
    k: int
    joint: Any
    found: Summary

    @functools.cached_property
    def weights(self) -> np.ndarray:
        """Every array's, (arrays, R), at unit RMS."""
        return np.asarray(self.joint.weights) * np.asarray(self.joint.factors[-1])

    @property
    def shared(self) -> list[int]:
        """The array's modes that another has too."""
        names = self.data.modes[self.k]
        return [n for n, name in enumerate(names) if is_shared(name, self.data.modes)]

    @functools.cached_property
    def fit(self) -> CPFit:
        """The terms that the array uses, with its offset last."""
        joint, method, k, offsets = (
            self.joint,
            self.job.method,
            self.k,
            offset_count(len(self.weights)),
        )
        modes, scale = self.data.modes[k], float(self.data.arrays[k].scale)
        used = np.flatnonzero(self.weights[k])
        used = used[np.argsort(used < offsets, kind="stable")]
        numbers = tuple(np.where(used < offsets, -1 - used, used - offsets).tolist())
        used = used if used.size else np.zeros(1, int)
        weights, factors, covariances = scale * self.weights[k, used], [], []
        for n, name in enumerate(modes):
            fitted = (used >= offsets) | (n not in self.shared)
            factors.append(np.asarray(joint.factors[name])[:, used])
            own = np.asarray(joint.row_covariances[name])[:, used][:, :, used]
            covariances.append(own * np.outer(fitted, fitted))
        free = (n for n in range(len(modes)) if not isinstance(method.prior_on(n), Constraint))
        for n in [n for n in free if n not in self.shared][:1]:
            signs = np.where(weights == 0, 1, np.sign(weights))  # a factor of its own takes them
            weights, factors[n] = weights / signs, factors[n] * signs
            covariances[n] = covariances[n] * np.outer(signs, signs.conj())
        arrays = {"weights": weights, "factors": factors, "row_covariances": covariances}
        ranks = np.repeat(joint.history.rank[:, :1] - offsets, len(modes), axis=1)
        return dataclasses.replace(
            joint,
            **jax.device_put(arrays),
            rank=(len(used),) * len(modes),
            noise_std=scale * float(np.sqrt(self.found.variances[k])),
            history=joint.history._replace(rank=ranks, error=scale * joint.history.error),
            ordered=tuple(joint.ordered[mode] for mode in modes),
            noise_scales=[joint.noise_scales[mode] for mode in modes],
            explained_variance=float(self.found.explained[k]),
            settings=method,
            component_numbers=numbers,
            _labels=self.job.labels,
        )

    def warnings(self) -> Iterator[cautions.IRTDWarning]:
        """Those of a single fit, allowing for what the other arrays determine."""
        sampling, fit = jax.device_get(self.data.arrays[self.k].sampling), self.fit
        total, fraction = float(sampling.total), float(sampling.fraction)
        if not self._has_enough(sampling):
            yield cautions.TooFewObservationsWarning(
                f"too few observations to trust the fit: {total:,.0f} for rank {fit.rank}. "
                "Observe more"
            )
        elif fraction < 1:
            uses = self.weights[:, offset_count(len(self.weights)) :] != 0
            alone = (uses[self.k] & (uses.sum(axis=0) == 1)).any()
            yield from diagnostics.about_the_holes(self.job, linked=() if alone else self.shared)
        for mode in set(self.shared) - set(self.job.method.predicted_modes(len(fit.shape))):
            anywhere = np.asarray(self.data.sampling.seen[self.data.modes[self.k][mode]]) > 0
            lacking = np.flatnonzero(anywhere & (sampling.seen[mode] == 0))
            if (guessed := lacking[diagnostics.uncertainty(fit)[mode][lacking] > UNCERTAIN]).size:
                yield cautions.EmptySliceWarning(
                    f"{diagnostics.no_observation_in(guessed, mode)}, and the other arrays do not "
                    "determine all of its components: those are filled with their mean"
                )
        yield from misfit.about_the_model(self.job, fit)

    def _has_enough(self, sampling: Sampling) -> bool:
        """Whether the array's observations vouch for its fit."""
        free, each = float(self.found.free_numbers[self.k]), float(self.found.unshared[self.k])
        # Scarce data hides components, so a very low rank is no comfort.
        most = max(free, each * SEARCH.least_start)
        if self.found.explained[self.k] < diagnostics.WELL_EXPLAINED:  # it may hold any of them
            return bool(sampling.total >= SEARCH.trusted * max(most, each * self.joint.rank[0]))
        return diagnostics.is_ample(sampling, most) or diagnostics.is_precise(
            self.fit, sampling, free
        )
