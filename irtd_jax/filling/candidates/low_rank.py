"""The Tucker model, alone or with a Gaussian process of its residual."""

import dataclasses
import itertools
import math

import numpy as np

from irtd_jax.filling.candidates.mean import Mean
from irtd_jax.filling.candidates.process import Standardised
from irtd_jax.filling.fold import Candidate, Fold
from irtd_jax.filling.gp.bases import product
from irtd_jax.filling.gp.process import Process
from irtd_jax.filling.structure.inference import Structure
from irtd_jax.filling.structure.layout import Kind
from irtd_jax.filling.structure.slices import as_rows, rest_of
from irtd_jax.fit import Fit
from irtd_jax.tucker import Tucker, expanded

BEHIND = 1.5  # times the best error: low rank stops growing, and its residual gets no process


def room_for_low_rank(structure: Structure) -> float:
    """How many times the best error low rank may have, and still be worth its time.

    In a matrix, a process that learns the variables' covariance holds all that low rank could add,
    so there low rank must win outright.
    """
    kinds = [k for k, n in zip(structure.layout.kinds, structure.shape, strict=True) if n > 1]
    return 1 if len(kinds) == 2 and Kind.VARIABLES in kinds else BEHIND


@dataclasses.dataclass(frozen=True)
class LowRank(Candidate[Tucker | Fit]):
    """The validated fit of the numbers. A category gets its mean."""

    previewed_from: float = 0.4  # the share observed from which a truncated SVD foretells the fit
    sweeps: int = 4  # of that preview at each rank
    name, shared, denoises, tuned = "low rank", True, True, 3

    def applies(self, structure: Structure) -> bool:
        numbers = structure.encoding.count - structure.known.categories
        return sum(length > 1 for length in (*structure.shape[:-1], numbers)) > 1

    @property
    def needs(self) -> tuple[Candidate, ...]:
        return (Mean(),)

    @property
    def process(self) -> Candidate | None:
        return LowRankResidual()

    def is_promising(self, fold: Fold) -> bool:
        """By a preview that compiles nothing: hard-impute from the best fill, at rising ranks."""
        assert fold.test is not None and fold.solver is not None
        test, seen, units = fold.test, ~np.isnan(fold.data), fold.structure.units
        has_process = Standardised() in test.predictions
        if seen.mean() < self.previewed_from or not (has_process and fold.solver.is_costly()):
            return True
        units = units.max() if fold.structure.one_unit else units
        data = (fold.data / units).astype(np.float32)
        guess = (fold.predict(Standardised()) / units).astype(np.float32)
        luck = 1 + LowRank.tuned / 2 / math.sqrt(test.truth.size)  # in the best of several ranks
        goal, errors = room_for_low_rank(fold.structure) * test.least_error / luck, []
        largest = sorted(data.shape)[-2]
        for rank in itertools.takewhile(lambda r: r < largest, _rising_ranks()):
            model = guess
            for _ in range(self.sweeps):
                model = _truncated(np.where(seen, data, model), rank)
            errors.append(test.error((model * units)[test.held]))
            if errors[-1] < goal:
                return True
            # At a high rank the preview only hands the process's fill back.
            if 2 * rank >= largest or errors[-1] > BEHIND * min(errors):
                break
        return False

    def fit(self, fold: Fold) -> Tucker | Fit:
        assert fold.solver is not None
        return fold.solver.fit(fold)

    def predict(self, model: Tucker | Fit, fold: Fold) -> np.ndarray:
        encoding, means = fold.structure.encoding, fold.predict(Mean())
        count = encoding.count - fold.structure.known.categories
        if isinstance(model, Fit) and fold.solver is None:  # new samples, each by one row solve
            numbers = fold.values[..., :count]
            blank = np.isnan(numbers).all(rest_of(numbers.ndim, 0), keepdims=True)
            model = model.project(np.where(blank, encoding.decode(means)[..., :count], numbers))
        numbers = expanded(model.tucker if isinstance(model, Fit) else model)
        if not encoding.expands and count == encoding.count:
            return numbers
        labels = np.full((*numbers.shape[:-1], encoding.count - count), np.nan)
        data = encoding.encode(np.concatenate([numbers, labels], axis=-1))
        return np.where(np.isnan(data), means, data)


class LowRankResidual(Standardised):
    """Low rank, plus a process of what it leaves."""

    name, shared, stream, tuned = "low rank and field", False, 3, LowRank.tuned

    def applies(self, structure: Structure) -> bool:
        return LowRank().applies(structure) and super().applies(structure)

    @property
    def needs(self) -> tuple[Candidate, ...]:
        return LowRank(), Mean()

    def is_promising(self, fold: Fold) -> bool:
        assert fold.test is not None
        predictions = fold.test.predictions.get(LowRank())
        return (
            predictions is not None
            and fold.test.error(predictions) <= BEHIND * fold.test.least_error
        )

    def target(self, fold: Fold) -> np.ndarray:
        return fold.data - fold.predict(LowRank())

    def near(self, fold: Fold) -> np.ndarray | None:
        return None

    def predict(self, model: Process, fold: Fold) -> np.ndarray:
        return fold.predict(LowRank()) + super().predict(model, fold)


def _rising_ranks() -> itertools.accumulate:
    return itertools.accumulate(itertools.repeat(1), lambda rank, _: rank + 1 + rank // 4)


def _truncated(tensor: np.ndarray, rank: int) -> np.ndarray:
    """The sequentially truncated HOSVD, through each unfolding's smaller Gram matrix."""
    for mode in np.argsort(tensor.shape).tolist():
        rows = as_rows(tensor, mode)
        if rank < len(rows) <= rows.shape[1]:
            basis = np.linalg.eigh(rows @ rows.T)[1][:, -rank:]
            tensor = product(product(tensor, basis.T, mode), basis, mode)
        elif rank < rows.shape[1] < len(rows) and tensor.ndim > 2:
            basis = np.linalg.eigh(rows.T @ rows)[1][:, -rank:]
            moved = (rows @ basis @ basis.T).reshape(np.moveaxis(tensor, mode, 0).shape)
            tensor = np.moveaxis(moved, 0, mode)
    return tensor
