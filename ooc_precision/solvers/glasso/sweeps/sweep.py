"""One sweep: every row of W is updated once, in batches of groups that lie far apart."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.sweeps import replay
from ooc_precision.solvers.glasso.sweeps.blocks import AREA, SIDE, Blocks, gather_square
from ooc_precision.solvers.glasso.sweeps.graph import Graph, Groups, groups_of
from ooc_precision.solvers.glasso.sweeps.replay import Batch, Layout, Panel, Progress, Terms
from ooc_precision.solvers.glasso.sweeps.rows import (
    Pace,
    Row,
    RowSpace,
    row_space,
    stride_of,
    update_row,
)
from ooc_precision.solvers.glasso.sweeps.schedule import Schedule

_CAUTION = 2.2  # tuned on gene expression


class Coefficients(NamedTuple):
    """β on a graph's entries; and for each row 1 - βᵀWβ, and the share that β was cut by."""

    beta: Array
    schur: Array
    cut: Array


class _GroupSpace(NamedTuple):
    square: Array
    #: Of each variable in the square, and of a row's neighbours.
    places: Array
    neighbours: Array
    positions: Array
    row: RowSpace


class Sweep:
    def __init__(
        self, w: Blocks, graph: Graph, plan: Schedule, buffers: lanes.Buffers, run: Run
    ) -> None:
        self._w, self._graph, self._buffers, self._run = w, graph, buffers, run
        self._groups, self._batches = groups_of(graph, plan.first_rows), plan.batches
        p, dtype, first_rows = len(graph.starts) - 1, w.values.dtype, self._groups.first_rows
        heights, n_terms = np.diff(first_rows), len(graph.neighbours) + p
        self._group_rows = np.repeat(first_rows[:-1], heights), np.repeat(first_rows[1:], heights)
        self._terms = Terms(
            graph.starts[:-1] + np.arange(p),
            np.empty(p, np.int64),
            np.empty(n_terms, np.uint32),
            np.empty(n_terms, dtype),
        )
        self._batch_of_row = np.repeat(plan.batches, heights)
        self._highest = int(heights.max())
        self.n_batches = int(plan.batches.max()) + 1
        size = int(np.diff(self._groups.member_starts).max())
        degree = int(np.diff(graph.starts).max())
        each = 8 * (size + SIDE) ** 2 + 8 * (degree + SIDE) ** 2 + 4 * p
        self._spaces = [
            _GroupSpace(
                buffers.take(("square", worker), (size + SIDE) * (size + 2 * SIDE), dtype),
                np.empty(p, np.uint32),
                np.empty(degree, np.uint32),
                np.empty(size, np.uint64),
                row_space(degree, dtype),
            )
            for worker in range(_workers(each, len(heights), run))
        ]

    def apply(
        self, found: Coefficients, pace: Pace, negligible: float, on_batch: Callable[[], None]
    ) -> tuple[float, float]:
        """The largest step of an entry, and the norm of all; infinite if W is not definite."""
        changes = np.zeros((len(self._w.slots), 2))
        for number in range(self.n_batches):
            self._run.check()
            groups, batch = np.flatnonzero(self._batches == number), self._batch(number)
            if not self._solve_groups(groups, batch, found, pace):
                return np.inf, np.inf
            self._replay(batch, len(groups), negligible, changes)
            on_batch()
        return float(changes[:, 0].max()), float(np.sqrt(changes[:, 1].sum()))

    def _batch(self, number: int) -> Batch:
        active = self._batch_of_row == number
        bands = np.flatnonzero(np.logical_or.reduceat(active, np.arange(0, len(active), SIDE)))
        places = np.full(len(self._w.slots), -1)
        places[bands] = np.arange(len(bands))
        # A run is a group of whole bands, or a band of several groups.
        run_starts = np.flatnonzero(
            np.append(self._group_rows[0][bands * SIDE] == bands * SIDE, True)
        )
        height, dtype = len(bands) * SIDE, self._w.values.dtype
        within = self._buffers.take("within", height * self._highest, dtype).reshape(height, -1)
        return Batch(bands, run_starts, places, active, *self._group_rows, within)

    def _solve_groups(self, groups: Array, batch: Batch, found: Coefficients, pace: Pace) -> bool:
        tickets = np.zeros(1, np.int64)
        given = (self._w, self._graph, self._groups, groups, tickets, batch, pace, found)

        def work(space: _GroupSpace) -> bool:
            return _solve_groups(*given, self._terms, space)

        return all(self._run.map(work, self._spaces[: len(groups)]))

    def _replay(self, batch: Batch, n_groups: int, negligible: float, changes: Array) -> None:
        w, n_own, n_runs = self._w, len(batch.bands), len(batch.run_starts) - 1
        n_bands, dtype = len(w.slots), w.values.dtype
        dense = n_groups > SIDE and bool(w.state[0] > 0.9 * n_bands * n_bands / 2)
        places, rows = np.empty((2, n_bands), np.int64)
        read_starts, read = np.empty(n_runs + 1, np.int64), np.empty(n_runs * n_bands, np.int64)
        layout = Layout(read_starts, read, places, rows, dense)
        n_places = replay.lay_out(batch, self._terms, layout, np.full(n_bands, -1))
        halfway = self._buffers.take("halfway", n_own * n_own * AREA, dtype)
        has_halfway = np.zeros((n_own, n_own), bool)
        workers = _workers(n_places * AREA * dtype.itemsize, n_bands // 16, self._run)
        panels = [self._buffers.take(("panel", k), n_places * AREA, dtype) for k in range(workers)]

        def take(step: int, count: int) -> None:
            shared = Progress(np.array([0, count]), halfway, has_halfway, changes)

            def work(values: Array) -> None:
                panel = Panel(values, np.full(n_places, -1))
                replay.replay(w, batch, self._terms, layout, step, negligible, shared, panel)

            self._run.map(work, panels[: max(count // 4, 1)])

        if n_groups > 1 or np.count_nonzero(batch.active) % SIDE:
            take(replay.HALFWAY, n_own)
        take(replay.OUTSIDE, n_bands)
        take(replay.INSIDE, n_own)


def _workers(bytes_each: int, n_tasks: int, run: Run) -> int:
    """Threads that have both work and room."""
    wanted = max(min(run.free_threads, n_tasks), 1)
    if wanted * bytes_each < 2**25:
        return wanted
    return int(np.clip(run.budget.share(0.5) // bytes_each, 1, wanted))


@bare_kernel
def _solve_groups(
    w: Blocks,
    graph: Graph,
    groups: Groups,
    chosen: Array,
    tickets: Array,
    batch: Batch,
    pace: Pace,
    found: Coefficients,
    terms: Terms,
    space: _GroupSpace,
) -> bool:
    """Take groups until none is left. Update their rows on a copy of W, and record how."""
    square = space.square
    while True:
        ticket = lanes.take_number(tickets)
        if ticket >= len(chosen):
            return True
        group = chosen[ticket]
        first, last = groups.first_rows[group], groups.first_rows[group + 1]
        members = groups.members[groups.member_starts[group] : groups.member_starts[group + 1]]
        stride = stride_of(len(members))
        gather_square(w, members, square, stride, space.positions)
        for a in range(len(members)):
            space.places[members[a]] = a
        for j in range(first, last):
            begin, end, unseen = graph.starts[j], graph.starts[j + 1], 0.0
            for e in range(begin, end):
                k = np.int64(graph.neighbours[e])
                space.neighbours[e - begin] = space.places[k]
                if batch.active[k] and not first <= k < last:
                    unseen += abs(found.beta[e])
            own = slice(begin, end)
            row = Row(
                space.neighbours[: end - begin], graph.s[own], graph.penalty[own], found.beta[own]
            )
            # Neighbours that move at the same time make a full overshoot unstable.
            safe = Pace(pace.accuracy, min(pace.relaxation, 2 / (1 + _CAUTION * np.sqrt(unseen))))
            count, found.schur[j], found.cut[j] = update_row(
                square,
                len(members),
                np.int64(space.places[j]),
                row,
                safe,
                found.schur[j],
                space.row,
            )
            if count < 0:
                return False
            for a in range(count):
                terms.sources[terms.starts[j] + a] = members[space.row.nodes[a]]
                terms.weights[terms.starts[j] + a] = space.row.weights[a]
            terms.ends[j] = terms.starts[j] + count
        for j in range(first, last):
            line = batch.within_group[batch.band_places[j // SIDE] * SIDE + j % SIDE]
            corner = space.places[j] * stride + space.places[first]
            for b in range(last - first):
                line[b] = square[corner + b]
