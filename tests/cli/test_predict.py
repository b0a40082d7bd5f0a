import io
import json
import sys
from pathlib import Path

import numpy as np
import pytest

from irtd_jax.files.saved import read_saved, write_saved

FIT = Path(__file__).parents[1] / "files" / "fit_format_1.npz"


@pytest.fixture(autouse=True)
def fits(irtd_command):
    saved = read_saved(FIT)
    write_saved(Path("labelled.npz"), saved)
    write_saved(Path("indexed.npz"), saved._replace(axes=(), index_base=1))


@pytest.mark.parametrize(
    ("line", "queries"),
    [
        ("labelled.npz --at s4,Wed --at s2,Mon", ""),
        ("labelled.npz q.csv", "s4,Wed\ns2,Mon\n"),
        ("labelled.npz q.csv", "Day;note;Site\nWed;x;s4\nMon;y;s2\n"),
        ("indexed.npz --at 4,3 --at 2,1", ""),
        ("indexed.npz --at 3,2 --at 1,0 --index-base 0", ""),
        ("indexed.npz q.csv", "i,j\n4,3\n2,1\n"),
        ("indexed.npz q.csv", "4 3 11.5\n2 1 2.5\n"),
        ("indexed.npz q.npy", ""),
    ],
)
def test_queries_by_label_or_index(irtd_command, line, queries):
    Path("q.csv").write_text(queries)
    np.save("q.npy", [[4, 3], [2, 1]])
    values = json.loads(irtd_command(f"predict {line} --json")[1])["values"]
    np.testing.assert_allclose(values, [12, 2], rtol=1e-2)


def test_a_console_that_lacks_a_label_s_letters_gets_them_escaped(irtd_command, monkeypatch):
    saved = read_saved(FIT)
    days = saved.axes[1]._replace(labels=["Łódź", "Tue", "Wed"])
    write_saved(Path("polish.npz"), saved._replace(axes=[saved.axes[0], days]))
    monkeypatch.setattr(sys, "stdout", console := io.TextIOWrapper(io.BytesIO(), "cp1252"))
    assert irtd_command("predict polish.npz --at s4,Łódź")[0] == 0
    assert b"s4,\\u0141\xf3d" in console.buffer.getvalue()


def test_the_table_goes_to_stdout_or_to_a_file(irtd_command):
    printed = irtd_command("predict labelled.npz --at s4,Wed")[1]
    assert printed.startswith("site,day,value\ns4,Wed,1")
    assert irtd_command("predict labelled.npz --at s4,Wed -o out.csv")[1] == ""
    assert Path("out.csv").read_text() == printed


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("labelled.npz", "--at"),
        ("labelled.npz --at s9,Mon", "'s9' is not a label of 'site'"),
        ("labelled.npz --at s1", "one for each of site,day"),
        ("indexed.npz --at 0,1", "runs from 1 to 4"),
        ("indexed.npz --at 1.5,1", "not an index"),
        ("indexed.npz q.csv -o q.csv", "also an input"),
        ("indexed.npz q.csv", "a column for each of the 2 modes"),
        ("q.csv --at 1,1", "not a saved fit"),
    ],
)
def test_a_bad_query_is_refused(irtd_command, line, message):
    Path("q.csv").write_text("1,1,1,1\n")
    status, out, err = irtd_command(f"predict {line}")
    assert (status, out) == (1, "")
    assert message in err
