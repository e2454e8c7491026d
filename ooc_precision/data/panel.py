"""A set of vectors over the samples, held in the data's own precision."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import exact_kernel, kernel


@dataclass(frozen=True)
class Panel:
    """Vector i is (values[i] - shift[i]) * factor[i], worked out in float64 when it is used.

    So float32 data takes half the memory of its standardised form, and loses no digit.
    """

    values: Array
    shift: Array
    factor: Array

    @staticmethod
    def of(vectors: Array) -> "Panel":
        return Panel(np.ascontiguousarray(vectors), np.zeros(len(vectors)), np.ones(len(vectors)))

    def __len__(self) -> int:
        return len(self.values)

    def __getitem__(self, which: slice | Array) -> "Panel":
        return Panel(self.values[which], self.shift[which], self.factor[which])

    @property
    def length(self) -> int:
        return self.values.shape[1]

    @property
    def parts(self) -> tuple[Array, Array, Array]:
        """The form in which kernels take a panel."""
        return self.values, self.shift, self.factor

    def dense(self, dtype: Any = np.float64) -> Array:
        """The vectors as the rows of a matrix."""
        out = np.empty(self.values.shape, dtype)
        _expand(*self.parts, out)
        return out

    def widened(self, columns: Array) -> "Panel":
        """With further entries in each vector."""
        return Panel.of(np.hstack([self.dense(), columns]))

    def norms(self) -> Array:
        out = np.empty(len(self))
        _norms(*self.parts, out)
        return out

    def dots(self, other: "Panel", mine: Array, theirs: Array) -> Array:
        """The products of vectors mine[k] here and theirs[k] in `other`."""
        out = np.empty(len(mine))
        _dots(self.parts, other.parts, as_indices(mine), as_indices(theirs), out)
        return out

    def add_combinations(self, weights: Any, out: Array) -> None:
        """out += weights @ vectors, for a CSR matrix of weights."""
        indptr = weights.indptr.astype(np.int64, copy=False)
        _combine(self.parts, indptr, as_indices(weights.indices), weights.data, out)


def as_indices(indices: Array) -> Array:
    """One index type for all callers, so that each kernel is compiled once."""
    return np.ascontiguousarray(indices, np.int32)


def variable_major(block: Array, dtype: Any) -> Array:
    """A contiguous, writable (variables, samples) copy of a (samples, variables) block."""
    out = np.empty(block.shape[::-1], dtype)
    copy_transposed(block, out)
    return out


def copy_transposed(block: Array, out: Array) -> None:
    """out[:] = block.T, in strips that stay in the cache."""
    if block.flags.f_contiguous:
        out[:] = block.T
        return
    for first in range(0, len(block), 32):
        out[:, first : first + 32] = block[first : first + 32].T


@exact_kernel
def _expand(values: Array, shift: Array, factor: Array, out: Array) -> None:
    for i in range(values.shape[0]):
        centre, scale = shift[i], factor[i]
        for k in range(values.shape[1]):
            out[i, k] = (values[i, k] - centre) * scale


@kernel
def _norms(values: Array, shift: Array, factor: Array, out: Array) -> None:
    for i in range(values.shape[0]):
        total = 0.0
        for k in range(values.shape[1]):
            total += (values[i, k] - shift[i]) ** 2
        out[i] = np.sqrt(total) * abs(factor[i])


@kernel
def _dots(left: Any, right: Any, rows: Array, columns: Array, out: Array) -> None:
    a, a_shift, a_factor = left
    b, b_shift, b_factor = right
    for pair in range(len(rows)):
        i, j = rows[pair], columns[pair]
        a_centre, b_centre = a_shift[i], b_shift[j]
        total = 0.0
        for k in range(a.shape[1]):
            total += (a[i, k] - a_centre) * (b[j, k] - b_centre)
        out[pair] = total * (a_factor[i] * b_factor[j])


@kernel
def _combine(panel: Any, indptr: Array, indices: Array, weights: Array, out: Array) -> None:
    values, shift, factor = panel
    for row in range(len(indptr) - 1):
        for entry in range(indptr[row], indptr[row + 1]):
            j = indices[entry]
            centre, weight = shift[j], weights[entry] * factor[j]
            for k in range(values.shape[1]):
                out[row, k] += weight * (values[j, k] - centre)
