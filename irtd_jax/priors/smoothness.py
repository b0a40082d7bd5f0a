"""Ordered modes: finding them, and a prior that makes neighbouring factor rows alike.

The DCT diagonalises the path Laplacian, whose eigenvalues are μ_j. A factor column's DCT
coefficients get the prior variance c / (1 + (μ_j / μ_c)^k), with c, μ_c and k from the data.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.sharding import PartitionSpec as P

from irtd_jax.execution import linalg
from irtd_jax.execution.branching import when
from irtd_jax.observations.base import take
from irtd_jax.observations.even import Grams, diagonal_rows, times_rows
from irtd_jax.observations.mesh import on_parts
from irtd_jax.priors.base import Prior, RowProblem, Rows
from irtd_jax.tucker import matmul, squared
from irtd_jax.updates import cosines
from irtd_jax.updates.coupled_solve import Coupling, solved

SHORTEST_ORDERED_MODE = 3

LONGEST_DCT_MATRIX = 256  # up to here a matrix product beats the FFT
MOST_BLOCKS = 32
ROUGHNESS_BANDS = 24  # of frequencies, log-spaced, so that a long mode costs no more to judge


@dataclasses.dataclass(frozen=True)
class Smooth(Prior):
    """Neighbouring rows are alike. If ``ordered`` is given, that holds only where it is true."""

    ordered: Array | None = None

    def solve(self, problem: RowProblem, exact: bool = False) -> Rows:
        grams, targets, mean, precision, *rest, split, even, coupling = problem
        # Coupled rows are judged after one step, since an exact solve would colour their noise.
        rows, precisions = Prior.solve(self, problem._replace(coupling=None), exact)

        def smoothed(rows: Array) -> Array:
            # Whole on every device: XLA's partitioner gives the FFT a layout that it refuses.
            solve = on_parts(
                functools.partial(smooth_rows, exact=exact, coupling=coupling), split, P(), P()
            )
            return solve(even or grams, targets, (mean, precision), rows, *rest)

        if self.ordered is None:
            return Rows(smoothed(rows), precisions)
        if coupling:
            rows = when(~self.ordered, lambda _: Prior.solve(self, problem, exact).factor, rows)
        return Rows(when(self.ordered, smoothed, rows), precisions)


def laplacian_eigenvalues(frequency: np.ndarray, length: int) -> np.ndarray:
    """μ_j = 4 sin²(πj / 2I)."""
    return 4 * np.sin(np.pi * frequency / (2 * length)) ** 2


def dct_matrix(length: int) -> np.ndarray:
    """The orthonormal DCT-II, one frequency in each row."""
    basis = np.cos(np.pi / length * np.outer(np.arange(length), np.arange(length) + 0.5))
    return basis / np.linalg.norm(basis, axis=1, keepdims=True)


def dct(columns: Array, inverse: bool = False) -> Array:
    """The orthonormal DCT-II along the first axis of an (I, R) matrix, or its inverse."""
    length = len(columns)
    if columns.dtype.kind == "c":
        return jax.lax.complex(dct(columns.real, inverse), dct(columns.imag, inverse))
    if length > LONGEST_DCT_MATRIX:
        return (cosines.inverse_dct if inverse else cosines.dct)(columns.T).T
    basis = dct_matrix(length).astype(columns.dtype)
    return matmul(jnp.asarray(basis.T if inverse else basis), columns)


def _nearest_seen(seen: Array) -> tuple[Array, Array]:
    """For each row, the nearest seen rows at or before it and at or after it (-1, I if none)."""
    places = jnp.arange(len(seen), dtype=np.int32)
    before = jax.lax.cummax(jnp.where(seen > 0, places, -1))
    return before, jax.lax.cummin(jnp.where(seen > 0, places, len(seen)), reverse=True)


def _as_real(factor: Array) -> Array:
    return jnp.hstack([factor.real, factor.imag]) if factor.dtype.kind == "c" else factor


def looks_ordered(factor: Array, seen: Array) -> Array:
    """Whether neighbouring rows of ``factor`` (I, R) agree more than chance allows.

    >>> wave = jnp.sin(jnp.arange(40.0) / 5)[:, None]
    >>> bool(looks_ordered(wave, jnp.ones(40))), bool(looks_ordered(wave[::8], jnp.ones(5)))
    (True, False)
    """
    count, rows, factor = jnp.sum(seen), seen[:, None], _as_real(factor)

    def centred(columns: Array, weights: Array) -> Array:
        middle = jnp.sum(columns * weights, 0, keepdims=True) / jnp.sum(weights, 0, keepdims=True)
        return (columns - middle) * rows

    # A robust centre and squashing keep two spikes that happen to be neighbours from passing for
    # order. The floor below does the same for the rounding errors in a constant column.
    columns = centred(factor, rows)
    typical = jnp.sum(jnp.abs(columns), axis=0, keepdims=True) / count + 1e-12
    columns = centred(columns, rows / (jnp.abs(columns) + typical))
    columns = centred(columns / (jnp.abs(columns) + typical / 2), rows)
    previous = jnp.concatenate([jnp.full(1, -1, np.int32), _nearest_seen(seen)[0][:-1]])
    steps = (
        jnp.where(previous[:, None] < 0, 0, columns - take(columns, jnp.maximum(previous, 0)))
        * rows
    )
    correlation = 1 - jnp.sum(steps**2, axis=0) / (2 * jnp.sum(columns**2, axis=0) + 1e-12)
    correlation = jnp.where(typical[0] * jnp.sqrt(count) > 1e-4, jnp.clip(correlation, 0, 0.99), 0)
    nats = -jnp.maximum(count - 3, 0) / 2 * jnp.log1p(-(correlation**2))
    return jnp.sum(jnp.maximum(nats - 2, 0)) > 9


def looks_grouped(factor: Array, seen: Array) -> Array:
    """Whether the rows of ``factor`` (I, R) are alike in blocks, as samples that are filed by class
    are, and do not change gradually.

    Blocks are found by binary segmentation. They must leave no order within them, and describe the
    rows about as well as the slowest cosines do, by the Bayesian information criterion (BIC).

    >>> wave, noise = np.sin(np.arange(60) / 5)[:, None], np.random.default_rng(0).random((60, 2))
    >>> [bool(looks_grouped(rows + noise / 4, jnp.ones(60))) for rows in (wave, np.sign(wave))]
    [False, True]
    """
    factor, count, rows = _as_real(factor), jnp.sum(seen), seen[:, None]
    factor = (factor - matmul(seen, factor)[None] / count) * rows
    sizes = jnp.sum(factor**2, axis=0)
    varies = sizes > 1e-8
    factor = factor * (varies * jax.lax.rsqrt(sizes + 1e-8))[None]
    width, most = jnp.sum(varies, dtype=seen.dtype), min(MOST_BLOCKS, len(seen) // 5)
    sums, counts = (
        jnp.pad(jnp.cumsum(factor, axis=0), ((1, 0), (0, 0))),
        jnp.pad(jnp.cumsum(seen), (1, 0)),
    )

    def criterion(errors: Array, numbers: Array) -> Array:
        logs = jnp.broadcast_to(varies, errors.shape) * jnp.log(jnp.maximum(errors, 1e-5))
        return count * jnp.sum(logs, -1) + numbers * jnp.log(count)

    def means(first: Array, last: Array) -> tuple[Array, Array]:
        size = take(counts, last) - take(counts, first)
        return (take(sums, last) - take(sums, first)) / jnp.maximum(size, 1)[:, None], size

    def split(k: Array, carry: tuple) -> tuple:
        first, last, best, residual = carry  # each row's block runs from first to before last
        (left, m), (right, n) = means(first, places), means(places, last)
        errors = jnp.sum(((factor - means(first, last)[0]) * rows) ** 2, axis=0) + 1e-5
        gains = matmul((left - right) ** 2, 1 / errors) * m * n / jnp.maximum(m + n, 1)
        cut = jnp.argmax(gains).astype(np.int32)
        first = jnp.where(places >= cut, jnp.maximum(first, cut), first)
        last = jnp.where(places < cut, jnp.minimum(last, cut), last)
        rest = (factor - means(first, last)[0]) * rows
        score = criterion(jnp.sum(rest**2, axis=0), (k + 1) * (width + 1))
        return first, last, jnp.minimum(score, best), jnp.where(score < best, rest, residual)

    places = jnp.arange(len(seen), dtype=np.int32)
    start = 0 * places, 0 * places + len(seen), np.inf + count, factor
    blocks, residual = jax.lax.fori_loop(0, most, split, start)[2:]
    orders = np.arange(1, 2 * most + 2, dtype=seen.dtype)
    waves = jnp.cos(np.pi / count * jnp.outer(orders, counts[1:] - 0.5))
    errors = 1 - jnp.cumsum(matmul(waves, factor) ** 2, axis=0) * 2 / count
    gradual = jnp.min(criterion(errors, orders * width))
    return (blocks < gradual) & ~looks_ordered(residual, seen)


@functools.cache
def _bands(length: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Frequency bands: their members (B, I), the map back to frequencies (I, B), and the
    candidates' roughness (μ / μ_c)^k in each (candidates, B). The constant is in no band."""
    edges = np.unique(np.geomspace(1, length, ROUGHNESS_BANDS + 1).round().astype(int))
    frequency = np.arange(length)
    members = (frequency >= edges[:-1, None]) & (frequency < edges[1:, None])
    centres = np.sqrt(edges[:-1] * (edges[1:] - 1))
    position = np.log(np.maximum(frequency, 1))
    spread = np.stack([np.interp(position, np.log(centres), unit) for unit in np.eye(len(centres))])
    corners = laplacian_eigenvalues(np.geomspace(0.7, 0.6 * length, 10), length)
    ratio = laplacian_eigenvalues(centres, length) / corners[:, None]
    roughness = np.concatenate([0 * ratio[:1], ratio, ratio**2, ratio**3])
    return members, spread.T, np.minimum(roughness, 1e12)


def roughness_penalty(columns: Array, variance: Array) -> Array:
    """The prior's extra precision (I, R) on each DCT coefficient, in units of 1 / ``variance``.

    ``columns`` (I, R) are seen through noise of ``variance`` (R,). The candidate priors are
    averaged by marginal likelihood: picking the best would make the iteration jump about.
    """
    members, spread, roughness = (jnp.asarray(t, variance.dtype) for t in _bands(len(columns)))
    sizes = jnp.sum(members, axis=1)[None, :, None]
    power = jnp.minimum(matmul(members, squared(dct(columns))) / variance[None], 1e10)[None] / sizes
    shape = 1 / (1 + roughness[:, :, None])

    def rescale(_: Array, level: Array) -> Array:  # Fisher scoring for c
        gain = level * shape / (level * shape + 1)
        pull = sizes * gain / (level * shape + 1)
        wanted = jnp.sum(pull * (power - 1), axis=1) / jnp.sum(sizes * gain**2, axis=1)
        return jnp.maximum(level * wanted[:, None], level / 10 + 1e-2)

    start = jnp.sum(sizes * power, axis=1, keepdims=True) / jnp.sum(sizes * shape, 1, keepdims=True)
    level = jax.lax.fori_loop(0, 4, rescale, start + 1e-2)
    total = level * shape + 1
    likelihood = -jnp.sum(sizes * (jnp.log(total) + power / total), axis=1) / 2
    handicap = np.where(np.arange(len(roughness)) > 0, 5, 0).astype(variance.dtype)
    posterior = jax.nn.softmax(likelihood - handicap[:, None], axis=0)
    kept = jnp.sum(posterior[:, None] / (1 + roughness[:, :, None] / level), axis=0)
    penalty = jnp.expm1(matmul(spread, -jnp.log(jnp.clip(kept, 1e-5, 1))))
    return penalty * (np.arange(len(columns)) > 0).astype(variance.dtype)[:, None]


def smooth_rows(
    grams: Grams,
    targets: Array,
    prior: tuple[Array, Array],
    rows: Array,
    factor: Array,
    seen: Array,
    variance: Array,
    exact: bool,
    coupling: Coupling | None = None,
) -> Array:
    """Solve the row equations again, coupled by the prior that the plain solution ``rows`` shows.

    ``prior`` is the mean and precision of each row alone, and ``variance`` the data's noise.
    """
    mean, precision = prior
    information = (diagonal_rows(grams) + jnp.diag(precision)[None]).real
    typical = jnp.sum(information * seen[:, None], axis=0) / jnp.sum(seen)
    row_noise = jnp.sum(seen[:, None] / information, axis=0) / jnp.sum(seen)
    before, after = _nearest_seen(seen)
    left, right = jnp.where(before < 0, after, before), jnp.where(after < len(seen), after, before)
    share = ((jnp.arange(len(seen)) - left) / jnp.maximum(right - left, 1)).astype(seen.dtype)
    bridged = take(rows, left) + share[:, None] * (take(rows, right) - take(rows, left))
    penalty = roughness_penalty(bridged, variance * row_noise + 1e-20) / row_noise[None]

    # An empty slice should follow its neighbours and not the mean row.
    trust = (seen + 1e-3 * (1 - seen))[:, None]
    right_side = targets + trust * matmul(precision, mean)[None]
    # In the DCT basis and scaled by its diagonal, the system is close to the identity.
    scaling = jax.lax.stop_gradient(jax.lax.rsqrt(typical[None] + penalty))

    def row_products(columns: Array) -> Array:
        return times_rows(grams, columns) + trust * matmul(columns, precision.T)

    def coupled(scaled: Array) -> Array:
        spectrum = scaling * scaled
        images = row_products(columns := dct(spectrum, inverse=True))
        images = images + coupling.times(columns) if coupling else images
        return scaling * (dct(images) + penalty * spectrum)

    # A few steps from the factor as it was are enough: the outer iteration finishes the job.
    shortfall = right_side - row_products(factor)
    shortfall = scaling * (dct(shortfall) - penalty * dct(factor))
    if coupling:
        correction = solved(coupled, shortfall, lambda rest: rest, coupling.tol)
    elif exact:  # with a derivative
        tolerance = 100 * float(jnp.finfo(rows.dtype).eps)
        correction, _ = jax.scipy.sparse.linalg.cg(coupled, shortfall, tol=tolerance, maxiter=200)
    else:
        correction = linalg.conjugate_gradients(coupled, shortfall, 0.03, 8)
    return factor + dct(scaling * correction, inverse=True)
