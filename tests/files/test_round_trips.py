"""Whatever a file holds, and whatever is filled in, every writer changes nothing but the holes."""

import re

import h5py
import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.csv
import pytest
import scipy.io
import tifffile
from hypothesis import Phase, given, settings
from hypothesis import strategies as st
from PIL import Image

import irtd_jax as irtd
from irtd_jax.files.formats.netcdf import netCDF4
from irtd_jax.files.read_back import Pair, verify
from irtd_jax.files.reading import open_source
from irtd_jax.files.source import Filled, Filling, Options, as_dense
from irtd_jax.files.writing import check_format, write_filled

quick = settings(
    max_examples=5, derandomize=True, phases=[Phase.generate], deadline=None, database=None
)
seeds = st.integers(0, 2**32)
MARK = 111


def sample(seed, dtype, shape=(4, 6, 5)):
    """Values that use every bit of their type, with MARK in the holes, and the holes."""
    random, dtype = np.random.default_rng(seed), np.dtype(dtype)
    if dtype.kind in "iu":
        ends = np.iinfo(dtype)
        values = random.integers(ends.min + 2, ends.max - 2, shape, dtype.newbyteorder("="))
    else:
        values = random.normal(size=shape) * 10 ** random.uniform(-3, 3, shape)
        values = values + 1j * random.normal(size=shape) if dtype.kind == "c" else values
    holes = (random.random(shape) < 0.2) | (values == MARK)
    holes.flat[7] = True
    return np.where(holes, MARK, values).astype(dtype), holes


def copy_of(path, ending=None, **options):
    """The file completed by a model that gives 7 everywhere, known places too."""
    source = open_source(path, Options(missing=MARK, filling=Filling(fill_empty=True), **options))
    target = path.with_name(f"copy{ending or path.suffix}")
    check_format(target, source, path)
    write_filled(target, Filled(np.full(source.data.shape, 7, np.float32)), source, path)
    return target


def assert_patched(after, before, holes):
    expected = np.where(holes, 7, before).astype(before.dtype)
    assert (after.dtype, after.tobytes()) == (expected.dtype, expected.tobytes())


def save_v73(path, array):
    names = {"f8": "double", "f4": "single", "c16": "double", "c8": "single", "i8": "int64"}
    pair = [("real", array.real.dtype), ("imag", array.real.dtype)]
    stored = np.ascontiguousarray(array.T).view(pair if array.dtype.kind == "c" else array.dtype)
    with h5py.File(path, "w", userblock_size=512) as file:
        dataset = file.create_dataset("A", data=stored, compression="gzip")
        dataset.attrs["MATLAB_class"] = np.bytes_(names[array.dtype.str[1:]])
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def load_v73(path):
    with h5py.File(path) as file:
        assert file["A"].compression == "gzip"
        stored = file["A"][()]
    return (stored.view(f"c{stored.itemsize}") if stored.dtype.names else stored).T


def save_netcdf(path, array):
    with netCDF4.Dataset(path, "w") as file:
        names = [file.createDimension(f"d{n}", length).name for n, length in enumerate(array.shape)]
        file.createVariable("v", array.dtype, names)[:] = array
        file["v"].least_significant_digit = 1


def load_netcdf(path):
    with netCDF4.Dataset(path) as file:
        assert file["v"].ncattrs() == ["least_significant_digit"]
        return file["v"][:].data


ARRAYS = {
    "a.npy": (np.save, np.load, "f2 >f8 i2 u8 c8 c16"),
    "a.npz": (lambda p, a: np.savez_compressed(p, A=a), lambda p: np.load(p)["A"], "f8 i8 c16"),
    "a.mat": (
        lambda p, a: scipy.io.savemat(p, {"A": a}, do_compression=True),
        lambda p: scipy.io.loadmat(p)["A"],
        "f4 f8 u1 i8 c8 c16",
    ),
    "a73.mat": (save_v73, load_v73, "f4 f8 i8 c8 c16"),
    "a.nc": (save_netcdf, load_netcdf, "f4 f8 i2 i8"),
}


@pytest.mark.parametrize(
    ("name", "dtype"), [(name, dtype) for name, (*_, ts) in ARRAYS.items() for dtype in ts.split()]
)
@quick
@given(seed=seeds)
def test_arrays(tmp_path_factory, name, dtype, seed):
    (save, load, _), path = ARRAYS[name], tmp_path_factory.mktemp("a") / name
    array, holes = sample(seed, dtype)
    save(path, array)
    assert_patched(load(copy_of(path)), array, holes)


@pytest.mark.parametrize("ending", [".npz", ".mat", ".tns", ".csv", ".xlsx", ".parquet"])
@quick
@given(seed=seeds)
def test_an_array_in_another_format(tmp_path_factory, ending, seed):
    array, holes = sample(seed, "f8")
    np.save(path := tmp_path_factory.mktemp("a") / "a.npy", array)
    assert_patched(as_dense(irtd.read(copy_of(path, ending))), array, holes)


def test_complex_numbers_go_only_where_they_can_be_held(tmp_path):
    array, holes = sample(0, "c16")
    np.save(path := tmp_path / "a.npy", np.where(holes, np.nan, array))
    np.testing.assert_array_equal(np.isnan(irtd.read(path)), holes)
    for ending in (".npz", ".mat"):
        assert_patched(irtd.read(copy_of(path, ending)), array, holes)
    for ending in (".csv", ".tns", ".xlsx", ".parquet"):
        with pytest.raises(ValueError, match=f"{ending} cannot hold complex"):
            copy_of(path, ending)


def test_matlab_s_doubles_stay_doubles_though_stored_as_bytes(tmp_path):
    scipy.io.savemat(path := tmp_path / "a.mat", {"A": np.array([[1, MARK], [3, 4]], "u1")})
    path.write_bytes(path.read_bytes().replace(b"\10\0\0\0\11\0", b"\10\0\0\0\6\0"))
    source = open_source(path, Options(missing=MARK))
    write_filled(path, np.full((2, 2), 2.5), source, path)
    np.testing.assert_array_equal(irtd.read(path), [[1, 2.5], [3, 4]])


@pytest.mark.parametrize("header", ["", "sptensor\n2\n3 3\n4\n"])
@quick
@given(values=st.lists(st.floats(-1, 1), min_size=4, max_size=4))
def test_lists_keep_their_comments_and_repeated_entries(tmp_path_factory, header, values):
    rows = [f"{at} {value}" for at, value in zip(["1 1", "1 1", "2 3", "3 2"], values, strict=True)]
    path = tmp_path_factory.mktemp("a") / "a.tns"
    path.write_text("# cite us\n" + header + "\n".join(rows))
    lines = copy_of(path).read_text().splitlines()
    assert lines[0] == "# cite us" and [line for line in lines if line in rows] == rows
    assert sum(line.endswith(" 7.0") for line in lines) == 6


@quick
@given(seed=seeds)
def test_toolbox_text(tmp_path_factory, seed):
    array, holes = sample(seed, "f8")
    path = tmp_path_factory.mktemp("a") / "a.txt"
    path.write_text("tensor\n3\n4 6 5\n" + "\n".join(map(str, array.ravel("F"))))
    assert_patched(irtd.read(copy_of(path)), array, holes)


@pytest.mark.parametrize(
    ("ending", "dtype"),
    [(".png", "u1"), (".png", "u2"), (".bmp", "u1"), (".webp", "u1"), (".pgm", "u2")],
)
@quick
@given(seed=seeds)
def test_pictures(tmp_path_factory, ending, dtype, seed):
    array, holes = sample(seed, dtype, (6, 5))
    Image.fromarray(array).save(path := tmp_path_factory.mktemp("a") / "a.png")
    after = np.atleast_3d(irtd.read(copy_of(path, ending)))[..., 0]
    assert_patched(after.astype(dtype), array, holes)


@settings(quick, max_examples=60)
@given(
    seed=seeds,
    dtype=st.sampled_from(["u1", "i2", "u4", "f4", "f8"]),
    compression=st.sampled_from([None, "lzw", "zlib", "zstd", "packbits", "lerc"]),
    layout=st.sampled_from([{}, {"tile": (16, 16)}, {"rowsperstrip": 3}]),
    planes=st.sampled_from(["contig", "separate"]),
    byteorder=st.sampled_from("<>"),
    switches=st.fixed_dictionaries({"bigtiff": st.booleans(), "predictor": st.booleans()}),
)
def test_tiff(tmp_path_factory, seed, dtype, compression, layout, planes, byteorder, switches):
    array, holes = sample(seed, dtype, (2, 5, 20, 5) if planes == "contig" else (2, 2, 20, 18))
    path = tmp_path_factory.mktemp("a") / "a.tif"
    switches["predictor"] &= compression in ("lzw", "zlib", "zstd")
    storage = {"compression": compression, "planarconfig": planes, **layout, **switches}
    byteorder = "<" if compression == "lerc" else byteorder
    tifffile.imwrite(path, array, photometric="minisblack", byteorder=byteorder, **storage)
    assert_patched(tifffile.imread(copy_of(path)), array, holes)


def table(seed, labels):
    values, holes = sample(seed, "f8", (len(labels), 3))
    frame = pd.DataFrame(values, columns=["a", "b", "c"])
    return frame.assign(note=[f"n{label}." for label in labels]), holes


LABELS = st.lists(st.text("a1 ,;\"'#&<é\n", max_size=5), min_size=5, max_size=8, unique=True)
TABS = pyarrow.csv.ParseOptions(delimiter="\t")
TABLES = {
    ".csv": lambda path: pyarrow.csv.read_csv(path).to_pandas(),
    ".tsv": lambda path: pyarrow.csv.read_csv(path, None, TABS).to_pandas(),
    ".xlsx": pd.read_excel,
    ".parquet": pd.read_parquet,
}


@pytest.mark.filterwarnings("ignore::irtd_jax.files.cautions.ReadingWarning")
@pytest.mark.filterwarnings("ignore:column 'note' has")
@pytest.mark.parametrize("output", TABLES)
@pytest.mark.parametrize("ending", [".csv", ".xlsx", ".parquet"])
@quick
@given(seed=seeds, labels=LABELS)
def test_tables(tmp_path_factory, ending, output, seed, labels):
    frame, holes = table(seed, labels)
    path = tmp_path_factory.mktemp("a") / f"a{ending}"
    getattr(frame, {".csv": "to_csv", ".xlsx": "to_excel"}.get(ending, "to_parquet"))(
        path, index=False
    )
    before, after = TABLES[ending](path), TABLES[output](copy_of(path, output, value="a,b,c"))
    assert after.note.tolist() == before.note.tolist()
    assert_patched(after.iloc[:, :3].to_numpy(float), before.iloc[:, :3].to_numpy(float), holes)


@settings(quick, max_examples=60)
@given(
    seed=seeds,
    separator=st.sampled_from([",", ";", "\t", " | ", ", ", "   "]),
    end=st.sampled_from(["\n", "\r\n", "\r"]),
    encoding=st.sampled_from(["utf-8", "utf-8-sig", "utf-16-be", "cp1252"]),
    last=st.booleans(),
)
def test_text_keeps_every_byte_but_its_holes(
    tmp_path_factory, seed, separator, end, encoding, last
):
    random = np.random.default_rng(seed)
    spellings = ["1.50", "+2", "3e0", '"4.25"', "005.5", "-.5", "<HOLE>"]
    rows = [[f'"é {n}"', *random.choice(spellings, 3)] for n in range(14)]
    lines = ["# by Zoë", "", *(separator.join(row) for row in [["k", "a", "b", "c"], *rows])]
    lines[9:9] = ["", "# pump changed"]
    text = "\ufeff" * (encoding == "utf-16-be") + end.join([*lines, "Source: us"]) + end * last
    path = tmp_path_factory.mktemp("a") / "a.txt"
    path.write_bytes(text.replace("<HOLE>", "null").encode(encoding))
    copy = copy_of(path, value="a,b,c").read_bytes()
    assert re.fullmatch(re.escape(text).replace("<HOLE>", r" *7\.0+"), copy.decode(encoding))


def test_a_copy_that_changes_a_known_value_never_takes_the_output_s_place(tmp_path):
    # The netCDF library itself quantises whatever is written to such a variable.
    array, _ = sample(0, "f4")
    with netCDF4.Dataset(path := tmp_path / "a.nc", "w") as file:
        names = [file.createDimension(f"d{n}", length).name for n, length in enumerate(array.shape)]
        file.createVariable("v", "f4", names, significant_digits=2)
    with h5py.File(path, "r+") as file:
        file["v"][...] = array
    (tmp_path / "copy.nc").write_text("old")
    with pytest.raises(ValueError, match=r"nothing was written.* known values of v would change"):
        copy_of(path)
    assert (tmp_path / "copy.nc").read_text() == "old" and len([*tmp_path.iterdir()]) == 2


@pytest.mark.parametrize(
    ("before", "after"),
    [
        (np.array([1, 0.0]), np.array([1, -0.0])),
        (np.array([1, 2**53 + 1]), np.array([1, 2.0**53])),
        (np.array([1, 0.1]), np.array([1, 0.1], "f4")),
        (pa.array(["a", "1.10"]), pa.array(["a", "1.1"])),
        (pa.array([1, None]), pa.array([1, 0])),
        (pa.array([[np.nan], [1.0]]), pa.array([[np.nan], [2.0]])),
    ],
)
def test_the_check_sees_the_smallest_change(before, after):
    verify([Pair("x", before, after, np.array([True, False]))])
    with pytest.raises(ValueError, match="at index 1"):
        verify([Pair("x", before, after)])


@pytest.mark.parametrize("name", ["a.npy", "a.nc", "a.mat", "a.csv", "a.xlsx", "a.parquet"])
def test_a_gap_that_gets_no_value_stays_as_it_was(tmp_path, name):
    path, array = tmp_path / name, np.array([[1.5, MARK], [MARK, 2.5], [3.5, 4.5]])
    frame = pd.DataFrame(array, columns=["a", "b"])
    if name in ARRAYS:
        ARRAYS[name][0](path, array)
    else:
        getattr(frame, "to_" + name[2:].replace("xlsx", "excel"))(path, index=False)
    source = open_source(path, Options(missing=MARK, filling=Filling()))
    write_filled(path, np.array([[0, 7], [np.nan, 0], [0, 0]]), source, path)
    np.testing.assert_array_equal(irtd.read(path), [[1.5, 7], [MARK, 2.5], [3.5, 4.5]])


@pytest.mark.parametrize("ending", [".csv", ".xlsx", ".parquet"])
def test_a_category_is_filled_in_its_column_s_own_type(tmp_path, ending):
    frame = pd.DataFrame({"k": [*"pqr"], "a": [1.5, 2.5, 3.5], "b": [0.5, None, 0.1]})
    frame["arm"] = pd.Categorical(["x, y", None, "z"])
    frame["ok"] = pd.array([True, False, None], "boolean")
    path = tmp_path / f"a{ending}"
    getattr(frame, "to_" + ending[1:].replace("xlsx", "excel"))(path, index=False)
    source = open_source(path, Options(value="a,b", keys="k", filling=Filling(flag_filled=True)))
    truth = "true" if ending == ".parquet" else "True"
    categories = {"arm": np.full(3, "x, y", object), "ok": np.full(3, truth, object)}
    write_filled(path, Filled(np.ones((3, 2)), categories=categories), source, path)
    copy = TABLES[ending](path)
    assert copy.arm.tolist() == ["x, y", "x, y", "z"] and copy.ok.tolist() == [True, False, True]
    assert copy.arm_filled.tolist() == [0, 1, 0]
    assert ending != ".parquet" or copy.dtypes[:5].equals(frame.dtypes)
