"""Where a text table ends, and which of its rows are no samples."""

import re

import numpy as np

from ooc_precision.data.source import quoted
from ooc_precision.data.tables.dialect import Dialect
from ooc_precision.data.tables.layout import Layout
from ooc_precision.data.tables.spelling import decode
from ooc_precision.data.tables.tokens import BLANK, NUMBER, OTHER, TEXT, Cells
from ooc_precision.runtime.arrays import Array

_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_STATISTIC = re.compile(
    r"(sd|se|sem|std|st\.? ?dev|variance|median|min|max|count|n):?", re.IGNORECASE
)
_MOST_SUMMARY_ROWS = 8
_MOST_TITLE_ROWS = 8


def without_last_remarks(cells: Cells) -> Cells:
    """Leave remarks at the end of a chunk to the next, whose rows show what they are."""
    first = None
    for row in range(cells.n_rows - 1, max(cells.n_rows - 1 - _MOST_TITLE_ROWS, 0), -1):
        kinds = cells.kinds[cells.firsts[row] : cells.firsts[row + 1]]
        if np.count_nonzero(kinds != BLANK) > 1 or (kinds == NUMBER).any():
            break
        first = row if (kinds != BLANK).any() else first
    return cells if first is None else cells.before(first)


class Body:
    """Picks the rows of the first table from one chunk after another."""

    def __init__(self, layout: Layout, dialect: Dialect, notes: list[str]) -> None:
        self._layout, self._dialect, self._notes = layout, dialect, notes
        self._after_blank = self._heading_repeats = False
        self._heading_numbers = layout.heading_numbers
        self.ended = False

    def rows(self, cells: Cells, first_row: int, final: bool) -> Array:
        filled, numbers = cells.count(cells.kinds != BLANK), cells.count(cells.kinds == NUMBER)
        rows = np.flatnonzero(filled[first_row:]) + first_row
        after_blank = np.r_[self._after_blank, filled[:-1] == 0]
        self._after_blank = not filled[-1]
        remark = (filled == 1) & (numbers == 0) & (self._layout.width > 1)
        # A row of one text that has all its separators may be a sample without values.
        title = remark & (after_blank | ((np.diff(cells.firsts) == 1) & (not self._layout.padded)))
        stop = self._next_table(cells, rows, numbers, remark, title, after_blank)
        self.ended = final or stop is not None
        if stop is not None:
            self.skip(cells, rows[stop], "and all below it: only the first table is read")
            rows = rows[:stop]
        rows = self._without_repeated_headings(cells, rows, numbers)
        if not self.ended:
            return rows
        stop = len(rows)
        while stop and remark[rows[stop - 1]]:
            stop -= 1
        for first in np.flatnonzero(title[rows[stop:]])[:1] + stop:
            self.skip(cells, rows[first], "and all below it")
            rows = rows[:first]
        return self._without_summary(cells, rows)

    def skip(self, cells: Cells, row: int, why: str) -> None:
        start = next(filter(None, map(decode, cells.raw(cells.row(row)))), "")
        self._notes.append(f"Skipped line {cells.lines[row]} ({quoted(start)}), {why}.")

    def _next_table(
        self,
        cells: Cells,
        rows: Array,
        numbers: Array,
        remark: Array,
        title: Array,
        after_blank: Array,
    ) -> int | None:
        """The place in `rows` of the next table's title, or else of its heading."""
        after_remark = np.r_[False, remark[rows[:-1]]][: len(rows)]
        n_numeric = self._layout.width - len(self._layout.text_columns)
        wordy = 2 * numbers[rows] <= n_numeric
        suspects = ~remark[rows] & (after_remark | (after_blank[rows] & wordy))
        for place in np.flatnonzero(suspects).tolist():
            start = place
            while start and remark[rows[start - 1]]:
                start -= 1
            titles = np.flatnonzero(title[rows[start:place]])
            if self._is_heading(cells, rows[place], titled=len(titles) > 0):
                return start + int(titles[0]) if len(titles) else max(place - 1, start)
        return None

    def _is_heading(self, cells: Cells, row: int, titled: bool) -> bool:
        layout, where = self._layout, cells.row(row)
        if (titled or self._heading_has_text()) and cells.raw(where) == layout.heading:
            return True
        self._dialect.interpret(cells, where[cells.kinds[where] == OTHER])
        kinds = cells.kinds[where]
        if titled and layout.names is not None:
            width = int(np.flatnonzero(kinds != BLANK)[-1]) + 1
            other_width = width > layout.width or (len(where) < layout.width and not layout.padded)
            if other_width or (kinds[0] == BLANK and not layout.names[0]):
                return True
        among_numbers = np.delete(where, [c for c in layout.text_columns if c < len(where)])
        words = cells.raw(among_numbers[cells.kinds[among_numbers] == TEXT])
        return len(set(words)) > max(int(np.sum(kinds == NUMBER)), len(words) / 2, 1)

    def _heading_has_text(self) -> bool:
        return sum(map(bool, self._layout.heading)) > self._heading_numbers

    def _without_repeated_headings(self, cells: Cells, rows: Array, numbers: Array) -> Array:
        """Files that were joined end to end each bring their heading."""
        heading = self._layout.heading
        suspects = rows[numbers[rows] == self._heading_numbers]
        if not len(suspects) or not self._heading_has_text():
            return rows
        starts = cells.raw(cells.firsts[suspects])
        suspects = suspects[[start == heading[0] for start in starts]]
        repeats = [row for row in suspects if cells.raw(cells.row(row)) == heading]
        if repeats and not self._heading_repeats:
            self.skip(cells, repeats[0], "and any other line that repeats the heading")
            self._heading_repeats = True
        return np.setdiff1d(rows, repeats, assume_unique=True) if repeats else rows

    def _without_summary(self, cells: Cells, rows: Array) -> Array:
        """Drop a row near the end that is called a total or a mean, and the statistics below it."""
        stop = len(rows)
        for place in range(len(rows))[: -_MOST_SUMMARY_ROWS - 1 : -1]:
            where = cells.row(rows[place])
            words = [decode(raw) for raw in cells.raw(where[cells.kinds[where] != NUMBER][:8])]
            if any(map(_TOTAL.fullmatch, words)):
                stop = place
            elif not any(map(_STATISTIC.fullmatch, words)):
                break
        for row in rows[stop:]:
            self.skip(cells, row, "a summary of the other rows")
        return rows[:stop]
