import shutil
from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import irtd_jax as irtd
from experiments.harness import fingerprint
from experiments.harness.store import Store
from experiments.harness.timing import covered_length, timed

calls = []


def scaled(values, factor):
    calls.append(factor)
    if factor < 0:
        raise KeyboardInterrupt
    return values * factor


def total(estimate):
    return float(estimate.sum())


def test_a_fit_is_recalled_only_for_the_same_data_and_settings(tmp_path):
    calls.clear()

    def measure(values, factor):
        return Store(tmp_path).measure(partial(scaled, values, factor=factor), total, keep=True)

    assert measure(np.ones(3), 2).score == 6
    assert measure(np.ones(3), 2).estimate.tolist() == [2, 2, 2]
    assert calls == [2]
    assert measure(np.ones(3), 3).score == 9
    assert measure(np.full(3, 2.0), 2).score == 12
    for _ in range(2):
        with pytest.raises(KeyboardInterrupt):
            measure(np.ones(3), -1)
    assert calls == [2, 3, 2, -1, -1]


@pytest.mark.parametrize("kind", [irtd.Paper, irtd.Auto, irtd.CP])
def test_a_methods_settings_enter_the_key(kind):
    keys = [fingerprint.fingerprint(partial(irtd.decompose, method=kind(x))) for x in (1, 1, 2)]
    assert keys[0] == keys[1] != keys[2]


@pytest.mark.parametrize(
    ("edited", "changed"),
    [
        ("methods/auto.py", {"decompose"}),
        ("baselines/lrti.py", {"lrti"}),
        ("updates/factor_rows.py", {"decompose", "lrti"}),
        ("tucker.py", {"decompose", "lrti", "halrtc"}),
    ],
)
def test_an_edit_changes_the_hash_of_just_what_depends_on_it(tmp_path, edited, changed):
    shutil.copytree(fingerprint.ROOT / "irtd_jax", tmp_path / "irtd_jax")
    with (tmp_path / "irtd_jax" / edited).open("a") as file:
        file.write("# edited\n")
    assert changed == {
        function.__name__
        for function in (irtd.decompose, irtd.baselines.lrti, irtd.baselines.halrtc)
        if fingerprint.source_hash(function.__module__, tmp_path)
        != fingerprint.source_hash(function.__module__, fingerprint.ROOT)
    }


def test_compiling_is_counted_only_when_it_happens():
    function, values = jax.jit(lambda x: jnp.sin(x) + 1), np.ones(3, np.float32)
    assert timed(partial(function, values)).compile_seconds > 0
    assert timed(partial(function, values)).compile_seconds == 0


def test_nested_spans_count_once():
    assert covered_length([(2, 3), (0, 5), (4, 6), (8, 9)]) == 7
