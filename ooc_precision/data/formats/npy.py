"""NumPy's .npy files."""

import warnings
from pathlib import Path
from tokenize import TokenError

from numpy.lib import format as npy_format

from ooc_precision.data.raw import RawFile, RawSource
from ooc_precision.data.source import Source
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run


def open_npy(path: Path, run: Run) -> Source:
    with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
        try:
            old = npy_format.read_magic(file) == (1, 0)
            read = npy_format.read_array_header_1_0 if old else npy_format.read_array_header_2_0
            shape, by_variable, dtype = read(file)
        except (ValueError, SyntaxError, TypeError, TokenError) as error:
            raise InputError(
                f"{path} is not a readable .npy file ({error}). Write it with numpy.save."
            ) from error
        offset = file.tell()
    return RawSource(str(path), RawFile(run, path), shape, dtype, offset, by_variable)
