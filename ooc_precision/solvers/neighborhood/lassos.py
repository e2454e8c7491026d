"""The lassos' working sets, and the steps that change them."""

from collections.abc import Callable, Iterator

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import Pairs
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.memory import MB
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.neighborhood import kernels
from ooc_precision.solvers.solution import Penalty
from ooc_precision.solvers.strongest import Strongest

_LEAST_GROWTH = 12  # Variables that may join a working set in one round; large sets may double.
_MEMBER_BYTES, _ENTRY_BYTES, _VARIABLE_BYTES = 120, 48, 100
_TASK_ENTRIES = 2**15


class Lassos:
    """Member i of lasso j has the key j p + i. `keys` ascend, and `slopes` go with them."""

    def __init__(self, covariance: Covariance, penalty: Penalty, run: Run) -> None:
        self.p = p = covariance.n_variables
        run.budget.require(_VARIABLE_BYTES * p, f"{p:,} regressions")
        self.keys, self.slopes = np.empty(0, np.int64), np.empty(0)
        #: For each lasso: the largest violation in its set, sᵀβ, and the objective less S_jj / 2.
        self.outcome = np.zeros((p, 3))
        self._covariance, self._alpha, self._run = covariance, penalty.alpha, run
        rows, columns, values = penalty.exceptions
        both = np.concatenate([self._key(rows, columns), self._key(columns, rows)])
        order = np.argsort(both)
        self._exceptions, self._exception_values = both[order], np.tile(values, 2)[order]
        # No screen at alpha would find these, so they never leave the working sets.
        self._permanent = self._exceptions[self._exception_values < penalty.alpha]
        self.admit(self._permanent)

    def _key(self, rows: Array, columns: Array) -> Array:
        return rows.astype(np.int64) * self.p + columns

    def _penalties(self, keys: Array) -> Array:
        out = np.full(len(keys), float(self._alpha))
        places, found = _find(self._exceptions, keys)
        out[found] = self._exception_values[places[found]]
        return out

    def begin_at(self, precision: sp.csr_array) -> None:
        entries, diagonal = sp.coo_array(precision), precision.diagonal()
        keys = self._key(entries.row, entries.col)
        usable = (entries.row != entries.col) & np.isfinite(self._penalties(keys))
        self.admit(keys[usable])
        slopes = -entries.data[usable] / diagonal[entries.row[usable]]
        self.slopes[np.searchsorted(self.keys, keys[usable])] = slopes

    def admit(self, keys: Array) -> None:
        """Add members, and drop those whose slope is zero."""
        size = len(self.keys) + len(keys)
        self._run.budget.require(_MEMBER_BYTES * size, f"{size:,} coefficients", "raise alpha")
        active = self.slopes != 0
        merged = np.sort(np.concatenate([self.keys[active], self._permanent, keys]))
        merged = merged[np.diff(merged, prepend=-1) != 0]
        slopes = np.zeros(len(merged))
        slopes[np.searchsorted(merged, self.keys[active])] = self.slopes[active]
        self.keys, self.slopes = merged, slopes

    def sizes(self) -> Array:
        return np.bincount(self.keys // self.p, minlength=self.p)

    def matrix(self) -> sp.csr_array:
        """Row j holds the slopes of lasso j."""
        parts = (self.slopes.copy(), (self.keys % self.p).astype(np.int32), offsets(self.sizes()))
        matrix = sp.csr_array(parts, (self.p, self.p))
        matrix.eliminate_zeros()
        return matrix

    def solve(self, targets: Array, tol: float) -> None:
        """Minimise these lassos over their working sets."""
        sizes = self.sizes()
        starts, counts = offsets(sizes)[targets], sizes[targets]
        entries = counts * (counts + 1) // 2
        budget = self._run.budget
        largest = entries.max(initial=0)
        budget.require(_ENTRY_BYTES * largest, "the largest neighbourhood", "raise alpha")
        for batch in _batches(entries, budget.share(0.4, at_most=200 * MB) // _ENTRY_BYTES):
            self._run.check()
            indptr = offsets(counts[batch])
            places = np.repeat(starts[batch] - indptr[:-1], counts[batch]) + np.arange(indptr[-1])
            self._solve_batch(targets[batch], indptr, places, entries[batch], tol)

    def _solve_batch(
        self, targets: Array, indptr: Array, places: Array, counts: Array, tol: float
    ) -> None:
        keys, slopes, bounds = self.keys[places], self.slopes[places], offsets(counts)
        members, pairs = keys % self.p, np.empty((2, bounds[-1]), np.int32)
        kernels.list_pairs(targets.astype(np.int64), indptr, members, *pairs)
        entries = self._covariance.entries(pairs[0], pairs[1], self._run)
        entries = np.ascontiguousarray(entries, np.float64)
        variances, penalties = self._covariance.diagonal[members], self._penalties(keys)
        outcome = np.empty((len(targets), 3))

        def descend(part: slice) -> None:
            self._run.check()
            own = indptr[part.start : part.stop + 1], entries[bounds[part.start] :]
            kernels.descend(*own, variances, penalties, slopes, float(tol), outcome[part])

        self._run.map(descend, _batches(counts, _TASK_ENTRIES))
        self.slopes[places], self.outcome[targets] = slopes, outcome

    def violators(self, chunks: Callable[[], Iterator[Pairs]], tol: float) -> tuple[Array, Array]:
        """Each lasso's largest violation outside its set, and the keys of those to admit.

        `chunks` yields every gradient entry above alpha, as (lasso, variable, value).
        """

        def violations() -> Iterator[Pairs]:
            for rows, columns, values in chunks():
                self._run.check()
                keys = self._key(rows, columns)
                excess = abs(values) - self._penalties(keys)
                outside = (rows != columns) & (excess > 0) & ~_find(self.keys, keys)[1]
                yield Pairs(rows, columns, excess).where(np.flatnonzero(outside))

        worst, counts = np.zeros(self.p), np.zeros(self.p, np.int64)
        for found in violations():
            np.maximum.at(worst, found.rows, found.values)
            np.add.at(counts, found.rows, 1)
        counts = np.minimum(counts, np.maximum(self.sizes(), _LEAST_GROWTH)) * (worst > tol)
        self._run.budget.require(_MEMBER_BYTES * counts.sum(), "the working sets", "raise alpha")
        strongest = Strongest(counts, self.p)
        for found in violations() if counts.any() else ():
            strongest.offer(*found)
        entering = strongest.kept()
        return worst, self._key(entering.rows, entering.columns)


def _find(ascending: Array, keys: Array) -> tuple[Array, Array]:
    """Where each key is, and whether it is there at all."""
    if not len(ascending):
        return np.zeros(len(keys), np.intp), np.zeros(len(keys), bool)
    places = np.searchsorted(ascending, keys).clip(max=len(ascending) - 1)
    return places, ascending[places] == keys


def _batches(costs: Array, limit: float) -> list[slice]:
    """Consecutive slices that each cost about `limit`, or hold one item."""
    totals, batches, first = offsets(costs), [], 0
    while first < len(costs):
        last = max(int(np.searchsorted(totals, totals[first] + limit, "right")) - 1, first + 1)
        batches.append(slice(first, last))
        first = last
    return batches
