"""Pairs of variables that users supply: as a matrix, a dict, a table or a file."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse as sp

from ooc_precision.data.tables.small import read_rows
from ooc_precision.graph.network import Network
from ooc_precision.graph.tables import unguarded
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError

_ENDS = ("source", "target")


def read_graph(graph: Any, variables: Network) -> sp.csr_array:
    """An adjacency matrix, from a matrix or a table of source and target."""
    rows, columns, values = read_pairs(graph, variables, "neighbors", None)
    return sp.csr_array((values != 0, (rows, columns)), variables.precision.shape)


def read_pairs(
    given: Any, variables: Network, what: str, value: str | None
) -> tuple[Array, Array, Array]:
    """Rows, columns and values. `value` heads a table's third column; without one, all are 1."""
    columns = (*_ENDS, value) if value else _ENDS
    forms = (
        f"a square matrix, a table with the columns {', '.join(columns)}, or the path of either "
        "as a .csv, .tsv, .xlsx, .npz or .mtx file"
    )
    try:
        if isinstance(given, str | os.PathLike):
            given = _read_file(Path(given), columns)
        if hasattr(given, "keys") and set(columns) <= set(given.keys()):
            ends = [given[end] for end in _ENDS]
            values = given[value] if value else np.ones(len(ends[0]))
        elif isinstance(given, Mapping):
            ends, values = [[a for a, _ in given], [b for _, b in given]], list(given.values())
        else:
            return _matrix_entries(given, variables, f"Give {what} as {forms}.")
        return variables.locate(ends[0]), variables.locate(ends[1]), np.asarray(values, np.float64)
    except InputError as error:
        raise InputError(f"In {what}: {error}") from error
    except Exception as error:  # Each file library has errors of its own.
        raise InputError(f"Cannot read {what} ({error}). Give {forms}.") from error


def _matrix_entries(given: Any, variables: Network, remedy: str) -> tuple[Array, Array, Array]:
    """The stored entries of a sparse matrix, zeros included, or all those of a dense one."""
    matrix, p = given if sp.issparse(given) else np.asarray(given), variables.n_variables
    if matrix.shape != (p, p):
        raise InputError(f"The shape is {matrix.shape}, and there are {p:,} variables. {remedy}")
    if sp.issparse(matrix):
        stored = sp.coo_array(matrix)
        return stored.row, stored.col, stored.data.astype(np.float64)
    rows, columns = np.indices((p, p), np.int32).reshape(2, -1)
    if hasattr(given, "columns") and all(isinstance(name, str) for name in given.columns):
        named = all(isinstance(name, str) for name in given.index)
        rows = variables.locate(given.index if named else given.columns)[rows]
        columns = variables.locate(given.columns)[columns]
    return rows, columns, matrix.astype(np.float64).ravel()


def _read_file(path: Path, columns: Sequence[str]) -> Any:
    if not path.is_file():
        raise InputError(f"There is no file {path}. Check the path.")
    if path.suffix.lower() == ".npz":
        matrix = sp.load_npz(path)
        if hasattr(matrix, "check_format"):
            matrix.check_format(full_check=True)
        return matrix
    if path.suffix.lower() == ".mtx":
        from scipy.io import mmread

        return mmread(path)
    table: dict[str, Any] = read_columns(path, columns)
    for name in columns[2:]:
        table[name] = [float(cell.replace(",", ".")) for cell in table[name]]
    return table


def read_columns(path: Path, columns: Sequence[str]) -> dict[str, list[str]]:
    """Named columns of a small CSV, TSV or xlsx file, as text. Rows above the names are skipped."""
    rows = read_rows(path)
    if path.suffix.lower() != ".xlsx":
        rows = [[unguarded(cell).strip() for cell in row] for row in rows]
    heads = (line for line, row in enumerate(rows, 1) if set(columns) <= set(map(str.lower, row)))
    if (first := next(heads, None)) is None:
        raise InputError(f"{path} must start with the line {','.join(columns)}. Add it.")
    header = [name.lower() for name in rows[first - 1]]
    places, table = [header.index(name) for name in columns], []
    for line, row in enumerate(rows[first:], first + 1):
        cells = [row[place] for place in places if place < len(row) and row[place]]
        if len(cells) == len(columns) and not any(row[len(header) :]):
            table.append(cells)
        elif any(row):
            raise InputError(f"Row {line} of {path} must give {', '.join(columns)}. Correct it.")
    return {name: [cells[k] for cells in table] for k, name in enumerate(columns)}
