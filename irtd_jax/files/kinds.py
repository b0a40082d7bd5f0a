"""The kinds of file, by name and by first bytes."""

import re
from pathlib import Path

NPY, NPZ, MATLAB = "a NumPy .npy file", "a NumPy .npz or other zip archive", "a MATLAB .mat file"
PICTURE, TEXT = "a picture", "text"

TEXT_SUFFIXES = (".csv", ".tsv", ".tns", ".txt", ".dat")
PICTURE_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".jpg", ".jpeg", ".webp", ".pgm", ".ppm")
BY_SUFFIX = {
    ".npy": NPY,
    ".npz": NPZ,
    ".mat": MATLAB,
    **dict.fromkeys(TEXT_SUFFIXES, TEXT),
    **dict.fromkeys(PICTURE_SUFFIXES, PICTURE),
}
_SIGNATURES = {
    NPY: rb"\x93NUMPY",
    NPZ: rb"PK(\x03\x04|\x05\x06)",
    MATLAB: rb"MATLAB \d\.\d MAT-file",
    PICTURE: rb"\x89PNG|\xff\xd8\xff|II\*\x00|MM\x00\*|GIF8[79]a|BM....\x00\x00|RIFF....WEBP",
}
_UNSUPPORTED = {
    rb"\x80[\x02-\x05]|c(numpy|copy_reg)[\w.]*\n|\([dl]p0\n": (
        "a pickle, which could run code if opened: save the array with numpy.save"
    ),
    rb"\x89HDF": "plain HDF5: save the dataset with numpy.save, or from MATLAB with save -v7.3",
    rb"PAR1.*\x00": "a Parquet table: export it as CSV",
    rb"# Created by Octave": "in Octave's text format: save it again with save -v7",
}


def suffix_of(path: Path) -> str:
    """The ending that names the format, in lower case and without ``.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def kind_of(path: Path) -> str:
    """The kind of an existing file, refused if its name and its content disagree."""
    if path.is_dir():
        raise ValueError("it is a folder: name a file in it")
    if path.exists() and not path.is_file():
        raise ValueError("it is a pipe or a device: save the data to a file first")
    with path.open("rb") as file:
        start = file.read(128)
    if not start:
        raise ValueError("it is empty: copy or export it again")
    if suffix_of(path) in (".xlsx", ".xlsm", ".xls", ".ods"):
        raise ValueError("it is a spreadsheet workbook: export the sheet as CSV")
    for signature, problem in _UNSUPPORTED.items():
        if re.match(signature, start, re.DOTALL):
            raise ValueError(f"it is {problem}")
    named = BY_SUFFIX.get(suffix_of(path))
    if named not in (None, TEXT) and start.startswith(b"\x1f\x8b"):
        raise ValueError("it is gzipped, and only text is read that way: unpack it first")
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            if named not in (None, kind):
                raise ValueError(f"it is named {path.suffix} but is {kind}: correct its ending")
            return kind
    return named or TEXT
