"""Small random problems: any shape, rank, sampling, mean and settings, with a planted truth."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import Any

import numpy as np

import irtd_jax as irtd
from experiments.problems.dirt import as_listed
from irtd_jax.cautions import IRTDWarning, RankLimitWarning

KINDS = "Auto", "CP", "coupled"
SHAPES = (
    *((40, 6), (30, 20), (12, 12), (60, 40)),
    *((8, 8, 8), (16, 14, 12), (20, 20, 20), (20, 15, 2), (40, 6, 4), (6, 5, 4), (30, 12, 8)),
    *((8, 7, 6, 5), (12, 10, 3, 3)),
)
FACTORS: dict[str, Callable[..., np.ndarray]] = {
    "normal": lambda rng, size: rng.normal(size=size),
    "uniform": lambda rng, size: rng.random(size),
    "skewed": lambda rng, size: rng.gamma(1.0, size=size),
}
# Errors are over the truth's standard deviation, so that its mean alone has the error 1.
FAR, GOOD = 0.35, 0.1


@dataclasses.dataclass(frozen=True)
class Problem:
    """One array for `decompose`, or two for `decompose_coupled`, which share their first mode."""

    kind: str
    truths: list[np.ndarray]
    arrays: list[np.ndarray]
    method: irtd.Auto
    ranks: dict[str, int]
    listed: bool
    description: str

    def fitted(self) -> tuple[tuple[irtd.Fit, ...], list[Any]]:
        """The fits, and their warnings. That a rank stands at its ceiling is no verdict on it."""
        data: Any = [as_listed(array) if self.listed else array for array in self.arrays]
        settings: dict[str, Any] = {"method": self.method, **self.ranks}
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", IRTDWarning)
            warnings.simplefilter("ignore", RankLimitWarning)
            if len(data) == 1:
                fits: Any = (irtd.decompose(data[0], **settings),)
            else:
                fits = irtd.decompose_coupled(
                    data, ["ijkm"[: len(data[0].shape)], "il"], **settings
                )
        return fits, [each.message for each in caught]

    def error(self, fits: tuple[irtd.Fit, ...]) -> float:
        """The worst array's RMSE against its truth, over that truth's standard deviation."""
        pairs = zip(fits, self.truths, strict=True)
        return max(np.sqrt(np.mean((fit.reconstruct() - t) ** 2)) / t.std() for fit, t in pairs)


def random_problem(seed: int, shapes: tuple[tuple[int, ...], ...] = SHAPES) -> Problem:
    """A problem for `Auto`, `CP` or coupled arrays, by turns."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % 3]

    def one_of(*choices: Any) -> Any:
        return choices[rng.integers(len(choices))]

    shape, law = one_of(*shapes), one_of(*FACTORS)
    rank = int(rng.integers(1, min(5, sorted(shape)[-2] // 2) + 1))
    factors = [FACTORS[law](rng, (length, rank)) for length in shape]
    models = [factors]
    if kind == "coupled":
        models.append([factors[0], FACTORS[law](rng, (one_of(1, 6, 15), rank))])
    missing, snr = one_of(0, 0.2, 0.5, 0.7, 0.8, 0.9), one_of(15, 20, 30, 40)
    truths, arrays, means = [], [], []
    for model, share in zip(models, (missing, one_of(0, 0.2)), strict=False):
        signal = np.einsum(
            *(x for n, a in enumerate(model) for x in (a, [n, 9])), range(len(model))
        )
        means.append(one_of(0, 0, 0, 1, 10, 100))
        truths.append((signal / signal.std() + means[-1]) * (unit := one_of(1e-3, 1, 1e3)))
        noisy = truths[-1] + unit * 10 ** (-snr / 20) * rng.normal(size=signal.shape)
        hidden = rng.permutation(signal.size).reshape(signal.shape) < share * signal.size
        arrays.append(np.where(hidden, np.nan, noisy))
    settings = one_of(
        {},
        {},
        {"smooth": (), "scale": (), "robust": False},
        {"validate": kind != "coupled"},
        {"nonnegative": law != "normal"},
    )
    ranks = one_of({}, {}, {"rank": rank}, {"max_rank": rank})
    if kind != "coupled":  # a mean is one more component
        ranks = {name: count + (means[0] > 0) for name, count in ranks.items()}
    if kind == "Auto":
        ranks = {name: tuple(min(count, n) for n in shape) for name, count in ranks.items()}
    method, listed = (
        (irtd.Auto if kind == "Auto" else irtd.CP)(**settings),
        one_of(False, False, True),
    )
    description = (
        f"{kind} {[a.shape for a in arrays]}, rank {rank} {law}, {missing:.0%} missing, {snr} dB, "
        f"means {means}, {settings | ranks}{', listed' * listed}"
    )
    return Problem(kind, truths, arrays, method, ranks, listed, description)
