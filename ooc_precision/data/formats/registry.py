"""Which reader a file needs. A new format is a module and a line of `FORMATS`."""

import importlib
import re
from pathlib import Path
from typing import NamedTuple

from ooc_precision.data.hints import Hints
from ooc_precision.data.source import Source
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import user_path
from ooc_precision.runtime.run import Run


class Format(NamedTuple):
    #: "module:function" under `data`, imported on demand. It takes (path, part, hints, run).
    reader: str
    #: A pattern for the first bytes, which go before the suffix.
    signature: bytes | None = None
    suffixes: str = ""
    #: Which of "part" (what follows ":/" in the name), "labels" and "mask" apply.
    takes: str = ""
    #: Whether the file may be compressed or in UTF-16, under its signature.
    text: bool = False


_HDF5 = rb"(|.{512}|.{1024}|.{2048}|.{4096})\x89HDF\r\n\x1a\n"
_ZIPPED_NPY = rb"PK\x03\x04.{26}[^/\0]{1,200}\.npy"
_IMAGES = ".nii .nii.gz .nii.bz2 .hdr .img .gii .gii.gz"
_MARKET = ".mtx .mtx.gz .mtx.bz2 .mtx.xz"
FORMATS = (
    Format("formats.hdf5.reader:open_hdf5_file", _HDF5, ".h5 .hdf5 .hdf .h5ad .nc", "part"),
    Format("formats.npy:open_npy", rb"\x93NUMPY", ".npy"),
    Format("formats.npz:open_npz", _ZIPPED_NPY, ".npz", "part"),
    Format("formats.matlab:open_matlab", rb"MATLAB.{0,18}MAT-file", ".mat", "part"),
    Format("formats.parquet:open_parquet", rb"PAR1\x15", ".parquet", "labels"),
    Format("tables.sheets:open_workbook", rb"PK\x03\x04", ".xlsx", "part labels"),
    Format("formats.images.reader:open_image", None, _IMAGES, "mask"),
    Format("formats.market:open_market", rb"(?i)%%matrixmarket", _MARKET, text=True),
    Format("formats.biom:open_biom", rb'\s*\{\s*"\w+"\s*:', text=True),
)
_FOLDER = Format("formats.cell_ranger:open_folder", takes="part")
_ANY_OTHER = Format("formats.delimited:open_delimited", takes="labels")
_REFUSED = {
    rb"\xd0\xcf\x11\xe0": "an old or encrypted Excel workbook. Save it as xlsx, without a password",
    rb"\x80[\4\5]\x95": "a pickle, which could run code if it were read. Save it as Parquet or CSV",
    rb"CDF[\1\2\5]": "in NetCDF's classic format. Make it NetCDF-4, as with nccopy -k nc4",
}


def split_name(name: str) -> tuple[Path, str | None]:
    """The file, and what is named inside it after ":/"."""
    path = user_path(name)
    if ":/" in name and not path.exists():
        file, _, inside = name.rpartition(":/")
        return user_path(file), inside
    return path, None


def open_file(name: str, hints: Hints, run: Run) -> Source:
    try:
        path, part = split_name(name)
        found = _recognise(path, run)
        if part is not None and "part" not in found.takes:
            raise InputError(f"{path} holds one matrix, which has no name. Leave out :/{part}.")
        if "labels" not in found.takes:
            hints.refuse_labels(str(path))
        if "mask" not in found.takes:
            hints.refuse_mask(str(path))
        module, function = found.reader.split(":")
        reader = getattr(importlib.import_module(f"ooc_precision.data.{module}"), function)
        return reader(path, part, hints, run)
    except OSError as error:
        raise InputError(
            f"Cannot read {name}: {error.strerror or error}. Check the file."
        ) from error


def _recognise(path: Path, run: Run) -> Format:
    if path.is_dir():
        return _FOLDER
    if not path.is_file():
        if path.exists():
            raise InputError(f"{path} is a pipe or a device. Name a file.")
        raise InputError(f"There is no file {path}. Check the path.")
    with path.open("rb") as file:
        start = file.read(4104)
    if not start:
        raise InputError(f"{path} is empty. Write or export it again.")
    for signature, what in _REFUSED.items():
        if re.match(signature, start):
            raise InputError(f"{path} is {what}.")
    if found := _match([known for known in FORMATS if not known.text], start, path):
        return found
    from ooc_precision.data.tables.streams import TextStream

    start = TextStream.open(path, run).start
    return _match([known for known in FORMATS if known.text], start, path) or _ANY_OTHER


def _match(formats: list[Format], start: bytes, path: Path) -> Format | None:
    signed = (f for f in formats if f.signature and re.match(f.signature, start, re.DOTALL))
    named = (f for f in formats if path.name.lower().endswith(tuple(f.suffixes.split())))
    return next(signed, None) or next(named, None)
