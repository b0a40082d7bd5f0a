"""A full disk, a signal and a lossy overwrite each leave the old file, and nothing else."""

import signal
import subprocess
import sys
import time
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from PIL import Image

import irtd_jax
from irtd_jax.files.reading import open_source
from irtd_jax.files.source import Filling, Options
from irtd_jax.files.writing import write_filled

resource = pytest.importorskip("resource")
DAYS = pd.date_range("2024-01-01", periods=60)
FRAME = pd.DataFrame({"date": DAYS, "a": np.sin(np.arange(60) / 5), "b": np.cos(np.arange(60) / 5)})
FRAME.loc[::7, "a"] = np.nan
SAVERS = {
    ".csv": lambda path: FRAME.to_csv(path, index=False),
    ".xlsx": lambda path: FRAME.to_excel(path, index=False),
    ".npy": lambda path: np.save(path, FRAME[["a", "b"]]),
    ".nc": lambda path: xr.Dataset({"v": (("t", "x"), FRAME[["a", "b"]])}).to_netcdf(path),
}


@pytest.mark.filterwarnings("ignore::DeprecationWarning:xarray")
@pytest.mark.parametrize(
    ("ending", "output"),
    [*((ending, ending) for ending in SAVERS), (".csv", ".xlsx"), (".csv", ".parquet")],
)
def test_a_full_disk_names_the_output_and_leaves_the_old_one(tmp_path, ending, output):
    SAVERS[ending](path := tmp_path / f"in{ending}")
    (target := tmp_path / f"out{output}").write_text("old")
    source = open_source(path, Options(filling=Filling(flag_filled=True)))
    before = resource.getrlimit(resource.RLIMIT_FSIZE)
    # NetCDF's copy fits, and the flags that are added to it do not.
    room = path.stat().st_size + 50 if ending == ".nc" else 600
    resource.setrlimit(resource.RLIMIT_FSIZE, (room, before[1]))
    try:
        with pytest.raises(OSError, match="nothing was written") as raised:
            write_filled(target, np.ones(source.data.shape), source, path)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, before)
    assert raised.value.filename == str(target)
    assert target.read_text() == "old" and len([*tmp_path.iterdir()]) == 2


def test_sigterm_while_writing_leaves_no_scratch_file(tmp_path, monkeypatch):
    # The other array makes the copy take a second or two.
    other = np.random.default_rng(0).integers(0, 9, 10**7, "u1")
    np.savez_compressed(tmp_path / "in.npz", data=FRAME[["a", "b"]], other=other)
    before = (tmp_path / "in.npz").read_bytes()
    line = "complete in.npz -o in.npz --overwrite --method paper --max-rank 1 --max-iter 2"
    command = [sys.executable, "-m", "irtd_jax", *line.split()]
    monkeypatch.setenv("PYTHONPATH", str(Path(irtd_jax.__file__).parent.parent))
    with subprocess.Popen(command, cwd=tmp_path, stderr=subprocess.PIPE, text=True) as child:
        while child.poll() is None and not [*tmp_path.glob(".irtd-*/in.npz")]:
            time.sleep(0.01)
        child.terminate()
        assert "irtd: interrupted" in child.communicate()[1]
    assert child.returncode == 128 + signal.SIGTERM and not [*tmp_path.glob(".irtd-*")]
    assert (tmp_path / "in.npz").read_bytes() == before


def test_a_lossy_copy_may_not_overwrite_its_input(irtd_command):
    Image.new("RGB", (8, 8)).save("in.jpg")
    before = Path("in.jpg").read_bytes()
    status, _, err = irtd_command("complete in.jpg -o in.jpg --overwrite")
    assert status == 1 and "cannot keep the known pixels" in err
    assert Path("in.jpg").read_bytes() == before


def test_a_folder_of_partitions_is_not_replaced_unasked(irtd_command):
    FRAME.assign(month=DAYS.month).to_parquet("in", partition_cols=["month"])
    status, _, err = irtd_command("complete in -o in")
    assert status == 1 and "--overwrite" in err
