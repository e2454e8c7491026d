"""Matrix Market files, dense or sparse, streamed into temporary files."""

import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ooc_precision.data.formats.compressed import Entries, sorted_by_column
from ooc_precision.data.hints import Hints
from ooc_precision.data.limits import check_declared_shape, damaged
from ooc_precision.data.raw import RawFile, RawSource
from ooc_precision.data.source import Source
from ooc_precision.data.tables.dialect import Dialect
from ooc_precision.data.tables.spelling import interpret
from ooc_precision.data.tables.streams import TextStream
from ooc_precision.data.tables.text import CHUNK_BYTES, chunks
from ooc_precision.data.tables.tokens import BLANK, OTHER, SPACES, TEXT
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_HEADER = re.compile(
    rb"%%matrixmarket[ \t]+matrix[ \t]+(coordinate|array)[ \t]+"
    rb"(real|double|integer|unsigned-integer|pattern)[ \t]+"
    rb"(general|symmetric)(?:\s|%[^\n]*+)++(\d{1,18})[ \t]+(\d{1,18})(?:[ \t]+(\d{1,18}))?(?=\s|$)",
    re.IGNORECASE,
)


def open_market(path: Path, part: None, hints: Hints, run: Run) -> Source:
    return read_market(TextStream.open(path, run), run)


def read_market(stream: TextStream, run: Run, transpose: bool = False) -> Source:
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
    shape = (p, n) if transpose else shape
    entries: Iterator[Entries]
    if header[6] is not None:
        rows = _rows(stream, 2 if header[2].lower() == b"pattern" else 3, int(header[6]), run)
        entries = map(_coordinates, rows)
    elif symmetric:
        run.budget.require(48 * p, f"the {p:,} columns of {label}")
        entries = _triangle(_rows(stream, 1, p * (p + 1) // 2, run), p)
    else:
        file = RawFile(run)
        for values in _rows(stream, 1, n * p, run):
            file.write(values)
        return RawSource(label, file, shape, np.float64, by_variable=not transpose)
    if symmetric:
        entries = _mirrored(entries)
    elif transpose:
        entries = ((columns, rows, values) for rows, columns, values in entries)
    return sorted_by_column(label, shape, entries, run)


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


def _coordinates(lines: Array) -> Entries:
    values = lines[:, 2] if lines.shape[1] == 3 else np.ones(len(lines))
    return lines[:, 0] - 1, lines[:, 1] - 1, values


def _triangle(batches: Iterator[Array], p: int) -> Iterator[Entries]:
    """The places of values that run down the columns of the lower triangle."""
    starts, done = offsets(np.arange(p, 0, -1)), 0
    for values in batches:
        places = np.arange(done, done := done + len(values))
        columns = np.searchsorted(starts, places, "right") - 1
        yield places - starts[columns] + columns, columns, values[:, 0]


def _mirrored(batches: Iterator[Entries]) -> Iterator[Entries]:
    for rows, columns, values in batches:
        yield rows, columns, values
        off = rows != columns
        yield columns[off], rows[off], values[off]
