"""Tables, sensor series and maps: which values are hidden, and how a fill of them is scored."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

from experiments.problems import data
from experiments.problems.cases import Problem, hide
from experiments.problems.holes import HOLES

BEIJING_HOURS = 7296
_ON_TABLES = ("iterative", "knn", "forest")


class Protocol(NamedTuple):
    name: str  # for --data
    title: str
    problem: Callable[[int], Problem]  # from a seed. Its truth is NaN where nothing is known
    power: int = 2  # 1 for the mean absolute error, and 2 for the RMSE
    in_deviations: bool = True  # whether each error is divided by its series' standard deviation
    drawn: bool = True  # whether the holes depend on the seed
    ordered: tuple[int, ...] = ()
    imputers: tuple[str, ...] = ()  # those of scikit-learn's that take only seconds
    labels: tuple[int, ...] = ()  # the columns that hold numbered labels
    of_labels: bool = False  # whether the score is the share of those that is wrong

    def scaled(self, misses: np.ndarray, problem: Problem) -> np.ndarray:
        """Differences in the data's units as they are scored, at the cells that are scored."""
        unit = np.nanstd(problem.truth, axis=0) if self.in_deviations else 1
        return (misses / unit)[scored(problem)]

    def score(self, estimate: np.ndarray, problem: Problem) -> float:
        errors = np.abs(self.scaled(estimate - problem.truth, problem))
        is_label = np.isin(np.nonzero(scored(problem))[-1], self.labels)
        if self.of_labels:
            return float(np.mean(errors[is_label] > 0))
        return float(np.mean(errors[~is_label] ** self.power) ** (1 / self.power))


def scored(problem: Problem) -> np.ndarray:
    """True where a value was hidden."""
    return ~problem.mask & ~np.isnan(problem.truth)


def at_random(load: Callable[[], np.ndarray], share: float, seed: int) -> Problem:
    """A ``share`` of the values that are present, hidden at random."""
    truth = load()
    return hide(
        truth, ~np.isnan(truth) & ~(np.random.default_rng(seed).random(truth.shape) < share)
    )


def _bundled(name: str) -> np.ndarray:
    from sklearn import datasets

    return getattr(datasets, f"load_{name}")().data


def _recent_beijing() -> np.ndarray:
    return data.beijing()[-BEIJING_HOURS:]


def _highd(seed: int) -> Problem:
    sampled = data.highd("70")
    return Problem(data.highd("full"), sampled, ~np.isnan(sampled))


def _alboran(seed: int) -> Problem:
    """The clouds of the 4th to 6th clearest days, laid on the 1st to 3rd."""
    truth = data.alboran()
    mask = ~np.isnan(truth)
    clearest = np.argsort(-mask.sum(axis=(1, 2)))
    mask[clearest[:3]] &= mask[clearest[3:6]]
    return hide(truth, mask)


def _hangzhou(pattern: str, seed: int) -> Problem:
    counts, mask, _ = data.hangzhou(pattern)
    return hide(np.where(counts > 0, counts, np.nan), mask)


def _douban(seed: int) -> Problem:
    truth, mask = np.full(data.DOUBAN_SHAPE, np.nan), np.zeros(data.DOUBAN_SHAPE, bool)
    for part in ("test", "train"):
        indices, ratings = data.douban(part)
        truth[tuple(indices.T)], mask[tuple(indices.T)] = ratings, part == "train"
    return hide(truth, mask)


def _photograph(seed: int) -> Problem:
    pixels = data.photograph()
    return hide(pixels, HOLES["70% of pixels"](pixels.shape))


def _table(name: str, title: str, load: Callable[[], np.ndarray]) -> Protocol:
    problem = partial(at_random, load, 0.3)
    return Protocol(name, f"{title}: RMSE in deviations", problem, imputers=_ON_TABLES)


def _mixed(name: str, load: Callable[[], np.ndarray], *labels: int) -> list[Protocol]:
    numbers = Protocol(name, f"{name.title()}: RMSE in deviations", partial(at_random, load, 0.1))
    numbers = numbers._replace(imputers=_ON_TABLES, labels=labels)
    return [numbers, numbers._replace(title=f"{name.title()}: wrong labels", of_labels=True)]


def _series(
    name: str, title: str, load: Callable[[], np.ndarray], share: float, *imputers: str
) -> Protocol:
    problem, title = partial(at_random, load, share), f"{title}, {share:.0%}: MAE in deviations"
    return Protocol(name, title, problem, power=1, ordered=(0,), imputers=imputers)


def _published(name: str, title: str, problem: Callable[[int], Problem], *ordered: int) -> Protocol:
    return Protocol(name, f"{title}: RMSE", problem, 2, False, drawn=False, ordered=ordered)


PROTOCOLS = [
    _table("breast-cancer", "Breast cancer", partial(_bundled, "breast_cancer")),
    _table("wine", "Wine", partial(_bundled, "wine")),
    _table("white-wine", "White wine", data.white_wine),
    _series("new-york", "New York air", data.new_york_air, 0.1, "iterative", "knn"),
    _series("etth1", "ETTh1", data.etth1, 0.1, "iterative"),
    _series("etth1", "ETTh1", data.etth1, 0.5, "iterative"),
    _series("beijing", "Beijing", _recent_beijing, 0.1),
    _published("highd", "HighD", _highd, 0, 1),
    _published("alboran", "Alboran clouds", _alboran, 0, 1, 2),
]
MIXED = [*_mixed("penguins", data.penguins, 0, 1, 6), *_mixed("titanic", data.titanic, 2, 7)]
# Their scores stand beside the tensor methods'. Here only their errors and intervals are checked.
ALSO_CALIBRATED = [
    *(
        _published("hangzhou", f"Hangzhou, {pattern}", partial(_hangzhou, pattern))
        for pattern in data.HANGZHOU_PATTERNS
    ),
    _published("photograph", "Photograph, 70% of pixels", _photograph),
    _published("douban", "Douban", _douban),
]
