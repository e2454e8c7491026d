"""A small text file or sheet that users supply beside the data, as rows of text."""

import codecs
import csv
import io
import itertools
import unicodedata
import zipfile
from collections.abc import Iterable
from pathlib import Path

from ooc_precision.data.tables.spelling import is_utf8
from ooc_precision.runtime.errors import InputError

_SNIFFED = 4096
_MOST_SHEET_BYTES, _MOST_SHEET_ROWS = 50_000_000, 1_048_576


def read_rows(path: Path, blanks_separate: bool = False) -> list[list[str]]:
    """With `blanks_separate`, they do so in a text file that has no tab, semicolon or comma."""
    try:
        sheet = path.suffix.lower() == ".xlsx"
        rows = _sheet_rows(path) if sheet else _text_rows(path, blanks_separate)
    except Exception as error:  # openpyxl lets errors of every kind through.
        raise InputError(f"Cannot read {path} ({error}). Give a CSV file.") from error
    return [[unicodedata.normalize("NFC", cell).strip() for cell in row] for row in rows]


def _text_rows(path: Path, blanks_separate: bool) -> list[list[str]]:
    raw = path.read_bytes()
    wide = raw.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    text = raw.decode("utf-16" if wide else "utf-8-sig" if is_utf8(raw) else "cp1252")

    def rows(lines: Iterable[str], separator: str) -> list[list[str]]:
        return list(csv.reader(lines, delimiter=separator, skipinitialspace=True))

    # On a tie the comma loses, since it may be the decimal mark.
    separator = max("\t;,", key=text[:_SNIFFED].count)
    if blanks_separate and separator not in text and path.suffix.lower() not in (".csv", ".tsv"):
        parted = rows(map(str.strip, text.splitlines()), " ")
        if len({len(row) for row in parted[1:] if row}) == 1:
            return parted
    return rows(io.StringIO(text, newline=""), separator)


def _sheet_rows(path: Path) -> list[list[str]]:
    from openpyxl import load_workbook

    with path.open("rb") as file:
        if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > _MOST_SHEET_BYTES:
            raise InputError(f"it unpacks to more than {_MOST_SHEET_BYTES:,} bytes")
        sheet = load_workbook(file, read_only=True, data_only=True).worksheets[0]
        sheet.reset_dimensions()
        rows = itertools.islice(sheet.values, _MOST_SHEET_ROWS)
        return [["" if cell is None else str(cell) for cell in row] for row in rows]
