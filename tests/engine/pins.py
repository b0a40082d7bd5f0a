"""Seeded float64 fits, whose results in pins.json a change of the code's shape must keep.

After a change that is meant to alter them, ``python -m tests.engine.pins [NAME...]`` records them.
"""

import json
import sys
import warnings
from pathlib import Path

import jax
import numpy as np

import irtd_jax as irtd

RECORD = Path(__file__).with_name("pins.json")
LEAN = {"smooth": (), "scale": (), "robust": False}
PINS = {}


def pin(function):
    PINS[function.__name__] = function
    return function


def cp(*factors):
    return np.einsum("ir,jr,kr->ijk", *factors)


def factors_of(rng, shape=(14, 12, 10), rank=3):
    return [0.5 + rng.normal(size=(length, rank)) for length in shape]


def spoiled(rng, truth, noise=0.1, missing=0.3):
    data = truth + noise * rng.normal(size=truth.shape)
    return np.where(rng.random(truth.shape) < missing, np.nan, data)


def plain(rng, **sizes):
    return spoiled(rng, cp(*factors_of(rng, **sizes)))


def in_mixed_units(rng):
    data = plain(rng) * np.geomspace(1e-2, 1e3, 10)
    data[3, 4, 5] = data[7, 1, 2] = 1e5
    return data


def counts(rng):
    return rng.poisson(np.exp(1 + 0.25 * cp(*factors_of(rng, rank=2)))).astype(float)


def symmetric(rng):
    a, _, c = factors_of(rng)
    return spoiled(rng, cp(a, a, c))


def positive(rng):
    return spoiled(rng, cp(*(rng.gamma(0.7, size=(n, 2)) for n in (14, 12, 10))), 0.03)


def both(name, data, settings=(), **arguments):
    """A pin for each model."""
    for model, kind in ("tucker", irtd.Auto), ("cp", irtd.CP):
        PINS[f"{model}_{name}"] = lambda rng, kind=kind: irtd.decompose(
            data(rng), method=kind(**dict(settings)), **arguments
        )


both("plain", plain)
both("mixed_units", in_mixed_units)
both("counts", counts, {"likelihood": "counts"})
both("symmetric", symmetric, {"symmetric": (0, 1)})
both("nonnegative", positive, {"nonnegative": True})
both("given_rank", plain, rank=3)
both("validated", plain, {"validate": True})
both("weights", plain, weights=np.geomspace(1, 30, 12)[:, None])
both("complex", lambda rng: plain(rng) * np.exp(1j * np.arange(10)))


def warm(rng, method):
    data = plain(rng)
    return irtd.decompose(data, method=method, init=irtd.decompose(data[:11], method=method))


PINS["tucker_warm"] = lambda rng: warm(rng, irtd.Auto())
PINS["cp_warm"] = lambda rng: warm(rng, irtd.CP())


@pin
def paper(rng):
    return irtd.decompose(plain(rng), method=irtd.Paper(0.5), max_iter=60)


@pin
def partial(rng):
    return irtd.decompose(plain(rng), modes=(0, 1))


@pin
def smooth_and_features(rng):
    a, _, c = factors_of(rng, (24, 12, 6), 2)
    waves = np.sin(np.outer(np.arange(40), [0.1, 0.23]))
    method = irtd.Auto(priors={0: irtd.priors.Features(a)})
    return irtd.decompose(spoiled(rng, cp(a, waves, c), 0.3), method=method)


@pin
def variational(rng):
    data = spoiled(rng, rng.normal(size=(80, 3)) @ rng.normal(size=(3, 70)), 0.7, 0.8)
    seen = ~np.isnan(data)
    entries = irtd.Entries(np.argwhere(seen), data[seen], data.shape)
    return irtd.decompose(entries, method=irtd.Auto(validate=True))


@pin
def cp_under_the_mask_s_mean(rng):
    return irtd.decompose(plain(rng, shape=(56, 54, 52)), method=irtd.CP())


@pin
def tucker_under_the_mask_s_mean(rng):
    a, b, c = factors_of(rng, (160, 160, 160))
    return irtd.decompose(spoiled(rng, cp(a, b, c)), method=irtd.Auto(**LEAN), compile=False)


@pin
def coupled(rng):
    a, b, c = factors_of(rng, (30, 12, 10))
    arrays = spoiled(rng, 5 + a[:, :2] @ rng.normal(size=(2, 9))), spoiled(rng, cp(a, b, c))
    return irtd.decompose_coupled(arrays, ["il", "ijk"])[0]


def gradient(data, method):
    def loss(values):
        fit = irtd.solve(values, method=method, max_rank=4)
        return (fit.reconstruct() ** 2).sum() / 100 + fit.noise_std + fit.std([[1, 2, 3]])[0], fit

    return jax.jit(jax.grad(loss, has_aux=True))(data)[::-1]


@pin
def tucker_gradient(rng):
    data = plain(rng, shape=(9, 8, 7), rank=2) * np.geomspace(0.1, 30, 7)
    return gradient(data, irtd.Auto(smooth=(), scale=(2,), robust=False))


@pin
def cp_gradient(rng):
    return gradient(plain(rng, shape=(9, 8, 7), rank=2), irtd.CP(**LEAN))


@pin
def batch(rng):
    data = np.stack([plain(rng, shape=(9, 8, 7), rank=rank) for rank in (1, 2)])
    return jax.vmap(lambda values: irtd.solve(values, method=irtd.Auto(**LEAN), max_rank=4))(data)


def measured(name):
    """The rank, the iterations, and a dozen entries of the tensor and of any gradient."""
    with jax.enable_x64(), warnings.catch_warnings():
        warnings.simplefilter("ignore", irtd.cautions.IRTDWarning)
        found = PINS[name](np.random.default_rng(0))
        fit, *slopes = found if isinstance(found, tuple) else [found]
        arrays = [np.asarray(array).ravel() for array in (fit.reconstruct(), *slopes)]
    return {
        "rank": np.asarray(fit.rank).tolist(),
        "iterations": np.asarray(fit.iterations).tolist(),
        "entries": [np.abs(array[:: len(array) // 12 + 1]).tolist() for array in arrays],
    }


if __name__ == "__main__":
    record = json.loads(RECORD.read_text()) if RECORD.exists() else {}
    record |= {name: measured(name) for name in sys.argv[1:] or PINS}
    lines = (f"{json.dumps(name)}: {json.dumps(record[name])}" for name in PINS if name in record)
    RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")
