"""The first rows and columns of a text table, from which its layout is guessed."""

import re

import numpy as np

from ooc_precision.data.tables.dialect import Dialect
from ooc_precision.data.tables.tokens import BLANK, NUMBER, OTHER, TEXT, Cells
from ooc_precision.runtime.arrays import Array

_ROWS, _COLUMNS, _CELLS = 1000, 1000, 50_000
_FEWEST_ROWS = 100
_COMMENT = re.compile(rb'"?[#!]')
_TABLE_ROWS = 3  # Fewer rows of numbers above a heading are part of a title.
_LONG_TABLE_ROWS = 10


class Corner:
    """Matrices in which a short row ends in blanks. They end where a second table starts."""

    def __init__(self, cells: Cells, dialect: Dialect) -> None:
        self.cells = cells
        widths = np.diff(cells.firsts[: _ROWS + 1])
        width = min(widths.max(), _COLUMNS)
        widths = widths[: max(_CELLS // width, _FEWEST_ROWS)]
        present = np.arange(width) < widths[:, None]
        self.index = np.where(present, cells.firsts[: len(present), None] + np.arange(width), 0)
        dialect.interpret(cells, self.index[present & (cells.kinds[self.index] == OTHER)])
        kinds = np.where(present, cells.kinds[self.index], BLANK)
        comments = self._count_comments(kinds)
        _as_text(kinds[:comments])
        start, stop = _first_table(kinds)
        _as_text(kinds[:start])
        #: The rows at the top that are no data, whatever numbers they hold.
        self.preamble = max(comments, start)
        self.widths, self.kinds = widths[:stop], kinds[:stop]
        self.numbers, self.texts = self.kinds == NUMBER, self.kinds == TEXT
        self.filled = self.kinds != BLANK
        self.values = np.where(self.numbers, cells.values[self.index[:stop]], np.nan)

    def _count_comments(self, kinds: Array) -> int:
        """The rows at the top that start with # or !, if there are numbers below them."""
        for row in range(len(kinds)):
            if kinds[row].any() and not (kinds[row, 0] == TEXT and self.is_comment(row)):
                return row if (kinds[row:] == NUMBER).any() else 0
        return 0

    def is_comment(self, row: int) -> bool:
        return bool(_COMMENT.match(self.cells.raw(self.index[row, :1])[0]))

    def raw(self, row: int, columns: Array) -> list[bytes]:
        return self.cells.raw(self.index[row, columns & self.filled[row]])

    def reach(self, row: int) -> int:
        """The width of a row without the blanks at its end."""
        filled = np.flatnonzero(self.cells.kinds[self.cells.row(row)] != BLANK)
        return int(filled[-1]) + 1 if len(filled) else 0

    def triangle(self) -> Array | None:
        """The rows of numbers, if each has one more than the last, or each one fewer."""
        counts = self.numbers.sum(axis=1)
        rows = np.flatnonzero(counts)
        steps = set(np.diff(counts[rows]).tolist())
        lower = steps == {1} and counts[rows[0]] == 1
        upper = steps == {-1} and counts[rows[0]] >= len(rows)
        return rows if len(rows) > 2 and (lower or upper) else None


def _as_text(kinds: Array) -> None:
    kinds[kinds == NUMBER] = TEXT


def _heading_rows(kinds: Array) -> Array:
    """The rows that have text over most of the next numbers below them."""
    numbers, texts = kinds == NUMBER, kinds == TEXT
    with_numbers = np.flatnonzero(numbers.any(axis=1))
    rows = np.flatnonzero(texts[: with_numbers.max(initial=0)].sum(axis=1) > 1)
    below = numbers[with_numbers[np.searchsorted(with_numbers, rows, "right")]]
    return rows[2 * (texts[rows] & below).sum(axis=1) > below.sum(axis=1)]


def _first_table(kinds: Array) -> tuple[int, int]:
    """The rows of the first table, where a heading stands below numbers.

    Those numbers may instead belong to a title, or to a list of settings above a wider table.
    """
    counts, filled = (kinds == NUMBER).sum(axis=1), (kinds != BLANK).sum(axis=1)
    start, headed = 0, False
    for row in _heading_rows(kinds).tolist():
        above, below = counts[start:row], counts[row:]
        if above.any():
            height, height_below = int(np.count_nonzero(above)), int(np.count_nonzero(below))
            after_gap = filled[row - 1] <= 1 and not counts[row - 1]
            if not after_gap and (headed or height >= _TABLE_ROWS):
                continue
            as_wide = 2 * above.max() > below.max()
            table = height >= height_below or (headed and height >= _TABLE_ROWS)
            long = above.max() > 1 and height >= max(_LONG_TABLE_ROWS, height_below)
            if after_gap and ((as_wide and table) or long):
                return start, row
            start = row
        headed = True
    return start, len(kinds)
