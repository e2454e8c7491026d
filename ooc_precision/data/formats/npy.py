"""NumPy's .npy files."""

import warnings
from pathlib import Path
from tokenize import TokenError
from typing import IO, Any, NamedTuple

import numpy as np
from numpy.lib import format as npy_format

from ooc_precision.data.hints import Hints
from ooc_precision.data.raw import RawFile, RawSource
from ooc_precision.data.source import Source
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run


class Header(NamedTuple):
    shape: tuple[int, ...]
    by_column: bool
    dtype: np.dtype[Any]


def read_header(file: IO[bytes], label: str) -> Header:
    """Leaves the file at the first value."""
    with warnings.catch_warnings(action="ignore"):
        try:
            old = npy_format.read_magic(file) == (1, 0)
            read = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
            return Header(*read(file))
        except (ValueError, SyntaxError, TypeError, TokenError) as error:
            raise InputError(
                f"{label} is not a readable .npy file ({error}). Write it with numpy.save."
            ) from error


def open_npy(path: Path, part: None, hints: Hints, run: Run) -> Source:
    with path.open("rb") as file:
        (shape, by_column, dtype), offset = read_header(file, str(path)), file.tell()
    return RawSource(str(path), RawFile(run, path), shape, dtype, offset, by_column)
