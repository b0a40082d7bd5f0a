"""New rows of a factor that coupled arrays share, from those in which the samples were measured."""

import functools
from collections.abc import Mapping
from typing import Any, NamedTuple, Self

import jax
import numpy as np

from irtd_jax.analysis.projection import Rows, jointly_projected
from irtd_jax.inputs.data import check_observed
from irtd_jax.observations import Given
from irtd_jax.priors.base import Prior


class Measured(NamedTuple):
    """New samples in one array."""

    given: Given
    rows: Rows  # from that array alone
    seen: np.ndarray  # for each sample, whether it has an observation
    coords: Any  # their labels, or None


class Columns(NamedTuple):
    """One array's columns of the shared factor."""

    fitted: np.ndarray  # (I, R)
    numbers: np.ndarray  # (R,): each one's in the joint model; below 0 for an offset or padding

    @classmethod
    def of(cls, factor: Any, weights: Any, numbers: Any) -> Self:
        used = np.asarray(weights) != 0
        return cls(np.asarray(factor), np.where(used, np.resize(numbers, len(used)), -1))

    @property
    def constants(self) -> np.ndarray:
        """(R,): the value of an offset's column, and zero in the others."""
        return self.fitted[0] * (self.numbers < 0)


def joined_samples(measured: Mapping[int, Measured]) -> tuple[Any, dict[int, np.ndarray]]:
    """The labels of all the samples, if they have any, and where each array's stand among them."""
    labels = [own.coords for own in measured.values() if own.coords is not None]
    first, counts = next(iter(labels), None), {len(own.seen) for own in measured.values()}
    if len(labels) == len(measured) and not all(map(first.equals, labels)):  # type: ignore[union-attr]
        if not all(own.is_unique for own in labels):
            raise ValueError(
                "a new sample's label repeats, so the arrays cannot be aligned by them"
            )
        union = functools.reduce(lambda a, b: a.union(b), labels)
        return union, {k: union.get_indexer(own.coords) for k, own in measured.items()}
    if len(counts) > 1:
        raise ValueError(
            f"the new arrays hold {sorted(counts)} samples: list the same ones in each, with NaN "
            "for those that one lacks"
        )
    return first, dict.fromkeys(measured, np.arange(*counts))


def shared_rows(
    columns: Mapping[int, Columns],
    measured: Mapping[int, Measured],
    places: Mapping[int, np.ndarray],
    prior: Prior | None,
) -> dict[int, Rows]:
    """For each array, the new samples' rows in its own columns, within the ``prior``'s bounds."""
    joint = {
        n: a
        for own in columns.values()
        for n, a in zip(own.numbers, own.fitted.T, strict=True)
        if n >= 0
    }
    like = next(iter(columns.values())).fitted
    fitted = np.column_stack([*joint.values()] or [0 * like[:, 0]])
    picks = {
        k: (own.numbers[:, None] == np.resize([*joint] or [0], len(fitted.T)))
        for k, own in columns.items()
    }

    count = max(map(max, places.values())) + 1
    grams, seen = np.zeros((count, *[len(fitted.T)] * 2), like.dtype), np.zeros(count, bool)
    targets = np.zeros_like(grams[0, 0], shape=grams.shape[:2])
    for k, own in measured.items():
        own_grams, own_targets = map(np.asarray, own.rows.equations)
        grams[places[k]] += picks[k].T @ own_grams @ picks[k]
        targets[places[k]] += (own_targets - own_grams @ columns[k].constants) @ picks[k]
        seen[places[k]] |= own.seen
    check_observed(seen)
    means, covariances = jointly_projected(fitted, grams, targets)
    means = np.asarray(prior.new_rows(means, covariances) if prior else means)

    found = {}
    for k, pick in picks.items():
        scales = np.ones(count, like.real.dtype)
        if k in measured:
            scales[places[k]] = measured[k].rows.scales
        rows = (
            means @ pick.T + columns[k].constants,
            pick @ np.asarray(covariances) @ pick.T,
            scales,
        )
        found[k] = Rows(*jax.device_put(rows))
    return found
