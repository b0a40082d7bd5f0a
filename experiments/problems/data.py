"""Public data sets: found in ``IRTD_DATA``, then in the user's cache, then downloaded."""

import hashlib
import json
import os
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
import platformdirs

HOST = "https://raw.githubusercontent.com"
SOURCES: dict[str, dict[str, str]] = json.loads(
    Path(__file__).with_name("sources.json").read_text(encoding="utf-8")
)
HANGZHOU_PATTERNS = ("random 0.4", "random 0.6", "whole days 0.4")
ALOG_SHAPE = (200, 100, 200)
DOUBAN_SHAPE = (3000, 3000)


class UnavailableData(OSError):
    """A file is neither on this machine nor downloadable; the message says where to put it."""


def cache_folder() -> Path:
    """Where downloads are kept."""
    return platformdirs.user_cache_path("irtd-jax") / "data"


def fetch(name: str) -> Path:
    """The path of the file that ``sources.json`` calls ``name``, with its SHA-256 checked."""
    source = SOURCES[name]
    url = f"{HOST}/{source['repo']}/{source['commit']}/{quote(source['path'])}"
    if (folder := os.environ.get("IRTD_DATA")) and (path := Path(folder, name)).is_file():
        if hashlib.sha256(path.read_bytes()).hexdigest() != source["sha256"]:
            raise UnavailableData(f"{path} is not the published file: replace it with {url}")
        return path

    import pooch

    path = cache_folder() / name
    try:
        downloader = pooch.HTTPDownloader(timeout=15)
        pooch.retrieve(url, source["sha256"], path.name, path.parent, downloader=downloader)
    except (OSError, ValueError) as error:
        if (response := getattr(error, "response", None)) is not None:
            response.close()  # pooch leaves a refused request's connection open
        cause = "its checksum is wrong" if type(error) is ValueError else type(error).__name__
        raise UnavailableData(
            f"could not download {name} ({cause}): save {url} as {path}, "
            f"or as {name} in a folder that IRTD_DATA names"
        ) from error
    return path


def amino() -> np.ndarray:
    """Fluorescence of five amino-acid mixtures, (5, 201, 61)."""
    return _flat_tensor("paper/amino.mat")


def flow() -> np.ndarray:
    """Flow-injection spectra, (12, 100, 89)."""
    return _flat_tensor("paper/fia.mat")


def sugar() -> np.ndarray:
    """Fluorescence of sugar samples, (268, 53, 7), with NaN in its real gaps."""
    return _matlab("real/sugar.mat")["X"]


def il2() -> np.ndarray:
    """Responses to 13 IL-2 ligands, (13, 4, 12, 8) with NaN in its gaps, as TensorLy ships them."""
    from tensorly.datasets import load_IL2data

    return load_IL2data().tensor


def lena() -> np.ndarray:
    """The paper's test picture, (256, 256, 3) in [0, 1]. It has no licence: never publish it."""
    return picture(fetch("paper/lena.bmp"))


def facade() -> np.ndarray:
    """A nearly low-rank picture, (256, 256, 3) in [0, 1]. It has no licence: never publish it."""
    return picture(fetch("real/facade.bmp"))


def photograph() -> np.ndarray:
    """Matplotlib's public-domain portrait of Grace Hopper, (256, 256, 3) in [0, 1]."""
    from matplotlib.cbook import get_sample_data

    pixels = picture(Path(str(get_sample_data("grace_hopper.jpg", asfileobj=False))))
    return shrunk(pixels[: pixels.shape[1]], 256)


def picture(path: Path) -> np.ndarray:
    """A picture file as (height, width, 3) in [0, 1]."""
    from PIL import Image, ImageOps

    with Image.open(path) as image:
        return np.asarray(ImageOps.exif_transpose(image).convert("RGB")) / 255


def shrunk(pixels: np.ndarray, side: int) -> np.ndarray:
    """A picture in [0, 1], resampled if need be so that no side is longer than ``side``."""
    from PIL import Image

    image = Image.fromarray(np.round(pixels * 255).astype(np.uint8))
    image.thumbnail((side, side), Image.Resampling.LANCZOS)
    return np.asarray(image) / 255


def hangzhou_counts() -> np.ndarray:
    """Metro passengers by station, day and ten minutes, (80, 25, 108)."""
    return _matlab("real/hangzhou.mat")["tensor"].astype(float)


def hangzhou(pattern: str) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Metro passengers (80, 25, 108) under one of transdim's `HANGZHOU_PATTERNS`.

    Returns the counts, the mask of those observed and the mask of those scored. A zero count is
    neither.
    """
    if pattern not in HANGZHOU_PATTERNS:
        raise ValueError(f"unknown pattern {pattern!r}: choose from {HANGZHOU_PATTERNS}")
    kind, missing = pattern.rsplit(" ", 1)
    if kind == "random":
        draws = _matlab("real/hangzhou_random_tensor.mat")["random_tensor"]
    else:
        draws = _matlab("real/hangzhou_random_matrix.mat")["random_matrix"][:, :, None]
    counts, kept = hangzhou_counts(), draws > float(missing)
    return counts, kept & (counts != 0), ~kept & (counts != 0)


def alog(part: str) -> tuple[np.ndarray, np.ndarray]:
    """The "train" or "test" entries of an access log of `ALOG_SHAPE`: indices (m, 3), values."""
    rows = np.loadtxt(fetch(f"real/alog_{part}.txt"), delimiter=",")
    return rows[:, :3].astype(int) - 1, rows[:, 3]


def white_wine() -> np.ndarray:
    """Eleven measurements of 4,898 wines."""
    return np.loadtxt(fetch("real/white_wine.csv"), delimiter=";", skiprows=1, usecols=range(11))


def etth1() -> np.ndarray:
    """Six loads and the oil temperature of a transformer by the hour, (17420, 7)."""
    return np.loadtxt(fetch("real/ETTh1.csv"), delimiter=",", skiprows=1, usecols=range(1, 8))


def beijing() -> np.ndarray:
    """Air quality and weather, (35064 hours, 12 stations, 11 measurements), NaN in its gaps."""
    files = (fetch(name) for name in sorted(SOURCES) if name.startswith("real/beijing/"))
    return np.stack([_columns(file, [*range(5, 15), 16]) for file in files], axis=1)


def new_york_air() -> np.ndarray:
    """Ozone, sunshine, wind and temperature on 153 days, with NaN in their real gaps."""
    return _columns(fetch("users/airquality.csv"), [0, 1, 2, 3])


def penguins() -> np.ndarray:
    """Species, island, four measurements and sex of 344 penguins, with the labels numbered."""
    return _numbered(fetch("users/penguins.csv"))


def titanic() -> np.ndarray:
    """The Titanic's passenger list without names, tickets and cabins, with the labels numbered."""
    return _numbered(fetch("users/titanic.csv"), "name", "ticket", "cabin")


def _numbered(path: Path, *left_out: str) -> np.ndarray:
    import pandas as pd

    frame = pd.read_csv(path).drop(columns=list(left_out))
    for name in frame.columns.difference(frame.select_dtypes("number").columns):
        frame[name] = np.where(frame[name].isna(), np.nan, pd.factorize(frame[name])[0])
    return frame.to_numpy(float)


def highd(part: str) -> np.ndarray:
    """Motorway speeds (595, 142, 3) of all the vehicles ("full") or of 30% ("70"), else NaN."""
    speeds = np.load(fetch(f"real/highd_{part}.npy"))
    return np.where(speeds > 0, speeds, np.nan)


def alboran() -> np.ndarray:
    """The sea's temperature, (10 days, 201, 301), with NaN on land and under clouds."""
    import scipy.io

    with scipy.io.netcdf_file(fetch("real/alboran_sst.nc"), mmap=False) as file:
        degrees, sea = file.variables["SST"], file.variables["mask"].data > 0
        return np.where(sea & (degrees.data != degrees.missing_value), degrees.data, np.nan).astype(
            float
        )


def _columns(path: Path, columns: list[int]) -> np.ndarray:
    def number(text: str) -> float:
        return np.nan if text in ("", "NA") else float(text)

    return np.loadtxt(path, delimiter=",", skiprows=1, usecols=columns, converters=number)


def douban(part: str) -> tuple[np.ndarray, np.ndarray]:
    """The "train" or "test" ratings of a matrix of `DOUBAN_SHAPE`: indices (m, 2), values."""
    import h5py

    with h5py.File(fetch("real/douban.mat")) as file:  # HDF5 holds MATLAB's axes reversed
        ratings, chosen = (
            file["M"][()].T,
            file["Otraining" if part == "train" else "Otest"][()].T > 0,
        )
    return np.argwhere(chosen), ratings[chosen]


def lastfm_tags() -> np.ndarray:
    """Who gave which artist which tag: (m, 3) indices, numbered without gaps."""
    rows = np.loadtxt(fetch("tensors/lastfm_tags.tsv"), int, skiprows=1, usecols=(0, 1, 2))
    return np.stack([np.unique(column, return_inverse=True)[1] for column in rows.T], axis=1)


def school() -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Contacts of 20 seconds in a primary school, over two days.

    Returns their counts by person, person and hour, (242, 242, 20), with both triangles; each
    person's class, by which they are sorted; and each hour, from the first day's midnight.
    """
    rows = np.loadtxt(fetch("tensors/primary_school.tsv"), str, skiprows=1)
    hours, when = np.unique(rows[:, 0].astype(int) // 3600, return_inverse=True)
    pairs = np.char.add(np.char.add(rows[:, 3:], " "), rows[:, 1:3])
    people, who = np.unique(pairs.ravel(), return_inverse=True)
    counts = np.zeros((len(people), len(people), len(hours)))
    np.add.at(counts, (who[::2], who[1::2], when), 1)
    return counts + counts.swapaxes(0, 1), np.char.partition(people, " ")[:, 0], hours


def gcms() -> list[np.ndarray]:
    """Ion counts in a region of 25 chromatograms, each (25 scans, 412 mass channels)."""
    return list(np.load(fetch("tensors/gcms.npy")).astype(float).transpose(2, 0, 1))


def nylon() -> list[np.ndarray]:
    """Ten sensors in 57 batches, each (113 to 135 steps, 10)."""
    rows = np.loadtxt(fetch("users/nylon.csv"), delimiter=",", skiprows=1)
    return np.split(rows[:, 1:], np.flatnonzero(np.diff(rows[:, 0])) + 1)


def friends() -> np.ndarray:
    """Which of `douban`'s users are friends, (3000, 3000)."""
    import h5py

    with h5py.File(fetch("real/douban.mat")) as file:
        return file["W_users"][()]


def davis() -> tuple[np.ndarray, np.ndarray]:
    """The affinities pKd of 68 drugs for 442 kinases, and the kinases' sequence similarity."""
    constants, scores = (np.loadtxt(fetch(f"tensors/davis_{n}.txt")) for n in ("kd", "targets"))
    return 9 - np.log10(constants), scores / np.sqrt(np.outer(scores.diagonal(), scores.diagonal()))


def amino_concentrations() -> np.ndarray:
    """How much of each of the three acids is in each of `amino`'s samples, (5, 3)."""
    return _matlab("formats/claus.mat")["y"]


def _matlab(name: str) -> dict[str, Any]:
    import scipy.io

    return scipy.io.loadmat(fetch(name))


def _flat_tensor(name: str) -> np.ndarray:
    contents = _matlab(name)
    shape = contents["DimX"].ravel().astype(int)
    return np.ascontiguousarray(contents["X"].reshape(shape, order="F"))
