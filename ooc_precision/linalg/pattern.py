"""Sparse symmetric matrices as a fixed pattern and one vector: the diagonal, then the edges."""

import functools
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.jit import bare_kernel


class Adjacency(NamedTuple):
    """Both directions of every edge, by row and in ascending order, without the diagonal."""

    indptr: Array
    indices: Array
    #: The edge that each entry stands for.
    edges: Array


@dataclass(frozen=True)
class Pattern:
    """Edges rows[k] < columns[k] on `size` variables, as int32, sorted by row and then column."""

    size: int
    rows: Array
    columns: Array

    @staticmethod
    def of(matrix: Any) -> tuple["Pattern", Array]:
        """The pattern and the vector of a symmetric sparse matrix."""
        upper = sp.triu(matrix, 1, format="csr")
        upper.sum_duplicates()
        rows = np.repeat(np.arange(matrix.shape[0], dtype=np.int32), np.diff(upper.indptr))
        pattern = Pattern(matrix.shape[0], rows, upper.indices.astype(np.int32))
        return pattern, np.concatenate([matrix.diagonal(), upper.data], dtype=np.float64)

    @property
    def n_edges(self) -> int:
        return len(self.rows)

    def where(self, edges: Array) -> "Pattern":
        return Pattern(self.size, self.rows[edges], self.columns[edges])

    def support(self, x: Array) -> tuple["Pattern", Array]:
        """The pattern and the vector without the edges that are zero."""
        edges = np.flatnonzero(x[self.size :])
        return self.where(edges), x[self.entries(edges)]

    def entries(self, edges: Array) -> Array:
        """The places in a vector of the diagonal and of these edges."""
        return np.concatenate([np.arange(self.size), self.size + edges])

    def find(self, rows: Array, columns: Array) -> Array:
        """The edge that joins each pair, given in either order, or -1."""
        return find_in_rows(self.row_starts, self.columns, rows, columns)

    @functools.cached_property
    def row_starts(self) -> Array:
        return offsets(np.bincount(self.rows, minlength=self.size))

    def key(self, rows: Array, columns: Array) -> Array:
        """Numbers that sort pairs into a pattern's order."""
        return rows.astype(np.int64) * self.size + columns

    def row_sums(self, edge_values: Array | None = None) -> Array:
        """For each variable, the sum over its edges; their number, without values."""
        return sum(np.bincount(end, edge_values, self.size) for end in (self.rows, self.columns))  # type: ignore[return-value]

    def inner(self, a: Array, b: Array) -> float:
        """tr(AB), in which every edge counts twice."""
        return float(2 * (a @ b) - a[: self.size] @ b[: self.size])

    @functools.cached_property
    def adjacency(self) -> Adjacency:
        indptr = offsets(self.row_sums())
        indices, edges = np.empty((2, indptr[-1]), np.int32)
        _fill_adjacency(self.rows, self.columns, indptr[:-1].copy(), indices, edges)
        return Adjacency(indptr, indices, edges)

    def off_diagonal(self, edge_values: Array) -> sp.csr_array:
        indptr, indices, edges = self.adjacency
        if indptr[-1] < 2**31:
            indptr = indptr.astype(np.int32)
        return sp.csr_array((edge_values[edges], indices, indptr), (self.size, self.size))

    def matrix(self, x: Array) -> sp.csr_array:
        return sp.csr_array(self.off_diagonal(x[self.size :]) + sp.diags_array(x[: self.size]))

    def dense(self, x: Array) -> Array:
        out = np.diag(x[: self.size])
        out[self.rows, self.columns] = out[self.columns, self.rows] = x[self.size :]
        return out

    def gather(self, matrix: Array) -> Array:
        """The vector of a dense matrix's entries."""
        return np.concatenate([matrix.diagonal(), matrix[self.rows, self.columns]])

    def normalised(self, x: Array) -> Array:
        """The edge values of the same matrix, scaled to a unit diagonal."""
        scale = x[: self.size] ** -0.5
        return x[self.size :] * scale[self.rows] * scale[self.columns]


def find_in_rows(starts: Array, listed: Array, rows: Array, columns: Array) -> Array:
    """Where each pair, in either order, stands in an upper triangle with ascending rows; or -1."""
    out = np.empty(len(rows), np.int64)
    _find(starts, *(np.ascontiguousarray(each, np.int32) for each in (listed, rows, columns)), out)
    return out


@bare_kernel
def _find(starts: Array, listed: Array, rows: Array, columns: Array, out: Array) -> None:
    for pair in range(len(rows)):
        i, j = min(rows[pair], columns[pair]), max(rows[pair], columns[pair])
        low, count = starts[i], starts[i + 1] - starts[i]
        while count > 1:
            half = count >> 1
            low, count = low + half * (listed[np.uint64(low + half)] <= j), count - half
        out[pair] = low if count and listed[low] == j else -1


@bare_kernel
def _fill_adjacency(
    rows: Array, columns: Array, cursor: Array, indices: Array, edges: Array
) -> None:
    for edge in range(len(rows)):
        i, j = rows[edge], columns[edge]
        indices[cursor[i]], edges[cursor[i]] = j, edge
        indices[cursor[j]], edges[cursor[j]] = i, edge
        cursor[i] += 1
        cursor[j] += 1
