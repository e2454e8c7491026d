"""Where the names and the numbers are in a text table, from its first rows."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ooc_precision.data.source import quoted
from ooc_precision.data.tables import headings
from ooc_precision.data.tables.corner import Corner
from ooc_precision.data.tables.dialect import Dialect
from ooc_precision.data.tables.spelling import decode, is_utf8
from ooc_precision.data.tables.tokens import BLANK, NUMBER, TEXT, Cells
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError

_NO_UNITS = [{b"-"}, {b'"-"'}]  # A row of units for variables that have none.


@dataclass(frozen=True)
class Layout:
    #: The row with which the data starts.
    first_row: int
    width: int
    #: Whether a row may leave out its last cells, as in a sheet or a triangle.
    padded: bool
    names: list[str] | None
    #: The cells of the main row of names, as they stand in the file.
    heading: list[bytes]
    #: How many of those are numbers.
    heading_numbers: int
    #: Columns that start as text.
    text_columns: list[int]
    #: Columns that are written as R and pandas write the names of rows.
    index_columns: list[int]
    notes: list[str]


def find_layout(cells: Cells, dialect: Dialect, header: str, padded: bool, label: str) -> Layout:
    if not (cells.kinds != BLANK).any():
        raise InputError(f"{label} is empty. Write or export it again.")
    corner = Corner(cells, dialect)
    counts = corner.numbers.sum(axis=1)
    if not counts.any():
        raise InputError(
            f"{label} has no numbers in its first {len(counts):,} line(s). Give a table of numbers "
            "that are separated by commas, semicolons, tabs or spaces, or name the --separator."
        )
    triangle = corner.triangle()
    rows = np.flatnonzero(2 * counts > counts.max()) if triangle is None else triangle
    numeric = corner.numbers[rows].sum(axis=0) >= np.maximum(corner.texts[rows].sum(axis=0), 1)
    top = _top(corner, rows, numeric, header, triangle is not None)
    body = rows[rows >= top.first_row]
    ragged = triangle is not None and len(set(corner.widths[body])) > 1
    width = _width(corner, body, padded or ragged, named=top.names_row is not None)
    if triangle is not None and top.names_row is None:
        width = int(np.diff(cells.firsts)[top.first_row :].max())
    notes = _notes(corner, top, header)
    names, heading, n_numbers, index = None, [], 0, []
    if top.names_row is not None:
        heading = cells.raw(cells.row(top.names_row))
        n_numbers = int(np.count_nonzero(cells.kinds[cells.row(top.names_row)] == NUMBER))
        notes += encoding_notes(heading)
        names = top.joined_names or _names(corner, top.names_row, width, padded)
        # A triangle does not show its width, so its rows' names show the missing corner.
        if triangle is not None and _starts_names(corner, names, top.first_row):
            names.insert(0, "")
        width = max(width, len(names))
        names += [""] * (width - len(names))
        if (row := top.index_row) is not None:
            index = np.flatnonzero(corner.filled[row]).tolist()
            names[: len(index)] = map(decode, corner.raw(row, corner.filled[row]))
        elif not names[0] and len(body) and _only_first_is_quoted(corner, int(body[0]), numeric):
            index = [0]
    kinds = corner.kinds[top.first_row :, :width]
    texts = np.flatnonzero((kinds == TEXT).any(axis=0) & ~(kinds == NUMBER).any(axis=0)).tolist()
    padded |= ragged
    return Layout(top.first_row, width, padded, names, heading, n_numbers, texts, index, notes)


class _Top(NamedTuple):
    """The rows above the data."""

    first_row: int
    names_row: int | None = None
    #: If several rows make the names: those rows, and the names.
    stacked_rows: list[int] | None = None
    joined_names: list[str] | None = None
    #: The row that names only the columns of an index.
    index_row: int | None = None


def _top(corner: Corner, data_rows: Array, numeric: Array, header: str, triangle: bool) -> _Top:
    first, row = int(data_rows[0]), None
    if header != "no":
        row = headings.names_row(corner, data_rows, numeric, header == "yes")
    if triangle and row == first and header != "yes":
        row = None
    first = _first_data_row(corner, row, first, numeric)
    if row is None or triangle:
        return _Top(first, row)
    index_row = headings.index_names_row(corner, row, numeric)
    rows, names = headings.stacked_names(corner, row, index_row or first, numeric) or (None, None)
    first = max(first if index_row is None else index_row + 1, max(rows or [row]) + 1)
    return _Top(first, row, rows, names, index_row)


def encoding_notes(raw_names: list[bytes]) -> list[str]:
    if is_utf8(b"\n".join(raw_names)):
        return []
    example = decode(next(raw for raw in raw_names if not is_utf8(raw)))
    return [
        f"The encoding is not UTF-8, so names such as {quoted(example)} were read as "
        "Windows-1252. If they look wrong, save the file as UTF-8."
    ]


def _width(corner: Corner, body: Array, padded: bool, named: bool) -> int:
    """The columns of the usual row. Without names, one blank at its end is a spare separator."""
    usual = int(np.median(corner.widths[body])) if len(body) else 0
    width = max((corner.reach(r) for r in body if padded or corner.widths[r] == usual), default=0)
    return width if named else max(width, 1 if padded else usual - 1, 1)


def _names(corner: Corner, row: int, width: int, sheet: bool) -> list[str]:
    raw = corner.cells.raw(corner.cells.row(row)[: corner.reach(row)])
    names = [decode(name) for name in raw]
    if names and not raw[0].startswith(b'"') and names[0].startswith("# "):  # numpy.savetxt
        names[0] = names[0][2:].strip()
    elif names[:1] == ["#"] and len(names) == width + 1:
        del names[0]
    if not sheet and corner.widths[row] == len(names) == width - 1:
        names.insert(0, "")  # R gives the column of row names no heading.
    return names


def _starts_names(corner: Corner, names: list[str], row: int) -> bool:
    first = decode(corner.cells.raw(corner.index[row, :1])[0])
    return bool(corner.texts[row, 0]) and first == names[0]


def _only_first_is_quoted(corner: Corner, row: int, numeric: Array) -> bool:
    marks = [cell.startswith(b'"') for cell in corner.raw(row, numeric)[:2]]
    return bool(corner.numbers[row, 0]) and marks == [True, False]


def _first_data_row(corner: Corner, names_row: int | None, first_full: int, numeric: Array) -> int:
    """Step back from the first row of numbers over rows that have gaps, but not over words."""
    if names_row == first_full:
        return first_full + 1
    first = first_full
    for row in range(first_full - 1, -1 if names_row is None else names_row, -1):
        words, numbers = (corner.texts[row] & numeric).sum(), corner.numbers[row].sum()
        # A triangle may start with a row of dashes too.
        units = set(corner.raw(row, numeric)) in _NO_UNITS and corner.triangle() is None
        if words > numbers or row < corner.preamble or units:
            break
        if names_row is None and corner.filled[row].any():
            title = corner.filled[row].sum() == corner.texts[row].sum() == 1
            if title or words or corner.widths[row] < corner.widths[first_full]:
                break
        first = row if corner.filled[row].any() else first
    return first


def _notes(corner: Corner, top: _Top, header: str) -> list[str]:
    heading_rows = top.stacked_rows or ([] if top.names_row is None else [top.names_row])
    lines, first_row, used = corner.cells.lines, top.first_row, [*heading_rows, top.index_row]
    notes = []
    skipped = [row for row in range(first_row) if row not in used and corner.filled[row].any()]
    if skipped:
        start = decode(corner.raw(skipped[0], corner.filled[skipped[0]])[0])
        which = f"{len(skipped)} lines, from line" if len(skipped) > 1 else "line"
        notes.append(f"Skipped {which} {lines[skipped[0]]} ({quoted(start)}), above the data.")
    if len(heading_rows) > 1:
        notes.append(f"Joined lines {' and '.join(map(str, lines[heading_rows]))} into names.")
    elif heading_rows:
        row = heading_rows[0]
        if skipped or corner.numbers[row].sum() >= corner.texts[row].sum():
            doubt = "" if skipped else " If it is data, use --header no."
            notes.append(f"Read line {lines[row]} as names.{doubt}")
    elif header == "auto":
        notes.append(
            f"Found no names, so line {lines[first_row]} is data. "
            "If it holds names, use --header yes."
        )
    return notes
