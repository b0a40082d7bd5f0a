"""Real tensors that are seen through a linear map, each beside a simple method."""

import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from matplotlib.figure import Figure

import irtd_jax as irtd
from experiments.harness.report import Report, markdown_table
from experiments.harness.run import Run, progress, seeds_note
from experiments.problems import data
from experiments.problems.measurements import Measured, noisy


class Outcome(NamedTuple):
    errors: dict[str, float]  # ours first, and the simple method's last
    pictures: tuple[np.ndarray, ...] = ()  # the truth, the simple method's and ours


def _pines() -> np.ndarray:
    from tensorly.datasets import load_indian_pines

    return np.asarray(load_indian_pines().tensor, float)


def _digits() -> Any:
    from sklearn.datasets import load_digits

    return load_digits()


def _metro() -> np.ndarray:
    return data.hangzhou_counts()[:40, :10]


def totals(truth: np.ndarray, seed: int) -> Outcome:
    """Passengers, known for groups of four stations and for blocks of two hours."""

    def forward(x: Any) -> tuple[Any, Any]:
        return x.reshape(10, 4, 10, 108).sum(1), x.reshape(40, 10, 9, 12).sum(3)

    (groups, blocks), problem = forward(truth), Measured(forward(truth), forward, truth)
    shares = blocks / blocks.reshape(10, 4, 10, 9).sum(1).clip(1).repeat(4, 0)
    found = {
        "`complete`": irtd.complete(problem.data, key=seed),
        "`decompose`": irtd.decompose(problem.data, key=seed).reconstruct(),
        "sharing out in proportion": groups.repeat(4, 0) * shares.repeat(12, 2),
    }
    return _outcome(problem, found, lambda x: x[:, 3])


def fusion(cube: np.ndarray, seed: int) -> Outcome:
    """A picture of 96 bands at a quarter of the resolution, and a sharp one of six, at 30 dB."""
    truth, rng = cube[:64, :64, :192:2], np.random.default_rng(seed)

    def forward(x: Any) -> tuple[Any, Any]:
        return coarse(x), x.reshape(64, 64, 6, 16).mean(3)

    def coarse(x: Any) -> Any:
        return x.reshape(16, 4, 16, 4, -1).mean((1, 3))

    spectra, sharp = (noisy(rng, part, 30) for part in forward(truth))
    problem = Measured((spectra, sharp), forward, truth)
    slopes = np.linalg.lstsq(coarse(sharp).reshape(-1, 6), spectra.reshape(-1, 96))[0]
    ours = irtd.decompose(problem.data, key=seed).reconstruct()
    found = {"`decompose`": ours, "regression on the six bands": sharp @ slopes}
    return _outcome(problem, found, lambda x: x[:, :, 20])


def fourier(cube: np.ndarray, seed: int) -> Outcome:
    """Each of 48 bands, seen on the three lowest and a random fifth of its Fourier lines."""
    truth, rng = cube[:64, :64, :192:4], np.random.default_rng(seed)
    lines = rng.random((64, 1, 48)) < 0.2
    lines[[0, 1, -1]] = True
    values = np.where(lines, noisy(rng, np.fft.fft2(truth, axes=(0, 1)), 40), np.nan)
    problem = Measured(values, lambda x: jnp.fft.fft2(x, axes=(0, 1)), truth)
    ours = irtd.decompose(problem.data, key=seed).reconstruct()
    zeros = np.fft.ifft2(np.nan_to_num(values), axes=(0, 1)).real
    found = {"`decompose`": ours, "zeros for the other lines": zeros}
    return _outcome(problem, found, lambda x: x[:, :, 10])


def _outcome(problem: Measured, found: dict[str, Any], shown: Callable) -> Outcome:
    tensors = problem.truth, [*found.values()][-1], next(iter(found.values()))
    errors = {name: problem.error(tensor) for name, tensor in found.items()}
    return Outcome(errors, tuple(shown(np.asarray(tensor)) for tensor in tensors))


def _regression(samples: np.ndarray, targets: np.ndarray, rng: np.random.Generator) -> Outcome:
    """The RMSE on a random half, over that of the other half's mean."""
    from sklearn.linear_model import RidgeCV

    train, test = np.array_split(rng.permutation(len(targets)), 2)
    flat, shape = samples.reshape(len(samples), -1), samples.shape[1:]
    models = {
        "Tucker": irtd.TensorRegressor(shape=shape),
        "CP": irtd.TensorRegressor("cp", shape=shape),
        "`RidgeCV`": RidgeCV(flat.var() * np.geomspace(1e-3, 1e5, 25)),
    }
    guesses = {n: m.fit(flat[train], targets[train]).predict(flat[test]) for n, m in models.items()}
    floor = np.linalg.norm(targets[test] - targets[train].mean())
    return Outcome(
        {n: float(np.linalg.norm(targets[test] - g) / floor) for n, g in guesses.items()}
    )


def patches(cube: np.ndarray, seed: int) -> Outcome:
    """A pixel's value in band 130, from its 5 × 5 neighbourhood in 25 lower bands."""
    rng = np.random.default_rng(seed)
    rows, columns = 2 + np.array(divmod(rng.choice(141**2, 1500, replace=False), 141))
    around = np.lib.stride_tricks.sliding_window_view(cube[..., :100:4], (5, 5), (0, 1))
    return _regression(around[rows - 2, columns - 2], cube[rows, columns, 130], rng)


def digits(known: Any, seed: int) -> Outcome:
    """A digit's value, from its picture."""
    return _regression(known.images, known.target.astype(float), np.random.default_rng(seed))


TASKS: list[tuple[str, str, Callable[[], Any], Callable[[Any, int], Outcome]]] = [
    ("The metro from two totals", "hangzhou", _metro, totals),
    ("Indian Pines from two pictures", "pines", _pines, fusion),
    ("Indian Pines from Fourier lines", "pines", _pines, fourier),
    ("Regression on Indian Pines' patches", "pines", _pines, patches),
    ("Regression on digits", "digits", _digits, digits),
]


def measurements(run: Run) -> Report:
    """Each task's median errors."""
    table, rows, shown = [], [], []
    for title, name, load, task in progress(TASKS, "Linear measurements"):
        if (values := run.load(name, load)) is None:
            continue
        with warnings.catch_warnings(action="ignore"):
            outcomes = [task(values, seed) for seed in range(run.runs)]
        for seed, outcome in enumerate(outcomes):
            pairs = outcome.errors.items()
            rows += [{"data": title, "seed": seed, "method": m, "error": e} for m, e in pairs]
        errors = np.array([[*outcome.errors.values()] for outcome in outcomes])
        names = [*outcomes[0].errors]
        cells = [f"{e:.3f}, {n}" for n, e in zip(names, np.median(errors, 0), strict=True)]
        ahead = np.count_nonzero(errors[:, 0] < errors[:, -1])
        table.append([title, "; ".join(cells[:-1]), cells[-1], f"{ahead} of {run.runs}"])
        shown += [(title, names, outcomes[0].pictures)] if outcomes[0].pictures else []
    header = ["Task", "Ours", "A simple method", "Our first is ahead in"]
    text = f"Medians over {seeds_note(run.runs)}.\n\n{markdown_table(header, table)}"
    return Report(text, rows, _figure(shown) if shown else None)


def _figure(shown: list[tuple[str, list[str], tuple[np.ndarray, ...]]]) -> Figure:
    figure = Figure((8.4, 2.7 * len(shown)), layout="constrained")
    grid = figure.subplots(len(shown), 3, squeeze=False)
    for row, (title, names, pictures) in zip(grid, shown, strict=True):
        low, high = np.percentile(pictures[0], [0.5, 99.5])
        labels = "Truth", names[-1].capitalize(), names[0].strip("`")
        for axes, label, picture in zip(row, labels, pictures, strict=True):
            axes.imshow(picture, vmin=low, vmax=high, aspect="auto", interpolation="nearest")
            axes.set(xticks=[], yticks=[])
            axes.set_title(label, fontsize=10)
        row[0].set_ylabel(title)
    return figure
