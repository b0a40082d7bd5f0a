import gzip
import pickle

import h5py
import numpy as np
import pytest
import pyttb
import scipy.io
import scipy.sparse
from scipy.io.matlab import MatlabObject

import irtd_jax as irtd
from irtd_jax.files.reading import open_source
from irtd_jax.files.source import Options
from irtd_jax.files.writing import check_format, write_filled

FULL = np.arange(24.0).reshape(2, 3, 4) + 0.1
GAPPY = np.where(FULL % 5 < 1, np.nan, FULL)
FLAT = {"X": GAPPY.reshape(2, 12, order="F"), "DimX": np.array([[2, 3, 4]], np.uint8)}
SUBS, VALS = np.argwhere(~np.isnan(GAPPY)), GAPPY[~np.isnan(GAPPY)]


def dense(data):
    if isinstance(data, irtd.Entries):
        return np.where(
            *(
                pyttb.sptensor(data.indices, v[:, None], data.shape).double()
                for v in (data.values * 0 + 1, data.values)
            ),
            np.nan,
        )
    return data


def toolbox(name, **fields):
    record = np.array([[tuple(fields.values())]], [(field, object) for field in fields])
    return MatlabObject(record, name)


def save_v73(path, variables):
    def store(group, name, value):
        if isinstance(value, MatlabObject):
            node = group.create_group(name)
            for field in value.dtype.names:
                store(node, field, value[0, 0][field])
        elif np.asarray(value).dtype == object:
            parts = [store(file.require_group("#refs#"), f"r{n}", v) for n, v in enumerate(value)]
            node = group.create_dataset(name, data=[[p.ref] for p in parts], dtype=h5py.ref_dtype)
            node.attrs["MATLAB_class"] = np.bytes_("cell")
            return node
        else:
            node = group.create_dataset(name, data=np.atleast_2d(value).T)
        node.attrs["MATLAB_class"] = np.bytes_(getattr(value, "classname", "double"))
        return node

    with h5py.File(path, "w", userblock_size=512) as file:
        for name, value in variables.items():
            store(file, name, value)
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file".ljust(124) + b"\x00\x02IM")


def frostt(base):
    return "# comment\n" + "".join(
        f"{i} {j}\t{k} {v}\n" for (i, j, k), v in zip(SUBS + base, VALS, strict=True)
    )


TENSOR = toolbox("tensor", data=GAPPY, size=np.array([2.0, 3, 4]))
SPTENSOR = toolbox("sptensor", subs=SUBS + 1.0, vals=VALS[:, None], size=np.array([2.0, 3, 4]))
SLICES = np.fromiter(np.moveaxis(GAPPY, 2, 0), object)
WRITERS = {
    "cells.mat": lambda path: scipy.io.savemat(path, {"c": SLICES}, do_compression=True),
    "cell.mat": lambda path: scipy.io.savemat(path, {"c": np.fromiter(["a", GAPPY], object)}),
    "structs.mat": lambda path: scipy.io.savemat(
        path, {"s": np.array([("a", part) for part in SLICES], [("name", "O"), ("x", "O")])}
    ),
    "cells73.mat": lambda path: save_v73(path, {"c": SLICES}),
    "plain.npy": lambda path: np.save(path, np.asfortranarray(GAPPY).astype(">f8")),
    "beside.npz": lambda path: np.savez_compressed(path, axis=np.arange(3), cube=GAPPY),
    "flat.npz": lambda path: np.savez(path, **FLAT),
    "v4.mat": lambda path: scipy.io.savemat(path, FLAT, format="4"),
    "v5.mat": lambda path: scipy.io.savemat(
        path, {"y": np.eye(2), "A": GAPPY}, do_compression=True
    ),
    "struct.mat": lambda path: scipy.io.savemat(path, {"s": {"name": "x", "cube": GAPPY}}),
    "tensor.mat": lambda path: scipy.io.savemat(path, {"T": TENSOR}),
    "sptensor.mat": lambda path: scipy.io.savemat(path, {"T": SPTENSOR}),
    "v73.mat": lambda path: save_v73(path, {"A": GAPPY}),
    "flat73.mat": lambda path: save_v73(path, FLAT),
    "tensor73.mat": lambda path: save_v73(path, {"T": TENSOR}),
    "sptensor73.mat": lambda path: save_v73(path, {"T": SPTENSOR}),
    "one.tns": lambda path: path.write_text(frostt(1)),
    "zero.tns.gz": lambda path: path.write_bytes(gzip.compress(frostt(0).encode())),
    "frostt.txt": lambda path: path.write_text(frostt(1)),
    "dense.txt": lambda path: pyttb.export_data(pyttb.tensor(GAPPY), str(path)),
    "sparse.tns": lambda path: pyttb.export_data(
        pyttb.sptensor(SUBS, VALS[:, None], FULL.shape), str(path)
    ),
}


def made(folder, name):
    WRITERS[name](folder / name)
    return folder / name


def completed(path, name):
    source, target = open_source(path, Options()), path.with_name(name)
    check_format(target, source, path)
    write_filled(target, FULL, source, path)
    return target


@pytest.mark.parametrize("name", WRITERS)
def test_each_format_reads_and_writes_back(tmp_path, name):
    path = made(tmp_path, name)
    np.testing.assert_array_equal(dense(irtd.read(path)), GAPPY)
    np.testing.assert_array_equal(dense(irtd.read(completed(path, f"out-{name}"))), FULL)


@pytest.mark.parametrize(
    "ending", [".NPY", ".npz", ".mat", ".tns.gz", ".csv", ".tsv", ".txt", ".xlsx", ".parquet"]
)
@pytest.mark.parametrize("name", ["plain.npy", "one.tns"])
def test_the_ending_chooses_another_format(tmp_path, name, ending):
    target = completed(made(tmp_path, name), f"out{ending}")
    np.testing.assert_array_equal(dense(irtd.read(target)), FULL)


@pytest.mark.parametrize(
    "name", [name for name in WRITERS if "tns" not in name and name != "frostt.txt"]
)
def test_a_truncated_file_is_refused(tmp_path, name):
    path = made(tmp_path, name)
    path.write_bytes(path.read_bytes()[:-40])
    with pytest.raises(ValueError, match=f"{name}: .*truncated"):
        irtd.read(path)


def test_matlab_copies_keep_the_layout_and_the_other_variables(tmp_path):
    path = tmp_path / "in.mat"
    scipy.io.savemat(path, {"note": "kept", **FLAT, "cells": np.array([1, "a"], object)})
    target = completed(path, "out.mat")
    assert scipy.io.whosmat(target) == scipy.io.whosmat(path)
    assert scipy.io.loadmat(target)["note"] == "kept"
    copy = scipy.io.loadmat(completed(made(tmp_path, "tensor.mat"), "out.mat"))
    assert copy["T"].classname == "tensor"


@pytest.mark.parametrize("name", ["dense.txt", "sparse.tns"])
def test_pyttb_reads_our_toolbox_text(tmp_path, name):
    target = completed(made(tmp_path, name), f"out-{name}")
    np.testing.assert_array_equal(pyttb.import_data(str(target)).double(), FULL)


def test_a_toolbox_matrix_runs_row_by_row(tmp_path):
    pyttb.export_data(FULL[0], str(tmp_path / "matrix.txt"))
    np.testing.assert_array_equal(irtd.read(tmp_path / "matrix.txt"), FULL[0])


def test_a_matrix_from_matlab_s_toolbox_runs_column_by_column(tmp_path):
    path = tmp_path / "matrix.txt"
    path.write_text("matrix\n2 \n2 3 \n1\n2\n3\nnan\n5\n6\n")  # as export_data.m prints it
    np.testing.assert_array_equal(irtd.read(path), [[1, 3, 5], [2, np.nan, 6]])
    copy, filled = tmp_path / "copy.txt", np.array([[1.0, 3, 5], [2, 4, 6]])
    write_filled(copy, filled, open_source(path, Options()), path)
    assert copy.read_text() == "matrix\n2 \n2 3 \n1.0\n2.0\n3.0\n4.0\n5.0\n6.0\n"
    path.write_text("matrix\n2\n2  3\n1\n2\n3\n4\n5\n6\n")
    with pytest.raises(ValueError, match="--order columns"):
        irtd.read(path)
    np.testing.assert_array_equal(irtd.read(path, order="columns"), filled)


def test_a_struct_s_other_fields_keep_their_bytes(tmp_path):
    path = tmp_path / "in.mat"
    fields = {"seen": np.array([True, False]), "n": np.uint8(7), "in": {"cube": GAPPY, "k": 2.0}}
    scipy.io.savemat(path, {"s": fields})
    # MATLAB stores a small whole double in one byte, and gives its class in the flags.
    stored = path.read_bytes().replace(b"\6\0\0\0\10\0\0\0\11\0", b"\6\0\0\0\10\0\0\0\6\0")
    path.write_bytes(stored)
    copy = scipy.io.loadmat(completed(path, "out.mat"), mat_dtype=True)["s"][0, 0]
    assert (copy["seen"].dtype, copy["n"].dtype, copy["n"].item()) == (bool, float, 7)
    np.testing.assert_array_equal(copy["in"][0, 0]["cube"], FULL)


def test_data_in_cells_is_preferred_only_to_less_data(tmp_path):
    path = tmp_path / "in.mat"
    scipy.io.savemat(path, {"y": np.eye(2), "c": SLICES})
    assert irtd.read(path).shape == FULL.shape
    np.testing.assert_array_equal(irtd.read(path, variable="c{2}"), GAPPY[..., 1])
    scipy.io.savemat(path, {"y": np.eye(9), "c": SLICES})
    source = open_source(path, Options())
    assert source.data.shape == (9, 9) and "smaller c, in cells" in source.notes[0]


def test_an_archive_holds_only_its_arrays(tmp_path):
    assert np.load(completed(made(tmp_path, "plain.npy"), "out.npz")).files == ["X"]


def test_a_matlab_sparse_matrix_lists_its_entries(tmp_path):
    scipy.io.savemat(tmp_path / "s.mat", {"S": scipy.sparse.csc_array([[0, 2.0], [3, 0]])})
    np.testing.assert_array_equal(dense(irtd.read(tmp_path / "s.mat")), [[np.nan, 2], [3, np.nan]])


def test_several_candidates_are_listed(tmp_path):
    np.savez(tmp_path / "two.npz", a=FULL, b=GAPPY)
    with pytest.raises(ValueError, match=r"a \(2 x 3 x 4\), b \(2 x 3 x 4\).*--variable"):
        irtd.read(tmp_path / "two.npz")
    np.testing.assert_array_equal(irtd.read(tmp_path / "two.npz", variable="b"), GAPPY)


@pytest.mark.parametrize(
    ("dtype", "sentinel"), [(np.uint8, 0), (np.int16, -999), (np.float32, -999.9)]
)
def test_a_sentinel_is_missing(tmp_path, dtype, sentinel):
    np.save(tmp_path / "a.npy", np.array([[sentinel, 1], [2, 3]], dtype))
    np.testing.assert_array_equal(
        irtd.read(tmp_path / "a.npy", missing=sentinel), [[np.nan, 1], [2, 3]]
    )


def test_shape_and_index_base_settle_what_a_list_leaves_open(tmp_path):
    entries = irtd.read(made(tmp_path, "one.tns"), shape=(5, 5, 5), index_base=0)
    assert entries.shape == (5, 5, 5)
    np.testing.assert_array_equal(entries.indices, SUBS + 1)


def huge_header(path):
    with path.open("wb") as file:
        header = {"descr": "<f8", "fortran_order": False, "shape": (10**5,) * 3}
        np.lib.format.write_array_header_1_0(file, header)


@pytest.mark.parametrize(
    ("name", "content", "options", "message"),
    [
        ("a.npy", b"", {}, "empty"),
        ("a.npy", pickle.dumps(FULL), {}, "pickle"),
        ("a.npy", lambda path: np.save(path, np.array([[{}]])), {}, "pickled"),
        ("a.dta", b"<stata_dta><header>", {}, "Stata file: export"),
        ("a.dat", b"\x72\x02\x01\x00\x02\x00", {}, "Stata file: export"),
        ("a.sav", b"$FL2@(#) IBM SPSS STATISTICS", {}, "SPSS file: export"),
        ("a.sas7bdat", bytes(12) + b"\xc2\xea\x81\x60", {}, "SAS file: export"),
        ("a.txt", b"HEADER RECORD*******LIBRARY HEADER RECORD", {}, "SAS file: export"),
        ("a.npy", lambda path: np.save(path, [["a", "b"]]), {}, "text"),
        ("a.npy", lambda path: np.save(path, np.ones(3)), {}, "two modes"),
        ("a.npy", lambda path: np.save(path, np.ones((3, 0))), {}, "empty mode"),
        ("a.npy", lambda path: np.save(path, FULL), {"shape": (4, 3, 2)}, "--shape says"),
        ("a.npy", lambda path: np.save(path, FULL), {"layout": "long"}, "does not apply"),
        ("a.npy", lambda path: np.save(path, FULL), {"missing": "x"}, "--missing must be"),
        ("a.npy", huge_header, {}, "GB of memory"),
        ("a.csv", lambda path: scipy.io.savemat(path, FLAT), {}, "named .csv but is a MATLAB"),
        ("a.mat", lambda path: scipy.io.savemat(path, {**FLAT, "DimX": [5, 5]}), {}, "DimX"),
        ("a.mat", b"1,2\n3,4\n" * 50, {}, "not a MATLAB"),
        ("a.xls", b"PK\x03\x04", {}, "save it as .xlsx"),
        ("a.tns.gz", gzip.compress(frostt(1).encode())[:-9], {}, "truncated"),
        ("a.tns", b"tensor\n3\n100000 100000 100000\n1\n", {}, "GB of memory"),
        ("a.tns", b"sptensor\n2\n2 2\n2\n1 1 5\n", {}, "promises 2 entries, but 1"),
        ("a.tns", b"sptensor\n2\n2 2\n2\n0 0 5\n2 2 5\n", {}, "outside the shape"),
        ("a.tns", b"1 1 1 2\n2 2\n", {}, "line 2 has 2 numbers"),
        ("a.tns", b"1 1 1 2\n2 2 2 x\n", {}, "line 2 has 'x'"),
        ("a.tns", b"1 1.5 1 2\n", {}, "1.5 of entry 1 is not a whole number"),
        ("a.tns", b"1 -1 1 2\n", {}, "below 0"),
        ("a.tns", b"1 99999999999 1 2\n", {}, "above the limit"),
    ],
    ids=lambda value: value if isinstance(value, str) else "",
)
def test_mistakes_name_the_file_and_the_cause(tmp_path, name, content, options, message):
    path = tmp_path / name
    content(path) if callable(content) else path.write_bytes(content)
    with pytest.raises(ValueError, match=f"{name}: .*{message}"):
        irtd.read(path, **options)


def test_the_four_amino_files_are_one_tensor(data_dir):
    amino = irtd.read(data_dir / "paper/amino.mat")
    assert amino.shape == (5, 201, 61)
    for name in ("claus.mat", "aminoacids.mat", "amino_dense.txt"):
        np.testing.assert_allclose(irtd.read(data_dir / "formats" / name), amino, rtol=1e-12)


@pytest.mark.parametrize(
    ("name", "shape"),
    [
        ("paper/fia.mat", (12, 100, 89)),
        ("real/alog_train.txt", (200, 100, 200)),
        ("formats/matlab73.mat", (3, 1, 4, 2)),
        ("formats/frostt_small4.tns", (2, 2, 3, 3)),
        ("formats/sptensor_0_based.tns", (5, 4, 3)),
    ],
)
def test_public_files(data_dir, name, shape):
    assert irtd.read(data_dir / name).shape == shape
