"""Arrays that lie uncompressed in a file: the user's own, or a temporary one.

Blocks are read rather than mapped, because the pages of a memory map count as resident.
"""

import contextlib
import os
import tempfile
import threading
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from ooc_precision.data.source import Source
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_CHEAP_GAP = 8192  # Reading past this many unwanted bytes costs less than another call.
_SLAB_BYTES = 2**22
_MOST_AT_ONCE = 2**30  # macOS refuses a read of 2 GiB.


class RawFile:
    """Bytes at any offset, from any thread. The run closes the file."""

    def __init__(self, run: Run, path: Path | None = None) -> None:
        """Without a path the file is temporary, and has no name that a killed run could leave."""
        self._label = str(path or "A temporary file")
        self._lock = threading.Lock()
        self.size = path.stat().st_size if path else 0
        self._file: Any
        if path:
            self._file = run.own(path.open("rb", buffering=0))
        else:
            with self._writing():
                self._file = run.own(tempfile.TemporaryFile(buffering=0))  # noqa: SIM115

    @contextlib.contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            with self._lock:
                yield
        except OSError as error:
            raise InputError(
                f"Cannot keep a working copy of the data in {tempfile.gettempdir()}: "
                f"{error.strerror}. Point TMPDIR at a disk with room."
            ) from error

    def write(self, values: Array | bytes, offset: int | None = None) -> None:
        """Write in C order, by default at the end."""
        if not isinstance(values, bytes):
            values = np.ascontiguousarray(values).reshape(-1).view(np.uint8)
        rest = memoryview(values)  # type: ignore[arg-type]
        with self._writing():
            start = self._file.seek(self.size if offset is None else offset)
            self.size = max(self.size, start + len(rest))
            while rest:
                rest = rest[self._file.write(rest) :]

    def read_into(self, out: Array, offset: int) -> Array:
        """Fill a contiguous array."""
        rest = out.reshape(-1).view(np.uint8).data
        try:
            while rest and (count := self._read_some(rest, offset)):
                rest, offset = rest[count:], offset + count
        except OSError as error:
            raise InputError(f"Cannot read {self._label}: {error}. Check the disk.") from error
        if rest:
            raise InputError(f"{self._label} ends too early. Copy or write it again.")
        return out

    def _read_some(self, buffer: memoryview, offset: int) -> int:
        if hasattr(os, "preadv"):  # Threads then read side by side.
            return os.preadv(self._file.fileno(), [buffer[:_MOST_AT_ONCE]], offset)
        with self._lock:
            self._file.seek(offset)
            return int(self._file.readinto(buffer))

    def rewound(self) -> Any:
        """The file itself, for one reader to go through from the start."""
        self._file.seek(0)
        return self._file

    def close(self) -> None:
        self._file.close()


class RawVector:
    """A 1-D array in a file, read by slices."""

    def __init__(self, file: RawFile, dtype: Any, length: int, offset: int = 0) -> None:
        self.dtype = np.dtype(dtype)
        self._file, self._length, self._offset = file, length, offset

    def __len__(self) -> int:
        return self._length

    def __getitem__(self, part: slice) -> Array:
        first, stop, _ = part.indices(self._length)
        out = np.empty(stop - first, self.dtype)
        return self._file.read_into(out, self._offset + first * self.dtype.itemsize)


class RawSource(Source):
    """A matrix that lies row after row, or column after column if `by_variable`."""

    def __init__(
        self,
        label: str,
        file: RawFile,
        shape: tuple[int, ...],
        dtype: Any,
        offset: int = 0,
        by_variable: bool = False,
    ) -> None:
        super().__init__(label, shape, dtype)
        self.by_variable = by_variable
        self._file, self._offset = file, offset
        expected = offset + self.n_samples * self.n_variables * self.dtype.itemsize
        if min(shape) < 0 or file.size < expected:
            raise InputError(
                f"{label} is truncated: its shape {shape} needs {expected:,} bytes and it has "
                f"{file.size:,}. Copy or write it again."
            )

    def read(self, samples: slice, variables: slice) -> Array:
        if self.by_variable:
            return self._read_lines(variables, samples, self.n_samples).T
        return self._read_lines(samples, variables, self.n_variables)

    def _read_lines(self, lines: slice, part: slice, length: int) -> Array:
        block = np.empty((lines.stop - lines.start, part.stop - part.start), self.dtype)
        size, line_bytes = self.dtype.itemsize, length * self.dtype.itemsize
        start = self._offset + lines.start * line_bytes
        gap = (length - block.shape[1]) * size
        if gap == 0:
            return self._file.read_into(block, start)
        if gap <= _CHEAP_GAP:
            for slab in spans(len(block), _SLAB_BYTES // line_bytes):
                whole = np.empty((slab.stop - slab.start, length), self.dtype)
                block[slab] = self._file.read_into(whole, start + slab.start * line_bytes)[:, part]
        else:
            for line, piece in enumerate(block):
                self._file.read_into(piece, start + line * line_bytes + part.start * size)
        return block


class ScratchStore(Source):
    """A temporary copy of the data in which whole variables are cheap to read.

    Each range of samples that is written becomes a band, which lies variable after variable.
    So two ranges must be the same or apart.
    """

    by_variable = True

    def __init__(self, shape: tuple[int, int], dtype: Any, run: Run) -> None:
        super().__init__("The working copy", shape, dtype)
        self._file = RawFile(run)
        self._band_ends: dict[int, int] = {}

    def _offset(self, band: slice, variable: int) -> int:
        before = band.start * self.n_variables + variable * (band.stop - band.start)
        return int(before * self.dtype.itemsize)

    def write(self, samples: slice, variables: slice, block: Array) -> None:
        """Store a (samples, variables) block."""
        self._band_ends[samples.start] = samples.stop
        values = np.ascontiguousarray(block.T, self.dtype)
        self._file.write(values, self._offset(samples, variables.start))

    def read(self, samples: slice, variables: slice) -> Array:
        out = np.empty((variables.stop - variables.start, samples.stop - samples.start), self.dtype)
        for band in map(slice, self._band_ends, self._band_ends.values()):
            if band.stop <= samples.start or band.start >= samples.stop:
                continue
            offset = self._offset(band, variables.start)
            if band == samples:
                return self._file.read_into(out, offset).T
            whole = np.empty((len(out), band.stop - band.start), self.dtype)
            first, stop = max(band.start, samples.start), min(band.stop, samples.stop)
            part = self._file.read_into(whole, offset)[:, first - band.start : stop - band.start]
            out[:, first - samples.start : stop - samples.start] = part
        return out.T

    def close(self) -> None:
        self._file.close()


def working_copy(source: Source, run: Run) -> ScratchStore:
    n, p, tiles = source.n_samples, source.n_variables, source.tiles()
    copy = ScratchStore((n, p), source.float_type, run)
    with run.phase("Reading", n * p, "values") as phase:
        for tile in tiles:
            run.check()
            copy.write(*tile, block := source.read(*tile))
            phase.advance(block.size)
    return copy
