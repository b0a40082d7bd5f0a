"""Seeded test problems: synthetic tensors, noise at an exact SNR, masks and Table I's cases."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from experiments.problems import data

Seed = int | np.random.Generator


class Problem(NamedTuple):
    """What a method sees (``data``, NaN where ``mask`` is false) and what it should recover."""

    truth: np.ndarray
    data: np.ndarray
    mask: np.ndarray


def rms(values: np.ndarray) -> float:
    """The root mean square."""
    return float(np.sqrt(np.mean(np.square(values, dtype=float))))


def relative_error(estimate: np.ndarray, truth: np.ndarray) -> float:
    """‖estimate − truth‖ / ‖truth‖ over all entries, which the paper calls NMSE."""
    return rms(np.asarray(estimate) - truth) / rms(truth)


def tucker_tensor(shape: Sequence[int], rank: Sequence[int], seed: Seed = 0) -> np.ndarray:
    """A tensor of unit RMS from a normal core and normal factors."""
    rng = np.random.default_rng(seed)
    return _with_normal_factors(rng.standard_normal(tuple(rank)), shape, rng)


def cp_tensor(shape: Sequence[int], weights: int | Sequence[float], seed: Seed = 0) -> np.ndarray:
    """A weighted sum of normal rank-one tensors, of unit RMS; an integer counts equal weights."""
    diagonal = np.ones(weights) if isinstance(weights, int) else np.asarray(weights)
    core = np.zeros((len(diagonal),) * len(shape))
    np.fill_diagonal(core, diagonal)
    return _with_normal_factors(core, shape, np.random.default_rng(seed))


def _with_normal_factors(
    tensor: np.ndarray, shape: Sequence[int], rng: np.random.Generator
) -> np.ndarray:
    # Each product consumes the first mode and appends its result as the last.
    for length in shape:
        tensor = np.tensordot(tensor, rng.standard_normal((length, len(tensor))), (0, 1))
    return tensor / rms(tensor)


def with_noise(truth: np.ndarray, snr_db: float, seed: Seed = 0) -> np.ndarray:
    """``truth`` plus white noise at exactly ``snr_db`` over the whole tensor; inf adds none."""
    noise = np.random.default_rng(seed).standard_normal(truth.shape)
    return truth + noise * (10 ** (-snr_db / 20) * rms(truth) / rms(noise))


def random_mask(shape: Sequence[int], missing: float, seed: Seed = 0) -> np.ndarray:
    """True where observed; each entry is missing with probability ``missing``."""
    return np.random.default_rng(seed).random(tuple(shape)) >= missing


def hide(truth: np.ndarray, mask: np.ndarray) -> Problem:
    """``truth`` seen without noise through ``mask``."""
    return Problem(truth, np.where(mask, truth, np.nan), mask)


def corrupt(truth: np.ndarray, missing: float, snr_db: float = 10, seed: int = 0) -> Problem:
    """``truth`` with noise added, then entries hidden at random."""
    # Streams of their own, so that the same seed can also have drawn the truth.
    for_noise, for_mask = np.random.default_rng(seed).spawn(2)
    mask = random_mask(truth.shape, missing, for_mask)
    return hide(with_noise(truth, snr_db, for_noise), mask)._replace(truth=truth)


TRUE_RANK = {"cp": (6, 6, 6), "tucker": (3, 4, 5)}
TABLE1_TENSORS: dict[str, Callable[[int], np.ndarray]] = {
    "cp": lambda seed: cp_tensor((32, 32, 32), TRUE_RANK["cp"][0], seed),
    "tucker": lambda seed: tucker_tensor((32, 32, 32), TRUE_RANK["tucker"], seed),
    "amino": lambda seed: data.amino(),
    "flow": lambda seed: data.flow(),
}
TABLE1_CASES = tuple((name, missing) for name in TABLE1_TENSORS for missing in (0.5, 0.8))


def table1_problem(name: str, missing: float, seed: int = 0) -> Problem:
    """One draw of "cp", "tucker", "amino" or "flow" at 10 dB, the truth scaled to unit RMS."""
    truth = TABLE1_TENSORS[name](seed)
    return corrupt(truth / rms(truth), missing, seed=seed)


def hidden_mse(estimate: np.ndarray, problem: Problem) -> float:
    """The mean squared error over the entries that the method did not see."""
    return rms((estimate - problem.truth)[~problem.mask]) ** 2


def rmse_at(estimate: np.ndarray, indices: np.ndarray, values: np.ndarray) -> float:
    """The root mean squared error against ``values`` (m,) at ``indices`` (m, N)."""
    return rms(estimate[tuple(indices.T)] - values)
