import os
from pathlib import Path

import pytest

from experiments.problems.data import SOURCES

# The tests' time is nearly all compiling. Child processes inherit these settings too.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")
os.environ.setdefault(
    "XLA_FLAGS", "--xla_cpu_use_fusion_emitters=false --xla_backend_optimization_level=1"
)


@pytest.fixture(scope="session")
def data_dir():
    folder = Path(os.environ.get("IRTD_DATA", ""))
    if not all((folder / name).is_file() for name in SOURCES):
        pytest.skip("needs the public data: set IRTD_DATA to its folder")
    return folder
