"""Data that is already in memory: arrays, sparse matrices and data frames."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ooc_precision.data.hints import Hints
from ooc_precision.data.source import ArraySource, Source, SparseSource
from ooc_precision.data.tables.grid import Grid, StrayWord, data_of
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_LABEL = "The data"
_SPARSE_ENTRY_BYTES = 32  # While a matrix is sorted by column.


def open_object(data: Any, hints: Hints, run: Run) -> Source:
    if hasattr(data, "to_pandas") and hasattr(data, "columns"):  # Arrow and Polars
        data = data.to_pandas()
    if hasattr(data, "iloc") and hasattr(data, "columns"):
        return _open_frame(data, hints, run)
    hints.refuse_labels("the data")
    if sp.issparse(data):
        if data.format != "csc":
            run.budget.require(_SPARSE_ENTRY_BYTES * data.nnz, "sorting the sparse matrix")
        return SparseSource(data)
    return ArraySource(_as_numbers(data))


def _as_numbers(data: Any) -> Array:
    if np.ma.is_masked(data):
        return data.astype(np.float64).filled(np.nan)
    try:
        values = np.asarray(data)
        # As in scikit-learn, an object that is neither text nor a number raises TypeError.
        return values.astype(np.float64) if values.dtype.kind == "O" and values.ndim else values
    except ValueError as error:
        raise InputError(
            f"{_LABEL} is not a matrix of numbers ({error}). Give rows of equal length, or a data "
            "frame if some columns are labels."
        ) from error


def _names(index: Any) -> list[str] | None:
    """The labels of an axis, unless they only count from 0."""
    if index.dtype.kind in "iu" and np.array_equal(index, np.arange(len(index))):
        return None
    return list(map(_name, index))


def _name(label: Any) -> str:
    return " ".join(map(str, label)) if isinstance(label, tuple) else str(label)


def _words(column: Any, hints: Hints) -> Array | None:
    """Where a column of another type than numbers has words. None if it holds labels."""
    import pandas as pd

    from ooc_precision.data.tables.spelling import is_gap

    if column.dtype.kind != "O" or isinstance(column.dtype, pd.CategoricalDtype):
        return None
    present = column.notna().to_numpy()
    numbers = pd.to_numeric(column, errors="coerce").notna().to_numpy()
    if not numbers.any():
        return None
    words = np.flatnonzero(present & ~numbers)
    texts = column.iloc[words].astype(str).str.strip()
    gaps = [text for text in texts.unique() if is_gap(text, hints.gaps.words)]
    words = words[~texts.isin(gaps).to_numpy()]
    if len(words):
        return words if len(words) < numbers.sum() else None
    # Digits held as text are labels such as 007 when they lead with a zero.
    return None if column.astype(str).str.match(r"0\d").any() else words


def _open_frame(frame: Any, hints: Hints, run: Run) -> Source:
    names, dtypes = _names(frame.columns), list(frame.dtypes)
    named = hints.label_columns(names, len(dtypes), _LABEL)
    texts, strays = [], {}
    for column, dtype in enumerate(dtypes):
        if dtype.kind in "fiubc" or column in named:
            continue
        if (words := _words(frame.iloc[:, column], hints)) is None:
            texts.append(column)
        elif len(words):
            strays[column] = StrayWord(str(frame.iloc[words[0], column]), f"at row {words[0]}")
    columns = np.setdiff1d(np.arange(len(dtypes)), named + texts)
    values = FrameSource(frame, columns, names)

    def cells(column: int, count: int) -> list[Any]:
        return frame.iloc[:count, column].astype(str).tolist()

    grid = Grid(values, columns, len(dtypes), names, named, texts, cells, strays=strays)
    # A frame without names is a matrix.
    index, has_labels = frame.index, bool(named + texts)
    counts_rows = index.dtype.kind in "iu" and index.name is None
    grid.guessable = names is not None or has_labels or (hints.transposed and not counts_rows)
    if not (counts_rows and (has_labels or np.array_equal(index, np.arange(len(index))))):
        grid.row_name = lambda row: _name(index[row])
        for level, name in enumerate(index.names):
            grid.index[str(name or f"index {level}")] = index.get_level_values(level)
    return data_of(grid, hints, run)


class FrameSource(Source):
    """Some columns of a pandas frame, which is never copied whole. Words become NaN."""

    in_memory = True
    by_variable = True

    def __init__(self, frame: Any, columns: Array, names: list[str] | None) -> None:
        kinds = set(frame.dtypes.iloc[columns])
        plain = [kind if isinstance(kind, np.dtype) and kind != "O" else float for kind in kinds]
        dtype = np.result_type(np.float32, *plain)
        names = names and [names[column] for column in columns]
        super().__init__(_LABEL, (len(frame), len(columns)), dtype, names)
        self._frame, self._columns = frame, columns
        self._has_objects = any(kind.kind == "O" for kind in kinds)

    def read(self, samples: slice, variables: slice) -> Array:
        part = self._frame.iloc[samples].iloc[:, self._columns[variables]]
        if self._has_objects and part.size:
            return np.array([_as_floats(column) for _, column in part.items()], self.dtype).T
        return part.to_numpy(self.dtype, na_value=np.nan)


def _as_floats(column: Any) -> Array:
    import pandas as pd

    if column.dtype.kind == "O":
        # pandas only finds the numbers, as its own parser does not round them as Python does.
        column = column.astype(object).where(pd.to_numeric(column, errors="coerce").notna(), np.nan)
    return column.to_numpy(np.float64, na_value=np.nan)
