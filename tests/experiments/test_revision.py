import shutil
import subprocess

import pytest

from experiments.speed import __main__ as benchmark
from experiments.speed import agreement, revision

# It answers every job with one number, so the error tells which tree ran.
TOY = """
import numpy as np
class Fit(float):
    def reconstruct(self): return np.float32(self)
def decompose(data): return Fit({})
"""


@pytest.fixture
def checkout(tmp_path, monkeypatch):
    """A repository whose committed package answers 0, and whose working copy answers 100."""
    if not shutil.which("git"):
        pytest.skip("needs git")
    (tmp_path / "irtd_jax").mkdir()
    (tmp_path / "irtd_jax/__init__.py").write_text(TOY.format(0))
    for line in ("init", "add .", "-c user.name=a -c user.email=a@example.org commit -m toy"):
        subprocess.run(["git", *line.split()], cwd=tmp_path, check=True, capture_output=True)
    (tmp_path / "irtd_jax/__init__.py").write_text(TOY.format(100))
    (tmp_path / "experiments").symlink_to(revision.ROOT / "experiments")
    monkeypatch.setattr(revision, "ROOT", tmp_path)
    return tmp_path


def test_each_tree_runs_its_own_code(checkout, capsys):
    benchmark.main(["small", "--against", "HEAD", "--rounds", "1"])
    lines = capsys.readouterr().out.splitlines()
    (cold,) = (line.split("|") for line in lines if "cold" in line)
    assert [float(cell) for cell in cold[-3:-1]] == [1, 100]


def test_the_trees_take_turns_and_medians_are_compared(checkout, monkeypatch):
    order, seconds = [], iter([6, 2, 3, 9, 60, 1])

    def run(job, tree):
        order.append(tree == checkout)
        return {"warm": next(seconds), "error": 0.5}

    monkeypatch.setattr(revision, "_run", run)
    assert "4.50× faster" in revision.compare("HEAD", ["small"], 3)
    assert order == [False, True, True, False, False, True]


def test_an_unknown_revision_is_refused(checkout):
    with pytest.raises(SystemExit, match="takes a revision of this repository"):
        benchmark.main(["--against", "absent"])


def test_a_devices_answers_are_checked_against_the_cpus(monkeypatch):
    _, truth, fit = next(agreement._fits(12))
    monkeypatch.setattr(agreement, "_fits", lambda side: [("Tucker", truth, fit)])
    assert "Tucker, 12³" in agreement.agreement((12,))

    def faulty(compile="auto"):
        return fit(rank=1 if compile is True else None)

    monkeypatch.setattr(agreement, "_fits", lambda side: [("Tucker", truth, faulty)])
    with pytest.raises(SystemExit, match="disagree on: Tucker"):
        agreement.agreement((12,))
