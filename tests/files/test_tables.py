import gzip
import re

import numpy as np
import pandas as pd
import pytest

import irtd_jax as irtd
from irtd_jax.files.reading import open_source
from irtd_jax.files.source import Options
from irtd_jax.files.writing import write_filled

nan = np.nan
LONG = """city,date,value
Zürich,2024-02-01,1.5
Köln,2024-01-13,1234.25
Zürich,2024-01-02,-3
Köln,2024-01-02,
"""
LONG_TENSOR = [[nan, 1234.25, nan], [-3, nan, 1.5]]
DAYS = pd.date_range("2024-01-01", periods=6)
MATRIX = "1.5,,3\n4,5.25,-6\n"
MATRIX_TENSOR = [[1.5, nan, 3], [4, 5.25, -6]]


@pytest.fixture
def write(tmp_path):
    def write(content, name="table.csv"):
        path = tmp_path / name
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return path

    return write


def dense(data):
    if isinstance(data, np.ndarray):
        return data
    array = np.full(data.shape, nan)
    array[tuple(data.indices.T)] = data.values
    return array


def european(text):
    return text.replace(",", ";").replace(".", ",")


SPELLINGS = {
    "clean": lambda text: text,
    "bom": lambda text: text.encode("utf-8-sig"),
    "utf-16": lambda text: text.replace(",", "\t").encode("utf-16"),
    "utf-16 unmarked": lambda text: text.encode("utf-16-le"),
    "cp1252": lambda text: text.encode("cp1252"),
    "gzip": lambda text: gzip.compress(text.encode()),
    "crlf": lambda text: text.replace("\n", "\r\n"),
    "cr": lambda text: text.replace("\n", "\r"),
    "decimal comma": european,
    "thousands": lambda text: european(text).replace("1234", "1.234"),
    "bars": lambda text: text.replace(",", " | "),
    "declared separator": lambda text: "sep=;\n" + text.replace(",", ";"),
    "title": lambda text: "Levels by site\n\n" + text,
    "padded title": lambda text: "Levels,,\n,,\n" + text,
    "empty rows": lambda text: text.replace("\n", "\n\n") + ",,\n",
    "trailing separator": lambda text: text.replace("\n", ",\n"),
    "NA": lambda text: text.replace(",\n", ",NA\n").replace(",,", ",#N/A,"),
    "minus sign": lambda text: text.replace(",-", ",−"),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
@pytest.mark.parametrize(("text", "tensor"), [(LONG, LONG_TENSOR), (MATRIX, MATRIX_TENSOR)])
def test_usual_spellings_read_as_the_clean_file(write, spelling, text, tensor):
    np.testing.assert_array_equal(dense(irtd.read(write(SPELLINGS[spelling](text)))), tensor)


@pytest.mark.parametrize(
    "labels",
    [
        ["-5", "2", "10", "10.5"],
        ["s1", "S2", "s10"],
        ["0.25 mM", "0.5 mM", "10 mM"],
        ["Ärger", "Bern", "NA"],
        ["Jan", "Feb", "Sept", "December"],
        ["Mon", "Tue", "Fri"],
        ["9:00 AM", "11:30 AM", "1:00 PM"],
        ["31/12/2023", "13/01/2024", "02/02/2024"],
        ["12/31/2023", "1/13/2024", "1/13/2024 6:00"],
        ["02.01.2024", "01.02.2024"],
        ["30 Nov 2023", "1 Apr 2024"],
        ["Dec-23", "Jan-24", "Apr-24"],
        ["2024-01-01T10:00+05:00", "2024-01-01T09:00Z"],
        ["9007199254740992", "9007199254740993"],
    ],
    ids=lambda labels: labels[0],
)
def test_labels_are_ordered_as_people_expect(write, labels):
    rows = [f"{label},{side},{n}.5\n" for n, label in enumerate(labels) for side in "ab"]
    source = open_source(write("key,side,value\n" + "".join(rows[::-1])), Options())
    assert source.axes[0].labels == labels
    np.testing.assert_array_equal(dense(source.data)[:, 0], np.arange(len(labels)) + 0.5)


@pytest.mark.parametrize(
    ("text", "flag", "options", "tensor"),
    [
        ("k,d,v\na,01/02/2024,1\na,02/01/2024,2\n", "--dates", {"dates": "day-first"}, [[2, 1]]),
        ("1,234;2,500\n7,125;3,000\n", "--decimal", {"decimal": "."}, [[1234, 2500], [7125, 3000]]),
        ("1,1,5\n2,1,7\n1,2,4\n", "--layout", {"layout": "long"}, [[5, 4], [7, nan]]),
        (
            "0,1,2\n.5,.1,.7\n.2,.9,.4\n",
            "--header",
            {"header": True},
            [[0.5, 0.1, 0.7], [0.2, 0.9, 0.4]],
        ),
        (
            "k,d,v\na,x,1\nb,x,ND\nc,x,2\n",
            "line 3.*--missing",
            {"missing": "ND"},
            [[1], [nan], [2]],
        ),
        (
            "ND,3.5,2.5,4\n1.5,2.5,.5,1\n",
            "line 1.*--missing",
            {"missing": "ND"},
            [[nan, 3.5, 2.5, 4], [1.5, 2.5, 0.5, 1]],
        ),
        (
            "1.5,2.5\n3.5,4.5,9\n1.5,.5,2\n.5,2.5,1\n",
            "line 1.*--skip-rows",
            {"skip_rows": 2},
            [[1.5, 0.5, 2], [0.5, 2.5, 1]],
        ),
    ],
)
def test_an_ambiguous_table_names_the_flag_that_settles_it(write, text, flag, options, tensor):
    with pytest.raises(ValueError, match=flag):
        irtd.read(write(text))
    np.testing.assert_array_equal(dense(irtd.read(write(text), **options)), tensor)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (LONG + "Köln,2024-0", "line 6 has 2 cells"),
        (LONG + "Total,,99\n", "line 6 has no key in 'date'"),
        (LONG.replace("1.5", "10²"), "line 2, column 3 has '10²'"),
        (LONG.encode() + b"K\xf6ln,2024-03-01,1\n", "line 6 is not valid utf-8"),
        ("site,a,b\nx,ND,<1\ny,2.5,3.5\nz,1,2\n", "line 2"),
        ('k,d,value\n"a\nb",x,1\nc,x,?!\nc,y,2\n', "line 4, column 3"),
        ("1\n2\n3\n", "single row or column"),
        (" \n\n", "empty"),
    ],
)
def test_a_faulty_table_is_refused_with_its_line(write, content, message):
    with pytest.raises(ValueError, match=message):
        irtd.read(write(content))


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("site,a,b\nx,1.5,2.5\ny,1.5,3.5\nTotal,3,6\n", "line 4, 'Total', is read as data"),
        ("1.5,2.5\n,\n3.5,4.5\n", "line 2 has only separators"),
        ("k,d,value\n007,x,1\n7,y,2\n", "'007' and '7', taken as one label"),
        ("k,d,value\n1/1/2024,x,1\n31/2/2024,x,2\n", "ordered as text"),
    ],
)
def test_a_questionable_table_warns(write, text, message):
    with pytest.warns(UserWarning, match=message):
        irtd.read(write(text))


@pytest.mark.parametrize(
    ("text", "shape"),
    [
        ("31,25,40\n28,25,33\n35,29,30\n", (3, 3)),
        ("year,a,b,c\n2001,15,25,3\n2005,35,,4\n2006,42,5,\n", (3, 3)),
        ('"a" "b" "c"\n"r1" 1.5 2 NA\n"r2" 3 4.5 5\n', (2, 3)),
        ("Exported,2024-01-01\nRows,3\n\nk,d,value\na,x,1\nb,x,2\na,y,3\n", (2, 2)),
        ("a,x,\nb,x,2\nc,y,1\nb,y,3\n", (3, 2)),
        ("1.0e+00 1.0e+00 5.5e+00\n4.0e+00 2.0e+00 1.5e+00\n1.0e+00 2.0e+00 2.5e+00\n", (4, 2)),
    ],
    ids=["counts", "years", "R", "export details", "gap first", "savetxt"],
)
def test_common_exports_need_no_flag(write, text, shape):
    assert irtd.read(write(text)).shape == shape


def test_whole_keys_are_indices_without_a_header_and_labels_with_one(write):
    rows = "1,1,0.5\n4,2,0\n2,2,1.5\n"
    assert irtd.read(write(rows)).shape == (4, 2)
    assert irtd.read(write("i,j,value\n" + rows)).shape == (3, 2)
    assert irtd.read(write("i,j,value\n" + rows), shape=(5, 3)).shape == (5, 3)


@pytest.mark.parametrize("index", [True, False])
def test_long_frames_from_pandas(write, index):
    tensor = np.random.default_rng(0).poisson(20, (3, 4, 2))
    keys = pd.MultiIndex.from_product([[2019, 2020, 2021], [250.5, 251, 300, 1000], [1, 2]])
    frame = pd.Series(tensor.ravel(), keys.set_names(["year", "nm", "run"]), name="n").reset_index()
    np.testing.assert_array_equal(dense(irtd.read(write(frame.to_csv(index=index)))), tensor)


@pytest.mark.parametrize("rows", [range(6), range(250, 280, 5), list("fedcba"), DAYS])
@pytest.mark.parametrize("columns", [range(4), [2019, 2020, 2021, 2022], list("wxyz")])
@pytest.mark.parametrize("corner", [None, "sample"])
def test_labelled_matrices_from_pandas(write, rows, columns, corner):
    matrix = np.random.default_rng(0).normal(size=(6, 4))
    matrix[1, 2] = nan
    text = pd.DataFrame(matrix, rows, columns).to_csv(index_label=corner)
    np.testing.assert_array_equal(irtd.read(write(text)), matrix)


@pytest.mark.parametrize("extra", ["{i}{j}", "name of {i}"])
def test_a_column_that_is_no_mode_is_carried(write, extra):
    rows = [f"s{i},t{j},x{extra.format(i=i, j=j)},1.5\n" for i in range(4) for j in range(4)]
    path = write("site,time,extra,value\n" + "".join(rows))
    assert irtd.read(path).shape == (4, 4)
    assert irtd.read(path, keys=["time", "site"]).shape == (4, 4)


def test_cyrillic_labels_in_a_code_page(write):
    cities = ["Владивосток", "Екатеринбург", "Москва", "Новосибирск"]
    text = "город;день;значение\n" + "".join(f"{city};a;1\n" for city in cities)
    assert open_source(write(text.encode("cp1251")), Options()).axes[0].labels == cities


def written_back(path, name, **options):
    source = open_source(path, Options(**options))
    target = path.with_name(name)
    write_filled(target, np.nan_to_num(dense(source.data), nan=0.5), source, path)
    return target


def test_a_long_table_is_written_back_in_its_own_style(write):
    text = european("Levels\n" + LONG + "Zürich,2024-02-01,2.50\n").replace("\n", "\r\n")
    target = written_back(write(text.encode("cp1252")), "out.csv", missing=-3)
    expected = text.replace(";-3", ";0,50").replace(";\r", ";0,50\r")
    expected += "Köln;2024-02-01;0,50\r\nZürich;2024-01-13;0,50\r\n"
    assert target.read_bytes() == expected.encode("cp1252")


def test_a_matrix_is_written_back_with_its_labels_and_spellings(write):
    target = written_back(write("site,b,a\nz,1.50,NA\ny,,2e3\n"), "out.tsv")
    assert target.read_text() == "site\tb\ta\nz\t1.50\t0.50\ny\t0.50\t2e3\n"


@pytest.mark.parametrize(("name", "left"), [("out.csv", {"@key", "-b"}), ("out.tsv", set())])
def test_labels_written_back_are_not_formulas_and_read_the_same(write, name, left):
    path = write("=title()\n@key,side,value\n=1+1,@SUM(1),-1\n+cmd|x,-b,2\n")
    target = written_back(path, name)
    cells = set(re.split("[,\t\n]", target.read_text().strip()))
    assert {cell for cell in cells if cell[0] in "=+-@"} == {"-1", *left}
    assert open_source(target, Options()).axes == open_source(path, Options()).axes
