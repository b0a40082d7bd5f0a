"""The CP model of a Tucker model: one spectrum, profile or score for each component and mode.

It is fitted to the core and never to the dense tensor, on the host, in double precision.
"""

import itertools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from irtd_jax.constants import (
    CONSISTENT,
    CP_STARTS,
    CP_SWEEPS,
    CP_TOLERANCE,
    DEGENERATE,
    UNEXPLAINED,
)


class Components(NamedTuple):
    """Σ_k weights[k] · factors[0][:, k] ∘ ... ∘ factors[N-1][:, k], and how far to trust it."""

    weights: np.ndarray
    factors: list[np.ndarray]
    consistency: float  # Bro and Kiers' core consistency: 1 for an exact CP model
    congruence: float  # the most negative one between two components
    unexplained: float

    @property
    def doubts(self) -> list[str]:
        """What the user should know before reading them."""
        count, doubts = len(self.weights), []
        if len(self.factors) == 2 and count > 1:
            doubts.append("a matrix does not determine its components: any mixture fits as well")
        if self.congruence < DEGENERATE:
            doubts.append(
                f"the {count} components are degenerate: two of them mostly cancel (congruence "
                f"{self.congruence:.2f}). Ask for fewer, or for nonnegative=True"
            )
        elif self.consistency < CONSISTENT:
            doubts.append(
                f"the data does not support {count} components (core consistency "
                f"{self.consistency:.0%}), so they may be mixtures: ask for fewer"
            )
        if self.unexplained > UNEXPLAINED:
            doubts.append(
                f"{count} components leave out {self.unexplained:.0%} of the fit: there are more, "
                "or a CP model does not suit the data"
            )
        return doubts


def most_components(rank: Sequence[int]) -> int:
    """The number of components that is enough for any core of this shape.

    >>> most_components((3, 4, 5))
    12
    """
    return math.prod(rank) // max(rank)


def components(
    core: np.ndarray,
    factors: Sequence[np.ndarray],
    scales: Sequence[np.ndarray],
    count: int | None,
    nonnegative: bool,
) -> Components:
    """``count`` components, or the most that the core supports. Each slice counts in its scale."""
    bases, triangles = zip(
        *(np.linalg.qr(a / s[:, None]) for a, s in zip(factors, scales, strict=True)), strict=True
    )
    core = _times(core, triangles)
    size = float(np.linalg.norm(core))
    if size == 0:
        raise ValueError("the fit is zero, so it has no components: look at its warnings")
    best = None
    # Consistency can dip for too few components, so one failure does not end the search.
    failures = 0
    for tried in [count] if count else range(1, min(core.shape) + 1):
        found = _fitted(core / size, bases, tried, nonnegative)
        if best is None or (found.consistency >= CONSISTENT and found.congruence >= DEGENERATE):
            best, failures = found, 0
        elif (failures := failures + 1) == 3:
            break
    assert best is not None
    columns = [a * s[:, None] for a, s in zip(best.factors, scales, strict=True)]
    weights, columns = _tidied(size * best.weights, columns)
    return best._replace(weights=weights, factors=columns)


def _times(core: np.ndarray, matrices: Sequence[np.ndarray]) -> np.ndarray:
    for matrix in matrices:
        core = np.tensordot(core, matrix, (0, 1))
    return core


def _fitted(
    core: np.ndarray, bases: Sequence[np.ndarray], count: int, nonnegative: bool
) -> Components:
    """The best of several starts, for a core of unit norm and orthonormal ``bases``."""
    rng = np.random.default_rng(0)
    starts = [rng.normal(size=(CP_STARTS, rank, count)) for rank in core.shape]
    for start in starts:  # the first is the core's own leading slices
        start[0] = np.eye(*start.shape[1:]) + 1e-3 * start[0] * (core.ndim > 2)
    found, losses = _alternate(core, starts, None)
    found = [basis @ part for basis, part in zip(bases, found, strict=True)]
    if nonnegative:
        found, losses = _alternate(core, [np.abs(part) for part in found], bases)
    winner = int(np.argmax(losses <= losses.min() + 1e-9))
    weights, columns = _tidied(np.ones(count), [part[winner] for part in found])

    small = [basis.T @ part for basis, part in zip(bases, columns, strict=True)]
    shares = weights ** (1 / core.ndim)
    implied = _times(core, [np.linalg.pinv(part * shares) for part in small])
    implied[(np.arange(count),) * core.ndim] -= 1
    # With more components than a mode has slices the implied core is not determined.
    consistency = 1 - np.sum(implied**2) / count if count <= min(core.shape) else 1.0
    congruences = np.prod([part.T @ part for part in columns], axis=0)
    return Components(
        weights, columns, float(consistency), float(congruences.min()), float(losses[winner])
    )


def _alternate(
    core: np.ndarray, factors: list[np.ndarray], bases: Sequence[np.ndarray] | None
) -> tuple[list[np.ndarray], np.ndarray]:
    """Alternating least squares from a batch of starts, and each one's share left unexplained.

    With ``bases`` the factors are of full length and are kept non-negative, a column at a time.
    """
    order, count = core.ndim, factors[0].shape[-1]
    unfoldings = [np.moveaxis(core, n, 0).reshape(core.shape[n], -1) for n in range(order)]
    small = factors if bases is None else [q.T @ a for q, a in zip(bases, factors, strict=True)]
    grams, losses = [a.mT @ a for a in factors], np.full(CP_STARTS, np.inf)
    for sweep, mode in itertools.product(range(CP_SWEEPS), range(order)):
        others = [n for n in range(order) if n != mode]
        rest = small[others[0]]
        for n in others[1:]:
            rest = (rest[:, :, None] * small[n][:, None]).reshape(CP_STARTS, -1, count)
        pull, gram = unfoldings[mode] @ rest, np.prod([grams[n] for n in others], axis=0)
        if bases is None:
            ridge = 1e-12 * gram.max(axis=(1, 2), keepdims=True) + 1e-300
            small[mode] = np.linalg.solve(gram + ridge * np.eye(count), pull.mT).mT
        else:
            factor, target = factors[mode], bases[mode] @ pull
            for k in range(count):
                step = target[:, :, k] - (factor @ gram[:, :, k, None])[:, :, 0]
                # Not quite zero, so that an emptied component can come back.
                factor[:, :, k] = np.maximum(factor[:, :, k] + step / gram[:, k, k, None], 1e-16)
            small[mode] = bases[mode].T @ factor
        grams[mode] = factors[mode].mT @ factors[mode]
        if mode == order - 1:
            overlap = np.sum(pull * small[mode], axis=(1, 2))
            before, losses = losses, 1 - 2 * overlap + np.sum(gram * grams[mode], axis=(1, 2))
            if sweep > 50 and (before - losses)[np.argmin(losses)] < CP_TOLERANCE:
                break
    return factors, losses


def _tidied(weights: np.ndarray, factors: list[np.ndarray]) -> tuple[np.ndarray, list[np.ndarray]]:
    """Columns of unit norm that point up, and the largest component first."""
    norms = np.array([np.linalg.norm(factor, axis=0) for factor in factors])
    factors = [a / np.where(norm > 0, norm, 1) for a, norm in zip(factors, norms, strict=True)]
    leanings = np.array([np.sum(a * np.abs(a), axis=0) for a in factors])
    signs = np.where(leanings < 0, -1.0, 1.0)
    # The signs' product must stay, so the column that leans least takes what is left.
    signs[np.argmin(np.abs(leanings), axis=0), np.arange(len(weights))] *= signs.prod(axis=0)
    weights = weights * norms.prod(axis=0)
    order = np.argsort(-weights, kind="stable")
    return weights[order], [(a * sign)[:, order] for a, sign in zip(factors, signs, strict=True)]
