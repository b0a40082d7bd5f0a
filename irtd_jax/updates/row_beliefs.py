"""Thin lists: factor rows as Gaussians and not as points, by variational Bayes.

A row with a handful of entries is uncertain, and a solve that takes it for exact overfits. Here
each solve minimises the squared error expected over the other modes' rows. An entry meets the
average row of each other mode, and not its own, so that a step costs no more than a plain one.
"""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from irtd_jax.observations.base import Sampling
from irtd_jax.tucker import Factors, along, kept_definite, matmul, unfold


class Belief(NamedTuple):
    """The covariance (R, R) of a factor's rows, averaged in two ways."""

    by_row: Array
    by_entry: Array


def inverses(precisions: Array, after: Array) -> Array:
    """Each P_i⁻¹, begun only once ``after`` is known, on a device or on the host.

    Two large batches of LAPACK calls at once can each wait for the other's CPU threads for ever.
    """
    xp = precisions.__array_namespace__()
    return xp.linalg.inv(kept_definite(precisions) + 0 * after.ravel()[0])


def believed(precisions: Array, rows: Array, variance: Array, counts: Array) -> Belief:
    """The averages of σ² P_i⁻¹, over the solved ``rows``, which hold ``counts`` entries."""
    covariances = variance * inverses(precisions, after=rows)
    shares = (jnp.sign(counts), counts)
    return Belief(*(jnp.sum(covariances * (s / jnp.sum(s))[:, None, None], axis=0) for s in shares))


def in_basis(belief: Belief, basis: Array) -> Belief:
    """The belief about the rows times ``basis``."""
    return Belief(*(matmul(basis.T, matmul(covariance, basis)) for covariance in belief))


def truncated(belief: Belief, live: Array) -> Belief:
    """The belief about the ``live`` columns alone."""
    return Belief(*(jnp.where(live[:, None] & live[None], covariance, 0) for covariance in belief))


def doubt_weights(
    factors: Factors, beliefs: Sequence[Belief], sampling: Sampling, skip: int | None = None
) -> Array:
    """D, such that ⟨X, D∗X⟩ is the variance that the rows' doubt adds to an average entry.

    D = ⊗(s_n + c_n) − ⊗s_n, with s_n the rows' mean squares and c_n their variances.
    """
    sure, unsure = [], []
    for mode, (factor, belief) in enumerate(zip(factors, beliefs, strict=True)):
        if mode != skip:
            squares = matmul(sampling.counts[mode], factor**2) / sampling.total
            sure.append(along(squares, mode, len(factors)))
            unsure.append(along(squares + jnp.diag(belief.by_entry), mode, len(factors)))
    return functools.reduce(operator.mul, unsure) - functools.reduce(operator.mul, sure)


def doubt_ridge(
    core: Array, factors: Factors, beliefs: Sequence[Belief], sampling: Sampling, mode: int
) -> Array:
    """E φφᵀ − φφᵀ (R, R), which each of its entries adds to a row's Gram matrix."""
    weights = doubt_weights(factors, beliefs, sampling, skip=mode)
    return matmul(unfold(weights * core, mode), unfold(core, mode).T)


def learned_prior(
    factor: Array, seen: Array, belief: Belief, variance: Array
) -> tuple[Array, Array]:
    """The rows' mean (R,), and σ² times the inverse of their covariance, their own included."""
    mean = matmul(seen, factor) / jnp.sum(seen)
    centred = (factor - mean[None]) * seen[:, None]
    covariance = matmul(centred.T, centred) / jnp.sum(seen) + belief.by_row
    least = 1e-4 / jnp.sum(seen) * jnp.eye(len(mean), dtype=mean.dtype)  # for an unused column
    return mean, variance * jnp.linalg.inv(covariance + least)
