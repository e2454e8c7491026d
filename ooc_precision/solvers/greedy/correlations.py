"""The sample correlations within groups: exact where asked for, and in float32 slabs for sweeps."""

import functools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.data.panel import Panel
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.memory import MB
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.fused import fused
from ooc_precision.solvers.greedy.groups import Groups
from ooc_precision.solvers.greedy.team import Team

#: The columns of W that are solved for at once. Fixed, as the choice of candidates depends on it.
LANES = 64
_NARROW, _WIDE = 4 * LANES, 16 * LANES
_TILE_ROWS = 256
# Float32 sums this many products before float64 takes over, which bounds their error.
_DEPTH = 512
_UNIT = 2.0**-24
_SLOW_IN_FLOAT64 = 5e10  # Multiplications: some seconds.


class Slab(NamedTuple):
    """Some columns, and the rows from the start of their groups down to the diagonal."""

    rows: slice
    columns: slice


class Correlations:
    """Indices are positions. Each member of the team keeps as many of its own slabs as fit."""

    def __init__(self, covariance: Covariance, groups: Groups, team: Team, run: Run) -> None:
        self.groups, self.team = groups, team
        self._covariance, self._run = covariance, run
        self._vectors = team.vectors(covariance)
        self.std = np.sqrt(covariance.diagonal)[groups.order]
        self.n_pairs = int((np.arange(groups.size) - groups.start).sum())
        n, largest = covariance.n_samples, int((groups.stop - groups.start).max())
        slow = self._vectors is not None and n * self.n_pairs > _SLOW_IN_FLOAT64
        self._type = np.float32 if slow else np.float64
        #: A bound on the error of a slab's entries.
        self.error = _UNIT * (min(n, _DEPTH) + 4 if slow else 2)
        column_bytes = 4 * (largest + _WIDE) + 16 * n * (self._vectors is not None)
        solve_bytes = 10 * LANES * (largest + 2 * LANES) * run.threads
        run.budget.require(
            2 * LANES * column_bytes + solve_bytes,
            f"a group of {largest:,} correlated variables",
            "raise min_gain",
        )
        widest = min(run.budget.share(0.25) // column_bytes // LANES or 1, _WIDE // LANES) * LANES
        self._slabs = list(_cut(groups, widest))
        self._chunk = max(run.budget.share(0.08, at_most=64 * MB) // (8 * n) // LANES, 1) * LANES
        #: What a sweep needs besides the slabs that are kept.
        self.working_bytes = (
            widest * (column_bytes + 4 * largest) + solve_bytes + 24 * n * self._chunk
        )
        self._room = 0.9 * run.budget.free() - self.working_bytes
        self._kept: dict[int, Array] = {}

    def entries(self, rows: Array, columns: Array) -> Array:
        order = self.groups.order
        values = self._covariance.entries(order[rows], order[columns], self._run)
        return values / (self.std[rows] * self.std[columns])

    def block(self, rows: Array | slice, columns: Array | slice) -> Array:
        order = self.groups.order
        values = self._covariance.block(order[rows], order[columns], self._run)
        return fused("s / a / b", s=values, a=self.std[rows, None], b=self.std[columns])

    def forget(self, size: float) -> None:
        """Give up kept slabs until `size` more bytes fit, or none are left."""
        while not self._run.budget.fits(size) and any(self.team.gather(bool(self._kept))):
            self._room, freed = 0, 0
            while self._kept and freed < size / 4:
                freed += self._kept.popitem()[1].nbytes

    def slabs(self, done: int) -> Iterator[tuple[Slab, Array, int]]:
        """This member's slabs after column `done`, each with the column that the team has reached.

        All members get equally many, of which the last may be empty.
        """
        for turn in spans(len(self._slabs), self.team.size):
            reached = self._slabs[turn.stop - 1].columns.stop
            if reached <= done:
                continue
            own, nothing = turn.start + self.team.rank, Slab(slice(0, 0), slice(0, 0))
            slab = self._slabs[own] if own < turn.stop else nothing
            values = self._multiply(nothing if own in self._kept else slab)
            if own not in self._kept and 0 < values.nbytes <= self._room:
                self._kept[own] = values
                self._room -= values.nbytes
            yield slab, self._kept.get(own, values), reached

    def _multiply(self, slab: Slab) -> Array:
        rows, columns = slab
        out = np.empty((rows.stop - rows.start, columns.stop - columns.start), np.float32)
        chunks = spans(rows.stop, self._chunk if self._vectors else 2**20 // _WIDE, rows.start)
        if self._vectors is None:
            with self.team.apart():
                for chunk in chunks:
                    out[chunk.start - rows.start : chunk.stop - rows.start] = self.block(
                        chunk, columns
                    )
            return out
        if not (turns := max(self.team.gather(len(chunks)))):
            return out
        right = self._unit_vectors(columns).dense(self._type)
        for chunk in chunks + [slice(0, 0)] * (turns - len(chunks)):
            left, target = self._unit_vectors(chunk), out[max(chunk.start - rows.start, 0) :]
            height = min(_TILE_ROWS, -(-len(left) // self._run.threads))
            with self.team.apart():
                fill = functools.partial(self._fill, left, right, target)
                self._run.map(fill, spans(len(left), height))
        return out

    def _unit_vectors(self, positions: slice) -> Panel:
        assert self._vectors is not None
        values, shift, factor = self._vectors(self.groups.order[positions]).parts
        return Panel(values, shift, factor / self.std[positions])

    def _fill(self, left: Panel, right: Array, out: Array, rows: slice) -> None:
        self._run.check()
        tile, (first, *others) = left[rows].dense(self._type), spans(left.length, _DEPTH)
        total = tile[:, first] @ right[:, first].T
        if others:
            total = total.astype(np.float64)
            for part in others:
                total += tile[:, part] @ right[:, part].T
        out[rows] = total


def _cut(groups: Groups, widest: int) -> Iterator[Slab]:
    """Wide slabs multiply faster, but waste their corner, which is most of a small group's."""
    first = 0
    while first < groups.size:
        top = int(groups.start[first])
        width = min(_WIDE if first - top > 4 * _WIDE else _NARROW, widest)
        stop = min(first + width, groups.size)
        yield Slab(slice(top, stop), slice(first, stop))
        first = stop
