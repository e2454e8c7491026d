"""The pairs off the pattern, where |S_ij - W_ij| <= λ must hold.

A solver hands over every entry of W above a threshold. Below it, a pair that is no candidate is
safe. A candidate is not: unless its W was handed over, it counts as violated.
"""

import math
from typing import NamedTuple

import numpy as np

from ooc_precision.covariance.pairs import NO_PAIRS, Pairs, join, pairs_above
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.runtime.team import Team
from ooc_precision.solvers.glasso.problem import Candidates, Problem

#: With more of its entries above the threshold than this, a block of S is cheaper than they are.
DENSE_SHARE = 0.05
_WAITING_BYTES = 100
_TASK_ENTRIES = 2**18


class Verdict(NamedTuple):
    """Excesses are |S_ij - W_ij| - λ, for the W that was handed over."""

    worst: float
    #: The pairs with the largest excesses, and their S.
    pairs: Pairs
    #: A bound on the excess of all the other pairs off the pattern.
    rest: float


class Certificate:
    """Keeps the pairs within `near` of their bound. Call it from the driver's thread only."""

    def __init__(self, problem: Problem, near: float, threshold: float, run: Run) -> None:
        self.threshold = threshold
        self._problem, self._near, self._run = problem, near, run
        self._most_kept = max(2 * problem.pattern.n_edges, 10 * problem.size)
        self._most_waiting = run.budget.share(0.2, at_most=2**26) // _WAITING_BYTES
        self._waiting: list[Pairs] = []
        self._n_waiting = 0
        self._kept, self._excesses = NO_PAIRS, np.empty(0)
        self._rest = max(-near, threshold - problem.safe_w)
        self._checked = np.zeros(len(problem.candidates.s), bool)
        self._tick_off(problem.pattern.rows, problem.pattern.columns)

    def add_entries(self, w: Pairs) -> None:
        """Take entries of W in any order, on the pattern or not."""
        self._waiting.append(w)
        self._n_waiting += w.size
        if self._n_waiting > self._most_waiting:
            self._settle()

    def add_block(self, rows: Array, columns: Array, w: Array) -> None:
        """Take a dense block of W."""
        if np.count_nonzero(abs(w[::31]) > self.threshold) < DENSE_SHARE * w[::31].size:
            i, j, values = pairs_above(w, self.threshold)
            ends = rows.astype(np.int32)[i], columns.astype(np.int32)[j]
            self.add_entries(Pairs(*ends, values.astype(np.float64)))
            return
        r = self._problem.rough_correlations(rows, columns, self._run)
        self.add_own_part(rows, columns, np.ones(len(columns), bool), w, r, Team(self._run))

    def add_own_part(
        self, rows: Array, all_columns: Array, mine: Array, w: Array, r: Array, team: Team
    ) -> None:
        """Take a block whose columns a team shares: W and the rough correlations in one's own."""
        problem, rows = self._problem, rows.astype(np.int32)
        columns = all_columns[mine].astype(np.int32)
        sides = [self._side(variables) for variables in (rows, columns)]
        near = np.float32(
            self._near + problem.covariance.rough_error + 2 * float(np.finfo(r.dtype).eps)
        )

        def sift(part: slice) -> Pairs:
            close = np.empty(r[part].shape, bool)
            own = _Side(*(each[part] for each in sides[0]))
            both = (np.ascontiguousarray(each[part], np.float32) for each in (r, w))
            _mark_close(*both, own, sides[1], near, close)
            i, j = np.divmod(np.flatnonzero(close), len(columns))
            return Pairs(rows[part][i], columns[j], w[part][i, j].astype(np.float64))

        def tick_off(ends: tuple[Array, Array]) -> None:
            among = np.zeros(problem.size, bool)
            among[ends[1]] = True
            _tick_off_rows(problem.candidates, ends[0], among, self._checked)

        parts = spans(len(rows), _TASK_ENTRIES // len(columns)) if len(columns) else []
        shares = team.gather((join(self._run.map(sift, parts)), columns))
        self.add_entries(join(close for close, _ in shares))
        seen = np.concatenate([theirs for _, theirs in shares])
        self._run.map(tick_off, [(rows, seen), (seen, rows)])

    def verdict(self) -> Verdict:
        self._settle()
        for part in spans(len(self._checked), self._most_waiting):
            unchecked = self._problem.candidates.pairs(
                part.start + np.flatnonzero(~self._checked[part])
            )
            hidden_w = self.threshold if self.threshold >= 0 else math.inf
            self._keep(unchecked, abs(unchecked.values) + hidden_w)
        self._trim()
        return Verdict(float(self._excesses.max(initial=self._rest)), self._kept, self._rest)

    def _side(self, variables: Array) -> "_Side":
        problem = self._problem
        std, variances = problem.std[variables], problem.covariance.diagonal
        scale = np.sqrt(variances[problem.indices[variables]]) / std
        root = np.minimum(math.sqrt(problem.alpha) / std, 1e18)
        return _Side(scale.astype(np.float32), root.astype(np.float32))

    def _tick_off(self, rows: Array, columns: Array) -> None:
        found = self._problem.candidates.find(rows, columns)
        self._checked[found[found >= 0]] = True

    def _settle(self) -> None:
        w = join(self._waiting)
        self._waiting, self._n_waiting = [], 0

        def off_pattern(part: slice) -> Pairs:
            a, b, values = w.where(part)
            pairs = Pairs(
                np.minimum(a, b).astype(np.int32), np.maximum(a, b).astype(np.int32), values
            )
            self._tick_off(*pairs[:2])
            return pairs.where((a != b) & (self._problem.pattern.find(*pairs[:2]) < 0))

        if (w := join(self._run.map(off_pattern, spans(w.size, _TASK_ENTRIES)))).size:
            s = self._problem.fetch_s(w.rows, w.columns, self._run)
            self._keep(s, abs(s.values - w.values))

    def _keep(self, pairs: Pairs, gaps: Array) -> None:
        excesses = gaps - self._problem.default_penalty(pairs.rows, pairs.columns)
        close = np.flatnonzero(~(excesses <= -self._near))
        self._kept = join([self._kept, pairs.where(close)])
        self._excesses = np.append(self._excesses, np.nan_to_num(excesses[close], nan=math.inf))
        if self._kept.size > 2 * self._most_kept:
            self._trim()

    def _trim(self) -> None:
        falling = np.argsort(-self._excesses, kind="stable")
        keys = self._problem.pattern.key(self._kept.rows, self._kept.columns)[falling]
        distinct = falling[np.sort(np.unique(keys, return_index=True)[1])]
        chosen, others = distinct[: self._most_kept], distinct[self._most_kept :]
        if len(others):
            self._rest = max(self._rest, float(self._excesses[others].max()))
            self._near = min(self._near, -float(self._excesses[others].max()))
        self._kept, self._excesses = self._kept.where(chosen), self._excesses[chosen]


class _Side(NamedTuple):
    """For each variable, its factor in S over a correlation, and in λ."""

    scale: Array
    root_penalty: Array


@bare_kernel
def _mark_close(r: Array, w: Array, rows: _Side, columns: _Side, near: float, out: Array) -> None:
    for a in range(len(r)):
        scale, root = rows.scale[a], rows.root_penalty[a]
        for b in range(r.shape[1]):
            gap = abs(r[a, b] * scale * columns.scale[b] - w[a, b])
            out[a, b] = not gap + near <= root * columns.root_penalty[b]


@bare_kernel
def _tick_off_rows(candidates: Candidates, rows: Array, among: Array, checked: Array) -> None:
    for i in rows:
        for pair in range(np.uint64(candidates.starts[i]), np.uint64(candidates.starts[i + 1])):
            if among[np.uint32(candidates.columns[pair])]:
                checked[pair] = True
