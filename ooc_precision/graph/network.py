"""A precision matrix seen as a graph of named variables."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.data.geometry import Geometry
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError

_BLOCK_ENTRIES = 2**16


class Edges(NamedTuple):
    """Pairs with source < target. The field names head the first columns of a table of edges."""

    source: Array
    target: Array
    partial_correlation: Array
    precision: Array


_NO_EDGES = Edges(np.empty(0, np.int64), np.empty(0, np.int64), np.empty(0), np.empty(0))


@dataclass(frozen=True)
class Network:
    precision: sp.csr_array
    names: Sequence[str] | Array | None = None
    symmetric: bool = True
    geometry: Geometry | None = None
    #: Further columns of the table of edges, by heading. An edge has the entry (source, target)
    #: of each matrix, or 0 if none is stored. So a test's p-values and a group's weights both fit.
    values: Mapping[str, sp.csr_array] = field(default_factory=dict)
    #: If the method finds hidden factors: a column for each.
    loadings: Array | None = None

    @property
    def n_variables(self) -> int:
        return int(self.precision.shape[0])

    @cached_property
    def undirected(self) -> sp.csr_array:
        """The precision matrix, with the mean of the two entries where they differ."""
        if self.symmetric:
            return self.precision
        mean = sp.csr_array((self.precision + self.precision.T) / 2)
        mean.sort_indices()
        return mean

    @cached_property
    def labels(self) -> Array:
        """Each variable's name, or else its column."""
        return np.arange(self.n_variables) if self.names is None else np.asarray(self.names, object)

    def locate(self, variables: Any) -> Array:
        """The columns of variables that are given by name or by number."""
        wanted = [variables] if isinstance(variables, str | int | np.integer) else list(variables)
        named = any(isinstance(variable, str) for variable in wanted)
        columns = {str(label): k for k, label in enumerate(self.labels)} if named else {}
        return np.array([self._locate(variable, columns) for variable in wanted], np.int64)

    def _locate(self, variable: Any, columns: dict[str, int]) -> int:
        if isinstance(variable, str) and variable in columns:
            return columns[variable]
        if isinstance(variable, int | np.integer) and 0 <= variable < self.n_variables:
            return int(variable)
        known = ", ".join(repr(label) for label in self.labels[:3].tolist())
        raise InputError(
            f"There is no variable {variable!r}. The {self.n_variables:,} variables are "
            f"{known}{', ...' * (self.n_variables > 3)}."
        )

    @cached_property
    def _inverse_roots(self) -> Array:
        diagonal = self.precision.diagonal()
        return np.where(diagonal > 0, diagonal, np.nan) ** -0.5

    def entry_blocks(self, matrix: sp.csr_array) -> Iterator[tuple[Array, Array, Array]]:
        """The rows, columns and values of a matrix's stored entries, a block at a time."""
        for first in range(0, matrix.nnz, _BLOCK_ENTRIES):
            places = np.arange(first, min(first + _BLOCK_ENTRIES, matrix.nnz))
            rows = np.searchsorted(matrix.indptr, places.astype(matrix.indptr.dtype), "right") - 1
            yield rows, matrix.indices[places], matrix.data[places]

    def edge_blocks(self) -> Iterator[Edges]:
        roots = self._inverse_roots
        for rows, columns, values in self.entry_blocks(self.undirected):
            upper = (rows < columns) & (values != 0)
            rows, columns, values = rows[upper], columns[upper], values[upper]
            yield Edges(rows, columns, -values * roots[rows] * roots[columns], values)

    def edges(self) -> Edges:
        return Edges(*map(np.concatenate, zip(_NO_EDGES, *self.edge_blocks(), strict=True)))

    def table(self, edges: Edges) -> dict[str, Array]:
        """The columns of every output of edges: two of labels, and then the numbers."""
        ends = {"source": self.labels[edges.source], "target": self.labels[edges.target]}
        further = {name: values_at(matrix, edges) for name, matrix in self.values.items()}
        return edges._asdict() | ends | further

    @property
    def headings(self) -> list[str]:
        return list(self.table(_NO_EDGES))

    def rows(self) -> Iterator[tuple[Any, ...]]:
        """The table as Python values, of which only a block is held at a time."""
        for block in self.edge_blocks():
            yield from rows_of(list(self.table(block).values()))

    def loadings_table(self) -> dict[str, Array]:
        assert self.loadings is not None
        factors = {f"factor_{k}": column for k, column in enumerate(self.loadings.T, 1)}
        return {"variable": self.labels} | factors

    def adjacency(self) -> sp.csr_array:
        """The partial correlations, without the diagonal."""
        edges = self.edges()
        ends = (edges.source.astype(np.int32), edges.target.astype(np.int32))
        upper = sp.csr_array((edges.partial_correlation, ends), self.precision.shape)
        return sp.csr_array(upper + upper.T)

    def degrees(self) -> Array:
        return np.diff(self.adjacency().indptr)

    def to_networkx(self) -> Any:
        import networkx

        graph = networkx.Graph()
        graph.add_nodes_from(self.labels.tolist())
        names = ["weight", *self.headings[2:]]
        graph.add_edges_from(
            (a, b, dict(zip(names, [abs(numbers[0]), *numbers], strict=True)))
            for a, b, *numbers in self.rows()
        )
        return graph


def values_at(matrix: sp.csr_array, edges: Edges) -> Array:
    if not len(edges.source):  # SciPy would return a sparse array.
        return np.empty(0)
    return np.asarray(matrix[edges.source, edges.target], np.float64)


def rows_of(columns: Sequence[Array]) -> Iterator[tuple[Any, ...]]:
    """Python values, row by row."""
    return zip(*(column.tolist() for column in columns), strict=True)


def count_edges(precision: sp.csr_array) -> int:
    """Pairs with an entry on either side of the diagonal."""
    pattern = precision.astype(bool)
    return int((pattern + pattern.T).count_nonzero() - np.count_nonzero(precision.diagonal())) // 2
