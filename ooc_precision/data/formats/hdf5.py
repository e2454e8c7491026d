"""HDF5 input: our store, plain matrices, AnnData's .h5ad and MATLAB's version 7.3.

It is read with h5py, because PyTables would unpickle the attributes of a foreign file.
"""

import json
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

import numpy as np

from ooc_precision.data.formats import store
from ooc_precision.data.formats.compressed import CompressedSource
from ooc_precision.data.limits import check_declared_shape, damaged
from ooc_precision.data.raw import RawFile, RawSource
from ooc_precision.data.source import Source, TransposedSource
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import check_version
from ooc_precision.runtime.run import Run

# What inspecting a file may take: processor seconds and bytes, and more for each of its bytes.
_SECONDS, _SECONDS_PER_BYTE = 4, 1e-6
_MEMORY, _MEMORY_PER_BYTE = 2**28, 50
_CHUNK_COPIES = 6  # A chunk is held packed, unpacked, as a tile, and while it is read ahead.
_LIBRARY_ERRORS = (OSError, RuntimeError, KeyError, TypeError, ValueError, OverflowError)


def _probe(path: Path, **request: Any) -> dict[str, Any]:
    size = path.stat().st_size
    request |= {
        "path": str(path),
        "size": size,
        "seconds": int(_SECONDS + _SECONDS_PER_BYTE * size),
        "memory": _MEMORY + _MEMORY_PER_BYTE * size,
    }
    search_path = os.pathsep.join(filter(None, sys.path))
    child = subprocess.run(
        [sys.executable, "-P", str(Path(__file__).with_name("hdf5_probe.py"))],
        input=json.dumps(request).encode(),
        capture_output=True,
        env=os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
        start_new_session=True,  # Ctrl-C is for the run to handle.
        check=False,
    )
    if child.returncode:
        cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
        raise damaged(path, cause or "the HDF5 library crashes or hangs on it")
    answer: dict[str, Any] = json.loads(child.stdout)
    if "refusal" in answer:
        raise InputError(f"{path} {answer['refusal']}")
    if "damage" in answer:
        if "unable to lock" in answer["damage"]:
            raise InputError(f"{path} is open for writing in some program. Close it there.")
        raise damaged(path, answer["damage"])
    return answer


class _Dataset:
    """A dataset whose read errors name the file."""

    def __init__(self, file: Any, name: str, run: Run) -> None:
        self._label, self._dataset = file.filename, file[name]
        self.dtype, self.ndim = self._dataset.dtype, self._dataset.ndim
        self.chunks: Any = self._dataset.chunks and (*self._dataset.chunks, 1)[:2]
        self.packed = self._dataset.id.get_create_plist().get_nfilters() > 0
        if self.packed:
            size = _CHUNK_COPIES * np.prod(self.chunks, dtype=float) * self.dtype.itemsize
            run.budget.require(size, f"the chunks of {self._label}", "write smaller chunks")

    def __len__(self) -> int:
        return len(self._dataset)

    def __getitem__(self, which: Any) -> Array:
        try:
            return self._dataset[which]
        except _LIBRARY_ERRORS as error:
            raise damaged(self._label, error) from error


class _DenseSource(Source):
    def __init__(self, label: str, shape: list[int], matrix: _Dataset) -> None:
        super().__init__(label, shape, matrix.dtype)
        self._matrix = matrix
        self.by_variable = bool(matrix.chunks) and matrix.chunks[0] >= shape[0]

    @property
    def grain(self) -> tuple[int, int]:
        chunks = self._matrix.chunks
        small = chunks and chunks[0] * chunks[1] <= 2**20
        return chunks if self._matrix.packed or small else (1, 1)

    def read(self, samples: slice, variables: slice) -> Array:
        if self._matrix.ndim == 1:
            return self._matrix[samples][:, None][:, variables]
        return self._matrix[samples, variables]


class _MatlabSource(TransposedSource):
    """MATLAB stores the transpose, so places are named as they are after turning it back."""

    describe_variable = Source.describe_variable
    describe_place = Source.describe_place


def _datasets(path: Path, names: list[str], run: Run) -> tuple[_Dataset, ...]:
    import h5py

    try:
        file = run.own(h5py.File(path, "r"))
        return tuple(_Dataset(file, name, run) for name in names)
    except InputError:
        raise
    except _LIBRARY_ERRORS as error:
        raise damaged(path, error) from error


def open_matrix(path: Path, dataset: str | None, row_names: bool, run: Run) -> Source:
    own = {"store": store.FORMAT, "version": store.FORMAT_VERSION}
    found = _probe(path, dataset=dataset, row_names=row_names, **own)
    check_version(path, "data store", found.get("version", 0), store.FORMAT_VERSION)
    label, shape = str(path), found["shape"]
    check_declared_shape(label, shape, path.stat().st_size)
    if found["plugins"]:
        import hdf5plugin  # noqa: F401  (registers its filters)
    source: Source
    if found["plain"]:  # Reading these bytes ourselves is faster, above all in strides.
        source = RawSource(label, RawFile(run, path), tuple(shape), *found["plain"])
    elif len(parts := _datasets(path, found["parts"], run)) == 1:
        source = _DenseSource(label, shape, parts[0])
    else:
        source = CompressedSource(label, tuple(shape), parts, found["by_variable"], run)
    source.names, source.row_names = found["names"], found["row_names"]
    return _MatlabSource(source) if found["transposed"] else source
