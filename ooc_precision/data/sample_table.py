"""What is known of each sample besides its values, such as its batch."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ooc_precision.runtime.arrays import Array


@dataclass(frozen=True)
class SampleTable:
    #: Numbers as floats, with NaN for a gap. Categories as objects, each a str or None for a gap.
    columns: dict[str, Array]
    #: The `input_rows` of the samples, ascending. So any view of their source finds its own.
    rows: Array
    #: Whether the columns were taken out of the data itself.
    in_data: bool = False

    def at(self, input_rows: Array) -> "SampleTable":
        """The table of a source that has these samples, and numbers them from 0."""
        places = np.searchsorted(self.rows, input_rows)
        columns = {name: column[places] for name, column in self.columns.items()}
        return SampleTable(columns, np.arange(len(places)), self.in_data)

    def incomplete(self) -> Array:
        return np.any([gaps_in(column) for column in self.columns.values()], axis=0)


def gaps_in(column: Array) -> Array:
    return np.equal(column, np.array(None)) if column.dtype == object else np.isnan(column)


def as_categories(column: Array) -> Array:
    if column.dtype == object:
        return column
    return np.array([None if np.isnan(v) else f"{v:.15g}" for v in column.tolist()], object)


def stacked(tables: Sequence[SampleTable]) -> SampleTable:
    """The samples of one table after another. All have the same columns."""
    columns = {}
    for name in tables[0].columns:
        parts = [table.columns[name] for table in tables]
        has_text = any(part.dtype == object for part in parts)
        columns[name] = np.concatenate(list(map(as_categories, parts)) if has_text else parts)
    rows = np.arange(sum(len(table.rows) for table in tables))
    return SampleTable(columns, rows, tables[0].in_data)
