"""The kinds of file, by name and by first bytes."""

import re
from pathlib import Path

NPY, NPZ, MATLAB = "a NumPy .npy file", "a NumPy .npz or other zip archive", "a MATLAB .mat file"
PICTURE, TEXT = "a picture", "text"
EXCEL, PARQUET, NETCDF = "an Excel workbook", "a Parquet table", "a NetCDF file"
TABLES = (TEXT, EXCEL, PARQUET)

TEXT_SUFFIXES = (".csv", ".tsv", ".tns", ".txt", ".dat")
PICTURE_SUFFIXES = (".png", ".tif", ".tiff", ".bmp", ".jpg", ".jpeg", ".webp", ".pgm", ".ppm")
BY_SUFFIX = {
    ".npy": NPY,
    ".npz": NPZ,
    ".mat": MATLAB,
    ".parquet": PARQUET,
    **dict.fromkeys((".xlsx", ".xlsm"), EXCEL),
    **dict.fromkeys((".nc", ".nc4", ".cdf"), NETCDF),
    **dict.fromkeys(TEXT_SUFFIXES, TEXT),
    **dict.fromkeys(PICTURE_SUFFIXES, PICTURE),
}
_SIGNATURES = {
    NPY: rb"\x93NUMPY",
    NPZ: rb"PK(\x03\x04|\x05\x06)",
    MATLAB: rb"MATLAB \d\.\d MAT-file",
    PARQUET: rb"PAR1\x15",
    NETCDF: rb"CDF[\x01\x02\x05]|\x89HDF",
    PICTURE: rb"\x89PNG|\xff\xd8\xff|II[*+]\x00|MM\x00[*+]|GIF8[79]a|BM....\x00\x00|RIFF....WEBP",
}
_STATA = "a Stata file: export it with `export delimited using data.csv`, or pandas.read_stata"
_SPSS = "an SPSS file: export it with File > Save As > CSV, or pandas.read_spss"
_SAS = "a SAS file: export it with `proc export dbms=csv`, or pandas.read_sas"
_UNSUPPORTED = {
    rb"<stata_dta>|[\x66-\x73][\x01\x02]\x01\x00": _STATA,
    rb"\$FL[23]@\(#\)|.{40}ASCII SPSS PORT FILE": _SPSS,
    rb"\x00{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}LIB|\*\*COMPRESSED\*\* ": _SAS,
    rb"\x80[\x02-\x05]|c(numpy|copy_reg)[\w.]*\n|\([dl]p0\n": (
        "a pickle, which could run code if opened: save the array with numpy.save"
    ),
    rb"\xd0\xcf\x11\xe0": "an old or password-protected workbook: save it as plain .xlsx",
    rb"# Created by Octave": "in Octave's text format: save it again with save -v7",
}
_BY_ENDING = {".dta": _STATA, ".zsav": _SPSS, ".por": _SPSS, ".sas7bdat": _SAS, ".xpt": _SAS}


def suffix_of(path: Path) -> str:
    """The ending that names the format, in lower case and without ``.gz``."""
    return Path(path.name.lower().removesuffix(".gz")).suffix


def named_kind(path: Path) -> str | None:
    """The kind of file that a name's ending stands for."""
    return BY_SUFFIX.get(suffix_of(path))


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
    if suffix_of(path) in (".xls", ".xlsb", ".ods"):
        raise ValueError("it is a workbook of a kind that is not read: save it as .xlsx or CSV")
    for signature, problem in _UNSUPPORTED.items():
        if re.match(signature, start, re.DOTALL) or _BY_ENDING.get(suffix_of(path)) == problem:
            raise ValueError(f"it is {problem}")
    named = BY_SUFFIX.get(suffix_of(path))
    if named not in (None, TEXT) and start.startswith(b"\x1f\x8b"):
        raise ValueError("it is gzipped, and only text is read that way: unpack it first")
    if start.startswith(b"\x89HDF") and named != NETCDF:
        raise ValueError(
            "it is plain HDF5: end its name in .nc if it is NetCDF, or else save the dataset with "
            "numpy.save, or from MATLAB with save -v7.3"
        )
    if named == EXCEL and re.match(_SIGNATURES[NPZ], start):
        return EXCEL
    for kind, signature in _SIGNATURES.items():
        if re.match(signature, start, re.DOTALL):
            if named not in (None, kind):
                raise ValueError(f"it is named {path.suffix} but is {kind}: correct its ending")
            return kind
    return named or TEXT
