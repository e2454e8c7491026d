"""Over-relaxed row sweeps on every group's W, until the estimate that they imply is certified."""

import math
from typing import Any

import numpy as np

from ooc_precision.covariance.grouped import Layers, pattern_of
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.progress import Phase
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.sweeps.relaxation import Relaxation
from ooc_precision.solvers.joint import rows
from ooc_precision.solvers.joint.problem import (
    Estimate,
    Problem,
    identity,
    made_definite,
    no_solution,
)
from ooc_precision.solvers.joint.squares import Squares, invert_into_lower, mirror
from ooc_precision.solvers.stalls import Stalls

NAME = "sweeps"
_SWEEPS_PER_ITERATION = 5
_FIRST_AIM = 0.3  # of the tolerance, for the change in a sweep
_ROW_ACCURACY, _ROUGHEST, _WIDEST_MARGIN = 0.2, 0.003, 0.01
_MOST_RELAXATION = 1.8  # Beyond it, the rows' small errors feed on each other.
_MOST_IDLE_SWEEPS = 60
_LARGEST_DIAGONAL = 1e9
_VALUES_AT_ONCE = 2e6  # of W's rows, between two looks at the clock


def solve(problem: Problem, squares: Squares, s: Array, run: Run) -> Estimate:
    """Works in the precision of `s`, and returns what it has if that does not reach `tol`."""
    sweeps, tol = _Sweeps(problem, squares, s, run), problem.stopping.tol
    aim, finest = _FIRST_AIM * tol / problem.scale, 4 * float(np.finfo(s.dtype).eps)
    try:
        with run.phase("Row sweeps", unit="sweeps") as phase:
            sweeps.start_from(problem.start)
            while True:
                sweeps.until(aim, finest, phase)
                t = sweeps.estimate()
                residual, log_det = sweeps.check(t)
                if residual <= tol or sweeps.spent or aim <= finest:
                    break
                aim *= float(np.clip(0.5 * tol / residual, 0.02, 0.5))
    except Stopped:
        t, log_det = sweeps.estimate(), None
    if log_det is None:
        return Estimate(made_definite(t), sweeps.n_iter, NAME)
    return Estimate(t, sweeps.n_iter, NAME, residual, log_det)


def n_bytes(squares: Squares, dtype: Any) -> float:
    """For S and W, and for lists of some dozens of pairs a row."""
    count, size = squares.size.shape
    listed = int(np.minimum(squares.size.max(axis=0), 60).sum())
    return 2.0 * squares.n_values * np.dtype(dtype).itemsize + 40.0 * (count + 1) * (listed + size)


class _Sweeps:
    def __init__(self, problem: Problem, squares: Squares, s: Array, run: Run) -> None:
        self._problem, self._run, (count, size) = problem, run, problem.std.shape
        terms = problem.penalty, problem.penalty.level(count), float(problem.std.max())
        w, diagonal = squares.identity(s.dtype), np.ones((count, size))
        self._state = rows.State(squares, s, w, problem.std, diagonal, *terms)
        self._list(identity(count, size))
        self._relaxation = Relaxation(problem.coupling, exact=True)
        self._stalls = Stalls(_MOST_IDLE_SWEEPS)
        self._count, self._change = 0, 1.0

    @property
    def n_iter(self) -> int:
        return -(-self._count // _SWEEPS_PER_ITERATION)

    @property
    def spent(self) -> bool:
        most = _SWEEPS_PER_ITERATION * self._problem.stopping.max_iter
        return self._count >= most or self._stalls.too_many

    def _list(self, t: Layers) -> None:
        indptr, indices, edges = t.pattern.adjacency
        self._lists = rows.Lists(indptr, indices, np.ascontiguousarray(-t.edge_values.T[edges]))
        self._diagonal = t.values[:, : t.pattern.size].copy()

    def start_from(self, t: Layers | None) -> None:
        if t is None or not t.pattern.n_edges:
            return
        squares, w, t = self._state.squares, self._state.w, made_definite(t)
        usable = invert_into_lower(squares, t, w, self._run) is not None
        mirror(squares, w, usable)
        if usable:
            self._list(t)
            self._state.diagonal[:] = self._diagonal
            self._change = _WIDEST_MARGIN

    def until(self, goal: float, finest: float, phase: Phase) -> None:
        """Overshooting leaves W rough, which T⁻¹ would magnify, so the last sweeps are plain."""
        while not self.spent:
            self._relaxation.limit(_MOST_RELAXATION)
            # The slower the sweeps, the further the optimum lies beyond their last step.
            aim = max(goal * min(7 * (2 - self._relaxation.value) ** 3, 1), finest)
            if self._change > 3 * aim:
                self._relaxation.observe(self._sweep(self._relaxation.value, aim, phase))
                continue
            for value in self._relaxation.descent():
                if not self.spent:
                    self._sweep(value, aim, phase)
            self._relaxation.disturb()
            if self._change <= aim:
                return

    def _sweep(self, relaxation: float, aim: float, phase: Phase) -> float:
        """Returns the norm of the steps."""
        state, old, run = self._state, self._lists, self._run
        (count, size), degrees = state.std.shape, np.diff(old.starts)
        room = int(np.minimum(2 * degrees + rows.LEAST_ADMITTED, size).sum()) + 1
        needed = 8 * (count + 1) * room + 8 * count * int(degrees.max()) ** 2
        if needed > 2**24:
            run.budget.require(needed, f"{len(old.columns) // 2:,} candidate pairs", "raise alpha")
        new = rows.Lists(
            np.zeros_like(old.starts), np.empty(room, np.int32), np.empty((room, count))
        )
        accuracy = _ROW_ACCURACY * min(2 - relaxation, 0.5) ** 2 * max(self._change, aim)
        accuracy = min(accuracy, _ROUGHEST)
        margin = min(2 * self._change, _WIDEST_MARGIN) * float(state.std.min()) ** 2
        pace, changes = rows.Pace(accuracy, relaxation, margin), np.zeros(2)
        space = rows.space_for(state, int(degrees.max()) + 1)
        for part in spans(size, _VALUES_AT_ONCE * size // len(state.w)):
            run.check()
            rows.update_rows(state, part.start, part.stop, old, new, pace, space, changes)
        if not (state.diagonal.max() < _LARGEST_DIAGONAL and math.isfinite(changes.sum())):
            raise no_solution()
        end = new.starts[-1]
        self._lists = rows.Lists(new.starts, new.columns[:end], new.u[:end])
        self._diagonal = state.diagonal.copy()
        self._count, self._change = self._count + 1, float(changes[rows.CHANGE])
        self._stalls.note(self._change)
        phase.advance(1, f"change {self._change:.1e}")
        if run.checkpoint.due():
            self._problem.offer(self.estimate())
        return math.sqrt(changes[rows.SQUARES])

    def estimate(self) -> Layers:
        """An entry is the mean of what its row and its column found, if they agree on its sign."""
        (starts, columns, u), size = self._lists, self._diagonal.shape[1]
        own = np.repeat(np.arange(size), np.diff(starts))
        keys = np.minimum(own, columns) * size + np.maximum(own, columns)
        order = np.argsort(keys, kind="stable")
        twice = np.flatnonzero(np.diff(keys[order]) == 0)
        one, other = u[order[twice]], u[order[twice + 1]]
        values = np.where(one * other > 0, -(one + other) / 2, 0)
        edges = values.any(axis=1)
        pattern = pattern_of(keys[order[twice[edges]]], size)
        return Layers(pattern, np.ascontiguousarray(np.hstack([self._diagonal, values[edges].T])))

    def check(self, t: Layers) -> tuple[float, float | None]:
        """The residual over all pairs, by the true inverse; and log det, if T is definite."""
        state, residual = self._state, math.inf
        if (log_det := invert_into_lower(state.squares, t, state.w, self._run)) is not None:
            found = rows.residual(state, t.pattern.adjacency, t.values, rows.space_for(state, 1))
            rounding = math.sqrt(len(t.values)) * float(np.finfo(state.w.dtype).eps)
            residual = found + rounding * self._problem.scale if found < math.inf else math.inf
        if residual > self._problem.stopping.tol:
            mirror(state.squares, state.w, False)
        return residual, log_det
