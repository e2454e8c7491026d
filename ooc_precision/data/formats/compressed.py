"""A sparse matrix that stays on disk, in compressed rows or columns."""

import threading
from typing import Any

import numpy as np
import scipy.sparse as sp

from ooc_precision.data.limits import damaged
from ooc_precision.data.source import Source
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run

_ENTRY_BYTES = 32  # While a piece is read and cut.


class CompressedSource(Source):
    """`parts` are the values, indices and offsets, as anything that has a length and slices."""

    def __init__(
        self,
        label: str,
        shape: tuple[int, int],
        parts: tuple[Any, ...],
        by_variable: bool,
        run: Run,
    ) -> None:
        self._values, self._indices, offsets = parts
        super().__init__(label, shape, self._values.dtype)
        self.by_variable = by_variable
        lines, self._length = shape[::-1] if by_variable else shape
        if len(offsets) != lines + 1 or {self._indices.dtype.kind, offsets.dtype.kind} - set("iu"):
            raise damaged(label, "the sparse index does not match the shape")
        run.budget.require(32 * lines, f"the index of {label}")
        self._offsets = np.asarray(offsets[:]).astype(np.int64)
        counts, stored = np.diff(self._offsets), min(len(self._values), len(self._indices))
        if self._offsets[0] or (counts < 0).any() or self._offsets[-1] > stored:
            raise damaged(label, "the sparse index is out of order")
        run.budget.require(_ENTRY_BYTES * int(counts.max(initial=0)), f"a line of {label}")
        self._piece_entries = run.budget.share(0.25, at_most=2**28) // _ENTRY_BYTES
        self._lock = threading.Lock()
        self._kept: tuple[slice, Any] = slice(0), None

    def read(self, samples: slice, variables: slice) -> Array:
        lines, part = (variables, samples) if self.by_variable else (samples, variables)
        out = np.empty((lines.stop - lines.start, part.stop - part.start), self.float_type)
        first = lines.start
        while first < lines.stop:
            reach = self._offsets[first] + self._piece_entries
            full = np.searchsorted(self._offsets, reach, "right")
            stop = min(max(int(full) - 1, first + 1), lines.stop)
            piece = self._piece(slice(first, stop))
            piece[:, part].toarray(out=out[first - lines.start : stop - lines.start])
            first = stop
        return out.T if self.by_variable else out

    def _piece(self, lines: slice) -> Any:
        """Whole lines. The last are kept, since neighbouring blocks need the same."""
        with self._lock:
            if self._kept[0] != lines:
                offsets = self._offsets[lines.start : lines.stop + 1]
                entries = slice(int(offsets[0]), int(offsets[-1]))
                indices = self._indices[entries]
                if len(indices) and not 0 <= indices.min() <= indices.max() < self._length:
                    raise damaged(self.label, "an entry lies outside the matrix")
                values = self._values[entries].astype(self.float_type)
                parts = values, indices.astype(np.int64), offsets - offsets[0]
                self._kept = lines, sp.csr_array(parts, (len(offsets) - 1, self._length))
            return self._kept[1]
