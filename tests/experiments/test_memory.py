import subprocess
import sys
from pathlib import Path

from experiments.harness.memory import peak_bytes

CHILD = """
from experiments.harness.memory import peak_bytes
held = b"x" * 30_000_000
del held
print(peak_bytes())
"""


def test_a_childs_peak_is_its_own_and_not_its_parents():
    held = b"x" * 200_000_000
    line, root = [sys.executable, "-c", CHILD], Path(__file__).parents[2]
    assert 30e6 < int(subprocess.check_output(line, cwd=root)) < len(held) < peak_bytes()
