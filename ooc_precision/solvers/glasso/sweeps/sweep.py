"""One sweep: every row of W is updated once, in batches of groups that lie far apart."""

from collections.abc import Callable

import numpy as np

from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.team import Team
from ooc_precision.solvers.glasso.sweeps import parcels, replay
from ooc_precision.solvers.glasso.sweeps.blocks import AREA, SIDE, own_bands
from ooc_precision.solvers.glasso.sweeps.cost import workers
from ooc_precision.solvers.glasso.sweeps.graph import Graph, groups_of
from ooc_precision.solvers.glasso.sweeps.groups import Coefficients, GroupSolver
from ooc_precision.solvers.glasso.sweeps.replay import Batch, Layout, Panel, Progress, Terms
from ooc_precision.solvers.glasso.sweeps.rows import Pace
from ooc_precision.solvers.glasso.sweeps.schedule import Schedule
from ooc_precision.solvers.glasso.sweeps.storage import Storage

_LISTED_FILL = 0.3  # With less of W held, most rows that a batch reads are absent.


class Sweep:
    def __init__(
        self, storage: Storage, graph: Graph, plan: Schedule, buffers: lanes.Buffers, team: Team
    ) -> None:
        self._w, self._full, self._buffers = storage.w, storage.fill > 0.9, buffers
        self._team, self._run, self._batches = team, team.run, plan.batches
        self._by_rows = storage.fill > _LISTED_FILL and storage.is_in_memory
        groups = groups_of(graph, plan.first_rows)
        self._solver = GroupSolver(self._w, graph, groups, buffers, team)
        p, first_rows = len(graph.starts) - 1, groups.first_rows
        heights, n_terms = np.diff(first_rows), len(graph.neighbours) + p
        self._group_rows = np.repeat(first_rows[:-1], heights), np.repeat(first_rows[1:], heights)
        self._terms = Terms(
            graph.starts[:-1] + np.arange(p),
            np.empty(p, np.int64),
            np.empty(n_terms, np.uint32),
            np.empty(n_terms, self._w.values.dtype),
        )
        self._batch_of_row = np.repeat(plan.batches, heights)
        self._highest = int(heights.max())
        self.n_batches = int(plan.batches.max()) + 1

    def apply(
        self, found: Coefficients, pace: Pace, negligible: float, on_batch: Callable[[], None]
    ) -> tuple[float, float]:
        """The largest step of an entry, and the norm of all; infinite if W is not definite."""
        changes = np.zeros((len(self._w.slots), 2))
        for number in range(self.n_batches):
            self._run.check()
            groups, batch = np.flatnonzero(self._batches == number), self._batch(number)
            if not self._solver.solve(groups, batch, pace, found, self._terms):
                return np.inf, np.inf
            self._replay(batch, len(groups), negligible, changes)
            on_batch()
        changes = self._team.sum(changes)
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

    def _replay(self, batch: Batch, n_groups: int, negligible: float, changes: Array) -> None:
        w, n_own, n_runs = self._w, len(batch.bands), len(batch.run_starts) - 1
        n_bands, dtype, held = len(w.slots), w.values.dtype, own_bands(w)
        places, rows = np.empty((2, n_bands), np.int64)
        read_starts, read = np.empty(n_runs + 1, np.int64), np.empty(n_runs * n_bands, np.int64)
        dense, unlisted = n_groups > SIDE and self._full, np.empty(0, np.uint32)
        layout = Layout(read_starts, read, places, rows, dense, unlisted, unlisted)
        n_places = replay.lay_out(batch, self._terms, layout, np.full(n_bands, -1))
        if self._by_rows:
            layout = replay.with_list(layout)
        halfway = self._buffers.take("halfway", n_own * n_own * AREA, dtype)
        has_halfway = np.zeros((n_own, n_own), bool)
        count = workers(n_places * AREA * dtype.itemsize, n_bands // 16, self._run)
        panels = [self._buffers.take(("panel", k), n_places * AREA, dtype) for k in range(count)]
        box = parcels.outbox(self._team, count * n_own, dtype, self._buffers)

        def take(step: int, columns: Array) -> None:
            shared = Progress(columns, np.zeros(1, np.int64), halfway, has_halfway, changes, box)

            def work(values: Array) -> None:
                panel = Panel(values, np.full(n_places, -1))
                replay.replay(w, batch, self._terms, layout, step, negligible, shared, panel)

            finished = False
            while not finished:
                self._run.map(work, panels[: max(len(columns) // 4, 1)])
                finished = bool(shared.tickets[0] >= len(columns))
                finished = step == replay.HALFWAY or parcels.trade(w, box, finished, self._team)

        inside = batch.band_places[held] >= 0
        if n_groups > 1 or np.count_nonzero(batch.active) % SIDE:
            take(replay.HALFWAY, held[inside])
            self._turn_halfway(batch, halfway.reshape(n_own, n_own, AREA), has_halfway)
        take(replay.OUTSIDE, held[~inside])
        take(replay.INSIDE, held[inside])

    def _turn_halfway(self, batch: Batch, halfway: Array, has_halfway: Array) -> None:
        """Each member has made its own columns, and needs its own rows."""
        if (team := self._team).size == 1:
            return
        holders = self._w.holders[batch.bands]
        made = [np.nonzero(has_halfway & (holders == k)[:, None]) for k in range(team.size)]
        made[team.rank] = np.nonzero(has_halfway[:0])
        for where, values in team.trade([(where, halfway[where]) for where in made]):
            halfway[where], has_halfway[where] = values, True
