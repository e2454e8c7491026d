"""Objects that stand for a file or name their axes. `frames` has plain arrays and data frames."""

import mmap
import sys
from typing import Any

import numpy as np

from ooc_precision.data.formats.compressed import CompressedSource
from ooc_precision.data.formats.hdf5.reader import Dataset, open_dataset
from ooc_precision.data.formats.images.library import is_image
from ooc_precision.data.formats.images.reader import open_image
from ooc_precision.data.frames import open_object
from ooc_precision.data.hints import Hints
from ooc_precision.data.source import ArraySource, Source, listing, quoted
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_STEP_BYTES = 2**23


def _is_instance(data: Any, module: str, name: str) -> bool:
    """Without importing the library: if it is not loaded, nobody has its objects."""
    return isinstance(data, getattr(sys.modules.get(module), name, ()))


def open_any_object(data: Any, hints: Hints, run: Run) -> Source:
    if is_image(data):
        hints.refuse_labels("the image")
        return open_image(data, None, hints, run)
    hints.refuse_mask("the data")
    if _is_instance(data, "anndata", "AnnData"):
        return _annotated(data, hints, run)
    if _is_instance(data, "h5py", "Dataset"):
        hints.refuse_labels("the data")
        return open_dataset(data, run)
    if _is_instance(getattr(data, "group", None), "h5py", "Group"):  # AnnData's sparse datasets
        parts = tuple(Dataset(data.group[name], run) for name in ("data", "indices", "indptr"))
        return CompressedSource("The data", data.shape, parts, data.format == "csc", run)
    if (mapping := _shared_mapping(data)) is not None:
        hints.refuse_labels("the data")
        return _MappedSource(data, mapping)
    return open_object(data, hints, run)


def _annotated(data: Any, hints: Hints, run: Run) -> Source:
    if data.X is None:
        layers = listing(map(quoted, data.layers), len(data.layers)) or "none"
        raise InputError(f"The AnnData object has no X. Set it to one of its layers: {layers}.")
    source = open_any_object(data.X, hints, run)
    source.names, source.oriented = list(map(str, data.var_names)), True
    if hints.keep_row_names:
        source.row_names = list(map(str, data.obs_names))
    return source


def _shared_mapping(data: Any) -> mmap.mmap | None:
    """The map under an np.memmap or a view of one, if its pages can be dropped without loss."""
    if not isinstance(data, np.ndarray) or np.ma.isMaskedArray(data):
        return None
    owner = data
    while isinstance(owner.base, np.ndarray):
        owner = owner.base
    shared = isinstance(owner, np.memmap) and owner.mode != "c" and hasattr(mmap, "MADV_DONTNEED")
    return owner.base if shared and isinstance(owner.base, mmap.mmap) else None


class _MappedSource(ArraySource):
    """Copies its blocks, and hands their pages back, since they count as resident."""

    in_memory = False

    def __init__(self, values: Array, mapping: mmap.mmap) -> None:
        super().__init__(np.asarray(values))
        self.by_variable = abs(values.strides[0]) < abs(values.strides[1])
        self._mapping = mapping

    def read(self, samples: slice, variables: slice) -> Array:
        mapped = super().read(samples, variables)
        lines = mapped.T if self.by_variable else mapped
        block = np.empty(lines.shape, self.dtype)
        # The system may map much more than is touched, so a step counts all that it spans.
        for part in spans(len(lines), _STEP_BYTES // max(abs(lines.strides[0]), 1)):
            block[part] = lines[part]
            self._mapping.madvise(mmap.MADV_DONTNEED)
        return block.T if self.by_variable else block
