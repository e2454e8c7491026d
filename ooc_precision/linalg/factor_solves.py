"""Solves with a sparse factor: for a few dense columns, and for all the columns of the inverse."""

from typing import Any, NamedTuple

import numpy as np

from ooc_precision.linalg.blas import PLAIN, TRANSPOSED, gemm
from ooc_precision.linalg.cholesky import SparseCholesky
from ooc_precision.linalg.lanes import aligned
from ooc_precision.linalg.supernodes import flush, subtree_totals
from ooc_precision.linalg.symbolic import WIDEST, ranks_of
from ooc_precision.runtime.arrays import Array, mirror_lower, offsets, ranges, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run

_LEAST_SUBTREE = 1024  # columns that stay below the dense top
_ON_PATH, _SOLVED = 1, 2


class _Tree(NamedTuple):
    """Supernodes in any order that has ancestors last."""

    first: Array
    owner: Array
    below_start: Array
    below: Array
    panel_start: Array


def solve(factor: SparseCholesky, columns: Array, run: Run) -> Array:
    """T⁻¹ times some dense columns, in the factor's precision."""
    factor.normalise(run)
    tree, panels = _Tree(*factor.nodes[:5]), factor.panels
    out, n_nodes = np.empty(columns.shape, panels.dtype), len(tree.first) - 1

    def fill(part: slice) -> None:
        x, state = np.ascontiguousarray(columns[factor.order, part], out.dtype), np.ones(n_nodes, "b")
        gathered = _gathering_room(factor, x.shape[1])
        _forward(tree, panels, 0, n_nodes, x, gathered, state)
        _backward(tree, panels, 0, n_nodes, len(x), -1.0, x, gathered, state)
        out[factor.order, part] = x

    shares = min(run.free_threads, 2) if len(panels) > 2**19 else 1
    run.map(fill, spans(out.shape[1], -(-out.shape[1] // shares)))
    return out


class InverseColumns:
    """The inverse in runs of columns, any of which a thread can compute on its own.

    Each solve would go through most of the factor's top. So the inverse is held whole there, as far
    as `room` bytes allow, and the top comes last in `order`.
    """

    def __init__(self, factor: SparseCholesky, run: Run, room: float = 0) -> None:
        factor.normalise(run)
        nodes, self._factor = factor.nodes, factor
        widths, depths = np.diff(nodes.first), np.diff(nodes.below_start)
        on_top = _choose_top(factor, room) if room else np.zeros(len(widths), bool)
        sequence = np.argsort(on_top, kind="stable")
        columns = ranges(nodes.first[sequence], nodes.first[sequence + 1])
        rows = nodes.below[ranges(nodes.below_start[sequence], nodes.below_start[sequence + 1])]
        self._tree = _Tree(
            offsets(widths[sequence]),
            np.repeat(np.arange(len(widths)), widths[sequence]),
            offsets(depths[sequence]),
            ranks_of(columns).astype(np.int32)[rows],
            nodes.panel_start[sequence],
        )
        self.order = factor.order[columns]
        self._low_nodes, self._low = int((~on_top).sum()), int(widths[~on_top].sum())
        self._top = np.empty((len(columns) - self._low,) * 2, factor.panels.dtype)
        parts = spans(len(columns), WIDEST, self._low)
        for wave in spans(len(parts), 2 * run.free_threads):
            run.check()
            run.map(self._fill_top, parts[wave])
        mirror_lower(self._top)

    def runs(self, width: int) -> list[slice]:
        """Runs of places in `order` that `columns` takes."""
        return spans(self._low, width) + spans(len(self.order), width, self._low)

    def workspace(self, width: int) -> Array:
        return aligned(len(self.order) * width, self._top.dtype)

    def columns(self, places: slice, negligible: float, room: Array) -> tuple[Array, Array]:
        """Places of rows, and their entries in a `workspace`. Each pair is in some run's block.

        A subtree is left out if, in every column, the entries in the rows that separate it from
        the rest have a norm of at most `negligible`.
        """
        tree, low, size = self._tree, self._low, len(self.order)
        width = places.stop - places.start
        if places.start >= low:
            x = room[: (places.stop - low) * width].reshape(-1, width)
            x[:] = self._top[: len(x), places.start - low : places.stop - low]
            return np.arange(low, places.stop), x
        x = room[: size * width].reshape(size, width)
        state, gathered = self._start(places, self._low_nodes, x)
        if low < size:
            reached = low + np.flatnonzero(state[tree.owner[low:]])
            picked = np.empty((min(len(reached), WIDEST) + 1, size - low), x.dtype)
            _times_top(self._top, reached - low, x[reached], picked, x[low:])
            state[self._low_nodes :] = _SOLVED
        limits = 0, self._low_nodes, places.stop
        _backward(tree, self._factor.panels, *limits, negligible, x, gathered, state)
        rows = np.flatnonzero(state[tree.owner[: places.stop]])
        if len(rows) < places.stop:
            x[: len(rows)] = x[rows]
        _move_up(x, low, len(rows))
        return np.append(rows, np.arange(low, size)), x[: len(rows) + size - low]

    def _start(self, places: slice, last_node: int, x: Array) -> tuple[Array, Array]:
        """Solve for unit vectors with the lower factor, which touches only their ancestors."""
        tree, state = self._tree, np.zeros(len(self._tree.first) - 1, np.int8)
        gathered, first = _gathering_room(self._factor, x.shape[1]), tree.owner[places.start]
        _unit_vectors(tree, places.start, x, state)
        _forward(tree, self._factor.panels, first, last_node, x, gathered, state)
        return state, gathered

    def _fill_top(self, places: slice) -> None:
        low, n_nodes = self._low, len(self._tree.first) - 1
        # The rows of the bottom are never touched, and so take no memory.
        x = np.empty((len(self.order), places.stop - places.start), self._top.dtype)
        state, gathered = self._start(places, n_nodes, x)
        limits = self._low_nodes, n_nodes, places.stop
        _backward(self._tree, self._factor.panels, *limits, -1.0, x, gathered, state)
        self._top[places.start - low : places.stop - low, : places.stop - low] = x[low : places.stop].T


def _choose_top(factor: SparseCholesky, room: float) -> Array:
    widths = np.diff(factor.nodes.first)
    sizes, least = subtree_totals(factor.nodes, widths), _LEAST_SUBTREE
    while factor.panels.itemsize * float(widths[sizes > least].sum()) ** 2 > room:
        least += least // 4
    return np.asarray(sizes > least)


def _gathering_room(factor: SparseCholesky, width: int) -> Array:
    return aligned((max(factor.deepest, WIDEST) + 1) * width, factor.panels.dtype).reshape(-1, width)


@bare_kernel
def _unit_vectors(tree: Any, first: int, x: Array, state: Array) -> None:
    b = x.shape[1]
    for node in range(tree.owner[first], tree.owner[first + b - 1] + 1):
        up = node
        while state[up] == 0:
            state[up] = _ON_PATH
            for row in range(tree.first[up], tree.first[up + 1]):
                for k in range(b):
                    x[row, k] = row == first + k
            if tree.below_start[up] < tree.below_start[up + 1]:
                up = tree.owner[tree.below[tree.below_start[up]]]


@bare_kernel
def _forward(
    tree: Any, panels: Array, first: int, last: int, x: Array, gathered: Array, state: Array
) -> None:
    b = x.shape[1]
    for node in range(first, last):
        if state[node]:
            w, own = tree.first[node + 1] - tree.first[node], panels[tree.panel_start[node] :]
            below, mine = tree.below[tree.below_start[node] :], x[tree.first[node] :]
            r = tree.below_start[node + 1] - tree.below_start[node]
            gemm((PLAIN, PLAIN, b, r, w, 1.0, mine, b, own[w * w :], w, 0.0, gathered, b))
            for a in range(r):
                row, share = x[below[a]], gathered[a]
                for k in range(b):
                    row[k] -= share[k]
            gemm((PLAIN, PLAIN, b, w, w, 1.0, mine, b, own, w, 0.0, gathered, b))
            for a in range(w):
                row, share = mine[a], gathered[a]
                for k in range(b):
                    row[k] = share[k]
                flush(row, b)


@bare_kernel
def _backward(
    tree: Any,
    panels: Array,
    first: int,
    last: int,
    stop: int,
    negligible: float,
    x: Array,
    gathered: Array,
    state: Array,
) -> None:
    """For the rows before `stop`, and those that they need."""
    b, squares = x.shape[1], gathered[-1]
    for node in range(last - 1, first - 1, -1):
        w, own = tree.first[node + 1] - tree.first[node], panels[tree.panel_start[node] :]
        below, mine = tree.below[tree.below_start[node] :], x[tree.first[node] :]
        r, on_path = tree.below_start[node + 1] - tree.below_start[node], state[node] == _ON_PATH
        may_skip = not on_path and negligible >= 0
        if (not on_path and tree.first[node] >= stop) or (
            may_skip and (r == 0 or state[tree.owner[below[0]]] == 0)
        ):
            continue
        for a in range(r):
            row, copy = x[below[a]], gathered[a]
            for k in range(b):
                copy[k] = row[k]
        if may_skip:
            for k in range(b):
                squares[k] = 0
            for a in range(r):
                for k in range(b):
                    squares[k] += gathered[a, k] ** 2
            for k in range(b):
                may_skip &= np.sqrt(squares[k]) <= negligible
        if not may_skip:
            state[node], kept = _SOLVED, 1.0 if on_path else 0.0
            gemm((PLAIN, TRANSPOSED, b, w, r, -1.0, gathered, b, own[w * w :], w, kept, mine, b))
            for a in range(w):
                flush(mine[a], b)


@bare_kernel
def _times_top(top: Array, rows: Array, weights: Array, picked: Array, out: Array) -> None:
    """out = top[rows].T @ weights."""
    side, b = out.shape
    for first in range(0, max(len(rows), 1), WIDEST):
        count, kept = min(WIDEST, len(rows) - first), 1.0 if first else 0.0
        for a in range(count):
            row, copy = top[rows[first + a]], picked[a]
            for k in range(side):
                copy[k] = row[k]
        gemm((PLAIN, TRANSPOSED, b, side, count, 1.0, weights[first:], b, picked, side, kept, out, b))
    for a in range(side):
        flush(out[a], b)


@bare_kernel
def _move_up(x: Array, source: int, target: int) -> None:
    """The last rows, from `source` on."""
    for a in range(len(x) - source if target < source else 0):
        row, copy = x[source + a], x[target + a]
        for k in range(x.shape[1]):
            copy[k] = row[k]
