"""This checkout against a git revision: the same jobs in new processes, taking turns."""

import io
import json
import os
import subprocess
import sys
import tempfile
import zipfile
from collections.abc import Callable, Sequence
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

from experiments.harness.report import markdown_table
from experiments.problems import data
from experiments.problems.large import LISTS

ROOT = Path(__file__).resolve().parents[2]


class Job(NamedTuple):
    """A row of the table."""

    title: str
    function: str  # in `experiments.speed.jobs`
    arguments: Sequence[Any]
    rounds: int  # processes for each tree: fewer for the long jobs, which vary less
    needs: Callable[[], Any] = lambda: None  # loads its public data


def _table(name: str, *flags: str) -> Job:
    path = f"users/{name}"
    return Job(f"`irtd complete {name}`", "table", (path, *flags), 1, lambda: data.fetch(path))


JOBS = {
    "dense80": Job("`decompose`, 200³, 80% missing", "dense", (200, 0.8), 2),
    "dense95": Job("`decompose`, 200³, 95% missing", "dense", (200, 0.95), 2),
    "cp": Job("`CP`, 200³, 80% missing", "cp", (200, False), 2),
    "cp-compiled": Job("`CP`, 200³, with `compile=True`", "cp", (200, False, True), 2),
    "cp-nonnegative": Job("Non-negative `CP`, 200³, 80% missing", "cp", (200, True), 1),
    "cp-medium": Job("`CP`, 100³, 80% missing", "cp", (100, False), 2),
    "million": Job("`decompose`, a million listed entries", "listed", LISTS[0], 1),
    "lena": Job("`complete`, Lena, 80% missing (MSE)", "lena", (256,), 2, data.lena),
    "hangzhou": Job(
        "`complete`, Hangzhou, 40% missing (RMSE)",
        "hangzhou",
        (80,),
        2,
        lambda: data.hangzhou("random 0.4"),
    ),
    "small": Job("`decompose`, 32³, 80% missing", "small", ("tucker",), 3),
    "amino": Job("`decompose`, amino, 80% missing", "small", ("amino",), 3, data.amino),
    "flow": Job("`decompose`, flow, 80% missing", "small", ("flow",), 3, data.flow),
    "medium": Job("`decompose`, 100³, 80% missing", "dense", (100, 0.8), 3),
    "metro": Job(
        "`decompose`, Hangzhou, 40% missing", "metro", (), 1, lambda: data.hangzhou("random 0.4")
    ),
    "small-compiled": Job("32³ with `compile=True`", "small", ("tucker", True), 2),
    "amino-compiled": Job("Amino with `compile=True`", "small", ("amino", True), 2, data.amino),
    "queries": Job("`fit.interval` at a hundred lengths", "queries", (100,), 1),
    "demo": Job("`irtd demo`", "whole_process", ("demo",), 1),
    "amino-file": Job(
        "`irtd decompose amino.mat`", "whole_process", ("paper/amino.mat",), 1, data.amino
    ),
    "solve": Job("`solve`, 32³", "solve", (False,), 1),
    "gradient": Job("The gradient of `solve`, 32³", "solve", (True,), 1),
    "titanic": _table("titanic.csv"),
    "metabolites": Job(
        "`irtd complete metabolites.csv`, a tenth hidden",
        "metabolites",
        (),
        1,
        lambda: data.fetch("users/metabolites.csv"),
    ),
    "flux": _table("DETha98.txt", "--missing=-9999"),
    "irtd-decompose": Job("`irtd decompose`, 32³", "command", ("decompose",), 2),
    "irtd-complete": Job("`irtd complete`, 32³", "command", ("complete",), 1),
    "memory": Job("`decompose`, 400³, 80% missing", "memory", (400,), 1),
    "ten-million": Job("`decompose`, ten million listed entries", "listed", LISTS[1], 1),
    "lidar": _table("lidar.csv"),
}
DEFAULT = list(JOBS)[:-2]  # the last two can take as long as all the others
# Each figure's label, and the words for less and for more of it.
_FIGURES = {
    "cold": ("cold, s", "faster", "slower"),
    "warm": ("warm, s", "faster", "slower"),
    "cpu": ("CPU, s", "faster", "slower"),
    "memory": ("peak memory / data", "less", "more"),
}


def compare(revision: str, names: Sequence[str], rounds: int | None) -> str:
    """A table of the jobs ``names``. Those whose data is absent are left out."""
    commit = _git("rev-parse", "--short", "--verify", "--end-of-options", f"{revision}^{{commit}}")
    rival, rows = commit.decode().strip(), []
    jobs = [JOBS[name] for name in names or DEFAULT if _has_data(JOBS[name])]
    with tempfile.TemporaryDirectory() as folder:
        archive = _git("archive", "--format=zip", rival, "irtd_jax")
        zipfile.ZipFile(io.BytesIO(archive)).extractall(folder)
        for job in jobs:
            theirs, ours = _in_turns(job, (Path(folder), ROOT), rounds or job.rounds)
            rows += (found := _rows(job.title, theirs, ours))
            print(*(" | ".join(row) for row in found), sep="\n", file=sys.stderr, flush=True)
    header = ["Job", "Figure", rival, "Now", "Ratio", f"Error, {rival}", "Error, now"]
    return markdown_table(header, rows)


def _git(*arguments: str) -> bytes:
    done = subprocess.run(["git", "-C", ROOT, *arguments], capture_output=True)
    if done.returncode:
        raise ValueError(
            f"git {arguments[0]} said {done.stderr.decode().strip()!r}: "
            "--against takes a revision of this repository that holds irtd_jax"
        )
    return done.stdout


def _has_data(job: Job) -> bool:
    try:
        job.needs()
    except data.UnavailableData as reason:
        print(f"Skipped {job.title}: {reason}", file=sys.stderr)
        return False
    return True


def _in_turns(job: Job, trees: tuple[Path, Path], rounds: int) -> list[dict[str, float]]:
    """Each tree's median figures. The order is A B B A, so a drift favours neither."""
    runs: dict[Path, list[dict[str, float]]] = {tree: [] for tree in trees}
    for number in range(rounds):
        for tree in trees[:: -1 if number % 2 else 1]:
            runs[tree].append(_run(job, tree))
    return [{key: median(run[key] for run in own) for key in own[0]} for own in runs.values()]


def _run(job: Job, tree: Path) -> dict[str, float]:
    # The tree comes first and -P leaves the current folder out, so irtd_jax is the tree's.
    settings = {"PYTHONPATH": f"{tree}{os.pathsep}{ROOT}", "JAX_ENABLE_COMPILATION_CACHE": "false"}
    line = [sys.executable, "-P", "-m", "experiments.speed.jobs", str(tree), job.function]
    done = subprocess.run(
        [*line, json.dumps(job.arguments)], env=os.environ | settings, stdout=subprocess.PIPE
    )
    if done.returncode:
        where = "this checkout" if tree == ROOT else "the revision"
        raise ValueError(f"{job.title} failed in {where}: its message is above")
    return json.loads(done.stdout)


def _rows(title: str, theirs: dict[str, float], ours: dict[str, float]) -> list[list[str]]:
    rows: list[list[str]] = []
    for key, (label, less, more) in _FIGURES.items():
        if key in ours and key in theirs:
            old, new = theirs[key], ours[key]
            ratio = f"{old / new:.2f}× {less}" if new < old else f"{new / old:.2f}× {more}"
            shown = "error" in ours and not rows
            errors = [f"{each['error']:#.3g}" if shown else "" for each in (theirs, ours)]
            rows.append(["" if rows else title, label, f"{old:.3g}", f"{new:.3g}", ratio, *errors])
    return rows
