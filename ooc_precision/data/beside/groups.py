"""Each sample's group, from labels, from a table or from one of the data's own columns."""

import os
from typing import Any, NamedTuple

import numpy as np

from ooc_precision.data.beside.covariates import own_column
from ooc_precision.data.beside.matching import Samples, match
from ooc_precision.data.beside.reading import Given, names_file, read_given
from ooc_precision.data.hints import GapCodes
from ooc_precision.data.source import Source, listing, quoted
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run


class Membership(NamedTuple):
    #: In the order of the groups.
    labels: list[Any]
    #: For each sample, its place among the labels, or -1 if it has none.
    codes: Array
    #: The data's column that they came from, if any.
    column: str | None = None


def read_groups(source: Source, data: Any, given: Any, gaps: GapCodes, run: Run) -> Membership:
    """`source` is `data` as it was opened, with its rows' names."""
    if isinstance(given, str):
        # A frame's own column may be an ordered categorical.
        frame = getattr(data, "obs", data)
        if hasattr(frame, "iloc") and given in frame.columns and len(frame) == source.n_samples:
            return _of_values(frame[given])._replace(column=given)
        if (column := own_column(source, given, gaps, run)) is not None:
            return _of_values(column)._replace(column=given)
    samples = Samples(source.label, source.n_samples, source.row_names)
    if not isinstance(given, str | os.PathLike):
        table, labels = _in_memory(given)
        return Membership(labels, _matched(table, samples, source.notes).astype(np.int64))
    if not names_file(given):
        known = listing(map(quoted, source.names or ()), source.n_variables)
        raise InputError(
            f"The groups {quoted(str(given))} are neither a file nor a column of {source.label}. "
            f"Give a path, or the name of a column{f' ({known})' * bool(source.names)}."
        )
    table = read_given(given, "groups", gaps, set(samples.names or ()), run)
    table.picked = [_column_of_groups(table, source.notes)]
    return _of_values(_matched(table, samples, source.notes))


def _column_of_groups(table: Given, notes: list[str]) -> str:
    """The first, unless that tells all samples apart and another follows."""
    names = list(table.picked or table.columns)
    if not names:
        raise InputError(f"{table.label} is empty. Give a label for each sample.")
    if table.picked and len(names) > 1:
        raise InputError(f"The groups are one column of {table.label}, not {len(names)}. Pick one.")
    first = table.columns[names[0]].tolist()
    if len(names) > 1:
        skipped = len(set(first)) == len(first)
        notes.append(f"The groups are the column {quoted(names[skipped])} of {table.label}.")
        return names[skipped]
    return names[0]


def _matched(table: Given, samples: Samples, notes: list[str]) -> Array:
    columns, how = match(table, samples)
    if table.texts or (table.index and samples.names is not None):
        notes.append(f"Matched the rows of {table.label} to the samples by {how}.")
    return next(iter(columns.values()))


def _in_memory(given: Any) -> tuple[Given, list[Any]]:
    """A table of each sample's place among the labels, and those."""
    import pandas as pd

    given = given.to_pandas() if hasattr(given, "to_pandas") else given
    if not hasattr(given, "ndim") and isinstance(given, list | tuple | range):
        given = np.array(given, object)
    if getattr(given, "ndim", 0) == 2 and given.shape[1]:
        given = given.iloc[:, 0] if hasattr(given, "iloc") else given[:, 0]
    if getattr(given, "ndim", 0) != 1:
        raise InputError(
            f"groups must be a label for each sample, a table or a column; got {given!r:.60}."
        )
    labels, codes, _ = _of_values(given)
    index = given.index if isinstance(given, pd.Series) else pd.RangeIndex(len(codes))
    names = None if index.equals(pd.RangeIndex(len(codes))) else list(map(str, index))
    return Given("the groups", {"group": codes.astype(float)}, names, picked=["group"]), labels


def _of_values(values: Any) -> Membership:
    import pandas as pd

    column = pd.Series(values)
    codes, found = pd.factorize(column.astype(object).where(column.notna(), None))
    labels = [_plain(label) for label in found]
    order = [k for k, label in enumerate(labels) if label != ""]
    if getattr(column.dtype, "ordered", False):
        order.sort(key=lambda k: column.cat.categories.get_loc(found[k]))
    else:
        order.sort(key=lambda k: (isinstance(labels[k], str), labels[k]))
    places = np.full(len(labels) + 1, -1)
    places[order] = np.arange(len(order))
    return Membership([labels[k] for k in order], places[codes])


def _plain(label: Any) -> Any:
    """A number or a text, which a model file can hold."""
    label = label.item() if isinstance(label, np.number | np.bool_) else label
    if isinstance(label, float) and label.is_integer():
        return int(label)
    if isinstance(label, bytes):
        return label.decode(errors="replace")
    return label if isinstance(label, int | float) else str(label)
