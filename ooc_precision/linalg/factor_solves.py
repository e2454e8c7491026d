"""Solves with a sparse factor: for a few dense columns, and for all the columns of the inverse."""

from collections.abc import Callable, Iterator
from typing import Any, TypeVar

import numpy as np

from ooc_precision.linalg.blas import PLAIN, TRANSPOSED, gemm
from ooc_precision.linalg.cholesky import SparseCholesky
from ooc_precision.linalg.lanes import aligned
from ooc_precision.linalg.supernodes import flush, parts
from ooc_precision.linalg.symbolic import WIDEST
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run

_ON_PATH, _SOLVED = 1, 2
_LONGEST_TASK = 2e11  # operations, so that a stop is soon seen
_Result = TypeVar("_Result")


def solve(factor: SparseCholesky, columns: Array, run: Run) -> Array:
    """T⁻¹ times some dense columns, in the factor's precision."""
    factor.normalise(run)
    tree, panels = factor.nodes, factor.panels
    out, n_nodes = np.empty(columns.shape, panels.dtype), len(tree.first) - 1
    width = columns.shape[1]

    def fill(part: slice) -> None:
        x = np.ascontiguousarray(columns[factor.order, part], out.dtype)
        gathered, state = _gathering_room(factor, x.shape[1]), np.ones(n_nodes, np.int8)
        _forward(tree, panels, 0, x, gathered, state)
        _backward(tree, panels, len(x), -1.0, x, gathered, state)
        out[factor.order, part] = x

    shares = min(run.free_threads, 2) if len(panels) > 2**19 else 1
    run.map(fill, spans(width, -(-width // shares)))
    return out


def inverse_blocks(
    factor: SparseCholesky,
    negligible: float,
    widest: int,
    work: Callable[[Array, Array, Array], _Result],
    run: Run,
) -> Iterator[_Result]:
    """`work(rows, columns, block)` on the threads, for blocks that hold each pair of the inverse.

    A block lasts until its result has been taken. A subtree is left out if, in every column, the
    entries in the rows that separate it from the rest have a norm of at most `negligible`.
    """
    factor.normalise(run)
    p, threads, dtype = len(factor.order), run.free_threads, factor.panels.dtype
    column_bytes = dtype.itemsize * threads * (p + factor.deepest)
    width = min(run.budget.share(0.5) // column_bytes, _LONGEST_TASK // (4 * len(factor.panels)))
    width = int(np.clip(width // 16 * 16, 16, widest))
    rooms, runs = [aligned(p * width, dtype) for _ in range(threads)], spans(p, width)

    def block(task: tuple[slice, Array]) -> _Result:
        places, x = _columns(factor, task[0], negligible, task[1])
        return work(factor.order[places], factor.order[task[0]], x)

    with run.phase("Checking", p, "variables") as phase:
        for wave in spans(len(runs), threads):
            run.check()
            yield from run.map(block, zip(runs[wave], rooms, strict=False))
            phase.advance(runs[wave][-1].stop - runs[wave][0].start)


def _columns(
    factor: SparseCholesky, places: slice, negligible: float, room: Array
) -> tuple[Array, Array]:
    """Places of rows up to the last of `places`, and their entries in those columns."""
    tree, width = factor.nodes, places.stop - places.start
    x = room[: len(factor.order) * width].reshape(-1, width)
    gathered, state = _gathering_room(factor, width), np.zeros(len(tree.first) - 1, np.int8)
    # With the lower factor, a solve for unit vectors touches only their ancestors.
    _unit_vectors(tree, places.start, x, state)
    _forward(tree, factor.panels, int(tree.owner[places.start]), x, gathered, state)
    _backward(tree, factor.panels, places.stop, negligible, x, gathered, state)
    rows = np.flatnonzero(state[tree.owner[: places.stop]])
    _move_up(x, rows)
    return rows, x[: len(rows)]


def _gathering_room(factor: SparseCholesky, width: int) -> Array:
    depth = max(factor.deepest, WIDEST) + 1
    return aligned(depth * width, factor.panels.dtype).reshape(depth, width)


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
def _forward(tree: Any, panels: Array, first: int, x: Array, gathered: Array, state: Array) -> None:
    b = x.shape[1]
    for node in range(first, len(state)):
        if state[node]:
            w, r, start, middle = parts(tree, node)
            below, mine = tree.below[tree.below_start[node] :], x[tree.first[node] :]
            gemm((PLAIN, PLAIN, b, r, w, 1.0, mine, b, panels[middle:], w, 0.0, gathered, b))
            for a in range(r):
                row, share = x[below[a]], gathered[a]
                for k in range(b):
                    row[k] -= share[k]
            gemm((PLAIN, PLAIN, b, w, w, 1.0, mine, b, panels[start:], w, 0.0, gathered, b))
            for a in range(w):
                row, share = mine[a], gathered[a]
                for k in range(b):
                    row[k] = share[k]
                flush(row, b)


@bare_kernel
def _backward(
    tree: Any, panels: Array, stop: int, negligible: float, x: Array, gathered: Array, state: Array
) -> None:
    """For the rows before `stop`, and those that they need."""
    b, squares = x.shape[1], gathered[-1]
    for node in range(len(state) - 1, -1, -1):
        w, r, _, middle = parts(tree, node)
        below, mine = tree.below[tree.below_start[node] :], x[tree.first[node] :]
        on_path = state[node] == _ON_PATH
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
            gemm((PLAIN, TRANSPOSED, b, w, r, -1.0, gathered, b, panels[middle:], w, kept, mine, b))
            for a in range(w):
                flush(mine[a], b)


@bare_kernel
def _move_up(x: Array, rows: Array) -> None:
    for a in range(len(rows)):
        if rows[a] != a:
            row, copy = x[rows[a]], x[a]
            for k in range(x.shape[1]):
                copy[k] = row[k]
