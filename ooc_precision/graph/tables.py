"""Tables as CSV, TSV or xlsx, in which names stay text."""

import csv
import re
import warnings
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.files import PathLike, atomic_path

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx")
SHEET_ROWS, _SHEET_COLUMNS = 1_048_576, 16_384
# Quotes do not keep a spreadsheet from running these. An apostrophe does, and names that already
# start with apostrophes get one more, so that the step can be undone.
_FORMULA = re.compile(r"'*(?:\s*[=+\-@]|[\t\r\n])")
_NOT_XML = re.compile("[\x00-\x08\x0b\x0c\x0e-\x1f\ud800-\udfff\ufffe\uffff]")

Rows = Iterable[Sequence[Any]]


def xml_safe(text: str) -> str:
    """XML cannot hold control characters, even escaped, so they become their Unicode pictures."""
    return _NOT_XML.sub(lambda bad: chr(0x2400 + ord(bad[0])) if bad[0] < " " else "\ufffd", text)


def unguarded(cell: str) -> str:
    """The name behind a cell of a CSV or TSV file that `write_table` wrote."""
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell


def check_size(path: PathLike, n_rows: int, n_columns: int) -> None:
    """Refuse a table that its format cannot hold. The header counts as a row."""
    if Path(path).suffix.lower() == ".xlsx" and (n_rows > SHEET_ROWS or n_columns > _SHEET_COLUMNS):
        raise InputError(
            f"Cannot write {path}: a sheet holds {SHEET_ROWS:,} rows of "
            f"{_SHEET_COLUMNS:,} columns. Write a .csv file instead."
        )


def write_table(path: PathLike, header: Sequence[Any], rows: Rows) -> None:
    """Stream rows of Python strings and numbers to a file, whole or not at all."""
    suffix = Path(path).suffix.lower()
    with atomic_path(path) as partial:
        if suffix == ".xlsx":
            _write_sheet(partial, header, rows, path)
        elif guarded := _write_text(partial, header, rows, "\t" if suffix == ".tsv" else ","):
            warnings.warn(
                f"In {path}, names such as {guarded!r} have an apostrophe in front, so that a "
                "spreadsheet does not run them. An .xlsx output keeps them as they are.",
                stacklevel=2,
            )


def _write_text(path: Path, header: Sequence[Any], rows: Rows, separator: str) -> str:
    """Returns a name that needed the apostrophe, if any did."""
    example = ""

    def guard(cell: Any) -> Any:
        nonlocal example
        if isinstance(cell, str) and _FORMULA.match(cell):
            example = example or cell
            return f"'{cell}"
        return cell

    with path.open("w", encoding="utf-8", errors="replace", newline="") as file:
        form: dict[str, Any] = {"delimiter": separator, "lineterminator": "\n"}
        plain = all(isinstance(cell, str) and cell.isidentifier() for cell in header)
        writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC, **form)
        (csv.writer(file, **form) if plain else writer).writerow(map(guard, header))
        writer.writerows(map(guard, row) for row in rows)
    return example


def _write_sheet(path: Path, header: Sequence[Any], rows: Rows, label: PathLike) -> None:
    from openpyxl import Workbook
    from openpyxl.cell import WriteOnlyCell

    book = Workbook(write_only=True)
    sheet = book.create_sheet()

    def cell(value: Any) -> Any:
        if not isinstance(value, str):
            return value
        text = WriteOnlyCell(sheet, xml_safe(value))
        text.data_type, text.number_format = "s", "@"
        return text

    try:
        sheet.append([cell(value) for value in header[:_SHEET_COLUMNS]])
        for number, row in enumerate(rows, 2):
            check_size(label, number, len(row))
            sheet.append([cell(value) for value in row])
    finally:
        book.save(path)  # Saving is also what removes the library's temporary file.
