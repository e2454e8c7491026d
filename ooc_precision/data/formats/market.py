"""Matrix Market files, dense or sparse, streamed into temporary files."""

import re
from collections.abc import Iterator

import numpy as np

from ooc_precision.data.formats.compressed import CompressedSource
from ooc_precision.data.limits import check_declared_shape, damaged
from ooc_precision.data.raw import RawFile, RawSource, RawVector
from ooc_precision.data.source import Source
from ooc_precision.data.tables.dialect import Dialect
from ooc_precision.data.tables.spelling import interpret
from ooc_precision.data.tables.streams import TextStream
from ooc_precision.data.tables.text import CHUNK_BYTES, chunks
from ooc_precision.data.tables.tokens import BLANK, OTHER, SPACES, TEXT
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

BANNER = b"%%matrixmarket"
_HEADER = re.compile(
    rb"%%matrixmarket[ \t]+matrix[ \t]+(coordinate|array)[ \t]+(real|double|integer|pattern)[ \t]+"
    rb"(general|symmetric)(?:\s|%[^\n]*+)++(\d{1,18})[ \t]+(\d{1,18})(?:[ \t]+(\d{1,18}))?(?=\s|$)",
    re.IGNORECASE,
)
_ENTRY = np.dtype([("row", np.int64), ("column", np.int64), ("value", np.float64)])
_BATCH_ENTRIES = 2**18


def open_market(stream: TextStream, run: Run) -> Source:
    label, head = stream.label, stream.read(CHUNK_BYTES)
    header = _HEADER.match(head)
    if not header or (header[6] is None) != (header[1].lower() == b"array"):
        raise InputError(
            f"{label} has no Matrix Market header for a real, integer or pattern matrix that is "
            "general or symmetric, followed by its size. Write it with scipy.io.mmwrite."
        )
    stream.unread(b"\n" * header[0].count(b"\n") + head[header.end() :])
    n, p = shape = int(header[4]), int(header[5])
    check_declared_shape(label, shape, stream.size)
    symmetric = header[3].lower() == b"symmetric"
    if symmetric and n != p:
        raise damaged(label, "it is called symmetric but is not square")
    run.budget.require(48 * p, f"the {p:,} columns of {label}")
    entries: Iterator[tuple[Array, Array, Array]]
    if header[6] is not None:
        rows = _rows(stream, 2 if header[2].lower() == b"pattern" else 3, int(header[6]), run)
        entries = map(_coordinates, rows)
    elif symmetric:
        entries = _triangle(_rows(stream, 1, p * (p + 1) // 2, run), p)
    else:
        file = RawFile(run)
        for values in _rows(stream, 1, n * p, run):
            file.write(values)
        return RawSource(label, file, shape, np.float64, by_variable=True)
    return _by_column(label, shape, entries, symmetric, run)


def _rows(stream: TextStream, width: int, declared: int, run: Run) -> Iterator[Array]:
    """The lines that are not blank, each of `width` numbers."""
    count = 0
    for cells, _ in chunks(stream, Dialect(SPACES, "."), run):
        if not cells.n_rows:
            continue
        interpret(cells, np.flatnonzero(cells.kinds == OTHER), ".")
        filled = cells.kinds != BLANK
        wrong = ~np.isin(cells.count(filled), (0, width)) | (cells.count(cells.kinds == TEXT) > 0)
        if wrong.any():
            line = cells.lines[wrong.argmax()]
            raise damaged(stream.label, f"line {line} does not hold {width} number(s)")
        values = cells.values[filled].reshape(-1, width)
        if (count := count + len(values)) > declared:
            raise damaged(stream.label, f"it has more than the {declared:,} entries it declares")
        yield values
    if count < declared:
        raise damaged(stream.label, f"it declares {declared:,} entries and has {count:,}")


def _coordinates(lines: Array) -> tuple[Array, Array, Array]:
    values = lines[:, 2] if lines.shape[1] == 3 else np.ones(len(lines))
    return lines[:, 0] - 1, lines[:, 1] - 1, values


def _triangle(batches: Iterator[Array], p: int) -> Iterator[tuple[Array, Array, Array]]:
    """The places of values that run down the columns of the lower triangle."""
    starts, done = offsets(np.arange(p, 0, -1)), 0
    for values in batches:
        places = np.arange(done, done := done + len(values))
        columns = np.searchsorted(starts, places, "right") - 1
        yield places - starts[columns] + columns, columns, values[:, 0]


def _by_column(
    label: str,
    shape: tuple[int, int],
    batches: Iterator[tuple[Array, Array, Array]],
    symmetric: bool,
    run: Run,
) -> Source:
    """Sort entries by column, in as many passes as the memory needs."""
    unsorted, counts = RawFile(run), np.zeros(shape[1], np.int64)
    for rows, columns, values in batches:
        for index, size in zip((rows, columns), shape, strict=True):
            if not ((index >= 0) & (index < size) & (index == np.floor(index))).all():
                raise damaged(label, "an entry lies outside the matrix")
        entries = np.empty(len(values), _ENTRY)
        entries["row"], entries["column"], entries["value"] = rows, columns, values
        if symmetric:
            mirror = entries[rows != columns]
            mirror["row"], mirror["column"] = mirror["column"].copy(), mirror["row"].copy()
            entries = np.concatenate([entries, mirror])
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
