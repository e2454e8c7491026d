"""Supernodal Cholesky, and the entries of the inverse that follow from it.

BLAS sees a panel stored by rows as its transpose: the rows [U11 U12] of the upper factor.
"""

import contextlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ooc_precision.linalg.blas import (
    LEFT,
    PLAIN,
    RIGHT,
    TRANSPOSED,
    UPPER,
    gemm,
    potrf,
    potri,
    symm,
    syrk,
    trsm,
)
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.symbolic import Elimination, build_supernodes
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run

_STRIP = 256  # columns: enough for BLAS to reach its speed
_FLOPS_AT_ONCE = 1e10  # between two looks at the clock


@contextlib.contextmanager
def _watched(name: str, total: int, run: Run | None) -> Iterator[Callable[[int], None]]:
    """Steps that show progress, and of which any but the last may be followed by `Stopped`."""
    with contextlib.ExitStack() as stack:
        phase, done = None, 0

        def advance(count: int) -> None:
            nonlocal phase, done
            done += count
            if run is not None and done < total:
                phase = phase or stack.enter_context(run.phase(name, total, "columns"))
                phase.advance(count)
                run.check()

        yield advance


class SparseCholesky:
    """Factors any number of matrices with one pattern, one at a time."""

    def __init__(self, pattern: Pattern, plan: Elimination) -> None:
        self.order = plan.order
        self._size = pattern.size
        self._nodes, self._places = build_supernodes(pattern, plan)
        self._panels = np.empty(plan.entries)
        self.deepest = int(plan.depths.max())
        fronts = plan.depths * (np.diff(plan.first) + plan.depths)
        self._work = np.empty(int(fronts.max()) + 1)

    def factor(self, x: Array, run: Run | None = None) -> float | None:
        """The log-determinant, or None if the matrix is not positive definite."""
        self._panels.fill(0)
        self._panels[self._places] = x
        info = np.zeros(1, np.int32)
        with _watched("Factorising", self._size, run) as advance:
            column = 0
            while column < self._size:
                reached = _factor(self._nodes, column, self._panels, self._work, info)
                if info[0] != 0:
                    return None
                advance(reached - column)
                column = reached
        log_det = 2 * float(np.log(self._panels[self._places[: self._size]]).sum())
        return log_det if np.isfinite(log_det) else None

    def selected_inverse(self, run: Run | None = None) -> Array:
        """The inverse on the pattern. This uses up the factor."""
        left = len(self._nodes.first) - 1
        with _watched("Inverting", left, run) as advance:
            while left:
                done = _invert(self._nodes, left, self._panels, self._work, np.zeros(1, np.int32))
                advance(done)
                left -= done
        return self._panels[self._places]

    def inverse_columns(self, places: slice, negligible: float) -> tuple[Array, Array]:
        """Rows and their entries in the inverse, for a run of columns in elimination order.

        Later rows are left out. So is a subtree if, in every column, the entries in the rows
        that separate it from the rest have a norm of at most `negligible`.
        """
        width, nodes = places.stop - places.start, self._nodes
        solution, gathered = np.empty((self._size, width)), np.empty((self.deepest + 1, width))
        state = np.zeros(len(nodes.first) - 1, np.int8)
        _solve_forward(nodes, self._panels, places.start, solution, gathered, state)
        _solve_backward(nodes, self._panels, places.start, negligible, solution, gathered, state)
        rows = np.flatnonzero(state[nodes.owner[: places.stop]])
        return rows, solution[: places.stop] if len(rows) == places.stop else solution[rows]


@bare_kernel
def _exchange(nodes: Any, node: int, panels: Array, square: Array, gather: bool) -> None:
    """Subtract a square over a supernode's rows from its ancestors, or gather it from them."""
    below = nodes.below[nodes.below_start[node] : nodes.below_start[node + 1]]
    depth, link, begin = len(below), nodes.link_start[node], 0
    while begin < depth:
        home = nodes.owner[below[begin]]
        first, last, end = nodes.first[home], nodes.first[home + 1], begin
        while end < depth and below[end] < last:
            end += 1
        for a in range(begin, depth):
            # Unsigned indices spare the inner loops a test for negative ones.
            line = np.uint64(nodes.panel_start[home] + nodes.links[link] * (last - first) - first)
            row, stop = np.uint64(a * depth), np.uint64(min(a + 1, end))
            link += 1
            if gather:
                for b in range(np.uint64(begin), stop):
                    square[row + b] = panels[line + np.uint64(below[b])]
            else:
                for b in range(np.uint64(begin), stop):
                    panels[line + np.uint64(below[b])] -= square[row + b]
        begin = end


@bare_kernel
def _parts(nodes: Any, node: int) -> tuple[int, int, int, int]:
    """A supernode's width and depth, and where its own square and the block under that start."""
    width = nodes.first[node + 1] - nodes.first[node]
    depth = nodes.below_start[node + 1] - nodes.below_start[node]
    start = nodes.panel_start[node]
    return width, depth, start, start + width * width


@bare_kernel
def _factor(nodes: Any, column: int, panels: Array, work: Array, info: Array) -> int:
    """Go on from a column for a while, in strips of supernodes. Returns the column reached."""
    flops = 0.0
    while column < len(nodes.owner) and flops < _FLOPS_AT_ONCE:
        node = nodes.owner[column]
        w, r, start, middle = _parts(nodes, node)
        done = column - nodes.first[node]
        strip = min(w - done, _STRIP)
        rest, corner = w - done - strip, start + done * (w + 1)
        own, after, under = panels[corner:], panels[corner + strip * w :], panels[middle + done :]
        potrf((UPPER, strip, own, w, info))
        if info[0] != 0:
            break
        if rest + r > 0:
            trsm((LEFT, UPPER, TRANSPOSED, PLAIN, strip, rest + r, 1.0, own, w, after, w))
        if rest > 0:
            syrk((UPPER, TRANSPOSED, rest, strip, -1.0, after, w, 1.0, after[strip:], w))
        if rest > 0 and r > 0:
            gemm(
                (TRANSPOSED, PLAIN, rest, r, strip, -1.0, after, w, under, w, 1.0, under[strip:], w)
            )
        if r > 0:
            syrk((UPPER, TRANSPOSED, r, strip, 1.0, under, w, 1.0 if done else 0.0, work, r))
        if r > 0 and rest == 0:
            _exchange(nodes, node, panels, work, np.bool_(False))
        column, flops = column + strip, flops + (strip + 20.0) * (rest + r + strip) ** 2
    return column


@bare_kernel
def _invert(nodes: Any, left: int, panels: Array, work: Array, info: Array) -> int:
    """Takahashi's recurrence from the root down: W12 = -Y W22 and W11 = (U11ᵀU11)⁻¹ - W12 Yᵀ.

    Works for a while on the last of the supernodes that are left, and returns how many it did.
    """
    flops = 0.0
    for node in range(left - 1, -1, -1):
        if flops > _FLOPS_AT_ONCE:
            return left - 1 - node
        w, r, start, middle = _parts(nodes, node)
        flops += 2 * (w + 20.0) * (w + r) ** 2
        own, under = panels[start:], panels[middle:]
        y = work[r * r :]
        if r > 0:
            for k in range(w * r):
                y[k] = under[k]
            trsm((LEFT, UPPER, PLAIN, PLAIN, w, r, 1.0, own, w, y, w))
            _exchange(nodes, node, panels, work, np.bool_(True))
            symm((RIGHT, UPPER, w, r, -1.0, work, r, y, w, 0.0, under, w))
        potri((UPPER, w, own, w, info))
        if r > 0:
            gemm((PLAIN, TRANSPOSED, w, w, r, -1.0, under, w, y, w, 1.0, own, w))
    return left


_SOLVED, _ON_PATH = 1, 2


@bare_kernel
def _solve_forward(
    nodes: Any, panels: Array, first: int, x: Array, gathered: Array, state: Array
) -> None:
    """Solve with the lower factor for unit vectors, which touches only their ancestors."""
    b = x.shape[1]
    for node in range(nodes.owner[first], nodes.owner[first + b - 1] + 1):
        up = node
        while state[up] == 0:
            state[up] = _ON_PATH
            for row in range(nodes.first[up], nodes.first[up + 1]):
                for k in range(b):
                    x[row, k] = row == first + k
            if nodes.below_start[up] < nodes.below_start[up + 1]:
                up = nodes.owner[nodes.below[nodes.below_start[up]]]
    for node in range(nodes.owner[first], len(state)):
        if state[node]:
            w, r, start, middle = _parts(nodes, node)
            own, under = panels[start:], panels[middle:]
            mine = x[nodes.first[node] :]
            trsm((RIGHT, UPPER, PLAIN, PLAIN, b, w, 1.0, own, w, mine, b))
            gemm((PLAIN, PLAIN, b, r, w, 1.0, mine, b, under, w, 0.0, gathered, b))
            for a in range(r):
                row = nodes.below[nodes.below_start[node] + a]
                for k in range(b):
                    x[row, k] -= gathered[a, k]


@bare_kernel
def _solve_backward(
    nodes: Any,
    panels: Array,
    first: int,
    negligible: float,
    x: Array,
    gathered: Array,
    state: Array,
) -> None:
    b = x.shape[1]
    for node in range(len(state) - 1, -1, -1):
        w, r, start, middle = _parts(nodes, node)
        own, under = panels[start:], panels[middle:]
        below = nodes.below[nodes.below_start[node] :]
        on_path = state[node] == _ON_PATH
        if not on_path and (
            nodes.first[node] > first or r == 0 or state[nodes.owner[below[0]]] == 0
        ):
            continue
        squares = gathered[-1]
        for k in range(b):
            squares[k] = 0
        for a in range(r):
            row = below[a]
            for k in range(b):
                gathered[a, k] = x[row, k]
                squares[k] += x[row, k] ** 2
        matters = on_path
        for k in range(b):
            matters |= not np.sqrt(squares[k]) <= negligible
        if matters:
            state[node] = _SOLVED
            mine, kept = x[nodes.first[node] :], 1.0 if on_path else 0.0
            gemm((PLAIN, TRANSPOSED, b, w, r, -1.0, gathered, b, under, w, kept, mine, b))
            trsm((RIGHT, UPPER, TRANSPOSED, PLAIN, b, w, 1.0, own, w, mine, b))
