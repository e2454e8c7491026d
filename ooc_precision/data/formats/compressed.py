"""A sparse matrix that stays on disk, in compressed rows or columns."""

import threading
from collections.abc import Iterable
from typing import Any

import numpy as np
import scipy.sparse as sp

from ooc_precision.data.limits import damaged
from ooc_precision.data.raw import RawFile, RawVector
from ooc_precision.data.source import Source
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.run import Run

_ENTRY_BYTES = 32  # While a piece is read and cut.
_ENTRY = np.dtype([("row", np.int64), ("column", np.int64), ("value", np.float64)])
_BATCH_ENTRIES = 2**18

#: Rows and columns, from 0, and values.
Entries = tuple[Array, Array, Array]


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
        self._values, self._indices, starts = parts
        super().__init__(label, shape, self._values.dtype)
        self.by_variable = by_variable
        lines, self._length = shape[::-1] if by_variable else shape
        if len(starts) != lines + 1 or {self._indices.dtype.kind, starts.dtype.kind} - set("iu"):
            raise damaged(label, "the sparse index does not match the shape")
        run.budget.require(32 * lines, f"the index of {label}")
        self._offsets = np.asarray(starts[:]).astype(np.int64)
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
                starts = self._offsets[lines.start : lines.stop + 1]
                entries = slice(int(starts[0]), int(starts[-1]))
                indices = self._indices[entries]
                if len(indices) and not 0 <= indices.min() <= indices.max() < self._length:
                    raise damaged(self.label, "an entry lies outside the matrix")
                values = self._values[entries].astype(self.float_type)
                parts = values, indices.astype(np.int64), starts - starts[0]
                self._kept = lines, sp.csr_array(parts, (len(starts) - 1, self._length))
            return self._kept[1]


def sorted_by_column(
    label: str, shape: tuple[int, int], batches: Iterable[Entries], run: Run
) -> Source:
    """Entries in any order, sorted on disk in as many passes as the memory needs."""
    run.budget.require(48 * shape[1], f"the {shape[1]:,} columns of {label}")
    unsorted, counts = RawFile(run), np.zeros(shape[1], np.int64)
    for rows, columns, values in batches:
        for index, size in zip((rows, columns), shape, strict=True):
            if not ((index >= 0) & (index < size) & (index == np.floor(index))).all():
                raise damaged(label, "an entry lies outside the matrix")
        entries = np.empty(len(values), _ENTRY)
        entries["row"], entries["column"], entries["value"] = rows, columns, values
        np.add.at(counts, entries["column"], 1)
        unsorted.write(entries)
    starts = offsets(counts)
    total, first = int(starts[-1]), 0
    stored, files = RawVector(unsorted, _ENTRY, total), (RawFile(run), RawFile(run))
    room = run.budget.share(0.6) // (3 * _ENTRY.itemsize)
    while starts[first] < total:
        stop = max(int(np.searchsorted(starts, starts[first] + room, "right")) - 1, first + 1)
        found = []
        for part in spans(total, _BATCH_ENTRIES):
            run.check()
            batch = stored[part]
            found.append(batch[(batch["column"] >= first) & (batch["column"] < stop)])
        entries, found = np.concatenate(found), []
        order = np.argsort(entries["column"], kind="stable")
        for file, field in zip(files, ("value", "row"), strict=True):
            file.write(entries[field][order])
        first = stop
    unsorted.close()
    parts = RawVector(files[0], np.float64, total), RawVector(files[1], np.int64, total), starts
    return CompressedSource(label, shape, parts, True, run)
