"""The paper's equations as printed, in NumPy, with explicit Kronecker products.

As in the paper, vec and the unfoldings let the first index run fastest.
"""

import functools
from typing import NamedTuple

import numpy as np

EPSILON = 1e-10


class Case(NamedTuple):
    values: np.ndarray  # of unit RMS where observed and zero elsewhere, as the solver holds them
    mask: np.ndarray
    core: np.ndarray
    factors: list


def random_case(seed=0, shape=(6, 5, 4), rank=(3, 2, 4), missing=0.3):
    rng = np.random.default_rng(seed)
    mask = rng.random(shape) >= missing
    values = mask * rng.normal(size=shape)
    factors = [rng.normal(size=pair) for pair in zip(shape, rank, strict=True)]
    return Case(values / np.sqrt(np.mean(values[mask] ** 2)), mask, rng.normal(size=rank), factors)


def vec(tensor):
    return np.ravel(tensor, order="F")


def unfold(tensor, mode):
    return np.moveaxis(tensor, mode, 0).reshape(tensor.shape[mode], -1, order="F")


def kronecker(factors, skip=None):
    return functools.reduce(np.kron, [a for n, a in enumerate(factors) if n != skip][::-1])


def expand(core, factors):
    return (kronecker(factors) @ vec(core)).reshape([len(a) for a in factors], order="F")


def design(core, factors, mode):
    return kronecker(factors, mode) @ unfold(core, mode).T


def energies(core):
    return [np.array([row @ row for row in unfold(core, n)]) for n in range(core.ndim)]


def weights(core):
    slices, result = energies(core), np.zeros(core.shape)
    for index in np.ndindex(core.shape):
        result[index] = sum(1 / (slices[n][i] + EPSILON) for n, i in enumerate(index))
    return result


def misfit(case):
    misses = vec(case.mask) * (vec(case.values) - kronecker(case.factors) @ vec(case.core))
    return misses @ misses


def objective(case, lambda1, lambda2):
    penalty = sum(np.log(energy + EPSILON).sum() for energy in energies(case.core))
    return penalty + lambda1 * misfit(case) + lambda2 * sum(np.sum(a**2) for a in case.factors)


def normal_equations(case):
    """HᵀΣH and HᵀΣy."""
    h, sigma = kronecker(case.factors), np.diag(vec(case.mask))
    return h.T @ sigma @ h, h.T @ sigma @ vec(case.values)


def closed_form(case, diagonal, lambda1):
    matrix, target = normal_equations(case)
    x = np.linalg.inv(matrix + np.diag(vec(diagonal)) / lambda1) @ target
    return x.reshape(case.core.shape, order="F")


def lipschitz_bound(factors, lambda1):
    h = kronecker(factors)
    return 2 * lambda1 * np.linalg.eigvalsh(h.T @ h)[-1]


def mfista(case, diagonal, lambda1, delta, lipschitz, steps):
    matrix, target = normal_equations(case)
    d, beta = np.diag(vec(diagonal)), (2 - delta) / lipschitz

    def total(x):
        return lambda1 * misfit(case._replace(core=x)) + x @ d @ x

    x, w, eta = vec(case.core), vec(case.core), 1.0
    for _ in range(steps):
        gradient = 2 * lambda1 * matrix @ w - 2 * lambda1 * target
        z = np.linalg.inv(2 * beta * d + np.eye(len(d))) @ (w - beta * gradient)
        before, x = x, min(z, x, key=total)
        after = (1 + np.sqrt(1 + 4 * eta**2)) / 2
        w = (
            x
            + eta / after * (z - x)
            + (eta - 1) / after * (x - before)
            + eta / after * (1 - delta) * (w - z)
        )
        eta = after
    return x.reshape(case.core.shape, order="F")


def row_equations(case, mode):
    """ΦᵀΣ_iΦ and y_iΣ_iΦ for each row i."""
    phi = design(case.core, case.factors, mode)
    sigmas = [np.diag(row) for row in unfold(case.mask, mode)]
    targets = [y @ sigma @ phi for y, sigma in zip(unfold(case.values, mode), sigmas, strict=True)]
    return np.array([phi.T @ sigma @ phi for sigma in sigmas]), np.array(targets)


def ridge_factor(case, mode, ridge):
    rows = zip(*row_equations(case, mode), strict=True)
    return np.array([b @ np.linalg.inv(gram + ridge * np.eye(len(b))) for gram, b in rows])
