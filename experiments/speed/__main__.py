"""Run the benchmarks. Nothing else should be running on the machine."""

import argparse
import itertools
import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median

import jax
import numpy as np

from experiments.harness.report import DOCS, environment, markdown_table, update_page
from experiments.problems import cases, data
from experiments.problems.large import CUBE_RANK, LISTS
from experiments.speed import peer, probes, revision
from experiments.speed.additive import additive
from experiments.speed.agreement import agreement
from experiments.speed.cp import cp, zeros
from experiments.speed.gradient import gradient
from experiments.speed.measurements import coils, regression
from experiments.speed.parafac2 import parafac2_peers
from experiments.speed.probes import in_new_process
from experiments.speed.real import real
from experiments.speed.survey import survey

PEER_RANK = {**cases.TRUE_RANK, "amino": (3, 3, 3), "flow": (4, 6, 4), "large": CUBE_RANK}
NAMES = {"large": "200³", "cp": "CP 32³", "tucker": "Tucker 32³", "amino": "Amino", "flow": "Flow"}


def _against(ours: float, theirs: float) -> str:
    return f"{theirs / ours:.1f}× faster" if ours < theirs else f"{ours / theirs:.1f}× slower"


def large() -> str:
    """200³ against TensorLy."""
    return _dense([("large", 0.8), ("large", 0.95)])


def small() -> str:
    """Table I's tensors against TensorLy."""
    return _dense([(name, 0.8) for name in cases.TABLE1_TENSORS])


def _dense(chosen: list[tuple[str, float]]) -> str:
    """The first call against TensorLy's defaults, and later ones against it at its best."""
    warm_rows, cold_rows = [], []
    for name, missing in chosen:
        try:
            first, rank = probes.problem(name, missing, 0), PEER_RANK[name]
        except data.UnavailableData as reason:
            print(f"Skipped {name}: {reason}", file=sys.stderr)
            continue
        ours = in_new_process(probes.dense, name, missing, 1 if name == "large" else 5)
        theirs, errors, reached = [], [], True
        for seed, run in enumerate(ours["warm"], 1):
            problem = probes.problem(name, missing, seed)
            best = peer.best(problem, rank, run["error"])
            model, seconds = peer.run(problem, rank, **best.options)
            theirs.append(seconds)
            errors.append(peer.error(model, problem))
            reached &= best.reached
        label, cold = f"{NAMES[name]}, {missing:.0%} missing", ours["cold"]
        usual, warm = (median(run["seconds"] for run in ours[k]) for k in ("warm", "compiled"))
        warm_rows.append([
            label,
            f"{usual:.3f}",
            f"{warm:.3f}",
            f"{median(theirs):.3f}",
            _against(warm, median(theirs)),
            f"{peer.five_ranks(problem, rank, best.options):.2f}",
            f"{median(run['error'] for run in ours['warm']):.4f}",
            f"{median(errors):.4f}" + ("" if reached else " (its least)"),
        ])  # fmt: skip
        model, seconds = peer.run(first, rank)
        cold_rows.append([
            label,
            f"{cold['seconds']:.2f} ({cold['compile']:.1f})",
            f"{seconds:.2f}",
            _against(cold["seconds"], seconds),
            tuple(cold["rank"]),
            f"{cold['error']:.4f}",
            f"{peer.error(model, first):.4f}",
        ])  # fmt: skip
    errors_header = ["Our error", "Its error"]
    warm_header = ["Later calls", "By default, s", "Compiled, s", "TensorLy at its best, s"]
    warm_header += ["Compiled, we are", "Five ranks, s"]
    cold_header = [
        "First call",
        "Ours (compile), s",
        "TensorLy's defaults, s",
        "We are",
        "Rank found",
    ]
    tables = (cold_header, cold_rows), (warm_header, warm_rows)
    return "\n\n".join(markdown_table(header + errors_header, rows) for header, rows in tables)


def batch() -> str:
    """A hundred small tensors at once."""
    ours, theirs = in_new_process(probes.batch), 0.0
    cold, warm = ours["cold"], ours["warm"]
    for seed, error in enumerate(warm["errors"]):
        problem = probes.problem("tucker", 0.8, seed)
        best = peer.best(problem, PEER_RANK["tucker"], error)
        theirs += peer.run(problem, PEER_RANK["tucker"], **best.options)[1]
    header = ["Warm, s", "TensorLy's loop, s", "We are", "Cold (compile), s", "True rank"]
    row = [
        f"{warm['seconds']:.2f}",
        f"{theirs:.2f}",
        _against(warm["seconds"], theirs),
        f"{cold['seconds']:.1f} ({cold['compile']:.1f})",
        f"{warm['right']} of {probes.BATCH}",
    ]
    return markdown_table(header, [row])


def scale() -> str:
    """Time and memory as a dense cube grows, and the kernels against a plain matrix product."""
    rows = []
    for side in (200, 400):
        run = in_new_process(probes.cube, side)
        memory = f"{run['bytes'] / 1e9:.2f} ({run['bytes'] / run['data_bytes']:.1f}× the data)"
        pace = f"{run['iteration'] / side**3 * 1e9:.1f}"
        rows.append([f"{side}³", tuple(run["rank"]), f"{run['seconds']:.1f}", pace, memory])
    header = ["Shape", "Rank found", "Cold, s", "ns per entry and iteration", "Peak memory, GB"]
    rates = in_new_process(probes.contractions)
    labels = {
        "matmul": "2048² matrix product",
        "rows": "Row equations",
        "core": "Core's Hessian product",
    }
    kernels = [
        [labels[k], f"{rate:.0f}", f"{rate / rates['matmul']:.0%}"] for k, rate in rates.items()
    ]
    tables = (header, rows), (["Kernel", "GFLOP/s", "Of the first"], kernels)
    return "\n\n".join(markdown_table(*table) for table in tables)


def listed() -> str:
    """Lists of one and ten million entries, with as many in each slice of the long modes."""
    rows = []
    for count, shape, mean in LISTS:
        run = in_new_process(probes.listed, count, shape, mean)
        rows.append([
            f"{count:,}",
            " × ".join(f"{length:,}" for length in shape),
            mean,
            tuple(run["rank"]),
            f"{run['error']:.3f}",
            f"{run['iteration']:.2f}",
            f"{run['seconds']:.0f} ({run['iterations']})",
            f"{run['bytes'] / 1e9:.2f}",
        ])  # fmt: skip
    header = ["Entries", "Shape", "Factors' mean", "Rank found", "Error on unseen"]
    costs = ["Median iteration, s", "Whole fit, s (iterations)", "Peak memory, GB"]
    return markdown_table(header + costs, rows)


def long_mode() -> str:
    """A mode of 20,000 with side information, and the same data without it."""
    rows = []
    for kind, told in itertools.product(("graph", "features"), (False, True)):
        run = in_new_process(probes.side_information, kind, told)
        costs = f"{run['seconds']:.1f}", f"{run['bytes'] / 1e9:.2f}"
        errors = f"{run['empty']:.3f}", f"{run['other']:.3f}"
        rows.append([kind, "yes" if told else "no", tuple(run["rank"]), *errors, *costs])
    header = ["The factor follows", "Prior", "Rank found", "Error: empty slices", "Others"]
    return markdown_table([*header, "First fit, s", "Peak memory, GB"], rows)


def command() -> str:
    """The command line on a 32³ file, with an empty and then a filled compile cache."""
    rows = []
    for name in ("decompose", "complete"):
        with tempfile.TemporaryDirectory() as folder:
            np.save(Path(folder, "in.npy"), probes.problem("tucker", 0.8, 0).data)
            settings = os.environ | {"JAX_COMPILATION_CACHE_DIR": f"{folder}/cache"}
            call = [sys.executable, "-m", "irtd_jax", name, f"{folder}/in.npy", "-o"]
            seconds = []
            for number in range(6):
                start = time.perf_counter()
                output = f"{folder}/{number}.npz"
                subprocess.run([*call, output], env=settings, check=True, capture_output=True)
                seconds.append(time.perf_counter() - start)
        rows.append([f"`irtd {name}`", f"{seconds[0]:.1f}", f"{median(seconds[1:]):.1f}"])
    return markdown_table(["Command", "First run, s", "Later runs, s (median of five)"], rows)


BENCHMARKS: dict[str, Callable[[], str]] = {
    run.__name__: run
    for run in (large, small, batch, scale, listed, command, gradient, cp, real, zeros, long_mode)
} | {"additive": additive, "parafac2_peers": parafac2_peers}
BENCHMARKS |= {"survey": survey, "regression": regression, "coils": coils, "agreement": agreement}
PAGES = {"gradient": "jax.md", "long_mode": "priors.md"}  # of those that are not in speed.md
PAGES |= dict.fromkeys(("regression", "coils"), "measurements.md")
PAGES |= {"additive": "counts.md", "parafac2_peers": "parafac2.md"}


def main(argv: Sequence[str] | None = None) -> None:
    options = _parse(argv)
    if jax.default_backend() != "cpu" and "agreement" not in options.names:
        _publish("agreement", agreement(), docs=False)
    if options.against:
        try:
            text = revision.compare(options.against, options.names, options.rounds)
        except (ValueError, data.UnavailableData) as error:
            sys.exit(f"scripts/benchmark: {error}")
        _publish("revision", text, docs=False)
    else:
        for name in options.names or list(BENCHMARKS)[:-1]:
            _publish(name, BENCHMARKS[name](), options.docs and name != "agreement")
    print(environment())


def _publish(name: str, text: str, docs: bool) -> None:
    print(f"## {name}\n\n{text}\n", flush=True)
    if docs:
        update_page(DOCS / PAGES.get(name, "speed.md"), {name: text})
        update_page(DOCS / "speed.md", {"environment": environment()})


def _parse(argv: Sequence[str] | None) -> argparse.Namespace:
    parser = argparse.ArgumentParser(prog="scripts/benchmark", description=__doc__)
    add = parser.add_argument
    add(
        "names",
        nargs="*",
        help=f"any of {', '.join(BENCHMARKS)} (default: all, the last only on an accelerator); "
        "with --against, any of "
        f"{', '.join(revision.JOBS)} (default: all but the last two)",
    )
    add("--against", metavar="REV", help="compare this checkout with a git revision instead")
    add("--rounds", type=int, help="with --against, processes for each tree (default: by job)")
    add("--docs", action="store_true", help="also rewrite the docs' tables")
    options = parser.parse_args(argv)
    known = list(revision.JOBS if options.against else BENCHMARKS)
    if unknown := set(options.names) - set(known):
        parser.error(f"there is no benchmark {min(unknown)!r}: choose from {', '.join(known)}")
    if options.docs and options.against:
        parser.error("the docs hold no comparison with a revision: leave out --docs")
    if options.rounds is not None and (options.rounds < 1 or not options.against):
        parser.error("--rounds takes a number from 1, and goes with --against")
    return options


if __name__ == "__main__":
    main()
