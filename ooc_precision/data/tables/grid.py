"""One rule for which rows and columns are data, in text, sheets, Parquet and frames."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ooc_precision.data.hints import Hints
from ooc_precision.data.missing import empty_samples
from ooc_precision.data.source import (
    READ_RUN,
    Caution,
    Source,
    TransposedSource,
    View,
    listing,
    quoted,
)
from ooc_precision.data.tables import known_names, long_form
from ooc_precision.data.tables.identifiers import Guess, guess_labels
from ooc_precision.data.views import SampleSubset, VariableSubset
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

#: The rows whose labels are looked at, unless they name the variables.
LABELLED_ROWS = 100_000
NAME_BYTES = 200  # A name in a list and a set, with its column's counts.
_FIRST_COLUMNS, _LAST_COLUMNS = 1000, 24  # Labels are looked for in these,
_JUDGED_ROWS, _JUDGED_VALUES = 5000, 2**17  # and in this many of their rows.
_TALLY_ROWS = 8


@dataclass(frozen=True)
class StrayWord:
    """The first cell of text in a column of numbers."""

    text: str
    place: str
    #: What to do, where the word shows it.
    remedy: str = ""


@dataclass
class Grid:
    """A table as its reader found it. Columns count from 0, as they stand in the table."""

    #: The columns that hold numbers, with NaN for any other cell.
    values: Source
    #: Which column each of those is.
    columns: Array
    width: int
    names: Sequence[str] | None
    #: The columns that the user named as labels, or else that the format marks as an index.
    named: list[int]
    text_columns: list[int]
    #: The first so many cells of a column. There may be fewer, unless they are to be names.
    cells: Callable[[int, int], Sequence[Any]]
    #: Such a cell as a name.
    as_text: Callable[[Any], str] = str
    strays: dict[int, StrayWord] = field(default_factory=dict)
    #: What names the rows from outside the columns, level by level.
    index: dict[str, Sequence[Any]] = field(default_factory=dict)
    row_name: Callable[[int], str] | None = None
    #: Whether columns of numbers could be labels. Not in a frame that is a plain matrix.
    guessable: bool = True

    def name(self, column: int) -> str:
        return self.names[column] if self.names else ""

    def describe(self, columns: Sequence[int]) -> str:
        shown = (quoted(name) if (name := self.name(c)) else str(c + 1) for c in columns)
        return listing(shown, len(columns), 8)


class TableSource(VariableSubset):
    """The data of a table."""

    def __init__(self, inner: Source, variables: Array, grid: Grid, labels: list[int]) -> None:
        super().__init__(inner, variables, 0 if inner.by_variable else READ_RUN)
        self._places, self._labels, self._grid = grid.columns[variables], labels, grid
        self.names = grid.names and [grid.names[column] for column in self._places.tolist()]
        self.left_out = np.setdiff1d(np.arange(grid.width), self._places).tolist()
        #: The name of a row, if it is known.
        self.row_name: Callable[[int], str] = lambda row: ""

    def label_column(self, name: str) -> tuple[list[str], bool] | None:
        """The cells of a column that is no variable, and whether they are mostly text."""
        grid = self._grid
        if grid.names is None or name not in grid.names:
            return None
        column = grid.names.index(name)
        cells = grid.cells(column, n := grid.values.n_samples)
        if len(cells) < n:
            return None
        return [grid.as_text(cells[row]) for row in self.input_rows()], column in grid.text_columns

    def flag_to_leave_out(self, variables: Sequence[int]) -> str:
        return _labels_flag([*self._labels, *self._places[list(variables)].tolist()])

    def describe_sample(self, index: int) -> str:
        name = self.row_name(index)
        return self.inner.describe_sample(index) + (f" ({quoted(name)})" if name else "")

    def close(self) -> None:
        self.inner.close()


def table_behind(source: Source) -> tuple[TableSource | None, bool]:
    """The table of which `source` is a view, if any, and whether its columns are the samples."""
    transposed = False
    while isinstance(source, View) and not isinstance(source, TableSource):
        source, transposed = source.inner, transposed ^ isinstance(source, TransposedSource)
    return source if isinstance(source, TableSource) else None, transposed


def _labels_flag(columns: Sequence[int]) -> str:
    """--labels ends the guessing, and its first column names the rows. So it must list all."""
    return "--labels " + ",".join(str(column + 1) for column in columns)


def data_of(grid: Grid, hints: Hints, run: Run) -> TableSource:
    notes, guess = grid.values.notes, _guess(grid, hints)
    guessed = sorted(guess.identifiers + guess.annotation)
    naming = _naming_column(grid, guess)
    # Text is left out anyway.
    to_list = list(dict.fromkeys([*naming, *grid.named, *guessed]))
    labels = sorted({*grid.named, *grid.text_columns, *guessed})
    _refuse_strays(grid, labels, to_list)
    if labels:
        note = (
            f"Read column{'s' * (len(labels) > 1)} {grid.describe(labels)} as labels, not as data."
        )
        notes.append(note + " --labels none keeps those of numbers." * bool(guessed))
    if guess.doubtful:
        notes.append(
            Caution(
                f"Kept column {grid.describe(guess.doubtful)} as data, though it looks like an "
                "identifier or annotation. If it is, leave it out with "
                f"{_labels_flag(to_list + guess.doubtful)}."
            )
        )
    variables = np.flatnonzero(~np.isin(grid.columns, labels))
    variables = _without_empty_columns(grid, variables, hints, run)
    source = TableSource(grid.values, variables, grid, to_list)
    n = source.n_samples
    looked_at = min(n, LABELLED_ROWS, run.budget.share(0.2) // (NAME_BYTES * 4))
    count = n if hints.keep_row_names else looked_at
    source.row_name = row_name = _row_namer(grid, naming, count)
    names = None
    if hints.keep_row_names and (naming or grid.row_name):
        run.budget.require(NAME_BYTES * n, "the names of the rows")
        names = list(map(row_name, range(n)))
    if len(dropped := _rows_of_no_data(source, names, hints, run)):
        rows = np.setdiff1d(np.arange(n), dropped)
        source = TableSource(SampleSubset(grid.values, rows), variables, grid, to_list)
        source.row_name = lambda row: row_name(rows[row])
        names = names and [names[row] for row in rows.tolist()]
    source.row_names, source.notes = names, notes
    if grid.guessable and not hints.precomputed and grid.width <= long_form.MOST_COLUMNS:
        notes += _long_form_cautions(grid, labels, variables, looked_at)
    return source


def _subset(grid: Grid, variables: Array) -> Source:
    return VariableSubset(grid.values, variables, 0 if grid.values.by_variable else READ_RUN)


def _guess(grid: Grid, hints: Hints) -> Guess:
    """Columns as they stand in the table."""
    places = np.flatnonzero(~np.isin(grid.columns, grid.named))
    n, p = grid.values.n_samples, len(places)
    if hints.labels or not grid.guessable or not n or not p or (hints.precomputed and n == p):
        return Guess()
    if hints.precomputed and p == n + 1 and not grid.text_columns:
        return Guess(identifiers=[int(grid.columns[places[0]])])
    sides = [places[:_FIRST_COLUMNS], places[_FIRST_COLUMNS:][-_LAST_COLUMNS:]]
    columns = grid.columns[np.concatenate(sides)]
    rows = slice(0, min(n, _JUDGED_ROWS, _JUDGED_VALUES // len(columns)))
    parts = [_subset(grid, side).read(rows, slice(0, len(side))) for side in sides]
    values, names = np.hstack(parts, dtype=np.float64), list(map(grid.name, columns.tolist()))
    others = [*grid.named, *grid.text_columns]
    first = min(others, default=grid.width) > columns[0] and grid.row_name is None
    headings = list(map(grid.name, others))
    guess = guess_labels(values, grid.names and names, headings, first, hints.transposed)
    if hints.fitted_names and not hints.transposed:
        # New samples may be too few, or in the wrong order, to show what the fit's did.
        whole = ((values == np.rint(values)) | np.isnan(values)).all(axis=0)
        whole[0] = True
        if hints.fitted_names <= set(grid.names or ()):
            guess.annotation += np.flatnonzero(whole).tolist()

    def unless_data(found: list[int]) -> list[int]:
        return [int(columns[k]) for k in sorted(set(found)) if not hints.is_data(names[k])]

    identifiers = unless_data(guess.identifiers)
    annotation = [column for column in unless_data(guess.annotation) if column not in identifiers]
    if len(identifiers + annotation) == p:
        return Guess()
    return Guess(identifiers, annotation, unless_data(guess.doubtful))


def _naming_column(grid: Grid, guess: Guess) -> list[int]:
    """The column that names the rows, if there is one. A name is better than a count."""
    if grid.named:
        return grid.named[:1]
    candidates = sorted(grid.text_columns + guess.identifiers * (grid.row_name is None))
    if len(candidates) > 1 and candidates[0] in guess.identifiers and grid.text_columns:
        place = int(np.searchsorted(grid.columns, candidates[0]))
        n = min(grid.values.n_samples, 50)
        start = grid.values.read(slice(0, n), slice(place, place + 1))[:, 0]
        counts = start[0] in (0, 1) and (np.diff(start) == 1).all()
        if counts and 2 * len(set(grid.cells(grid.text_columns[0], n))) > n:
            return grid.text_columns[:1]
    return candidates[:1]


def _row_namer(grid: Grid, naming: list[int], count: int) -> Callable[[int], str]:
    if grid.row_name is not None:
        return grid.row_name
    cells = grid.cells(naming[0], count) if naming else ()
    return lambda row: grid.as_text(cells[row]) if row < len(cells) else ""


def _refuse_strays(grid: Grid, labels: list[int], to_list: list[int]) -> None:
    columns = sorted(grid.strays.keys() - set(labels))
    if not columns:
        return
    stray = grid.strays[columns[0]]
    remedy = stray.remedy or (
        f"If it marks a gap, add --missing-values {quoted(stray.text)}. If the column is no data, "
        f"leave it out with {_labels_flag([*to_list, columns[0]])}"
    )
    raise InputError(
        f"{grid.values.label} has {quoted(stray.text)} among numbers {stray.place}, column "
        f"{grid.describe(columns[:1])}. Make it a number, or leave it empty. {remedy}."
    )


def _without_empty_columns(grid: Grid, variables: Array, hints: Hints, run: Run) -> Array:
    """Where gaps are accepted, or in a triangle, a variable without any value is in its place."""
    if hints.keeps_gaps or hints.precomputed or not grid.guessable or not grid.values.n_samples:
        return variables
    empty = variables[empty_samples(TransposedSource(_subset(grid, variables)), run)]
    columns = [c for c in grid.columns[empty].tolist() if not hints.is_data(grid.name(c))]
    if not columns or len(columns) == len(variables):
        return variables
    grid.values.notes.append(f"Left out the columns that have no values: {grid.describe(columns)}.")
    return variables[~np.isin(grid.columns[variables], columns)]


def _rows_of_no_data(source: TableSource, names: list[str] | None, hints: Hints, run: Run) -> Array:
    """Tallies, and variables without any value. Samples without any are left to the fit."""
    n, name_of, dropped = source.n_samples, source.row_name, []
    ends = sorted({*range(n)[:_TALLY_ROWS], *range(n)[-_TALLY_ROWS:]})
    seen = dict(enumerate(names)) if names and hints.transposed else {k: name_of(k) for k in ends}
    tallies = set() if hints.labels == "none" else known_names.tallies_among(seen.values())
    found = {"tallies of reads that belong to no gene": [k for k in seen if seen[k] in tallies]}
    if hints.transposed and names and not (hints.keeps_gaps or hints.precomputed):
        found["without any value"] = empty_samples(source, run).tolist()
    for what, rows in found.items():
        if rows := [row for row in rows if not hints.is_data(name_of(row))]:
            shown = listing((quoted(name_of(row)) for row in rows), len(rows), 5)
            source.notes.append(f"Left out {len(rows):,} row(s), {what}: {shown}.")
            dropped += rows
    return np.array(dropped, np.int64)


def _long_form_cautions(grid: Grid, labels: list[int], variables: Array, n: int) -> list[str]:
    """From the first `n` rows."""
    headings = [grid.name(column) or f"column {column + 1}" for column in range(grid.width)]
    if not n or not long_form.could_be_long([*headings, *grid.index], len(variables)):
        return []
    values = grid.values.read(slice(0, n), slice(0, grid.values.n_variables))
    keys = [(name, cells[:n]) for name, cells in grid.index.items()]
    keys += [(headings[column], grid.cells(column, n)) for column in labels]
    n = min((len(cells) for _, cells in keys if len(cells)), default=n)
    data = [(headings[grid.columns[k]], values[:n, k]) for k in variables]
    return long_form.long_form_cautions([(name, cells[:n]) for name, cells in keys], data)
