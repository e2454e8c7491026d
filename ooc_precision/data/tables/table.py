"""The rows of a table, gathered in a temporary file of numbers."""

import bisect
import re

import numpy as np

from ooc_precision.data.hints import Hints, labels_note
from ooc_precision.data.raw import RawFile, RawSource
from ooc_precision.data.source import Source, listing, quoted
from ooc_precision.data.tables.dialect import Dialect
from ooc_precision.data.tables.layout import Layout, encoding_notes
from ooc_precision.data.tables.spelling import decode, interpret
from ooc_precision.data.tables.tokens import BLANK, NUMBER, OTHER, TEXT, Cells
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_BATCH_CELLS = 2**18
NAME_BYTES = 200  # A name in a list and a set, with its column's counts.
_TOTAL = re.compile(r"(grand )?(totals?|sum|summe|gesamt|mean|average):?", re.IGNORECASE)
_STATISTIC = re.compile(
    r"(sd|se|sem|std|st\.? ?dev|variance|median|min|max|count|n):?", re.IGNORECASE
)
_MOST_SUMMARY_ROWS = 8
_CENSORED = re.compile(r"[<>≤≥]=? ?-?[\d.,]+")


class TextSource(Source):
    """The columns that hold data. Places are named as they are in the file."""

    def __init__(self, table: RawSource, columns: Array, lines: "_Lines") -> None:
        super().__init__(table.label, (table.n_samples, len(columns)), table.dtype)
        self._table, self._columns, self._lines = table, columns, lines

    def read(self, samples: slice, variables: slice) -> Array:
        wanted = self._columns[variables]
        first, stop = (int(wanted[0]), int(wanted[-1]) + 1) if len(wanted) else (0, 0)
        block = self._table.read(samples, slice(first, stop))
        return block if stop - first == len(wanted) else block[:, wanted - first]

    def describe_variable(self, index: int) -> str:
        name = "" if self.names is None else f" ({quoted(self.names[index])})"
        return f"column {self._columns[index] + 1}{name}"

    def describe_place(self, sample: int, variable: int) -> str:
        return f"row {self._lines[sample]}, {self.describe_variable(variable)}"


class _Lines:
    """The line of each row, kept only where it does not follow from the row before."""

    def __init__(self) -> None:
        self.n_rows = 0
        self._rows: list[int] = []
        self._shifts: list[int] = []

    def extend(self, lines: Array) -> None:
        shifts = lines - np.arange(self.n_rows, self.n_rows + len(lines))
        changes = np.flatnonzero(np.diff(shifts, prepend=-1))
        self._rows += (changes + self.n_rows).tolist()
        self._shifts += shifts[changes].tolist()
        self.n_rows += len(lines)

    def __getitem__(self, row: int) -> int:
        return row + self._shifts[bisect.bisect_right(self._rows, row) - 1]


class Table:
    """Takes in rows, and decides at the end which columns are data."""

    def __init__(
        self, label: str, layout: Layout, dialect: Dialect, hints: Hints, padded: bool, run: Run
    ) -> None:
        self._label, self._layout, self._dialect = label, layout, dialect
        self._padded, self._run = padded, run
        self._file, self._lines, self._notes = RawFile(run), _Lines(), list(layout.notes)
        if dialect.decimal == "," and not hints.decimal:
            self._notes.append("Read the comma as the decimal mark.")
        width, named = layout.width, hints.label_columns(layout.names, layout.width, label)
        self._ids = named if hints.labels else layout.id_columns
        self._unread = np.isin(np.arange(width), self._ids + layout.text_columns)
        self._numbers, self._texts = np.zeros((2, width), np.int64)
        self._sums = np.zeros(width)
        self._first_texts: dict[int, tuple[int, bytes]] = {}
        label_columns = named or sorted(self._ids + layout.text_columns)
        self._name_column = label_columns[0] if label_columns and hints.keep_row_names else None
        self._row_names: list[bytes] = []

    def add(self, cells: Cells, first_row: int, final: bool) -> None:
        if not cells.n_rows:
            return
        filled = cells.count(cells.kinds != BLANK)
        rows = np.flatnonzero(filled[first_row:]) + first_row
        if final:
            rows = self._without_summary(cells, self._without_footer(cells, rows, filled))
        self._check_widths(cells, rows)
        last = rows[-1:] if final else rows[:0]
        for part in spans(len(rows) - len(last), _BATCH_CELLS // self._layout.width):
            self._add_rows(cells, rows[part])
        if len(last) and self._adds_up(cells, last[0]):
            self._skip(cells, last[0], "the sum of the other rows")
        elif len(last):
            self._add_rows(cells, last)

    def _skip(self, cells: Cells, row: int, why: str) -> None:
        start = next(filter(None, map(decode, cells.raw(cells.row(row)))), "")
        self._notes.append(f"Skipped line {cells.lines[row]} ({quoted(start)}), {why}.")

    def _without_footer(self, cells: Cells, rows: Array, filled: Array) -> Array:
        """Drop remarks below the table: rows of one text, which are short or follow a blank."""
        stop = len(rows)
        remark = (filled == 1) & (cells.count(cells.kinds == NUMBER) == 0)
        while stop and remark[rows[stop - 1]] and self._layout.width > 1:
            stop -= 1
        for first in range(stop, len(rows)):
            row = rows[first]
            short = len(cells.row(row)) == 1 and not self._padded
            if short or (row > 0 and not filled[row - 1]):
                self._skip(cells, row, "and all below it")
                return rows[:first]
        return rows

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
            self._skip(cells, row, "a summary of the other rows")
        return rows[:stop]

    def _adds_up(self, cells: Cells, row: int) -> bool:
        values = cells.values[cells.row(row)[: self._layout.width]]
        data = np.flatnonzero(np.isfinite(values) & ~self._unread[: len(values)])
        telling = self._lines.n_rows > 4 and np.count_nonzero(values[data]) > 2
        return bool(telling) and np.allclose(values[data], self._sums[data], rtol=1e-5, atol=0)

    def _check_widths(self, cells: Cells, rows: Array) -> None:
        width, widths = self._layout.width, np.diff(cells.firsts)
        wrong = (widths < width) & (not self._padded)
        if (widths[rows] > width).any():
            columns = np.arange(len(cells.kinds)) - np.repeat(cells.firsts[:-1], widths)
            wrong |= cells.count((columns >= width) & (cells.kinds != BLANK)) > 0
        for row in rows[wrong[rows]][:1]:
            raise InputError(
                f"{self._label} has {widths[row]:,} cell(s) on line {cells.lines[row]}, where the "
                f"table has {width:,} columns. Mend that line: it may be cut short, or have a "
                f"{self._dialect.separator!r} in a cell without quotes."
            )

    def _add_rows(self, cells: Cells, rows: Array) -> None:
        index = cells.firsts[rows, None] + np.arange(self._layout.width)
        absent = index >= cells.firsts[rows + 1, None]
        index[absent] = 0
        kinds = cells.kinds[index]
        kinds[absent] = BLANK
        if len(odd := index[(kinds == OTHER) & ~self._unread]):
            interpret(cells, odd, self._dialect.decimal)
            kinds = np.where(absent, BLANK, cells.kinds[index])
        values, numbers, texts = cells.values[index], kinds == NUMBER, np.isin(kinds, (OTHER, TEXT))
        values[absent] = np.nan
        self._file.write(values)
        with np.errstate(all="ignore"):
            self._sums += values.sum(axis=0, where=numbers)
        self._numbers += numbers.sum(axis=0)
        if texts.any():
            for column in np.flatnonzero(texts.any(axis=0) & (self._texts == 0)).tolist():
                row = texts[:, column].argmax()
                text = cells.raw(index[row, column : column + 1])[0][:200]
                self._first_texts[column] = int(cells.lines[rows[row]]), text
            self._texts += texts.sum(axis=0)
        self._lines.extend(cells.lines[rows])
        if self._name_column is not None:
            self._run.budget.require(NAME_BYTES * self._lines.n_rows, "the names of the rows")
            raw = cells.raw(index[:, self._name_column])
            gone = absent[:, self._name_column]
            self._row_names += [b"" if no else name for name, no in zip(raw, gone, strict=True)]

    def _describe(self, column: int | np.integer) -> str:
        names = self._layout.names
        return quoted(names[column]) if names and names[column] else str(column + 1)

    def _label_columns(self) -> Array:
        """Which columns are labels. Refuses one that has both numbers and text."""
        numbers, texts = self._numbers, self._texts
        labels = texts > 4 * numbers
        first = int((numbers + texts > 0).argmax())
        labels[first] |= texts[first] >= max(numbers[first], 1)
        for column in np.flatnonzero(labels & (numbers > 0)).tolist():
            labels[column] = not _CENSORED.fullmatch(decode(self._first_texts[column][1]))
        labels[self._ids] = True
        for column in np.flatnonzero(~labels & (texts > 0))[:1].tolist():
            line, raw = self._first_texts[column]
            hint = "--decimal" if re.fullmatch(rb'[-+"\d., ]+', raw) else "--labels"
            remedy = {
                "--decimal": "name the decimal mark with --decimal",
                "--labels": f"leave the column out with --labels {column + 1}",
            }[hint]
            raise InputError(
                f"{self._label} has {quoted(decode(raw))} among numbers on line {line}, column "
                f"{self._describe(column)}. Make it a number or leave it empty, or {remedy}."
            )
        return labels

    def finish(self) -> Source:
        names, labels = self._layout.names, self._label_columns()
        columns = np.flatnonzero(~labels & (self._numbers > 0))
        if not len(columns):
            raise InputError(
                f"{self._label} has no column of numbers below its names. Check the file, and "
                "--header and --labels."
            )
        table = RawSource(self._label, self._file, (self._lines.n_rows, len(labels)), np.float64)
        source = TextSource(table, columns, self._lines)
        source.notes = self._notes
        source.left_out = np.flatnonzero(labels | (self._numbers == 0)).tolist()
        if labels.any():
            note = labels_note([self._describe(column) for column in np.flatnonzero(labels)])
            guessed = self._ids is self._layout.id_columns and self._ids
            source.notes.append(note + " --labels none keeps those of numbers." * bool(guessed))
        if names is not None:
            source.names = [names[column] for column in columns.tolist()]
            if empty := [c for c in np.flatnonzero(~labels & (self._numbers == 0)) if names[c]]:
                shown = listing(map(self._describe, empty), len(empty))
                source.notes.append(f"Left out the columns that have no values: {shown}.")
        if self._name_column is not None and labels[self._name_column]:
            source.row_names = [decode(name) for name in self._row_names]
            source.notes += encoding_notes(self._row_names)
        return source
