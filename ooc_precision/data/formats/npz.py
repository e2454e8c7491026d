"""NumPy's .npz archives: a matrix from scipy.sparse.save_npz, or arrays from numpy.savez."""

import math
import zipfile
from collections.abc import Iterator
from pathlib import Path

import scipy.sparse as sp

from ooc_precision.data.formats.compressed import CompressedSource, Entries, sorted_by_column
from ooc_precision.data.formats.npy import Header, read_header
from ooc_precision.data.hints import Hints
from ooc_precision.data.limits import (
    MOST_VALUES_PER_BYTE,
    blaming,
    check_declared_shape,
    choose_matrix,
)
from ooc_precision.data.raw import RawFile, RawSource, RawVector
from ooc_precision.data.source import Source, SparseSource
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run

_STEP_BYTES = 2**22
_BATCH_ENTRIES = 2**18


class _Archive:
    def __init__(self, path: Path, run: Run) -> None:
        self.path, self.size, self._run = path, path.stat().st_size, run
        self._zip = run.own(zipfile.ZipFile(path))
        self.headers: dict[str, Header] = {}
        for member in self._zip.namelist():
            with self._zip.open(member) as file:
                self.headers[member.removesuffix(".npy")] = read_header(file, f"{path}:/{member}")

    def unpack(self, name: str) -> RawFile:
        """An array's values, in a temporary file. The archive's checksum is checked."""
        if self._zip.getinfo(f"{name}.npy").file_size > MOST_VALUES_PER_BYTE * self.size:
            raise ValueError(f"{name} is too large for the file")
        copy = RawFile(self._run)
        with self._zip.open(f"{name}.npy") as file:
            read_header(file, str(self.path))
            while piece := file.read(_STEP_BYTES):
                self._run.check()
                copy.write(piece)
        return copy

    def vector(self, name: str) -> RawVector:
        shape, _, dtype = self.headers[name]
        file = self.unpack(name)
        if dtype.hasobject or file.size != math.prod(shape) * dtype.itemsize:
            raise ValueError(f"{name} does not match its header")
        return RawVector(file, dtype, math.prod(shape))

    def whole(self, name: str) -> Array:
        vector = self.vector(name)
        self._run.budget.require(8 * len(vector) * vector.dtype.itemsize, f"{name} of {self.path}")
        return vector[:]


def open_npz(path: Path, part: str | None, hints: Hints, run: Run) -> Source:
    with blaming(path):
        archive = _Archive(path, run)
        if part is None and {"format", "shape", "data"} <= set(archive.headers):
            source = _sparse(archive, run)
        else:
            matrices = {
                name: header.shape
                for name, header in archive.headers.items()
                if len(header.shape) == 2 and header.dtype.kind in "fiubc"
            }
            shape, by_column, dtype = archive.headers[name := choose_matrix(matrices, part, path)]
            source = RawSource(str(path), archive.unpack(name), shape, dtype, 0, by_column)
        names = archive.headers.get("names")
        if names and names.dtype.kind == "U" and names.shape == (source.n_variables,):
            source.names = archive.whole("names").tolist()
        return source


def _sparse(archive: _Archive, run: Run) -> Source:
    label, layout = str(archive.path), archive.whole("format").astype(str).item()
    n, p = archive.whole("shape").tolist()
    check_declared_shape(label, (n, p), archive.size)
    if layout in ("csr", "csc"):
        parts = tuple(map(archive.vector, ("data", "indices", "indptr")))
        return CompressedSource(label, (n, p), parts, layout == "csc", run)
    if layout == "coo":
        return sorted_by_column(label, (n, p), _entries(archive), run)
    stored = sum(math.prod(header.shape) for header in archive.headers.values())
    run.budget.require(48 * stored, f"the {layout} matrix in {label}", "save it as csr")
    matrix = sp.load_npz(archive.path)
    if hasattr(matrix, "check_format"):
        matrix.check_format(full_check=True)
    return SparseSource(matrix, label=label)


def _entries(archive: _Archive) -> Iterator[Entries]:
    values = archive.vector("data")
    if values.dtype.kind not in "fiub":
        raise ValueError(f"its values are {values.dtype}, not real numbers")
    rows, columns = archive.vector("row"), archive.vector("col")
    if not len(rows) == len(columns) == len(values):
        raise ValueError("its rows, columns and values differ in number")
    for batch in spans(len(values), _BATCH_ENTRIES):
        yield rows[batch], columns[batch], values[batch]
