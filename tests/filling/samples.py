"""Synthetic data for the tests. Most has one shape, since each new one costs a compile."""

import numpy as np
import pandas as pd
from scipy.signal import lfilter

ROWS, COLUMNS = 300, 6


def related(rng, rows=ROWS, columns=COLUMNS, rank=2, noise=0.3):
    loadings = rng.normal(size=(rank, columns))
    return rng.normal(size=(rows, rank)) @ loadings + noise * rng.normal(size=(rows, columns))


def drifting(rng, shape=(ROWS, COLUMNS), memory=0.95):
    shocks = np.sqrt(1 - memory**2) * rng.normal(size=(shape[0] + 200, *shape[1:]))
    return lfilter([1], [1, -memory], shocks, axis=0)[200:]


def with_holes(truth, rng, share=0.2):
    return np.where(rng.random(truth.shape) < share, np.nan, truth)


def error(filled, data, truth):
    """The RMSE in the holes, each column counted in its own deviation."""
    misses = (np.asarray(filled, float) - truth) / truth.std(axis=0)
    return np.sqrt(np.mean(misses[np.isnan(data)] ** 2))


def line(data, times=None):
    times = np.arange(len(data)) if times is None else times
    columns = [np.interp(times, times[~np.isnan(y)], y[~np.isnan(y)]) for y in data.T]
    return np.column_stack(columns)


def regression(data, truth):
    """Each hole's conditional mean under the mean and covariance of the whole truth."""
    mean, covariance, filled = truth.mean(axis=0), np.cov(truth.T), data.copy()
    for row in filled:
        lost = np.isnan(row)
        slopes = np.linalg.solve(covariance[np.ix_(~lost, ~lost)], covariance[np.ix_(~lost, lost)])
        row[lost] = mean[lost] + (row[~lost] - mean[~lost]) @ slopes
    return filled


def mixed(rng):
    """A table of three groups, and the same with holes: numbers, labels, codes and names."""
    group = rng.integers(0, 3, ROWS)
    truth = pd.DataFrame(
        {
            "x": 3 * group + rng.normal(size=ROWS),
            "y": 2 * (group == 1) + rng.normal(size=ROWS),
            "kind": np.array(["oak", "ash", "elm"])[(group + (rng.random(ROWS) < 0.1)) % 3],
            "district": np.array([70.0, 10, 30])[group],
            "smoker": 1.0 * (rng.random(ROWS) < 0.2 + 0.3 * group),
            "owner": pd.array(group > 0, "boolean"),
            "name": [f"tree {number}" for number in range(ROWS)],
        }
    )
    return truth, truth.mask(rng.random(truth.shape) < 0.15)
