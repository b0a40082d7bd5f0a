"""The features of a fit, a planted problem for any set of them, and the pairs that are refused.

``python -m tests.engine.combinations`` writes the table of docs/combinations.md from this list.
"""

import itertools
from pathlib import Path
from typing import NamedTuple

import jax
import numpy as np

import irtd_jax as irtd

PAGE = Path(__file__).parents[2] / "docs" / "combinations.md"
MARKS = "<!-- begin combinations -->\n\n", "\n<!-- end combinations -->"


class Feature(NamedTuple):
    written: str  # how a user asks for it
    words: str  # a pattern by which a refusal names it


FEATURES = {
    "Tucker": Feature("`Auto()`", "Tucker"),
    "CP": Feature("`CP()`", "CP"),
    "list": Feature("`Entries`", "Entries"),
    "zeros": Feature("`Entries(fill_value=0)`", "zeros"),
    "measurements": Feature("`Measurements`", "Measurements"),
    "complex": Feature("Complex values", "complex"),
    "counts": Feature('`likelihood="counts"`', "[Cc]ounts"),
    "additive": Feature('`CP(likelihood="counts", nonnegative=True)`', "additive counts"),
    "binary": Feature('`likelihood="binary"`', "[Bb]inary"),
    "outliers": Feature("`robust=True`", "robust"),
    "features": Feature("`priors={0: Features(x)}`", "Features|priors"),
    "smooth": Feature("`smooth=(0,)`", "smooth"),
    "symmetric": Feature("`symmetric=(0, 1)`", "symmetric"),
    "nonnegative": Feature("`nonnegative=(0,)`", "NonNegative"),
    "weights": Feature("`weights=`", "weights"),
    "rank": Feature("`rank=`", "rank"),
    "validate": Feature("`validate=True`", "validate"),
    "coupled": Feature("`decompose_coupled`", "coupled"),
    "solve": Feature("`solve` or `solve_coupled`", "solve"),
}
ALTERNATIVES = {("Tucker", "CP"), ("list", "zeros"), ("counts", "binary")}
ALTERNATIVES |= {("list", "measurements"), ("zeros", "measurements")}
ALTERNATIVES |= {("Tucker", "additive"), ("CP", "additive"), ("counts", "additive")}
ALTERNATIVES |= {("additive", "binary"), ("additive", "nonnegative")}
REFUSED = {
    ("Tucker", "coupled"): "Coupled arrays share CP's components",
    ("measurements", "counts"): "A link acts on the tensor's own entries",
    ("measurements", "additive"): "The counts are the tensor's own entries",
    ("measurements", "binary"): "A link acts on the tensor's own entries",
    ("measurements", "symmetric"): "Symmetry mirrors the tensor's own entries",
    ("measurements", "coupled"): "Several measurements of one tensor are the leaves of a pytree",
    ("complex", "counts"): "Counts are real",
    ("complex", "additive"): "Counts are real",
    ("complex", "binary"): "Links are real",
    ("complex", "symmetric"): "The values might be Hermitian instead",
    ("complex", "nonnegative"): "Complex numbers have no order",
    ("counts", "outliers"): "Outliers belong to the Gaussian's noise model",
    ("additive", "outliers"): "Outliers belong to the Gaussian's noise model",
    ("additive", "features"): "Multiplicative updates take no prior",
    ("additive", "smooth"): "Multiplicative updates take no prior",
    ("additive", "coupled"): "A shared factor is solved for by least squares",
    ("binary", "outliers"): "Outliers belong to the Gaussian's noise model",
    ("features", "smooth"): "Each is a basis for the factor. They combine on different modes",
    ("symmetric", "coupled"): "Give both triangles instead",
    ("validate", "solve"): "Validation changes shapes, so it cannot be traced",
}
PAIRS = [pair for pair in itertools.combinations(FEATURES, 2) if pair not in ALTERNATIVES]

SHAPE, EMPTY = (32, 32, 8), [6, 15, 23]


class Planted(NamedTuple):
    fit: irtd.Fit
    truth: np.ndarray  # the means
    empty: list[int]  # the slices of mode 0 that had no observation


def fitted(names, seed=0):
    """A fit of rank-2 data with a mean, which is recovered only if each named feature acts.

    Every prior and constraint is put on mode 0, which is also the symmetric and the shared one.
    """
    rng, has = np.random.default_rng(seed), set(names).__contains__
    a = np.cos(np.clip((np.arange(32)[:, None] - [9, 22]) / 9, -1.5, 1.5)) ** 2
    a[a < 0.01] = 0
    b = a if has("symmetric") else 0.5 + rng.normal(size=(32, 2))
    c = (0.5 + rng.normal(size=(8, 2))) * (
        np.exp(1j * np.arange(8))[:, None] if has("complex") else 1
    )
    if has("zeros"):
        c[0] = 0
    if has("additive"):
        b, c = np.abs(b), np.abs(c).astype(c.dtype)
    eta = np.einsum("ir,jr,kr->ijk", a, b, c)
    truth, values = _drawn(eta / eta.std(), has, rng)

    turn = np.linalg.qr(np.tri(8))[0]
    values = values @ turn if has("measurements") else values

    weights = None
    if has("weights"):  # a third of the values belong elsewhere
        others = rng.permuted(values.ravel()).reshape(SHAPE)
        wrong = (rng.random(SHAPE) < 1 / 3) & (
            (others != 0) | (not has("zeros"))
        )  # no weight there
        values = np.where(wrong, others, values)
        weights = np.where(wrong, 0.002, 1)
    if has("outliers"):
        values = values + 30 * (rng.random(SHAPE) < 0.02)
    hidden = rng.random(SHAPE) < 0.2 * (not has("zeros"))
    empty = EMPTY if any(map(has, ("features", "smooth", "coupled"))) else []
    hidden[empty] = True
    if has("symmetric"):
        hidden[~np.tri(32, dtype=bool)] = hidden[:, empty] = True
    data = np.where(hidden, np.nan, values)
    if has("list") or has("zeros"):
        listed = data != 0 if has("zeros") else ~hidden
        fill = {"fill_value": 0} if has("zeros") else {}
        data = irtd.Entries(np.argwhere(listed), data[listed], SHAPE, **fill)
        weights = None if weights is None else weights[listed]

    settings = {"smooth": (0,) * has("smooth"), "scale": (), "robust": has("outliers")}
    settings |= {"symmetric": (0, 1) * has("symmetric"), "nonnegative": (0,) * has("nonnegative")}
    if has("features"):
        settings["priors"] = {0: irtd.priors.Features(a @ rng.normal(size=(2, 3)))}
    likelihood = next(filter(has, ("counts", "binary")), "gaussian")
    if has("additive"):
        likelihood, settings["nonnegative"] = "counts", True
    model = (
        irtd.CP
        if has("CP") or has("additive") or (has("coupled") and not has("Tucker"))
        else irtd.Auto
    )
    method = model(likelihood=likelihood, validate=has("validate"), **settings)
    ranks = {"rank": 2} if has("rank") else {"max_rank": 5} if has("solve") else {}
    matrix = a @ rng.normal(size=(2, 20)) + 0.02 * rng.normal(size=(32, 20))

    def fit(data, weights):
        if has("measurements"):
            data = irtd.Measurements(data, lambda x: x @ turn, SHAPE, eta.dtype)
        if not has("coupled"):
            function = irtd.solve if has("solve") else irtd.decompose
            return function(data, method=method, weights=weights, **ranks)
        function = irtd.solve_coupled if has("solve") else irtd.decompose_coupled
        arrays = [data, matrix.astype(eta.dtype)]
        each = {"likelihoods": [None, "gaussian"], "weights": [weights, None]}
        return function(arrays, ["ijk", "il"], method, **each, **ranks)[0]

    return Planted((jax.jit(fit) if has("solve") else fit)(data, weights), truth, empty)


def _drawn(eta, has, rng):
    """The means, and values about them."""
    if has("counts"):
        means = np.exp(5 * eta.real / np.abs(eta).max())
        return means, rng.poisson(means).astype(eta.dtype)
    if has("additive"):
        return 200 * eta.real, rng.poisson(200 * eta.real).astype(eta.dtype)
    if has("binary"):
        means = 1 / (1 + np.exp(-2.5 * eta.real))
        return means, (rng.random(SHAPE) < means).astype(eta.dtype)
    noise = 0.1 * rng.normal(size=(2, *SHAPE))
    noise = noise[0] + 1j * noise[1] if has("complex") else noise[0]
    return eta, eta + noise * (eta != 0 if has("zeros") else 1)


def errors(planted):
    """The fit's error over that of the true mean slice: everywhere, and in the empty slices."""
    fit, truth, empty = planted
    misses, floor = np.asarray(fit.reconstruct()) - truth, truth - truth.mean(axis=0)
    places = [slice(None), empty] if empty else [slice(None)]
    return [float(np.linalg.norm(misses[at]) / np.linalg.norm(floor[at])) for at in places]


def tables():
    """What each feature does not combine with, and why."""
    lines = ["| Feature | Combines with |", "|---|---|"]
    for name, feature in FEATURES.items():
        others = [b if a == name else a for a, b in REFUSED if name in (a, b)]
        but = " but " * bool(others) + "; ".join(FEATURES[other].written for other in others)
        lines.append(f"| {feature.written} | All{but} |")
    lines += ["", "| Refused | Why |", "|---|---|"]
    for pair, reason in REFUSED.items():
        lines.append(f"| {' and '.join(FEATURES[name].written for name in pair)} | {reason} |")
    return "\n".join(lines) + "\n"


def page():
    """The page as it should be."""
    text = PAGE.read_text(encoding="utf-8")
    return text.split(MARKS[0])[0] + tables().join(MARKS) + text.split(MARKS[1])[1]


if __name__ == "__main__":
    PAGE.write_text(page(), encoding="utf-8")
