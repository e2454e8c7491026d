"""Our HDF5 data store, written with PyTables."""

import contextlib
import math
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ooc_precision.data.geometry import Geometry
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import PathLike, atomic_path

FORMAT = "ooc-precision store"
FORMAT_VERSION = 1
_CHUNK_VALUES = 2**16
_NAME_BYTES = 2**18
# PyTables is not thread-safe, even across files.
_LOCK = threading.RLock()


@contextlib.contextmanager
def _writing(path: PathLike) -> Iterator[None]:
    import tables

    try:
        with _LOCK:
            yield
    except tables.HDF5ExtError as error:
        raise InputError(
            f"Cannot write {path}: the disk is full or failing. Free some room, or choose another "
            "folder (TMPDIR, for temporary files)."
        ) from error


class _File:
    """A new store, whose datasets have checksums."""

    def __init__(self, path: Path) -> None:
        import tables

        # Without a chunk cache a failed write raises at once; when closing it would go unnoticed.
        self._file = tables.open_file(str(path), "w", chunk_cache_size=0)
        self.attributes = self._file.root._v_attrs

    def create(self, name: str, dtype: Any, shape: Any, chunk: Any) -> Any:
        import tables

        atom, filters = (
            tables.Atom.from_dtype(dtype),
            tables.Filters(shuffle=False, fletcher32=True),
        )
        return self._file.create_carray(
            "/", name, atom, shape, "", filters, chunk, "little", track_times=False
        )

    def close(self) -> None:
        self._file.close()


class _UnlockedFile(_File):
    """For a file system without locks, on which PyTables can open nothing."""

    def __init__(self, path: Path) -> None:
        import h5py

        self._raw = path.open("w+b")
        self._file = h5py.File(self._raw, "w", rdcc_nbytes=0)
        self.attributes = self._file.attrs

    def create(self, name: str, dtype: Any, shape: Any, chunk: Any) -> Any:
        little = dtype.newbyteorder("<")
        return self._file.create_dataset(name, shape, little, chunks=chunk, fletcher32=True)

    def close(self) -> None:
        with self._raw:
            self._file.close()


def _can_lock(path: Path) -> bool:
    with path.open("wb") as file, contextlib.suppress(ImportError):
        import fcntl

        try:
            fcntl.flock(file, fcntl.LOCK_EX | fcntl.LOCK_NB)
        except OSError:
            return False
    return True


def _describe(file: _File, names: Sequence[str] | None, geometry: Geometry | None) -> None:
    # Byte strings and NumPy scalars are the attributes that PyTables does not pickle.
    file.attributes["format"] = np.bytes_(FORMAT)
    file.attributes["format_version"] = np.int64(FORMAT_VERSION)
    if names is not None:
        dtype = np.dtype(f"S{max(max(len(name.encode()) for name in names), 1)}")
        chunk = min(max(_NAME_BYTES // dtype.itemsize, 1), len(names))
        stored = file.create("names", dtype, (len(names),), (chunk,))
        for part in spans(len(names), chunk):
            stored[part] = np.array([name.encode() for name in names[part]], dtype)
    if geometry is not None:
        text = np.frombuffer(geometry.to_json().encode(), np.uint8)
        file.create("geometry", text.dtype, text.shape, (min(len(text), _NAME_BYTES),))[:] = text


class StoreWriter:
    def __init__(self, label: PathLike, matrix: Any, chunk_shape: tuple[int, int]) -> None:
        self._label = label
        self._matrix = matrix
        self.chunk_shape = chunk_shape

    def write(self, samples: slice, variables: slice, block: Array) -> None:
        with _writing(self._label):
            self._matrix[samples, variables] = np.ascontiguousarray(block, self._matrix.dtype)


@contextlib.contextmanager
def write_store(
    path: PathLike,
    shape: tuple[int, int],
    dtype: Any,
    names: Sequence[str] | None = None,
    geometry: Geometry | None = None,
) -> Iterator[StoreWriter]:
    """Create a store of (samples, variables), which appears at `path` once it is whole."""
    height = min(shape[0], max(256, _CHUNK_VALUES // shape[1]))
    height = math.ceil(shape[0] / math.ceil(shape[0] / height))
    chunk = (height, min(shape[1], _CHUNK_VALUES // height))
    with atomic_path(path) as partial:
        with _writing(path):
            file = _File(partial) if _can_lock(partial) else _UnlockedFile(partial)
        try:
            with _writing(path):
                _describe(file, names, geometry)
                matrix = file.create("data", np.dtype(dtype), shape, chunk)
            yield StoreWriter(path, matrix, chunk)
        finally:
            with _writing(path):
                file.close()
