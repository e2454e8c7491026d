"""Where the names and the numbers are in a table, from its first rows."""

import re
from dataclasses import dataclass

import numpy as np

from ooc_precision.data.source import quoted
from ooc_precision.data.tables.spelling import decode, interpret, is_utf8
from ooc_precision.data.tables.tokens import BLANK, NUMBER, OTHER, TEXT, Cells
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError

_ROWS, _COLUMNS, _CELLS = 1000, 1000, 50_000  # The corner of the table that is looked at.
_FEWEST_ROWS = 100
_DATE = re.compile(r"(.*[ _.])?(date|datetime|timestamp)|datum|fecha", re.IGNORECASE)
_ID = re.compile(
    r"(.*[ _.])?id|(sample|subject|patient|gene|probe|cell|row|entrez)(id|[ _.]?(no|number))?"
    r"|name|index|no\.?|#|unnamed: 0",
    re.IGNORECASE,
)
_COMMENT = re.compile(rb'"?[#!]')
_NO_UNITS = [{b"-"}, {b'"-"'}]  # A row of units for variables that have none.
_TIME = re.compile(r"time|year|month|week|day", re.IGNORECASE)


@dataclass(frozen=True)
class Layout:
    #: The row with which the data starts.
    first_row: int
    width: int
    names: list[str] | None
    #: Columns that start as text, and columns of numbers that only tell the rows apart.
    text_columns: list[int]
    id_columns: list[int]
    notes: list[str]


class _Corner:
    """The first rows and columns as matrices, in which a short row ends in blanks."""

    def __init__(self, cells: Cells, decimal: str) -> None:
        self.cells = cells
        widths = np.diff(cells.firsts[: _ROWS + 1])
        width = min(widths.max(), _COLUMNS)
        self.widths = widths[: max(_CELLS // width, _FEWEST_ROWS)]
        present = np.arange(width) < self.widths[:, None]
        self.index = np.where(present, cells.firsts[: len(present), None] + np.arange(width), 0)
        interpret(cells, self.index[present & (cells.kinds[self.index] == OTHER)], decimal)
        self.kinds = np.where(present, cells.kinds[self.index], BLANK)
        self.values = np.where(present, cells.values[self.index], np.nan)
        self.comments = self._count_comments()
        self.kinds[: self.comments][self.kinds[: self.comments] == NUMBER] = TEXT
        self.numbers, self.texts = self.kinds == NUMBER, self.kinds == TEXT
        self.filled = self.kinds != BLANK

    def _count_comments(self) -> int:
        """The rows at the top that start with # or !, if there are numbers below them."""
        for row, start in enumerate(self.cells.raw(self.index[:, 0])):
            comment = self.kinds[row, 0] == TEXT and _COMMENT.match(start)
            if not comment and self.kinds[row].any():
                return row if (self.kinds[row:] == NUMBER).any() else 0
        return 0

    def raw(self, row: int, columns: Array) -> list[bytes]:
        return self.cells.raw(self.index[row, columns & self.filled[row]])

    def reach(self, row: int) -> int:
        """The width of a row without the blanks at its end."""
        filled = np.flatnonzero(self.cells.kinds[self.cells.row(row)] != BLANK)
        return int(filled[-1]) + 1 if len(filled) else 0


def find_layout(cells: Cells, decimal: str, header: str, padded: bool, label: str) -> Layout:
    """`padded` rows, as in a sheet, may leave out their last cells."""
    if not (cells.kinds != BLANK).any():
        raise InputError(f"{label} is empty. Write or export it again.")
    corner = _Corner(cells, decimal)
    counts = corner.numbers.sum(axis=1)
    if not counts.any():
        raise InputError(
            f"{label} has no numbers in its first {len(counts):,} line(s). Give a table of numbers "
            "that are separated by commas, semicolons, tabs or spaces."
        )
    rich = np.flatnonzero(2 * counts > counts.max())
    numeric = corner.numbers[rich].sum(axis=0) >= np.maximum(corner.texts[rich].sum(axis=0), 1)
    names_row = None if header == "no" else _names_row(corner, rich, numeric, header == "yes")
    first_row = _first_data_row(corner, names_row, int(rich[0]), numeric)
    body = rich[rich >= first_row]
    usual = int(np.median(corner.widths[body])) if len(body) else 0
    width = max((corner.reach(r) for r in body if padded or corner.widths[r] == usual), default=0)
    notes = _skipped_notes(corner, names_row, first_row)
    names = None
    if names_row is None:
        if header == "auto":
            notes.append(
                f"Found no names, so line {cells.lines[first_row]} is data. "
                "If it holds names, use --header yes."
            )
        width = max(width, 1) if padded else max(width, usual - 1, 1)
    else:
        raw = cells.raw(cells.row(names_row)[: corner.reach(names_row)])
        names = [decode(name) for name in raw]
        if names and not raw[0].startswith(b'"') and names[0].startswith("# "):  # numpy.savetxt
            names[0] = names[0][2:].strip()
        elif names[:1] == ["#"] and len(names) == width + 1:
            del names[0]
        if not padded and corner.widths[names_row] == len(names) == width - 1:
            names.insert(0, "")  # R gives the column of row names no heading.
        width = max(width, len(names))
        names += [""] * (width - len(names))
        notes += encoding_notes(raw)
    kinds = corner.kinds[first_row:, :width]
    texts = np.flatnonzero((kinds == TEXT).any(axis=0) & ~(kinds == NUMBER).any(axis=0))
    ids = _id_columns(corner, first_row, names or [])
    return Layout(first_row, width, names, texts.tolist(), ids, notes)


def encoding_notes(raw_names: list[bytes]) -> list[str]:
    if is_utf8(b"\n".join(raw_names)):
        return []
    example = decode(next(raw for raw in raw_names if not is_utf8(raw)))
    return [
        f"The encoding is not UTF-8, so names such as {quoted(example)} were read as "
        "Windows-1252. If they look wrong, save the file as UTF-8."
    ]


def _names_row(corner: _Corner, rich: Array, numeric: Array, certain: bool) -> int | None:
    """The row above the numbers that best tells the columns apart, or the first with numbers."""
    first = int(rich[0])
    words = (corner.filled & numeric).sum(axis=1)
    candidates: list[int] = []
    for row in range(first - 1, -1, -1):
        if candidates and (row < corner.comments or not corner.filled[row].any()):
            break
        if 2 * words[row] > numeric.sum() and (corner.texts[row] & numeric).any():
            candidates.insert(0, row)
    if not candidates:
        return first if certain or _is_names(corner, rich, numeric) else None
    everything = np.ones_like(numeric)
    return max(candidates, key=lambda row: len(set(corner.raw(row, everything))))


def _is_names(corner: _Corner, rich: Array, numeric: Array) -> bool:
    """Whether the first row of numbers holds names, such as 007 or the numbers of genes."""
    first, others = rich[0], rich[1:]
    if (corner.texts[first] & numeric).any():
        return True
    if not len(others):
        return False
    raw, below = corner.raw(first, numeric), corner.raw(others[0], numeric)
    for mark in (rb'"', rb'"?0\d'):
        if any(re.match(mark, cell) for cell in raw) and not any(re.match(mark, c) for c in below):
            return True
    start = int(corner.filled[others].any(axis=0).argmax())
    heading = decode(b"".join(corner.raw(first, np.arange(len(numeric)) == start)))
    if _ID.fullmatch(heading) or _DATE.fullmatch(heading):
        return True
    rows = corner.values[others, start]
    if not heading and (not numeric[start] or (len(rows) > 1 and (np.diff(rows) == 1).all())):
        return True
    if len(raw) < 2 or len(set(raw)) < len(raw):
        return False
    values, body = corner.values[first, numeric], corner.values[others][:, numeric]
    # Such as 0, 1, 2, or years, or wavelengths. A few small counts may rise evenly by chance.
    telling = len(raw) > 7 or values[0] >= 100 or values[:2].tolist() in ([0, 1], [1, 2])
    if telling and _rises_evenly(values) and not _rises_evenly(body[0]):
        return True
    with np.errstate(invalid="ignore"):
        return all(cell.strip().isdigit() for cell in raw) and bool(np.mean(body % 1 > 0) > 0.9)


def _rises_evenly(values: Array) -> bool:
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        return len(steps) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], atol=0)


def _first_data_row(corner: _Corner, names_row: int | None, first_rich: int, numeric: Array) -> int:
    """Step back from the first row of numbers over rows that have gaps, but not over words."""
    if names_row == first_rich:
        return first_rich + 1
    first = first_rich
    for row in range(first_rich - 1, -1 if names_row is None else names_row, -1):
        words, numbers = (corner.texts[row] & numeric).sum(), corner.numbers[row].sum()
        if words > numbers or row < corner.comments or set(corner.raw(row, numeric)) in _NO_UNITS:
            break
        if names_row is None and corner.filled[row].any():
            title = corner.filled[row].sum() == corner.texts[row].sum() == 1
            if title or words or corner.widths[row] < corner.widths[first_rich]:
                break
        first = row if corner.filled[row].any() else first
    return first


def _skipped_notes(corner: _Corner, names_row: int | None, first_row: int) -> list[str]:
    lines, notes = corner.cells.lines, []
    skipped = [row for row in range(first_row) if row != names_row and corner.filled[row].any()]
    if skipped:
        start = decode(corner.raw(skipped[0], corner.filled[skipped[0]])[0])
        which = f"{len(skipped)} lines, from line" if len(skipped) > 1 else "line"
        notes.append(f"Skipped {which} {lines[skipped[0]]} ({quoted(start)}), above the data.")
    mostly_numbers = corner.numbers.sum(axis=1) >= corner.texts.sum(axis=1)
    if names_row is not None and (skipped or mostly_numbers[names_row]):
        doubt = "" if skipped else " If it is data, use --header no."
        notes.append(f"Read line {lines[names_row]} as names.{doubt}")
    return notes


def _id_columns(corner: _Corner, first_row: int, names: list[str]) -> list[int]:
    found, body = [], corner.filled[first_row:]
    start = int(body.any(axis=0).argmax())
    for column, name in enumerate(names[: body.shape[1]]):
        values = corner.values[first_row:, column][corner.numbers[first_row:, column]]
        if not len(values):
            continue
        with np.errstate(invalid="ignore"):
            whole, rising = (values % 1 == 0).all(), (np.diff(values) > 0).all()
        leading = column == start and ((not name and whole) or (_TIME.fullmatch(name) and rising))
        if leading or _DATE.fullmatch(name) or (whole and _ID.fullmatch(name)):
            found.append(column)
    return found
