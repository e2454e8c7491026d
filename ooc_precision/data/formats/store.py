"""Our HDF5 data store, written with PyTables."""

import contextlib
import math
import threading
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np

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


def _create(path: Path, shape: tuple[int, int], dtype: Any, chunk: tuple[int, int]) -> Any:
    import tables

    # Without a chunk cache a failed write raises at once; when closing it would go unnoticed.
    file = tables.open_file(str(path), "w", chunk_cache_size=0)
    # Byte strings and NumPy scalars are the attributes that PyTables does not pickle.
    file.root._v_attrs.format = np.bytes_(FORMAT)
    file.root._v_attrs.format_version = np.int64(FORMAT_VERSION)
    atom = tables.Atom.from_dtype(np.dtype(dtype))
    return _checksummed(file, "data", atom, shape, chunk)


def _checksummed(file: Any, name: str, atom: Any, shape: Any, chunk: Any) -> Any:
    import tables

    filters = tables.Filters(shuffle=False, fletcher32=True)
    return file.create_carray(
        "/", name, atom, shape, "", filters, chunk, "little", track_times=False
    )


def _write_names(file: Any, names: Sequence[str]) -> None:
    import tables

    width = max(max(len(name.encode()) for name in names), 1)
    chunk = min(max(_NAME_BYTES // width, 1), len(names))
    stored = _checksummed(file, "names", tables.StringAtom(width), (len(names),), (chunk,))
    for part in spans(len(names), chunk):
        stored[part] = np.array([name.encode() for name in names[part]], f"S{width}")


class StoreWriter:
    def __init__(self, label: PathLike, matrix: Any) -> None:
        self._label = label
        self._matrix = matrix
        self.chunk_shape = int(matrix.chunkshape[0]), int(matrix.chunkshape[1])

    def write(self, samples: slice, variables: slice, block: Array) -> None:
        with _writing(self._label):
            self._matrix[samples, variables] = np.ascontiguousarray(block, self._matrix.dtype)


@contextlib.contextmanager
def write_store(
    path: PathLike, shape: tuple[int, int], dtype: Any, names: Sequence[str] | None = None
) -> Iterator[StoreWriter]:
    """Create a store of (samples, variables), which appears at `path` once it is whole."""
    height = min(shape[0], max(256, _CHUNK_VALUES // shape[1]))
    height = math.ceil(shape[0] / math.ceil(shape[0] / height))
    chunk = (height, min(shape[1], _CHUNK_VALUES // height))
    with atomic_path(path) as partial:
        with _writing(path):
            matrix = _create(partial, shape, dtype, chunk)
        try:
            if names is not None:
                with _writing(path):
                    _write_names(matrix._v_file, names)
            yield StoreWriter(path, matrix)
        finally:
            with _writing(path):
                matrix._v_file.close()
