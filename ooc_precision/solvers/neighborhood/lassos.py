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
    """Member i of lasso j has the key j p + i. `keys` ascend, and `slopes` go with them.

    With a `least_spread`, S is a correlation matrix and the lassos are scaled (Sun and Zhang 2012):
    each penalty is multiplied by the spread of the lasso's residual, or by that floor.
    """

    def __init__(
        self, covariance: Covariance, penalty: Penalty, run: Run, least_spread: float = 0.0
    ) -> None:
        self.p = p = covariance.n_variables
        run.budget.require(_VARIABLE_BYTES * p, f"{p:,} regressions")
        self.keys, self.slopes = np.empty(0, np.int64), np.empty(0)
        #: For each lasso, the three figures of `kernels.descend`.
        self.outcome = np.zeros((p, 3))
        self._covariance, self._alpha, self._run = covariance, penalty.alpha, run
        self._least_spread = float(least_spread)
        self._remedy = "" if least_spread else "raise alpha"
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

    def save(self, violation: Array, rounds: int) -> None:
        state = {"keys": self.keys, "slopes": self.slopes, "outcome": self.outcome}
        self._run.checkpoint.save("neighborhood", violation=violation, rounds=rounds, **state)

    def restore(self) -> tuple[Array, int] | None:
        """What `save` was given, if the checkpoint has it."""
        if (saved := self._run.checkpoint.load("neighborhood")) is None:
            return None
        self.keys, self.slopes, self.outcome = saved["keys"], saved["slopes"], saved["outcome"]
        return saved["violation"], int(saved["rounds"])

    def admit(self, keys: Array) -> None:
        """Add members, and drop those whose slope is zero."""
        size = len(self.keys) + len(keys)
        self._run.budget.require(_MEMBER_BYTES * size, f"{size:,} coefficients", self._remedy)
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

    def residuals(self) -> sp.csr_array:
        """Row j combines the variables into the residual of lasso j, over its spread if scaled."""
        weights = sp.eye_array(self.p, format="csr") - self.matrix()
        if self._least_spread:
            variances = np.maximum(1 - self.outcome[:, 1], self._least_spread**2)
            weights = sp.diags_array(variances**-0.5) @ weights
        return sp.csr_array(weights)

    def solve(self, targets: Array, tol: float) -> None:
        """Minimise these lassos over their working sets."""
        sizes = self.sizes()
        starts, counts = offsets(sizes)[targets], sizes[targets]
        entries = counts * (counts + 1) // 2
        budget = self._run.budget
        largest = entries.max(initial=0)
        budget.require(_ENTRY_BYTES * largest, "the largest neighbourhood", self._remedy)
        for batch in batches(entries, budget.share(0.4, at_most=200 * MB) // _ENTRY_BYTES):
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
            limits = float(tol), self._least_spread
            kernels.descend(*own, variances, penalties, slopes, *limits, outcome[part])

        self._run.map(descend, batches(counts, _TASK_ENTRIES))
        self.slopes[places], self.outcome[targets] = slopes, outcome

    def violators(self, chunks: Callable[[], Iterator[Pairs]], tol: float) -> tuple[Array, Array]:
        """Each lasso's largest violation outside its set, and the keys of those to admit.

        `chunks` yields every gradient entry above alpha, as (lasso, variable, value).
        """
        sizes, counts = self.sizes(), np.zeros(self.p, np.int64)
        for chunk in chunks():
            counts += np.bincount(chunk.rows, minlength=self.p)
        # Members are sorted out only among the strongest, as a chunk may have millions of entries.
        growth = np.maximum(sizes, _LEAST_GROWTH)
        counts = np.minimum(counts, growth + sizes + 1)
        self._run.budget.require(_MEMBER_BYTES * counts.sum(), "the working sets", self._remedy)
        strongest = Strongest(counts, self.p)
        for rows, columns, values in chunks():
            self._run.check()
            alike = not len(self._exceptions)
            penalties = self._alpha if alike else self._penalties(self._key(rows, columns))
            strongest.offer(rows, columns, abs(values) - penalties)
        found = strongest.kept()
        member = _find(self.keys, self._key(found.rows, found.columns))[1]
        rows, columns, excess = found.where(~member & (found.rows != found.columns))
        ranks = np.arange(len(rows)) - offsets(np.bincount(rows, minlength=self.p))[rows]
        worst = np.zeros(self.p)
        worst[rows[ranks == 0]] = excess[ranks == 0]
        return worst, self._key(rows, columns)[(ranks < growth[rows]) & (worst[rows] > tol)]


def _find(ascending: Array, keys: Array) -> tuple[Array, Array]:
    """Where each key is, and whether it is there at all."""
    if not len(ascending):
        return np.zeros(len(keys), np.intp), np.zeros(len(keys), bool)
    places = np.searchsorted(ascending, keys).clip(max=len(ascending) - 1)
    return places, ascending[places] == keys


def batches(costs: Array, limit: float) -> list[slice]:
    """Consecutive slices that each cost about `limit`, or hold one item."""
    totals, slices, first = offsets(costs), [], 0
    while first < len(costs):
        last = max(int(np.searchsorted(totals, totals[first] + limit, "right")) - 1, first + 1)
        slices.append(slice(first, last))
        first = last
    return slices
