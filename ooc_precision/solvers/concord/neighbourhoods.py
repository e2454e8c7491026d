"""The part of S that a working set needs.

tr(ΩSΩ) is a sum over the rows of Ω, and row i meets only S[N, N], where N holds i and its
neighbours in the working set. So one small block for each row stands in for the data.
"""

from typing import Any, NamedTuple

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.jit import exact_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.concord.products import balanced_spans

_BYTES_PER_PAIR = 200  # The pattern, and the vectors of a descent over it.
_BYTES_PER_REQUEST = 80  # An entry's indices, and the work of fetching it.


class Pattern(NamedTuple):
    """A symmetric CSR pattern. Pair k lies at slot upper[k], and its twin at slot lower[k]."""

    rows: Array
    columns: Array
    upper: Array
    lower: Array
    indptr: Array
    indices: Array


class Blocks(NamedTuple):
    """Row i's square block begins at values[starts[i]]. If `whole`, `values` is all of S."""

    values: Array
    starts: Array
    whole: bool


class Layout(NamedTuple):
    """The form in which kernels take a working set."""

    pattern: Pattern
    blocks: Blocks


class Neighbourhoods:
    """The blocks of one working set after another. Entries that stay are not fetched again."""

    def __init__(self, covariance: Covariance, run: Run) -> None:
        self._covariance = covariance
        self._run = run
        p = covariance.n_variables
        self.pattern = _pattern(np.empty(0, np.int64), p)
        self.blocks = Blocks(np.empty(0), np.zeros(p + 1, np.int64), False)

    @property
    def layout(self) -> Layout:
        return Layout(self.pattern, self.blocks)

    def block(self, row: int) -> Array:
        """S among the variables in a row of the pattern."""
        values, starts, whole = self.blocks
        members = self.pattern.indices[slice(*self.pattern.indptr[row : row + 2])]
        if whole:
            return values.reshape(self._covariance.n_variables, -1)[np.ix_(members, members)]
        return values[starts[row] : starts[row + 1]].reshape(len(members), -1)

    def cover(self, keys: Array) -> None:
        """Take the working set with these keys of the upper triangle, diagonal included."""
        p, run = self._covariance.n_variables, self._run
        purpose = (
            f"a working set of {len(keys) - p:,} pairs" if len(keys) > p else f"{p:,} variables"
        )
        run.budget.require(_BYTES_PER_PAIR * len(keys), purpose)
        pattern = _pattern(keys, p)
        if not self.blocks.whole:
            starts = offsets(np.diff(pattern.indptr) ** 2)
            run.budget.require(8 * min(starts[-1], p * p) + _BYTES_PER_PAIR * len(keys), purpose)
            if starts[-1] > p * p:
                everything = np.arange(p)
                matrix = self._covariance.block(everything, everything, run)
                self.blocks = Blocks(matrix.ravel(), starts, True)
            else:
                self.blocks = self._fetch(pattern, starts)
        self.pattern = pattern

    def _fetch(self, pattern: Pattern, starts: Array) -> Blocks:
        values = np.full(starts[-1], np.nan)
        new = Layout(pattern, Blocks(values, starts, False))
        missing = offsets(_carry_over(self.layout, new, self._covariance.diagonal))
        for part in balanced_spans(missing, self._run.budget.share(0.4) // _BYTES_PER_REQUEST):
            rows, columns = np.empty((2, missing[part.stop] - missing[part.start]), np.int32)
            if len(rows):
                _visit_missing(new, part.start, part.stop, rows, columns, np.empty(0))
                fetched = self._covariance.entries(rows, columns, self._run)
                _visit_missing(new, part.start, part.stop, rows, columns, fetched)
        return new.blocks


def _pattern(keys: Array, p: int) -> Pattern:
    rows, columns = (part.astype(np.int32) for part in np.divmod(keys, p))
    counts = np.bincount(rows, minlength=p) + np.bincount(columns[rows != columns], minlength=p)
    indptr = offsets(counts)
    upper, lower = np.empty((2, len(keys)), np.int64)
    pattern = Pattern(rows, columns, upper, lower, indptr, np.empty(indptr[-1], np.int32))
    _place(pattern, indptr.copy())
    return pattern


@exact_kernel
def _place(pattern: Any, free: Array) -> None:
    """Give each pair its two slots. Pairs come in order, so each row ends up in order."""
    upper, lower, indices = pattern.upper, pattern.lower, pattern.indices
    for k in range(len(upper)):
        i, j = pattern.rows[k], pattern.columns[k]
        upper[k], lower[k] = free[i], free[j]
        indices[upper[k]], indices[lower[k]] = j, i
        free[i], free[j] = upper[k] + 1, lower[k] + 1


@exact_kernel
def _carry_over(old: Any, new: Any, diagonal: Array) -> Array:
    """Copy the entries that are known, and count for each row the pairs that are not."""
    old_indptr, old_indices = old.pattern.indptr, old.pattern.indices
    old_starts, old_values = old.blocks.starts, old.blocks.values
    indptr, indices = new.pattern.indptr, new.pattern.indices
    starts, values = new.blocks.starts, new.blocks.values
    missing, before, now = np.empty((3, len(diagonal)), np.int64)
    for i in range(len(diagonal)):
        size, old_size = indptr[i + 1] - indptr[i], old_indptr[i + 1] - old_indptr[i]
        kept = b = 0
        for a in range(size):
            j = indices[indptr[i] + a]
            values[starts[i] + a * size + a] = diagonal[j]
            while b < old_size and old_indices[old_indptr[i] + b] < j:
                b += 1
            if b < old_size and old_indices[old_indptr[i] + b] == j:
                before[kept], now[kept] = b, a
                kept += 1
        for a in range(kept):
            source, target = old_starts[i] + before[a] * old_size, starts[i] + now[a] * size
            for b in range(kept):
                values[target + now[b]] = old_values[source + before[b]]
        missing[i] = (size * (size - 1) - kept * (kept - 1)) // 2
    return missing


@exact_kernel
def _visit_missing(
    new: Any, first: int, last: int, rows: Array, columns: Array, fetched: Array
) -> None:
    """List the entries that are NaN in a range of blocks, and fill them if `fetched` is there."""
    indptr, indices = new.pattern.indptr, new.pattern.indices
    starts, values = new.blocks.starts, new.blocks.values
    count = 0
    for i in range(first, last):
        size, start = indptr[i + 1] - indptr[i], starts[i]
        for a in range(size):
            for b in range(a + 1, size):
                if np.isnan(values[start + a * size + b]):
                    if len(fetched):
                        values[start + a * size + b] = values[start + b * size + a] = fetched[count]
                    else:
                        rows[count], columns[count] = indices[indptr[i] + a], indices[indptr[i] + b]
                    count += 1
