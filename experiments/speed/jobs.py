"""What `revision` runs in a new process. It asks no more of a revision than that has.

Each job returns its figures by name: "cold", "warm" and "cpu" in seconds, "error", and "memory".
"""

import inspect
import json
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import irtd_jax as irtd
from experiments.harness.memory import peak_bytes
from experiments.problems import cases, data, large

Figures = dict[str, float]


def _timed(call: Callable[[], Any], repeats: int) -> tuple[Any, Figures]:
    """A call's result, its first time, and the median of ``repeats`` further times."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        result = jax.block_until_ready(call())
        seconds.append(time.perf_counter() - start)
    return result, {"cold": seconds[0]} | ({"warm": median(seconds[1:])} if repeats else {})


def _decomposed(
    problem: cases.Problem, repeats: int, always: bool = False, **options: Any
) -> Figures:
    values = problem.data.astype(np.float32)
    # A revision that has no such argument always compiles.
    chooses = always and "compile" in inspect.signature(irtd.decompose).parameters
    options |= {"compile": True} if chooses else {}
    fit, times = _timed(lambda: irtd.decompose(values, **options), repeats)
    return times | {"error": cases.relative_error(fit.reconstruct(), problem.truth)}


def dense(side: int, missing: float, always: bool = False) -> Figures:
    """`decompose` on a cube at 20 dB."""
    truth = cases.tucker_tensor((side,) * 3, large.CUBE_RANK)
    return _decomposed(cases.corrupt(truth, missing, 20), 5, always)


def cp(side: int, nonnegative: bool, always: bool = False) -> Figures:
    """`CP` on a cube at 20 dB. A revision from before it has no figures."""
    if not hasattr(irtd, "CP"):
        return {}
    return _decomposed(
        large.cp_cube(side, nonnegative), 3, always, method=irtd.CP(nonnegative=nonnegative)
    )


def small(name: str, always: bool = False) -> Figures:
    """`decompose` on one of Table I's tensors, ``always`` compiled or by default."""
    return _decomposed(cases.table1_problem(name, 0.8), 100, always)


def metro() -> Figures:
    """`decompose` on the metro counts with 40% missing at random."""
    counts, mask, _ = data.hangzhou("random 0.4")
    return _decomposed(cases.hide(counts, mask), 1)


def queries(count: int) -> Figures:
    """The CPU time of `Fit.interval` for ``count`` different numbers of indices."""
    fit = irtd.decompose(cases.table1_problem("tucker", 0.8).data)
    rng, start = np.random.default_rng(0), time.process_time()
    for length in range(1, 20 * count, 20):
        jax.block_until_ready(fit.interval(rng.integers(0, 32, (length, 3))))
    return {"cpu": time.process_time() - start}


def solve(differentiate: bool) -> Figures:
    """The compile of `solve`, or of its error's gradient, and then its run."""
    problem = cases.table1_problem("tucker", 0.8)
    values, truth = np.nan_to_num(problem.data).astype(np.float32), problem.truth

    def error(values: jax.Array) -> jax.Array:
        estimate = irtd.solve(values, problem.mask, max_rank=8).reconstruct()
        return jnp.linalg.norm(estimate - truth) / np.linalg.norm(truth)

    function = jax.jit(jax.value_and_grad(error) if differentiate else error)
    compiled, compiling = _timed(lambda: function.lower(values).compile(), 0)
    result, running = _timed(lambda: compiled(values), 100)
    return running | compiling | {"error": float(jax.tree.leaves(result)[0])}


def listed(count: int, shape: list[int], mean: float) -> Figures:
    """`decompose` on a list, once."""
    indices, values, unseen = large.listed(count, shape, mean)
    fit, times = _timed(lambda: irtd.decompose(irtd.Entries(indices, values, shape)), 0)
    return times | {"error": unseen.error(fit)}


def memory(side: int) -> Figures:
    """`decompose` on a cube, and the process's peak memory as a multiple of the data."""
    values, unseen = large.cube(side)
    fit, times = _timed(lambda: irtd.decompose(values), 0)
    return times | {"memory": peak_bytes() / values.nbytes, "error": unseen.error(fit)}


def lena(side: int) -> Figures:
    """`complete` on the picture with 80% of its values missing."""
    pixels = data.shrunk(data.lena(), side)
    problem = cases.hide(pixels, cases.random_mask(pixels.shape, 0.8))
    filled, times = _timed(lambda: irtd.complete(problem.data), 1)
    return times | {"error": cases.hidden_mse(np.asarray(filled), problem)}


def hangzhou(stations: int) -> Figures:
    """`complete` on the metro counts with 40% missing at random."""
    counts, mask, scored = (array[:stations] for array in data.hangzhou("random 0.4"))
    values = cases.hide(counts, mask).data
    filled, times = _timed(lambda: irtd.complete(values), 1)
    return times | {"error": cases.rms((np.asarray(filled) - counts)[scored])}


def _irtd(cache: str, *arguments: str | Path) -> None:
    settings = {"JAX_ENABLE_COMPILATION_CACHE": "true", "JAX_COMPILATION_CACHE_DIR": cache}
    line = [sys.executable, "-P", "-m", "irtd_jax", *arguments]
    subprocess.run(line, env=os.environ | settings, check=True, stdout=subprocess.DEVNULL)


def table(name: str, *flags: str) -> Figures:
    """``irtd complete`` on a public file with gaps of its own, once."""
    source = data.fetch(name)
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder, source.name)
        return _timed(lambda: _irtd(folder, "complete", source, "-o", output, *flags), 0)[1]


def whole_process(name: str) -> Figures:
    """``irtd demo``, or ``irtd decompose`` on the public file ``name``, once."""
    with tempfile.TemporaryDirectory() as folder:
        words: list[str | Path] = ["demo", "-o", Path(folder, "demo.png")]
        if name != "demo":
            words = ["decompose", data.fetch(name), "-o", Path(folder, "fit.npz")]
        return _timed(lambda: _irtd(folder, *words), 0)[1]


def metabolites() -> Figures:
    """``irtd complete`` on a wide table with a tenth hidden, once."""
    import pandas as pd

    whole = pd.read_csv(data.fetch("users/metabolites.csv"), index_col=0)
    kept = cases.random_mask(whole.shape, 0.1)
    with tempfile.TemporaryDirectory() as folder:
        source, output = Path(folder, "in.csv"), Path(folder, "out.csv")
        whole.where(kept).to_csv(source)
        _, times = _timed(lambda: _irtd(folder, "complete", source, "-o", output), 0)
        errors = (pd.read_csv(output, index_col=0) - whole) / whole.std()
    return times | {"error": cases.rms(errors.to_numpy()[~kept])}


def command(name: str) -> Figures:
    """``irtd NAME`` on Table I's Tucker tensor, with an empty and then a filled compile cache."""
    problem = cases.table1_problem("tucker", 0.8)
    with tempfile.TemporaryDirectory() as folder:
        source = Path(folder, "in.npy")
        output = Path(folder, "out.npy" if name == "complete" else "fit.npz")
        np.save(source, problem.data)
        _, times = _timed(lambda: _irtd(folder, name, source, "-o", output), 3)
        estimate = np.load(output) if name == "complete" else irtd.load(output).reconstruct()
    hidden = ~problem.mask
    error = cases.relative_error(np.asarray(estimate)[hidden], problem.truth[hidden])
    return times | {"error": error}


if __name__ == "__main__":
    tree, job, arguments = sys.argv[1:]
    if not Path(tree, "irtd_jax").samefile(Path(irtd.__file__).parent):
        sys.exit(f"irtd_jax was imported from {irtd.__file__}, not from {tree}")
    print(json.dumps(globals()[job](*json.loads(arguments))))
