"""BIOM 1, which is JSON with a row for each taxon. BIOM 2 is HDF5.

The biom-format library would hold every entry as a Python object, so the matrix is cut out of the
text as it streams by.
"""

import json
import re
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from ooc_precision.data.formats.compressed import Entries, sorted_by_column
from ooc_precision.data.hints import Hints
from ooc_precision.data.limits import blaming, check_declared_shape
from ooc_precision.data.raw import RawFile, RawSource, RawVector
from ooc_precision.data.source import Source
from ooc_precision.data.tables.streams import TextStream
from ooc_precision.runtime.arrays import spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_OPENING, _CLOSING = re.compile(rb'"data"\s*:\s*\[\s*(?=\[)'), re.compile(rb"\]\s*\]")
_STEP_BYTES = 2**20
_OBJECT_BYTES = 20  # What Python spends on a byte of JSON.
_BATCH_ENTRIES = 2**18


def open_biom(path: Path, part: None, hints: Hints, run: Run) -> Source:
    label, stream, numbers = str(path), TextStream.open(path, run), RawFile(run)
    with blaming(path):
        head = _read_until(_OPENING, stream, run)
        width = _read_lists(stream, numbers, run) if _OPENING.search(head[-999:] + b"[") else 3
        table = json.loads(head + _read_until(None, stream, run))
        if not {"rows", "columns", "data"} <= set(table) or "matrix_type" not in table:
            raise InputError(f"{path} is JSON, but not a BIOM table. Save it as CSV or Parquet.")
        taxa, samples = ([str(item["id"]) for item in table[key]] for key in ("rows", "columns"))
        shape = len(samples), len(taxa)
        if table["data"] or table["shape"] != [len(taxa), len(samples)]:
            raise ValueError("its data or its shape does not match its names")
        check_declared_shape(label, shape, stream.size)
        source: Source
        if table["matrix_type"] == "sparse" and width == 3:
            source = sorted_by_column(label, shape, _entries(numbers), run)
        elif table["matrix_type"] == "dense" and numbers.size == 8 * width * len(taxa):
            source = RawSource(label, numbers, (width, len(taxa)), np.float64, by_variable=True)
        else:
            raise ValueError("its data is neither sparse nor dense")
        if source.n_samples != len(samples):
            raise ValueError("its data does not match its samples")
    source.names, source.row_names, source.oriented = taxa, samples, True
    return source


def _read_until(pattern: re.Pattern[bytes] | None, stream: TextStream, run: Run) -> bytes:
    """The text up to the end of a match, or else all of it."""
    text = bytearray()
    while piece := stream.read(_STEP_BYTES):
        text += piece
        if pattern and (found := pattern.search(text, max(len(text) - 2 * len(piece), 0))):
            stream.unread(bytes(text[found.end() :]))
            return bytes(text[: found.end()])
        run.budget.require(_OBJECT_BYTES * len(text), f"the names in {stream.label}")
    return bytes(text)


def _read_lists(stream: TextStream, numbers: RawFile, run: Run) -> int:
    """Copy lists of numbers up to the bracket that closes their list. Returns their one length."""
    text, widths, closing = b"", set(), None
    while not closing:
        run.check()
        if not (piece := stream.read(_STEP_BYTES)):
            raise ValueError("it ends inside its data")
        text += piece
        run.budget.require(_OBJECT_BYTES * len(text), f"a row of {stream.label}")
        closing = _CLOSING.search(text)
        # The last whole list stays, so that the closing brackets are found across two pieces.
        cut = closing.start() + 1 if closing else text.rfind(b"]", 0, max(text.rfind(b"]"), 0)) + 1
        if cut:
            lists = np.array(json.loads(b"[%s]" % text[:cut].strip().removeprefix(b",")), float)
            widths.add(lists.shape[1:])
            numbers.write(lists)
            text = text[cut:]
    stream.unread(text)
    if len(widths) > 1:
        raise ValueError("its rows differ in length")
    return int(widths.pop()[0])


def _entries(numbers: RawFile) -> Iterator[Entries]:
    stored = RawVector(numbers, np.float64, numbers.size // 8)
    for batch in spans(len(stored), 3 * _BATCH_ENTRIES):
        taxa, samples, values = stored[batch].reshape(-1, 3).T
        yield samples, taxa, values
