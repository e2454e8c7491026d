"""Row updates with local solves, for weakly coupled components of any size.

The groups' T are the blocks of one matrix, each on the same pattern. An update leaves on each edge
a value that W would have at an optimum, so the graphical lasso's check of W serves as it is.
"""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ooc_precision.covariance.grouped import Layers, in_every_group, pattern_of
from ooc_precision.covariance.pairs import PairList
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.spectrum import is_definite
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso import problem as single
from ooc_precision.solvers.glasso.local import pushes
from ooc_precision.solvers.glasso.local.solver import Rows, TooCoupled
from ooc_precision.solvers.joint.components import Screened
from ooc_precision.solvers.joint.forecast import PAIR_BYTES
from ooc_precision.solvers.joint.penalty import BEST, CURVATURE, PULL, minimise, pair_space
from ooc_precision.solvers.joint.problem import Estimate, Problem, identity, made_definite

NAME = "local"
_PUSH_SECONDS = 6e-9
_STEP_COST = 8  # of a proximal step on one entry, in the edges that pushes visit
_FIRST_EPS, _LEAST_COLOURS, _MOST_STEPS, _MOST_CHECKS = 1e-3, 4, 40, 12
# Shares of tol, as for one group: the error of the check, that of an update, and the drift.
_CHECK_ERROR, _UPDATE_ERROR, _DRIFT = 0.3, 0.1, 0.1


def solve(problem: Problem, screened: Screened, seconds: float, run: Run) -> Estimate:
    """Raises `TooCoupled` if it would take longer than `seconds`, or cannot be certified."""
    keys, s = screened.near_pairs(problem.members, PAIR_BYTES * len(problem.std))
    start = identity(*problem.std.shape) if problem.start is None else made_definite(problem.start)
    rows = _JointRows(problem, screened, keys, s, start, seconds, run)
    try:
        return _converge(problem, rows, run)
    except Stopped:
        return Estimate(made_definite(rows.layers()), rows.n_sweeps, NAME)


def _converge(problem: Problem, rows: "_JointRows", run: Run) -> Estimate:
    tol, max_iter = problem.stopping.tol / problem.scale, problem.stopping.max_iter
    level, limit, blur = _UPDATE_ERROR * tol, _DRIFT * tol, _CHECK_ERROR * tol
    for _ in range(_MOST_CHECKS):
        with run.phase("Row updates", unit="rows") as phase:
            while (rows.drift > limit).any() and rows.n_sweeps < max_iter:
                finer = level * max(0.8 ** max(rows.n_sweeps - 2, 0), 0.25)
                for count in rows.sweep(finer if rows.n_sweeps else _FIRST_EPS, limit):
                    phase.advance(count, f"sweep {rows.n_sweeps + 1}")
                    if run.checkpoint.due():
                        problem.offer(rows.layers())
                rows.n_sweeps += 1
                if rows.n_sweeps == 1:
                    rows.drift[:] = np.inf
        seen, error, log_det, off_pattern = rows.inspect(blur)
        residual = math.inf if rows.admit(off_pattern) else float(seen.max()) + error
        if residual <= tol or rows.n_sweeps >= max_iter:
            t = rows.layers()
            if not (np.isfinite(log_det) and all(is_definite(t.pattern, x) for x in t.values)):
                break
            return Estimate(t, rows.n_sweeps, NAME, residual * problem.scale, log_det)
        rows.drift[seen > tol / 4] = np.inf
        if residual < math.inf:
            level, limit, blur = level / 2, limit / 2, 0.8 * blur
    raise TooCoupled


class _JointRows(Rows):
    """`keys` are the pairs of the pattern, and `s` is S there, as (pairs, groups)."""

    def __init__(
        self,
        problem: Problem,
        screened: Screened,
        keys: Array,
        s: Array,
        start: Layers,
        seconds: float,
        run: Run,
    ) -> None:
        self._joint, self._screened, self._run, self._seconds = problem, screened, run, seconds
        known = start.pattern.key(start.pattern.rows, start.pattern.columns)
        extra = np.setdiff1d(known, keys, assume_unique=True)
        self._lay_out(np.append(keys, extra), np.vstack([s, self._fetch(extra)]), start)

    def _fetch(self, keys: Array) -> Array:
        members = self._joint.members
        rows, columns = (members[end] for end in np.divmod(keys, len(members)))
        return in_every_group(self._screened.covariance, rows, columns, self._run)

    def _lay_out(self, keys: Array, s: Array, t: Layers) -> None:
        std, order = self._joint.std, np.argsort(keys)
        (count, size), self._keys, self._s = std.shape, keys[order], s[order]
        self._pattern = pattern = pattern_of(self._keys, size)
        edges = np.zeros((count, pattern.n_edges))
        edges[:, pattern.find(t.pattern.rows, t.pattern.columns)] = t.edge_values
        shifts = size * np.arange(count, dtype=np.int32)[:, None]
        ends = ((end + shifts).ravel() for end in (pattern.rows, pattern.columns))
        whole, ones = Pattern(count * size, *ends), np.ones(count * size)
        # It is only asked how far W is from `s`, and where W exceeds half the margin.
        unused: Any = None
        wanted, free = np.append(ones, 0 * edges), np.zeros(len(ones) + edges.size)
        terms = wanted, free, std.ravel(), 0.0, self._screened.margin / 2
        blocks = single.Problem(whole, *terms, unused, unused, unused)
        x, allowance = np.append(t.values[:, :size], edges), self._seconds / _PUSH_SECONDS
        super().__init__(blocks, x, self._run, lambda: allowance)
        self._colours = np.empty(size, np.int64)
        indptr, indices, _ = pattern.adjacency
        pushes.colour_rows(indptr, indices.view(np.uint32), _LEAST_COLOURS, self._colours)

    def layers(self) -> Layers:
        x, (count, size) = self.vector(), self._joint.std.shape
        parts = x[: count * size].reshape(count, -1), x[count * size :].reshape(count, -1)
        return Layers(self._pattern, np.hstack(parts))

    def admit(self, large: PairList) -> bool:
        """Add the pairs off the pattern that these entries of W may move. True if there are any."""
        (count, size), std = self._joint.std.shape, self._joint.std.ravel()
        rows, columns, w = large.collect()
        a, b = rows % size, columns % size
        keys = self._pattern.key(np.minimum(a, b), np.maximum(a, b))
        keys, which = np.unique(keys, return_inverse=True)
        self._run.budget.require(32 * count * len(keys), "checking all pairs", "raise alpha")
        s, known = self._fetch(keys), np.zeros((len(keys), count))
        known[which, rows // size] = w * std[rows] * std[columns]
        # The margin covers the other groups, whose W is too small to have been listed.
        near = self._joint.penalty.moves(s - known, self._screened.margin / 2)
        if not near.any():
            return False
        near = self._joint.penalty.moves(s - known, self._screened.margin)
        kept = self.drift, self.n_sweeps, self._masses, self._cost, self._row_cost
        wanted, old = self._terms[1].reshape(count, -1), self._keys
        self._lay_out(np.append(old, keys[near]), np.vstack([self._s, s[near]]), self.layers())
        self._terms[1].reshape(count, -1)[:, np.searchsorted(self._keys, old)] = wanted
        self.drift, self.n_sweeps, self._masses, self._cost, self._row_cost = kept
        self.drift[keys[near] // size] = np.inf
        return True

    def sweep(self, error: float, drift: float) -> Iterator[int]:
        std, colours = self._joint.std, self._colours
        shifts, starts = std.shape[1] * np.arange(len(std)), self._matrix[0]
        terms = self._terms[0], self._s, std, self._joint.penalty
        assert colours is not None

        def work(variables: Array) -> tuple[Array, tuple[Array, ...], int]:
            rows, degree = variables[:, None] + shifts, int(self._degrees[variables].max())
            eps = error / np.maximum(self._masses[rows].max(axis=1), 0.1)
            new = (*np.empty((2, self._degrees[rows].sum())), *np.empty((2, rows.size)))
            space = np.empty((2, len(std), degree)), pair_space(len(std))
            asked = variables, eps, self._most(rows.size), self._work(), space
            return rows.ravel(), new, _update_rows(self._matrix, terms, *asked, new)

        for colour in range(colours.max() + 1):
            drifted = self.drift.reshape(std.shape).max(axis=0) > drift
            due = np.flatnonzero((colours == colour) & drifted)
            for wave in self._waves(len(due)):
                results = self._run.distribute(work, [due[part] for part in wave])
                counted = [slice(len(std) * part.start, len(std) * part.stop) for part in wave]
                self._spend(counted, [cost for *_, cost in results])
                for rows, new, _ in results:
                    if not ((new[2] > 0) & (new[2] < 1e6)).all():
                        raise TooCoupled
                    pushes.apply_rows(self._matrix, rows, new, self.drift)
                    self._masses[rows], degrees = new[3], self._degrees[rows]
                    firsts = np.repeat(starts[rows] - offsets(degrees)[:-1], degrees)
                    self._terms[1][self._terms[0][firsts + np.arange(len(firsts))]] = new[1]
                yield wave[-1].stop - wave[0].start


@bare_kernel
def _update_rows(
    matrix: Any,
    terms: Any,
    variables: Array,
    eps: Array,
    most: int,
    work: Any,
    space: Any,
    out: Any,
) -> int:
    """The best row of T in all groups, all others held, by proximal steps. Returns the cost.

    With u the negated row, the row of W is T₁₁⁻¹u, and each step only pushes what it changed.
    """
    indptr, indices, values, diagonal = matrix
    edges, s, std, penalty = terms
    residual, gamma, slot, box, queue, _, counts = work
    new_values, wanted, new_diagonal, masses = out
    (count, size), step, w, pair = std.shape, space[0][0], space[0][1], space[1]
    done, counts[pushes.COST], box[1, 0], box[1, 1] = 0, 0, 0, 0
    for a in range(len(variables)):
        j = variables[a]
        first, degree, curvature = indptr[j], indptr[j + 1] - indptr[j], 1.0
        for k in range(count):
            slot[k * size + j] = 1
            for b in range(degree):
                value = new_values[done + k * degree + b] = values[indptr[k * size + j] + b]
                step[k, b], w[k, b] = -value, 0
        largest = np.inf
        for steps in range(_MOST_STEPS + 1):
            for k in range(count):
                for b in range(degree):
                    queue[k * degree + b] = k * size + indices[first + b]
                    residual[k * size + indices[first + b]] += step[k, b]
            pushes.drain(matrix, work, count * degree, eps[a], len(diagonal), most)
            counts[pushes.COST] += _STEP_COST * count * degree
            along = length = 0.0
            for k in range(count):
                for b in range(degree):
                    i = k * size + indices[first + b]
                    found = gamma[i] + residual[i] / diagonal[i]
                    along += step[k, b] * (found - w[k, b])
                    length, w[k, b] = length + step[k, b] ** 2, found
            if largest <= eps[a] or steps == _MOST_STEPS:
                break
            if steps and length > 0:
                curvature = max(curvature, along / length)
            largest = 0.0
            for b in range(degree):
                for k in range(count):
                    scale = std[k, j] * std[k, indices[first + b]]
                    held = w[k, b] + curvature * new_values[done + k * degree + b]
                    pair[PULL, k] = s[edges[first + b], k] - scale * held
                    pair[CURVATURE, k] = curvature * scale * scale
                minimise(pair, count, penalty)
                for k in range(count):
                    place = done + k * degree + b
                    new = -pair[BEST, k] * (std[k, j] * std[k, indices[first + b]])
                    step[k, b], new_values[place] = new_values[place] - new, new
                    wanted[place] = w[k, b] + curvature * step[k, b]
                    largest = max(largest, curvature * abs(step[k, b]))
        for k in range(count):
            total, slot[k * size + j], residual[k * size + j] = 1.0, 0, 0
            for b in range(degree):
                total -= new_values[done] * w[k, b]
                residual[k * size + indices[first + b]], done = 0, done + 1
            new_diagonal[a * count + k] = total
        mass, left, _, _ = pushes.clear(matrix, work, len(diagonal))
        for k in range(count):
            masses[a * count + k] = (mass + left) / count
    return counts[pushes.COST]
