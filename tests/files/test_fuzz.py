import contextlib
import csv
import warnings

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

import irtd_jax as irtd
from irtd_jax.files.reading import open_source
from irtd_jax.files.source import Filled, Options
from irtd_jax.files.writing import write_filled

quick = settings(max_examples=100, derandomize=True, deadline=None, database=None)

SAMPLES = {
    "long.csv": 'Title\ncity,date,value\nBern,1/2/2024,1.5\n"a,b",13/2/2024,NA\nBern,2/2/2024,3\n',
    "matrix.csv": ";250;260;270\n1;1,5;;3\n2;4;5,25;6\n3;7;8;9,5\n",
    "indices.txt": "1 1 1 0.5\n2 1 2 1.5\n1 2 2 2.5\n",
    "frostt.tns": "# note\n1 1 1 0.5\n2 1 2 1.5\n",
    "dense.txt": "tensor\n2\n2 2\n1\n2\n3\n4\n",
    "sparse.tns": "sptensor\n2\n2 2\n2\n1 1 1.5\n2 2 2.5\n",
}
SPLINTERS = [*'\n\r\t ,;"#-.019e\0²', "", "nan", "inf", "1e999", "9" * 30, "é", "\n\n", "sep=,\n"]


@pytest.mark.parametrize("name", SAMPLES)
def test_damaged_text_is_read_and_written_back_or_refused_by_name(tmp_path, name):
    random, path = np.random.default_rng(0), tmp_path / name
    for _ in range(300):
        text = SAMPLES[name]
        for _ in range(random.integers(1, 4)):
            start = random.integers(len(text) + 1)
            splinter = SPLINTERS[random.integers(len(SPLINTERS))]
            text = text[:start] + splinter + text[start + random.choice([0, 1, 3, 99]) :]
        path.write_bytes(text.encode())
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", UserWarning)
            try:
                source = open_source(path, Options())
            except ValueError as error:
                # Ours end in a remedy; one that leaked from a library would not.
                assert ": " in str(error).removeprefix(f"{path}: "), text
                continue
        if np.prod(source.data.shape) < 1000:
            source.write_back(tmp_path / "out", Filled(np.ones(source.data.shape)))


@quick
@given(st.binary(max_size=60))
def test_any_bytes_raise_nothing_but_value_error(tmp_path_factory, content):
    path = tmp_path_factory.getbasetemp() / "bytes.csv"
    path.write_bytes(content)
    with contextlib.suppress(ValueError):
        assert len(irtd.read(path).shape) >= 2


@quick
@given(
    arrays(
        float, st.tuples(st.integers(2, 4), st.integers(2, 4)), elements=st.floats(allow_nan=False)
    ),
    st.sampled_from([(",", "."), (";", ","), ("\t", ","), (" ", ".")]),
)
def test_every_float_is_read_exactly(tmp_path_factory, matrix, style):
    separator, decimal = style
    path = tmp_path_factory.getbasetemp() / "floats.csv"
    rows = [separator.join(str(value).replace(".", decimal) for value in row) for row in matrix]
    path.write_text("\n".join(rows))
    found = irtd.read(path, layout="matrix", header=False, row_labels=False, decimal=decimal)
    np.testing.assert_array_equal(found, matrix)


@quick
@given(st.lists(st.text("ab=+-@\"',;\t\né", max_size=4).map("{}x".format), min_size=2, max_size=4))
def test_any_labels_survive_a_round_trip(tmp_path_factory, labels):
    path, target = (tmp_path_factory.getbasetemp() / name for name in ("in.csv", "out.csv"))
    with path.open("w", encoding="utf-8", newline="") as file:
        rows = [[label, side, 1.5] for label in labels for side in "ab"]
        csv.writer(file).writerows([["key", "side", "value"], *rows])
    source = open_source(path, Options())
    write_filled(target, np.ones(source.data.shape), source, path)
    assert source.data.shape[1:] == (2,)
    assert open_source(target, Options()).axes == source.axes
