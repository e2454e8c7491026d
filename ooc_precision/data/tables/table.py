"""The rows of a table, gathered in a temporary file of numbers."""

import bisect
import itertools
import re
from collections.abc import Sequence

import numpy as np

from ooc_precision.data.hints import Hints
from ooc_precision.data.raw import RawFile, RawSource
from ooc_precision.data.source import READ_RUN, Source, quoted
from ooc_precision.data.tables import long_form
from ooc_precision.data.tables.body import Body
from ooc_precision.data.tables.dialect import Dialect
from ooc_precision.data.tables.grid import LABELLED_ROWS, NAME_BYTES, Grid, StrayWord, data_of
from ooc_precision.data.tables.layout import Layout, encoding_notes
from ooc_precision.data.tables.spelling import decode
from ooc_precision.data.tables.tokens import BLANK, NUMBER, OTHER, TEXT, Cells
from ooc_precision.data.views import VariableSubset
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_BATCH_CELLS = 2**18
_CELL_BYTES = 48  # In a list, beside its text.
_KEY_COLUMNS = 4  # Of text, whose cells are kept to see whether the table is a long one.
_CENSORED = re.compile(r"[<>≤≥]=? ?-?[\d.,]+")
_LIST = re.compile(r"\w+([;|]\w+)+;?")


class _TextCells(RawSource):
    """All columns of the table. Places are named as they are in the file."""

    def __init__(self, label: str, file: RawFile, layout: Layout, lines: "_Lines") -> None:
        super().__init__(label, file, (lines.n_rows, layout.width), np.float64)
        self.names, self._lines = layout.names, lines

    def describe_sample(self, index: int) -> str:
        return f"row {self._lines[index]}"

    def describe_variable(self, index: int) -> str:
        name = "" if self.names is None else f" ({quoted(self.names[index])})"
        return f"column {index + 1}{name}"

    def describe_place(self, sample: int, variable: int) -> str:
        return f"{self.describe_sample(sample)}, {self.describe_variable(variable)}"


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
        self, label: str, layout: Layout, dialect: Dialect, hints: Hints, run: Run
    ) -> None:
        self._label, self._layout, self._dialect = label, layout, dialect
        self._hints, self._run = hints, run
        self._file, self._lines, self._notes = RawFile(run), _Lines(), list(layout.notes)
        self._body = Body(layout, dialect, self._notes)
        if dialect.decimal == "," and not hints.decimal:
            self._notes.append("Read the comma as the decimal mark.")
        width, texts = layout.width, layout.text_columns
        named = hints.label_columns(layout.names, width, label)
        self._named = named if hints.labels else layout.index_columns
        self._unread = np.isin(np.arange(width), self._named + texts)
        self._numbers, self._texts = np.zeros((2, width), np.int64)
        self._sums = np.zeros(width)
        self._first_texts: dict[int, tuple[int, bytes]] = {}
        keys = texts[: _KEY_COLUMNS if width <= long_form.MOST_COLUMNS else 1]
        # As numbers, the names of rows would lose their leading zeros.
        keys += self._named[:1] or [0] * hints.keep_row_names
        if hints.covariates:
            keys += [k for k, name in enumerate(layout.names or ()) if name in hints.covariates]
        self._kept_cells: dict[int, list[bytes]] = {column: [] for column in keys}
        self._room_for_cells = run.budget.share(0.05)

    def add(self, cells: Cells, first_row: int, final: bool) -> bool:
        """Take in a chunk, and say whether the table goes on."""
        if not cells.n_rows:
            return True
        rows = self._body.rows(cells, first_row, final)
        self._check_widths(cells, rows)
        last = rows[-1:] if self._body.ended else rows[:0]
        for part in spans(len(rows) - len(last), _BATCH_CELLS // self._layout.width):
            self._add_rows(cells, rows[part])
        if len(last) and self._adds_up(cells, last[0]):
            self._body.skip(cells, last[0], "the sum of the other rows")
        elif len(last):
            self._add_rows(cells, last)
        return not self._body.ended

    def _adds_up(self, cells: Cells, row: int) -> bool:
        values = cells.values[cells.row(row)[: self._layout.width]]
        data = np.flatnonzero(np.isfinite(values) & ~self._unread[: len(values)])
        data = data[data > 0] if len(data) > 3 else data  # The first column may count the rows.
        telling = self._lines.n_rows > 4 and np.count_nonzero(values[data]) > 2
        return bool(telling) and np.allclose(values[data], self._sums[data], rtol=1e-5, atol=0)

    def _check_widths(self, cells: Cells, rows: Array) -> None:
        width, widths = self._layout.width, np.diff(cells.firsts)
        wrong = (widths < width) & (not self._layout.padded)
        if (widths[rows] > width).any():
            columns = np.arange(len(cells.kinds)) - np.repeat(cells.firsts[:-1], widths)
            wrong |= cells.count((columns >= width) & (cells.kinds != BLANK)) > 0
        for row in rows[wrong[rows]][:1]:
            raise InputError(
                f"{self._label} has {widths[row]:,} cell(s) on line {cells.lines[row]}, where the "
                f"table has {width:,} columns. Mend or remove that line: it may be cut short, or "
                f"have a {self._dialect.separator!r} in a cell without quotes. If that is not what "
                "separates the cells, give --separator."
            )

    def _add_rows(self, cells: Cells, rows: Array) -> None:
        index = cells.firsts[rows, None] + np.arange(self._layout.width)
        absent = index >= cells.firsts[rows + 1, None]
        index[absent] = 0
        kinds = cells.kinds[index]
        kinds[absent] = BLANK
        if len(odd := index[(kinds == OTHER) & ~self._unread]):
            self._dialect.interpret(cells, odd)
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
        room = self._lines.n_rows < LABELLED_ROWS and self._room_for_cells > 0
        if self._hints.keep_row_names or room:
            self._keep_cells(cells, index, absent)
        self._lines.extend(cells.lines[rows])

    def _keep_cells(self, cells: Cells, index: Array, absent: Array) -> None:
        if self._hints.keep_row_names:
            self._run.budget.require(NAME_BYTES * self._lines.n_rows, "the names of the rows")
        for column, kept in self._kept_cells.items():
            raw = cells.raw(index[:, column])
            for row in np.flatnonzero(absent[:, column]):
                raw[row] = b""
            kept += raw
            self._room_for_cells -= sum(map(len, raw)) + _CELL_BYTES * len(raw)

    def _text_columns(self) -> Array:
        """Which columns are mostly text, or hold lists of which some have one number."""
        numbers, texts = self._numbers, self._texts
        found = texts > 4 * numbers
        first = int((numbers + texts > 0).argmax())
        found[first] |= texts[first] >= max(numbers[first], 1)
        for column in np.flatnonzero((texts > 0) & (4 * texts > numbers) & (numbers > 0)).tolist():
            text = decode(self._first_texts[column][1])
            lists = texts[column] > 1 and ";" in text and _LIST.fullmatch(text)
            found[column] = lists or (found[column] and not _CENSORED.fullmatch(text))
        return found

    def _stray(self, column: int, in_heading: bool) -> StrayWord:
        line, raw = self._first_texts[column]
        text, remedy = decode(raw), ""
        if in_heading:
            remedy = (
                "If that line is a heading, remove it, or put a blank line above it to read only "
                "the first table"
            )
        elif re.fullmatch(r"[-+\d., ]+", text) and re.search(r"\d[.,]", text):
            remedy = "If it is one, name the decimal mark with --decimal"
        elif _CENSORED.fullmatch(text):
            remedy = "A value beyond a limit is often given as the limit, or as half a lower one"
        return StrayWord(text, f"on line {line}", remedy)

    def _strays(self, numeric: Array) -> dict[int, StrayWord]:
        columns = np.flatnonzero(numeric & (self._texts > 0)).tolist()
        firsts = {self._first_texts[column] for column in columns}
        lines = {line for line, _ in firsts}
        one_heading = len(lines) == 1 and len(firsts) > max(np.count_nonzero(numeric) / 2, 1)
        return {column: self._stray(column, one_heading) for column in columns}

    def finish(self) -> Source:
        layout, is_text = self._layout, self._text_columns()
        table = _TextCells(self._label, self._file, layout, self._lines)
        table.notes, names = self._notes, layout.names
        is_named = np.isin(np.arange(layout.width), self._named)
        numeric = ~is_text & (self._numbers > 0)
        blank = np.flatnonzero(~is_text & ~numeric & ~is_named).tolist()
        empty = [column for column in blank if names and names[column]]
        if self._hints.precomputed and np.count_nonzero(numeric & ~is_named) < table.n_samples:
            numeric[empty], empty = True, []  # A triangle without its diagonal has one.
        if not (numeric & ~is_named).any():
            raise InputError(
                f"{self._label} has no column of numbers below its names. Check the file, and "
                "--header, --labels and --separator."
            )

        def cells(column: int, count: int) -> Sequence[bytes | float]:
            if column in self._kept_cells:
                return self._kept_cells[column][:count]
            return table.read(slice(0, count), slice(column, column + 1))[:, 0].tolist()

        columns = np.flatnonzero(numeric)
        grid = Grid(
            VariableSubset(table, columns, READ_RUN),
            columns,
            layout.width,
            names,
            self._named,
            np.flatnonzero(is_text).tolist(),
            cells,
            _as_name,
            self._strays(numeric),
        )
        source = data_of(grid, self._hints, self._run)
        if empty:
            source.notes.append(
                f"Left out the columns that have no values: {grid.describe(empty)}."
            )
        if source.row_names is not None:
            source.notes += encoding_notes([*itertools.chain(*self._kept_cells.values())])
        return source


def _as_name(cell: bytes | float) -> str:
    return decode(cell) if isinstance(cell, bytes) else "" if np.isnan(cell) else f"{cell:.17g}"
