"""Public tensors of counts, links, complex numbers and ratings, each with its test entries."""

import zipfile
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.io import loadmat
from scipy.special import xlogy

import irtd_jax as irtd
from experiments.problems.data import fetch


class Split(NamedTuple):
    """What a method is given, and what it must predict."""

    train: np.ndarray | irtd.Entries
    indices: np.ndarray  # (m, N)
    values: np.ndarray


def _hiding(tensor: np.ndarray, hidden: np.ndarray) -> Split:
    hidden = hidden & ~np.isnan(tensor)
    return Split(np.where(hidden, np.nan, tensor), np.argwhere(hidden), tensor[hidden])


def _first_fold(count: int, folds: int) -> np.ndarray:
    return np.random.default_rng(0).permutation(count) % folds == 0


def _links(file: str, name: str) -> Split:
    tensor = loadmat(fetch(f"tensors/{file}.mat"))[name].astype(float)
    return _hiding(tensor, _first_fold(tensor.size, 10).reshape(tensor.shape))


def _a_fifth_of(tensor: np.ndarray) -> Split:
    return _hiding(tensor, np.random.default_rng(0).random(tensor.shape) < 0.8)


def kinship() -> Split:
    """Person × person × kinship term, (104, 104, 26), with a tenth of the cells to predict."""
    return _links("kinship", "Rs")


def nations() -> Split:
    """Country × country × relation, (14, 14, 56), likewise. Its real gaps are not scored."""
    return _links("nations", "R")


def taxi() -> Split:
    """Trips by origin, destination, hour and day, (30, 30, 24, 14), with 80% to predict."""
    hours = loadmat(fetch("tensors/nyc_taxi.mat"))["tensor"][:, :, : 14 * 24].astype(float)
    return _a_fifth_of(hours.reshape(30, 30, 14, 24).swapaxes(2, 3))


def wifi() -> Split:
    """A channel by packet, subcarrier and two antennas, (540, 30, 3, 2), with 80% to predict."""
    log, start, packets = fetch("tensors/wifi_5300_ap.dat").read_bytes(), 0, []
    while (end := start + 2 + int.from_bytes(log[start : start + 2])) <= len(log):
        if log[start + 2] == 0xBB:
            packets.append(_channel(log[start + 3 : end]))
        start = end
    return _a_fifth_of(np.stack(packets))


def _channel(record: bytes) -> np.ndarray:
    """One record of the Linux 802.11n CSI Tool: for each of 30 subcarriers, 3 spare bits and then
    a signed byte each for the real and the imaginary part of every pair of antennas."""
    receivers, senders, stream = record[8], record[9], int.from_bytes(record[20:], "little")
    count = 2 * receivers * senders
    offsets = np.arange(30)[:, None] * (3 + 8 * count) + 3 + 8 * np.arange(count)
    parts = np.array([stream >> int(offset) & 255 for offset in offsets.flat], np.uint8)
    values = parts.view(np.int8).astype("f").view(np.complex64).reshape(30, receivers, senders)
    antennas = [record[15] >> 2 * chain & 3 for chain in range(receivers)]
    return values[:, np.argsort(antennas)]


def depaul() -> Split:
    """Ratings by user, film, time, place and company, with a fifth of the rows to predict."""
    with zipfile.ZipFile(fetch("tensors/depaulmovie.zip")) as archive:
        file = archive.open("Movie_DePaulMovie/ratings.txt")
        table = pd.read_csv(file, dtype=str, keep_default_na=False)
    ratings = table.pop(table.columns[2]).to_numpy(float)
    indices = np.column_stack([pd.factorize(table[key], sort=True)[0] for key in table])
    test = _first_fold(len(table), 5)
    train = irtd.Entries(indices[~test], ratings[~test], indices.max(axis=0) + 1)
    return Split(train, indices[test], ratings[test])


def area_under_precision_recall(truth: np.ndarray, scores: np.ndarray) -> float:
    from sklearn.metrics import auc, precision_recall_curve

    precision, recall, _ = precision_recall_curve(truth, scores)
    return float(auc(recall, precision))


def poisson_deviance(truth: np.ndarray, rates: np.ndarray) -> float:
    """The mean, with rates of at least 0.01, so that a negative one can be scored."""
    rates = np.maximum(rates, 0.01)
    return float(2 * np.mean(xlogy(truth, truth / rates) - truth + rates))


def relative_error(truth: np.ndarray, estimate: np.ndarray) -> float:
    return float(np.linalg.norm(estimate - truth) / np.linalg.norm(truth))


def rmse(truth: np.ndarray, estimate: np.ndarray) -> float:
    return float(np.sqrt(np.mean((estimate - truth) ** 2)))


class Kind(NamedTuple):
    """A data set, its likelihood and its score, and the ranks that a peer may try."""

    title: str
    load: Callable[[], Split]
    likelihood: str
    score: Callable[[np.ndarray, np.ndarray], float]
    ranks: tuple[int, ...]
    best: Callable = min


KINDS = {
    "kinship": Kind(
        "Kinship, AUC-PR", kinship, "binary", area_under_precision_recall, (10, 20, 40), max
    ),
    "nations": Kind(
        "Nations, AUC-PR", nations, "binary", area_under_precision_recall, (3, 6, 12), max
    ),
    "taxi": Kind("Taxi counts, deviance", taxi, "counts", poisson_deviance, (8, 16, 32)),
    "wifi": Kind("Wi-Fi channel, relative error", wifi, "gaussian", relative_error, (3, 6, 12)),
    "depaul": Kind("DePaulMovie, RMSE", depaul, "gaussian", rmse, (1, 2, 4)),
}
