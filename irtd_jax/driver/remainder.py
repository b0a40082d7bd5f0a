"""What `complete` adds to the low-rank model: a smooth remainder, where held-out entries want it.

The remainder is the core update under fixed, square factors: the DCT for an ordered mode, and the
eigenvectors of the slices' covariance (eigenvalues c) for the others, with the weights
D = λ (offset + Σ μ)^exponent / Π c. Held-out entries choose λ, the exponent, and how much of the
low-rank part to keep.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jax import Array

from irtd_jax.driver import programs
from irtd_jax.observations import Dense, as_given
from irtd_jax.tucker import expand, other_modes
from irtd_jax.updates.core import mfista_core
from irtd_jax.updates.smoothness import dct_matrix, laplacian_eigenvalues

LAMBDAS = (100.0, 10.0, 1.0, 0.1, 0.01, 0.001)  # each solve starts from the one before
TRIAL_STEPS, FINAL_STEPS = 30, 90  # of MFISTA, for each λ
LONGEST_MODE = 4096  # a longer mode's square factor would cost more than the whole fit
LONGEST_CORRELATED_MODE = 256
WORTHWHILE = 0.99  # a remainder must bring the held-out error below this share


class Kernel(NamedTuple):
    """The form of the weights D."""

    exponent: float
    offset: float
    correlated: bool


KERNELS = (Kernel(2.0, 5e-4, True), Kernel(1.5, 5e-3, True), Kernel(1.0, 5e-2, False))


class Recipe(NamedTuple):
    """How to fill: mean + keep · (low rank − mean), plus the remainder if there is a kernel."""

    keep: float
    error: float  # on the held-out entries
    error_alone: float  # the same with keep = 0
    kernel: Kernel | None = None
    depth: int = 0  # how many of LAMBDAS to go through


class Chooser:
    """Finds the best recipe on the ``held`` entries, for models fitted to the ``kept`` ones."""

    def __init__(self, values: np.ndarray, kept: np.ndarray, held: np.ndarray) -> None:
        self.mean = values.dtype.type(values[kept].mean(dtype=float))
        self.values, self.kept, self.held = values - self.mean, kept, held
        self.alone: dict[tuple[bool, ...], tuple[Kernel, list[np.ndarray]]] = {}
        # Few held-out entries choose by luck. Within this margin of the best, take the safe way:
        # the first kernel, the least λ and no low-rank part, which is biharmonic interpolation.
        self.margin = max(1.0, 0.97 + 4 / np.sqrt(np.count_nonzero(held)))

    def recipe(self, model: np.ndarray, ordered: tuple[bool, ...]) -> Recipe:
        model = model - self.mean
        plain = _blend(self.values[self.held], model[self.held])
        if not any(ordered) or max(model.shape) > LONGEST_MODE:
            return plain
        if ordered not in self.alone:
            self.alone[ordered] = self._best_kernel(ordered)
        kernel, of_data = self.alone[ordered]
        # The remainder is linear in what it fits, so two solves serve every value of keep.
        pairs = zip(of_data, self._misses(model, ordered, kernel), strict=True)
        best, least = plain, np.inf
        for depth, pair in enumerate(pairs, 1):
            recipe = _blend(*pair)._replace(kernel=kernel, depth=depth)
            if recipe.error > self.margin * least:
                break
            best, least = recipe, min(least, recipe.error)
        if best.error_alone <= self.margin * best.error:
            best = best._replace(keep=0.0, error=best.error_alone)
        return best if best.error < WORTHWHILE * plain.error else plain

    def _best_kernel(self, ordered: tuple[bool, ...]) -> tuple[Kernel, list[np.ndarray]]:
        """The kernel that predicts best with no low-rank part, and its misses."""
        misses = {kernel: list(self._misses(self.values, ordered, kernel)) for kernel in KERNELS}
        errors = {
            k: min(float(np.linalg.norm(miss)) for miss in path) for k, path in misses.items()
        }
        kernel = next(k for k in KERNELS if errors[k] <= self.margin * min(errors.values()))
        return kernel, misses[kernel]

    def _misses(
        self, target: np.ndarray, ordered: Sequence[bool], kernel: Kernel
    ) -> Iterator[np.ndarray]:
        """For each λ, what the smooth fit to ``target`` leaves at the held entries."""
        basis = _basis(self.values, self.kept, ordered, kernel)
        return (
            (target - fitted)[self.held] for fitted in _path(target, self.kept, *basis, TRIAL_STEPS)
        )


def apply(
    recipe: Recipe, values: np.ndarray, seen: np.ndarray, model: np.ndarray, ordered: Sequence[bool]
) -> np.ndarray:
    """The prediction everywhere, from the ``seen`` entries and the model fitted to them."""
    mean = values.dtype.type(values[seen].mean(dtype=float))
    prediction = model if recipe.keep == 1 else mean + recipe.keep * (model - mean)
    if recipe.kernel is None:
        return prediction
    basis = _basis(values, seen, ordered, recipe.kernel)
    path = _path(values - prediction, seen, *basis, FINAL_STEPS)
    for _ in range(recipe.depth):
        remainder = next(path)
    return prediction + remainder


def _blend(target: np.ndarray, model: np.ndarray) -> Recipe:
    """The share of ``model`` that predicts ``target`` best; all or none, if that is as likely."""
    target, model = target.astype(float), model.astype(float)
    energy, keep = model @ model, 0.0
    if energy > 0:
        slope = (model @ target) / energy
        doubt = np.linalg.norm(model * (target - slope * model)) / energy
        keep = 0.0 if slope < 3 * doubt else 1.0 if slope > 1 - doubt else slope
    error, alone = (float(np.sqrt(np.mean((target - k * model) ** 2))) for k in (keep, 0))
    return Recipe(float(keep), error, alone)


def _basis(
    values: np.ndarray, seen: np.ndarray, ordered: Sequence[bool], kernel: Kernel
) -> tuple[list[np.ndarray], np.ndarray]:
    """The fixed factors, and the weights D at λ = 1."""
    factors, roughness, variance = [], np.zeros(()) + kernel.offset, np.ones(())
    for mode, length in enumerate(values.shape):
        rest = other_modes(values.ndim, mode)
        if ordered[mode]:
            factors.append(dct_matrix(length).T)
            eigenvalues = laplacian_eigenvalues(np.arange(length), length)
            roughness = roughness + np.expand_dims(eigenvalues, rest)
        elif kernel.correlated and length <= LONGEST_CORRELATED_MODE:
            spread, axes = np.linalg.eigh(_covariance(values, seen, mode))
            factors.append(axes)
            variance = variance * np.expand_dims(np.maximum(spread / spread[-1], 1e-3), rest)
        else:
            factors.append(np.eye(length))
    weights = np.broadcast_to(roughness**kernel.exponent / variance, values.shape)
    return [factor.astype(values.dtype) for factor in factors], weights.astype(values.dtype)


def _covariance(values: np.ndarray, seen: np.ndarray, mode: int) -> np.ndarray:
    """The slices' covariance. Each pair's correlation uses only the places where both are seen,
    which keeps the small eigenvalues of nearly equal slices, such as colours, accurate."""
    length = values.shape[mode]
    rows, mask = (np.moveaxis(a, mode, 0).reshape(length, -1).astype(float) for a in (values, seen))
    counts = np.maximum(mask.sum(axis=1, keepdims=True), 1)
    rows = (rows - (rows * mask).sum(axis=1, keepdims=True) / counts) * mask
    energies = rows**2 @ mask.T
    correlation = rows @ rows.T / np.sqrt(energies * energies.T + 1e-30)
    deviations = np.sqrt((rows**2).sum(axis=1, keepdims=True) / counts)
    return correlation * deviations * deviations.T + 1e-12 * np.eye(length)


def _path(
    target: np.ndarray, seen: np.ndarray, factors: list[np.ndarray], weights: np.ndarray, steps: int
) -> Iterator[np.ndarray]:
    """The smooth fit to ``target`` on the ``seen`` entries, for each λ in turn."""
    order = np.argsort(target.shape, kind="stable")  # a short last axis makes products slow
    target, seen, weights = (array.transpose(order) for array in (target, seen, weights))
    data = programs.observe(as_given(target, seen), split=None)
    core = np.zeros_like(weights)
    for lam in LAMBDAS:
        core, fitted = _descend(data, core, [factors[mode] for mode in order], lam * weights, steps)
        yield np.asarray(fitted).transpose(np.argsort(order))


@programs.quick_jit
def _descend(
    data: Dense, core: Array, factors: list[Array], weights: Array, steps: int
) -> tuple[Array, Array]:
    residual = data.residual(core, factors)
    core = mfista_core(
        data, residual, core, factors, weights, lambda1=1.0, lipschitz=2.0, delta=1.0, steps=steps
    ).x
    return core, data.scale * expand(core, factors)
