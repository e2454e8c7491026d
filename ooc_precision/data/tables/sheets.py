"""Excel workbooks. A sheet is written out as text, and then read like any other table."""

import datetime
import itertools
import warnings
import zipfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import openpyxl

from ooc_precision.data.hints import Hints
from ooc_precision.data.limits import damaged
from ooc_precision.data.raw import RawFile
from ooc_precision.data.source import Source, listing, quoted
from ooc_precision.data.tables.spelling import number
from ooc_precision.data.tables.streams import TextStream
from ooc_precision.data.tables.text import open_text
from ooc_precision.runtime.errors import InputError, Stopped
from ooc_precision.runtime.run import Run

MOST_ROWS, MOST_COLUMNS = 2**20, 2**14  # Excel's own limits.
MOST_EXPANSION = 200  # Of a part of the archive; sheets of zeros reach about 30.
_HELD_GROWTH = 8  # Bytes in memory for each byte of the parts that openpyxl loads whole.
_TRIAL_ROWS = 200


def open_workbook(path: Path, name: str | None, hints: Hints, run: Run) -> Source:
    text = RawFile(run)
    try:
        with path.open("rb") as file, warnings.catch_warnings(action="ignore"):
            _check_parts(file, path, run)
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
            sheet = _choose(book.worksheets, name, path)
            with run.phase("Reading the sheet", unit="rows") as phase:
                for row in _rows(sheet, path):
                    run.check()
                    text.write("\t".join(map(_cell, row)).encode(errors="replace") + b"\n")
                    phase.advance()
    except (InputError, Stopped):
        raise
    except Exception as error:  # openpyxl lets errors of every kind through.
        raise damaged(path, error) from error
    source = open_text(TextStream(str(path), text.rewound(), text.size), hints, run, sheet=True)
    text.close()
    if name is None and len(book.worksheets) > 1:
        source.notes.insert(
            0, f"Read the sheet {quoted(sheet.title)}. For another, give {path.name}:/NAME."
        )
    return source


def _check_parts(file: Any, path: Path, run: Run) -> None:
    parts = zipfile.ZipFile(file).infolist()
    if not any(part.filename.startswith("xl/") for part in parts):
        raise InputError(
            f"{path} is an archive, but not an xlsx workbook. Unpack it, or save it as xlsx or CSV."
        )
    for part in parts:
        if part.file_size > max(MOST_EXPANSION * part.compress_size, 2**20):
            raise InputError(
                f"{path} declares a part of {part.file_size:,} bytes, and the limit is "
                f"{MOST_EXPANSION} times its packed size. Save the workbook again, or as CSV."
            )
    held = [p for p in parts if p.filename.endswith(".xml") and "worksheets/" not in p.filename]
    size = _HELD_GROWTH * sum(part.file_size for part in held)
    run.budget.require(size, f"the text and styles of {path}", "save it as CSV")


def _rows(sheet: Any, path: Path) -> Iterator[tuple[Any, ...]]:
    sheet.reset_dimensions()  # Some writers declare the wrong ones.
    for count, row in enumerate(sheet.iter_rows(values_only=True)):
        if count >= MOST_ROWS or len(row) > MOST_COLUMNS:
            raise InputError(
                f"{path} goes beyond the limit of a sheet, {MOST_ROWS:,} rows of "
                f"{MOST_COLUMNS:,} columns. Save the workbook again, or as CSV."
            )
        yield row


def _is_number(value: Any) -> bool:
    if isinstance(value, str):
        return any(number(value.strip(), mark) is not None for mark in ".,")
    return isinstance(value, int | float)


def _choose(sheets: list[Any], name: str | None, path: Path) -> Any:
    """The named sheet, or else the first visible one that holds a table of numbers."""
    if name is not None:
        for sheet in sheets:
            if sheet.title == name:
                return sheet
        shown = listing((quoted(sheet.title) for sheet in sheets), len(sheets), 8)
        raise InputError(f"{path} has no sheet {name!r}. It has {shown}.")
    visible = [sheet for sheet in sheets if sheet.sheet_state == "visible"] or sheets
    for least in (2, 1) if len(visible) > 1 else ():
        for sheet in visible:
            rows = itertools.islice(_rows(sheet, path), _TRIAL_ROWS)
            full = (row for row in rows if sum(map(_is_number, row)) >= least)
            if len(list(itertools.islice(full, 2))) == 2:
                return sheet
    return visible[0]


def _cell(value: Any) -> str:
    if isinstance(value, float):
        # 1.234 could be taken for a number with a mark between its thousands; 1.2340 cannot.
        text = repr(value)
        return text + "0" if text[-4:-3] == "." and "e" not in text else text
    if isinstance(value, datetime.datetime) and value.time() == datetime.time():
        value = value.date()
    if value is None or isinstance(value, int):
        return "" if value is None else str(value)
    return '"' + " ".join(str(value).splitlines()).replace('"', '""') + '"'
