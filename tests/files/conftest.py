import numpy as np
import pandas as pd
import pytest

from irtd_jax.files.reading import open_source
from irtd_jax.files.source import Filled, Filling, Options
from irtd_jax.files.writing import check_format, write_filled


@pytest.fixture
def stations():
    """Three stations by hour, with two hours skipped and gaps in one of three measurements."""
    random = np.random.default_rng(0)
    hours = pd.date_range("2024-04-29", periods=72, freq="h").delete([5, 30])
    keys = pd.MultiIndex.from_product(
        [["East", "North", "South"], hours], names=["station", "time"]
    )
    frame = keys.to_frame(index=False)
    frame["PM2.5"] = random.gamma(3, 10, len(frame)).round(1)
    frame["NO2"] = random.poisson(30, len(frame))
    frame["T"] = random.normal(10, 3, len(frame)).round(2)
    frame.loc[::7, "PM2.5"] = np.nan
    return frame


@pytest.fixture
def complete():
    """Completes a file with one number in every hole, and gives its source and the copy's path."""

    def run(path, ending=None, number=12.3456789, filling=None, errors=(), **options):
        source = open_source(path, Options(**options, filling=filling or Filling()))
        target = path.with_name(f"copy{path.suffix if ending is None else ending}")
        check_format(target, source, path)
        filled = np.full(source.data.shape, number)
        if isinstance(source.data, np.ndarray):
            filled = np.where(np.isnan(source.data), number, source.data)
        write_filled(target, Filled(filled, errors), source, path)
        return source, target

    return run
