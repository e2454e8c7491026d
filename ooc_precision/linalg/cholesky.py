"""Supernodal Cholesky on all threads, and the entries of the inverse that follow from it."""

import functools
import threading
from typing import Any

import numpy as np

from ooc_precision.linalg import takahashi
from ooc_precision.linalg.blas import LEFT, PLAIN, TRANSPOSED, UPPER, gemm, potrf, trsm
from ooc_precision.linalg.lanes import aligned
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.supernodes import build_supernodes, exchange, flush, parts, rows_before
from ooc_precision.linalg.symbolic import WIDEST, Elimination
from ooc_precision.linalg.tree_tasks import Share, TreeTasks, even_parts
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run


class SparseCholesky:
    """Factors any number of matrices with one pattern, one at a time."""

    def __init__(self, pattern: Pattern, plan: Elimination, dtype: Any = np.float64) -> None:
        self.order = plan.order
        self.nodes, self._places = build_supernodes(pattern, plan)
        self.deepest = int(np.diff(self.nodes.below_start).max())
        self._tasks: dict[int, TreeTasks] = {}
        self.use(dtype)

    def use(self, dtype: Any) -> None:
        """Work in this precision from the next factorisation on."""
        self._inverse: Array | None = None
        self._local, self._is_normalised = threading.local(), False
        self.panels = aligned(self.nodes.panel_start[-1], dtype)

    def factor(self, x: Array, run: Run | None = None) -> float | None:
        """The log-determinant, or None if the matrix is not positive definite."""
        tasks, self._is_normalised = self._tasks_for(run), False
        with tasks.watched("Factorising", tasks.total, run) as share:
            pieces = spans(len(self.panels), max(len(self.panels) // tasks.threads + 1, 2**20))
            share(lambda part: self.panels[part].fill(0), pieces, 0)
            self.panels[self._places] = x
            if not self._eliminate_all(tasks, share):
                return None
        pivots = self.panels[self._places[: len(self.order)]]
        log_det = 2 * float(np.log(pivots, dtype=np.float64).sum())
        return log_det if np.isfinite(log_det) else None

    def normalise(self, run: Run | None = None) -> None:
        """Turn each panel [L₁; L₂] into [(L₁L₁ᵀ)⁻¹; L₂L₁⁻¹], with which solves only multiply."""
        if not self._is_normalised:
            self._is_normalised, tasks, nodes = True, self._tasks_for(run), self.nodes
            costs = np.diff(nodes.panel_start) * (2.0 * np.diff(nodes.first) + 100) + 2e4
            total = float(costs.sum())
            with tasks.watched("Inverting", total, run) as share:
                pieces = even_parts(costs, tasks.n_parts(total) * min(tasks.threads, 3))
                share(functools.partial(takahashi.normalise, nodes, self.panels), pieces, total)

    def selected_inverse(self, run: Run | None = None, keep: bool = False) -> Array:
        """The inverse on the pattern. It uses up the factor, or to `keep` that, as much again."""
        self.normalise(run)
        if keep and self._inverse is None:
            self._inverse = aligned(len(self.panels), self.panels.dtype)
        inverse = self._inverse if keep and self._inverse is not None else self.panels
        tasks = self._tasks_for(run)
        with tasks.watched("Inverting", tasks.total, run) as share:
            takahashi.invert(self.nodes, self.panels, inverse, tasks, share, self._workspace)
        return inverse[self._places].astype(np.float64, copy=False)

    def release_inverse(self) -> None:
        self._inverse = None

    def _tasks_for(self, run: Run | None) -> TreeTasks:
        threads = 1 if run is None else run.free_threads
        if threads not in self._tasks:
            self._tasks[threads] = TreeTasks(self.nodes, threads)
        return self._tasks[threads]

    def _workspace(self) -> Array:
        """This thread's two blocks, each as deep as any supernode and as wide."""
        if not hasattr(self._local, "blocks"):
            size = -(-(self.deepest * min(len(self.order), WIDEST) + 1) // 16) * 16
            self._local.blocks = aligned(2 * size, self.panels.dtype).reshape(2, size)
        return self._local.blocks

    def _eliminate_all(self, tasks: TreeTasks, share: Share) -> bool:
        """No two tasks of one step write to the same column."""
        nodes, panels, size = self.nodes, self.panels, len(self.order)

        def eliminate(run: slice, limit: int) -> bool:
            block, info = self._workspace()[0], np.zeros(1, np.int32)
            return bool(_eliminate(nodes, run.start, run.stop, limit, panels, block, info))

        def update_top(columns: slice) -> None:
            _update_top(nodes, bottom, columns.start, columns.stop, panels, self._workspace()[0])

        def eliminate_together(node: int, strips: list[slice]) -> bool:
            def divide(rows: slice) -> None:
                _divide(nodes, node, rows.start, rows.stop, panels)

            def update(strip: slice) -> None:
                _update(nodes, node, strip.start, strip.stop, panels, self._workspace()[0])

            if not _pivot(nodes, node, panels, np.zeros(1, np.int32)):
                return False
            share(divide, spans(strips[-1].stop, strips[-1].stop // len(strips) + 1), 0)
            share(update, strips, tasks.flops[node])
            return True

        columns, upwards = tasks.top_columns
        within = sum(map(tasks.cost, tasks.bottom)) - upwards
        if not all(share(lambda run: eliminate(run, nodes.first[run.stop]), tasks.bottom, within)):
            return False
        bottom = np.array([(run.start, run.stop) for run in tasks.bottom], np.int64).reshape(-1, 2)
        share(update_top, columns, upwards)
        return all(
            eliminate_together(run.start, strips)
            if (strips := tasks.strips(run))
            else share(lambda run: eliminate(run, size), [run], tasks.cost(run))[0]
            for run in tasks.top
        )


@bare_kernel
def _pivot(nodes: Any, node: int, panels: Array, info: Array) -> bool:
    w, _, start, _ = parts(nodes, node)
    potrf((UPPER, w, panels[start:], w, info))
    flush(panels[start:], w * w)
    return bool(info[0] == 0)


@bare_kernel
def _divide(nodes: Any, node: int, low: int, high: int, panels: Array) -> None:
    """Solve some of the rows under a supernode with its own triangle."""
    w, _, start, middle = parts(nodes, node)
    rows = panels[middle + low * w :]
    trsm((LEFT, UPPER, TRANSPOSED, PLAIN, w, high - low, 1.0, panels[start:], w, rows, w))
    flush(rows, (high - low) * w)


@bare_kernel
def _update(nodes: Any, node: int, low: int, high: int, panels: Array, block: Array) -> None:
    """Take a supernode's share off the columns that are its rows from `low` to `high`."""
    w, r, _, middle = parts(nodes, node)
    step = takahashi.strip_width(w, r, high - low)
    for begin in range(low, high, step):
        count, rows = min(step, high - begin), panels[middle + begin * w :]
        gemm((TRANSPOSED, PLAIN, count, r - begin, w, 1.0, rows, w, rows, w, 0.0, block, count))
        exchange(nodes, node, begin, begin + count, panels, block, np.bool_(False))


@bare_kernel
def _eliminate(
    nodes: Any, first: int, last: int, limit: int, panels: Array, block: Array, info: Array
) -> bool:
    """A run of supernodes, without updating the columns from `limit` on."""
    for node in range(first, last):
        if not _pivot(nodes, node, panels, info):
            return False
        _divide(nodes, node, np.int64(0), parts(nodes, node)[1], panels)
        _update(nodes, node, np.int64(0), rows_before(nodes, node, limit), panels, block)
    return True


@bare_kernel
def _update_top(nodes: Any, runs: Array, low: int, high: int, panels: Array, block: Array) -> None:
    """What `_eliminate` left undone for these runs, in the columns from `low` to `high`."""
    for run in range(len(runs)):
        least = max(low, nodes.first[runs[run, 1]])
        for node in range(runs[run, 0], runs[run, 1] if least < high else 0):
            begin, end = rows_before(nodes, node, least), rows_before(nodes, node, high)
            _update(nodes, node, begin, end, panels, block)
