import os
from pathlib import Path

import pytest


@pytest.fixture(scope="session")
def data_dir():
    folder = os.environ.get("IRTD_DATA")
    if not folder or not Path(folder).is_dir():
        pytest.skip("needs the public data: set IRTD_DATA to its folder")
    return Path(folder)
