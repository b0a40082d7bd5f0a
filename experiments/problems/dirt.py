"""Ways in which people's data departs from one unit and one Gaussian noise."""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import numpy as np

import irtd_jax as irtd
from experiments.problems.cases import TRUE_RANK, corrupt, relative_error, tucker_tensor

SHAPE, SNR_DB, NOISE = (32, 32, 32), 20, 0.1


class Dirty(NamedTuple):
    """A spoilt problem. ``truth`` is at unit RMS, and ``data`` is it times ``units``."""

    truth: np.ndarray
    data: np.ndarray  # NaN where missing
    units: np.ndarray
    shifts: np.ndarray  # how far each value is off, beyond its noise and before its unit


Dirt = Callable[[Dirty, np.random.Generator], Dirty]


def error(estimate: np.ndarray, problem: Dirty) -> float:
    """The relative error on the clean tensor, each slice in its own unit."""
    return relative_error(np.asarray(estimate) / problem.units, problem.truth)


def as_dense(data: np.ndarray) -> np.ndarray:
    """The array itself."""
    return data


def as_listed(data: np.ndarray) -> irtd.Entries:
    """The array's observations as a list."""
    seen = ~np.isnan(data)
    return irtd.Entries(np.argwhere(seen), data[seen], data.shape)


def _shifted(problem: Dirty, shifts: np.ndarray) -> Dirty:
    shifts = np.where(np.isnan(problem.data), 0, shifts)
    return problem._replace(data=problem.data + shifts * problem.units, shifts=shifts)


def one_value(problem: Dirty, rng: np.random.Generator, times: float, plus: float) -> Dirty:
    """One observed value y becomes ``times`` y + ``plus``."""
    place = tuple(rng.choice(np.argwhere(~np.isnan(problem.data))))
    shifts = np.zeros(problem.data.shape)
    shifts[place] = (times - 1) * problem.data[place] + plus
    return _shifted(problem, shifts)


def some_values(problem: Dirty, rng: np.random.Generator, share: float, reach: float) -> Dirty:
    """A ``share`` of the values is off by up to ± ``reach``, uniformly."""
    shape = problem.data.shape
    return _shifted(problem, (rng.random(shape) < share) * rng.uniform(-reach, reach, shape))


def _by_slice(low: float, high: float, length: int, rng: np.random.Generator) -> np.ndarray:
    return rng.permutation(np.geomspace(low, high, length))


def mixed_units(problem: Dirty, rng: np.random.Generator) -> Dirty:
    """The last mode's slices are in units from 1e-3 to 1e6."""
    units = _by_slice(1e-3, 1e6, problem.data.shape[-1], rng)
    return problem._replace(data=problem.data * units, units=units)


def noisy_sensors(problem: Dirty, rng: np.random.Generator) -> Dirty:
    """The last mode's slices have from 0.1 to 5 times the noise."""
    levels = _by_slice(0.1, 5, problem.data.shape[-1], rng)
    return problem._replace(data=problem.truth + (problem.data - problem.truth) * levels)


_FIVE_PERCENT = partial(some_values, share=0.05, reach=10)
DIRT: dict[str, tuple[Dirt, ...]] = {
    "Clean": (),
    "One value ×1000": (partial(one_value, times=1000, plus=0),),
    "One value −9999": (partial(one_value, times=0, plus=-9999),),
    "5% off by up to ±10": (_FIVE_PERCENT,),
    "20% off by up to ±5": (partial(some_values, share=0.2, reach=5),),
    "Units from 1e-3 to 1e6": (mixed_units,),
    "Noise from 0.1× to 5×": (noisy_sensors,),
    "The units and the 5%": (mixed_units, _FIVE_PERCENT),
}


def dirty_problem(dirt: tuple[Dirt, ...], seed: int = 0) -> Dirty:
    """Table I's Tucker tensor, half missing, at 20 dB, spoilt by each of ``dirt``, in float32."""
    clean = corrupt(tucker_tensor(SHAPE, TRUE_RANK["tucker"], seed), 0.5, SNR_DB, seed)
    problem = Dirty(clean.truth, clean.data, np.ones(1), np.zeros(SHAPE))
    rng = np.random.default_rng([seed, 1])
    for spoil in dirt:
        problem = spoil(problem, rng)
    return problem._replace(data=problem.data.astype(np.float32))
