"""CSV, TSV and other delimited text: whatever is in no other format."""

from pathlib import Path

from ooc_precision.data.hints import Hints
from ooc_precision.data.source import Source
from ooc_precision.data.tables.streams import TextStream
from ooc_precision.data.tables.text import open_text
from ooc_precision.runtime.run import Run


def open_delimited(path: Path, part: None, hints: Hints, run: Run) -> Source:
    return open_text(TextStream.open(path, run), hints, run)
