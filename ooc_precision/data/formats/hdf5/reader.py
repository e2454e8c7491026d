"""Blocks of the matrix that the probe found in an HDF5 file, or of a dataset that is open."""

import json
import math
import os
import subprocess
import sys
from pathlib import Path
from typing import Any

from ooc_precision.data.formats import store
from ooc_precision.data.formats.compressed import CompressedSource
from ooc_precision.data.formats.scaled import Scaled
from ooc_precision.data.geometry import Geometry
from ooc_precision.data.hints import Hints
from ooc_precision.data.limits import blaming, check_declared_shape, damaged
from ooc_precision.data.raw import RawFile, RawSource
from ooc_precision.data.source import Source, TransposedSource
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import check_version
from ooc_precision.runtime.hdf5 import open_hdf5
from ooc_precision.runtime.run import Run
from ooc_precision.runtime.signals import stop_signals_blocked

# What inspecting a file may take: processor seconds and bytes, and more for each of its bytes.
_SECONDS, _SECONDS_PER_BYTE = 4, 1e-6
_MEMORY, _MEMORY_PER_BYTE = 2**28, 50
_CHUNK_COPIES = 6  # A chunk is held packed, unpacked, as a tile, and while it is read ahead.


def _probe(path: Path, part: str | None, hints: Hints) -> dict[str, Any]:
    size = path.stat().st_size
    asked = {
        "path": str(path),
        "request": (f"/{part}" if part else None, size, hints.keep_row_names, [*hints.covariates]),
        "seconds": int(_SECONDS + _SECONDS_PER_BYTE * size),
        "memory": _MEMORY + _MEMORY_PER_BYTE * size,
    }
    # Python itself passes over entries that are not strings.
    folders = [entry for entry in sys.path if entry and isinstance(entry, str)]
    search_path = os.pathsep.join([*folders, str(Path(__file__).parents[4])])
    with stop_signals_blocked():  # They are for the run to handle.
        child = subprocess.run(
            [sys.executable, "-P", "-m", f"{__package__}.probe"],
            input=json.dumps(asked).encode(),
            capture_output=True,
            env=os.environ | {"PYTHONPATH": search_path, "OPENBLAS_NUM_THREADS": "1"},
            check=False,
        )
    _, started, printed = child.stdout.partition(b"started")
    cause = child.stderr.decode(errors="replace").strip().rpartition("\n")[2]
    if not started:
        raise InputError(
            f"h5py does not load ({cause or 'it crashes'}), so no HDF5 file can be read. Repair "
            "it, as with pip install --upgrade --force-reinstall h5py."
        )
    if child.returncode:
        raise damaged(path, cause or "the HDF5 library crashes or hangs on it")
    answer: dict[str, Any] = json.loads(printed)
    if "refusal" in answer:
        raise InputError(f"{path} {answer['refusal']}")
    if "damage" in answer:
        if "unable to lock" in answer["damage"]:
            raise InputError(f"{path} is open for writing in some program. Close it there.")
        raise damaged(path, answer["damage"])
    check_version(path, "data store", answer.get("version", 0), store.FORMAT_VERSION)
    return answer


class Dataset:
    """A dataset, or one member of its compound type, whose read errors name the file."""

    def __init__(self, dataset: Any, run: Run, member: str | None = None) -> None:
        self.label = dataset.file.filename
        self._values = dataset.fields(member) if member else dataset
        kind = dataset.dtype[member] if member else dataset.dtype
        self.dtype, self.shape, self.ndim = kind.base, (*dataset.shape, *kind.shape), dataset.ndim
        self.chunks: Any = dataset.chunks and (*dataset.chunks, *kind.shape)
        self.packed = dataset.id.get_create_plist().get_nfilters() > 0
        if self.packed:
            size = _CHUNK_COPIES * math.prod(self.chunks) * self.dtype.itemsize
            run.budget.require(size, f"the chunks of {self.label}", "write smaller chunks")

    def __len__(self) -> int:
        return int(self.shape[0])

    def __getitem__(self, which: Any) -> Array:
        with blaming(self.label):
            return self._values[which]


class _DenseSource(Source):
    """The first axis is the samples, and the others are flattened."""

    def __init__(self, label: str, matrix: Dataset) -> None:
        super().__init__(label, (len(matrix), math.prod(matrix.shape[1:])), matrix.dtype)
        self._matrix = matrix
        #: The variables in one step along the axis that HDF5 can cut.
        self._step = max(math.prod(matrix.shape[min(matrix.ndim, 2) :]), 1)
        self.by_variable = bool(matrix.chunks) and matrix.chunks[0] >= self.n_samples

    @property
    def grain(self) -> tuple[int, int]:
        chunks = self._matrix.chunks
        if not chunks or not (self._matrix.packed or math.prod(chunks) <= 2**20):
            return 1, self._step
        return chunks[0], self._step * (chunks[1] if self._matrix.ndim > 1 else 1)

    def read(self, samples: slice, variables: slice) -> Array:
        first, stop = variables.start // self._step, -(-variables.stop // self._step)
        block = self._matrix[samples if self._matrix.ndim == 1 else (samples, slice(first, stop))]
        skipped = first * self._step * (self._matrix.ndim > 1)
        flat = block.reshape(len(block), math.prod(block.shape[1:]))
        return flat[:, variables.start - skipped : variables.stop - skipped]


class _MatlabSource(TransposedSource):
    """MATLAB stores the transpose, so places are named as they are after turning it back."""

    describe_variable = Source.describe_variable
    describe_place = Source.describe_place


def _unpacked(source: Source, packing: dict[str, Any]) -> Source:
    if not packing:
        return source
    if packing["gaps"]:
        codes = " and ".join(f"{gap:g}" for gap in packing["gaps"])
        source.notes.append(f"Read {codes} as a missing value, as the file says.")
    return Scaled(source, **packing)


def open_dataset(dataset: Any, run: Run) -> Source:
    from ooc_precision.data.formats.hdf5.nodes import Refusal, packing

    if not dataset:
        raise InputError("The HDF5 dataset's file is closed. Keep it open, or give its path.")
    label = f"{dataset.file.filename}:{dataset.name}"
    if dataset.ndim != 2:
        raise InputError(f"{label} has shape {dataset.shape}. Give a matrix of samples.")
    try:
        return _unpacked(_DenseSource(label, Dataset(dataset, run)), packing(dataset))
    except Refusal as refusal:
        raise InputError(f"{label} {refusal}") from None


def open_hdf5_file(path: Path, part: str | None, hints: Hints, run: Run) -> Source:
    answer = _probe(path, part, hints)
    found, label = answer["matrix"], str(path)
    check_declared_shape(label, shape := tuple(found["shape"]), path.stat().st_size)
    if answer["plugins"]:
        import hdf5plugin  # noqa: F401  (registers its filters)
    source: Source
    with blaming(path):
        if found["plain"]:  # Reading these bytes ourselves is faster, above all in strides.
            source = RawSource(label, RawFile(run, path), shape, *found["plain"])
        else:
            file = run.own(open_hdf5(path))
            parts = tuple(Dataset(file[name], run, found["member"]) for name in found["parts"])
            if len(parts) == 1:
                source = _DenseSource(label, parts[0])
            else:
                source = CompressedSource(label, shape, parts, found["by_variable"], run)
        source.geometry = found["geometry"] and Geometry.from_json(found["geometry"])
    source.names, source.row_names = found["names"], found["row_names"]
    source.notes, source.oriented = found["notes"], found["oriented"]
    source.annotations = found["annotations"]
    if found["feature_types"]:
        from ooc_precision.data.formats.cell_ranger import one_feature_type

        return one_feature_type(source, found["feature_types"], part)
    source = _unpacked(source, found["packing"])
    return _MatlabSource(source) if found["transposed"] else source
