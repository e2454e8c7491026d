"""Delimited text, parsed once into a temporary file of numbers."""

import contextlib
import dataclasses
import re
from collections.abc import Generator

import numpy as np

from ooc_precision.data.hints import Hints
from ooc_precision.data.source import Source
from ooc_precision.data.tables.body import without_last_remarks
from ooc_precision.data.tables.dialect import Dialect, find_dialect
from ooc_precision.data.tables.grid import NAME_BYTES
from ooc_precision.data.tables.layout import find_layout
from ooc_precision.data.tables.streams import TextStream
from ooc_precision.data.tables.table import Table
from ooc_precision.data.tables.tokens import Cells, split
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

CHUNK_BYTES = 2**20
_HEAD_LINES = 3  # The first chunk has room for this many of its longest line.
_COMMENTS = re.compile(rb'(?:(?:"?[!^]|#[# ]|#\w+ = )[^\r\n]*[\r\n]+)*+')
_SHORT_PREAMBLE = 20  # Lines. A longer one, as GEO writes, would hide the table's first rows.
_CELL_BYTES = 72  # While a chunk is worked on.


def chunks(
    stream: TextStream, dialect: Dialect, run: Run, line: int = 1
) -> Generator[tuple[Cells, bool], None, None]:
    """The rows from this `line` on, a chunk at a time, and whether the chunk is the last."""

    def cut(chunk: tuple[bytes, bool]) -> Cells:
        return split(chunk[0], dialect.separator, dialect.decimal, 0, chunk[1])

    rest, position, final, room = b"", 0, False, run.budget.share(0.25)
    with run.phase("Parsing", stream.size, "bytes") as phase:
        while not final:
            run.check()
            # Threads take each chunk to start with a row, which is so unless a quote is open.
            batch, rest = [_read_on(stream, rest, run)], b""
            count = min(run.free_threads, room // _work_bytes(batch[0][0]))
            while len(batch) < count and not batch[-1][1]:
                batch.append(_read_on(stream, b"", run))
            for (data, final), guess in zip(batch, run.map(cut, batch), strict=True):
                cells = cut((rest + data, final)) if rest else guess
                cells = cells if final else without_last_remarks(cells)
                cells.lines[:] += line
                rest, line = cells.data[cells.used :], int(cells.lines[-1])
                if final and rest:
                    raise InputError(
                        f'{stream.label} has a quote (") on line {line} that is never closed. '
                        "Remove it, or copy the file again if it is truncated."
                    )
                yield cells, final
            del cells, guess
            phase.advance(stream.position - position)
            position = stream.position


def _work_bytes(data: bytes) -> int:
    """The memory that parsing takes, if every byte that could end a cell does."""
    text = np.frombuffer(data, np.uint8)
    marks = np.count_nonzero((text <= ord(",")) | (text == ord(";")) | (text == ord("|")))
    return 3 * len(data) + _CELL_BYTES * (int(marks) + 1)


def _read_on(stream: TextStream, rest: bytes, run: Run) -> tuple[bytes, bool]:
    """`rest` and more whole lines, and whether the file ends there.

    A short end of the file comes with them, so that a footer stays whole.
    """
    data, end, purpose = rest, 0, f"the long rows, or an unclosed quote, in {stream.label}"
    while end <= len(rest):
        if len(data) > 2 * CHUNK_BYTES:
            run.budget.require(6 * len(data), purpose)
        data += stream.read(max(CHUNK_BYTES, len(data) // 2))
        ahead = stream.read(CHUNK_BYTES // 8)
        if final := len(ahead) < CHUNK_BYTES // 32:
            data += ahead + stream.read(CHUNK_BYTES)
            end = len(data)
            break
        stream.unread(ahead)
        end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
    stream.unread(data[end:])
    if len(data := data[:end]) > 2 * CHUNK_BYTES:
        run.budget.require(_work_bytes(data), purpose)
    return data, final


def _skip_preamble(stream: TextStream, run: Run) -> int:
    """Pass over a long run of comments but for its last line, which may be the heading.

    Returns the number of lines that were passed over.
    """
    skipped, data = 0, b""
    while True:
        run.check()
        # In small pieces, as what is put back makes the first chunk larger.
        data += (more := stream.read(CHUNK_BYTES // 16))
        end = max(data.rfind(b"\n"), data.rfind(b"\r", 0, -1)) + 1
        comments = _COMMENTS.match(data, 0, end)
        assert comments is not None
        lines = comments[0].rstrip().splitlines(keepends=True)
        if skipped or len(lines) > _SHORT_PREAMBLE or len(comments[0]) > CHUNK_BYTES // 2:
            skipped, data = skipped + len(lines[:-1]), data[sum(map(len, lines[:-1])) :]
        goes_on = comments.end() == end and data.startswith((b"#", b"!", b'"!', b"^"))
        if not (more and goes_on) or len(data) > 16 * CHUNK_BYTES:
            stream.unread(data)
            return skipped


def _refuse_binary(stream: TextStream) -> None:
    if re.search(rb"[\0-\x08]{3}|\0[^\0]{0,3}\0[^\0]{0,3}\0[^\0]{0,3}\0", stream.start[:64]):
        raise InputError(
            f"{stream.label} is neither text nor a format that can be read. Save it as CSV, xlsx, "
            "Parquet, HDF5, .h5ad, .mat, Matrix Market or .npy."
        )


def _head(stream: TextStream, run: Run) -> tuple[bytes, bool]:
    """Enough text to hold a few whole rows. It is put back."""
    head, final = _read_on(stream, b"", run)
    while not final and len(head) < _HEAD_LINES * max(map(len, head.splitlines())):
        head, final = _read_on(stream, head, run)
    stream.unread(head)
    return head, final


def open_text(stream: TextStream, hints: Hints, run: Run, sheet: bool = False) -> Source:
    """A `sheet` is separated by tabs, and its rows may leave out their last cells."""
    _refuse_binary(stream)
    label, skipped = stream.label, _skip_preamble(stream, run)
    hints = dataclasses.replace(hints, separator="\t") if sheet else hints
    dialect = find_dialect(*_head(stream, run), label, hints)
    table = None
    with contextlib.closing(chunks(stream, dialect, run, skipped + 1)) as parts:
        for cells, final in parts:
            first_row = 0
            if table is None:
                if not final and not cells.n_rows:
                    continue
                widest = int(np.diff(cells.firsts).max(initial=0))
                run.budget.require(NAME_BYTES * widest, f"the {widest:,} columns of {label}")
                layout = find_layout(cells, dialect, hints.header, sheet, label)
                if skipped:
                    layout.notes.insert(0, f"Skipped the comments on lines 1 to {skipped:,}.")
                table, first_row = Table(label, layout, dialect, hints, run), layout.first_row
            if not table.add(cells, first_row, final):
                break
    assert table is not None
    return table.finish()
