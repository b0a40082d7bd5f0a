import subprocess
import sys
from pathlib import Path

SCRIPT = """
import jax
import numpy as np
jax.config.update("jax_num_cpu_devices", 2)
import irtd_jax as irtd
from tests.filling.samples import drifting, error, line, with_holes

rng = np.random.default_rng(0)
truth = drifting(rng, (400, 1)) + drifting(rng, (400, 12)) / 2
data = with_holes(truth, rng, 0.1).astype("f")
sharded = irtd.shard(data, jax.make_mesh((2,), ("x",)))
method = irtd.Auto(validate=True, scale=(), robust=False)
result = irtd.impute(sharded, method=method, max_rank=2, bounds=(-2, None))
filled, holes = np.asarray(result.filled), np.isnan(data)
assert result.filled.sharding == sharded.sharding
assert np.array_equal(filled[~holes], data[~holes]) and filled[holes].min() >= -2
assert error(filled, data, truth) < 0.8 * error(line(data).clip(-2), data, truth), result
"""


def test_sharded_series_stay_sharded_and_beat_a_straight_line():
    root = Path(__file__).resolve().parents[2]
    run = subprocess.run([sys.executable, "-c", SCRIPT], cwd=root, capture_output=True, text=True)
    assert run.returncode == 0, run.stderr
