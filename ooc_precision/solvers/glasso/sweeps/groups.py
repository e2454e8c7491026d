"""The first half of a batch: each group's rows are updated on a small copy of W.

In a team, one member updates each group. The others lend it their entries, and learn the result.
Entries on disk are lent in the same way.
"""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import NamedTuple

import numpy as np

from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array, offsets, ranges
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.team import Team
from ooc_precision.solvers.glasso.sweeps import lending
from ooc_precision.solvers.glasso.sweeps.blocks import SIDE, Blocks, is_on_disk
from ooc_precision.solvers.glasso.sweeps.cost import workers
from ooc_precision.solvers.glasso.sweeps.entries import gather, locate_line
from ooc_precision.solvers.glasso.sweeps.graph import Graph, Groups
from ooc_precision.solvers.glasso.sweeps.lending import Loan
from ooc_precision.solvers.glasso.sweeps.replay import Batch, Terms
from ooc_precision.solvers.glasso.sweeps.rows import (
    Pace,
    Row,
    RowSpace,
    row_space,
    stride_of,
    update_row,
)

_LENT_AT_ONCE = 2**22  # entries for each member
# The sum over a batch of the cubes of the degrees, which takes about a second.
_WORTH_WATCHING = 3e9
_POLL_SECONDS = 0.2


class Coefficients(NamedTuple):
    """β on a graph's entries; and for each row 1 - βᵀWβ, and the share that β was cut by."""

    beta: Array
    schur: Array
    cut: Array


class _Space(NamedTuple):
    square: Array
    #: Of each variable in the square, and of a row's neighbours.
    places: Array
    neighbours: Array
    positions: Array
    row: RowSpace


class GroupSolver:
    def __init__(
        self, w: Blocks, graph: Graph, groups: Groups, buffers: lanes.Buffers, team: Team
    ) -> None:
        self._w, self._graph, self._groups, self._team = w, graph, groups, team
        self._buffers, p, dtype = buffers, len(graph.starts) - 1, w.values.dtype
        self._sizes = np.diff(groups.member_starts)
        degrees = np.diff(graph.starts).astype(float)
        self._cubes = np.add.reduceat(degrees**3, groups.first_rows[:-1])
        size, degree = int(self._sizes.max()), int(degrees.max())
        each = 8 * (size + SIDE) ** 2 + 8 * (degree + SIDE) ** 2 + 4 * p
        self._spaces = [
            _Space(
                buffers.take(("square", worker), (size + SIDE) * (size + 2 * SIDE), dtype),
                np.empty(p, np.uint32),
                np.empty(degree, np.uint32),
                np.empty(size, np.uint64),
                row_space(degree, dtype),
            )
            for worker in range(workers(each, len(self._sizes), team.run))
        ]

    def solve(
        self, chosen: Array, batch: Batch, pace: Pace, found: Coefficients, terms: Terms
    ) -> bool:
        """Record in `terms` how the rows of some groups were made. False if W is not definite."""
        team, groups, sizes = self._team, self._groups, self._sizes[chosen]

        def solve_own(own: Array, loan: Loan) -> bool:
            tickets = np.zeros(2, np.int64)
            given = (self._w, self._graph, groups, own, loan, tickets, batch, pace, found, terms)
            spaces = self._spaces[: len(own)]
            if is_long:
                return self._watched(lambda space: _solve_groups(*given, space), spaces, tickets)
            return all(team.run.map(lambda space: _solve_groups(*given, space), spaces))

        is_long = self._cubes[chosen].sum() > _WORTH_WATCHING
        n_terms = np.diff(self._graph.starts[groups.first_rows])[chosen]
        falling = np.argsort(-sizes * (n_terms + 2 * sizes), kind="stable")
        if team.size == 1 and not is_on_disk(self._w):
            return solve_own(chosen[falling], lending.no_loan(self._w))
        waves = offsets(sizes[falling] ** 2 // 2)[:-1] // (_LENT_AT_ONCE * team.size)
        turns = np.arange(len(chosen)) % (2 * team.size)
        solvers, solved = np.minimum(turns, 2 * team.size - 1 - turns), True
        for wave in np.unique(waves):
            shares = [chosen[falling[(waves == wave) & (solvers == k)]] for k in range(team.size)]
            loan = lending.borrow(self._w, groups, shares, self._buffers, team)
            solved &= solve_own(shares[team.rank], loan)
        own = chosen[falling[solvers == team.rank]]
        return solved if team.size == 1 else self._share(own, solved, batch, found, terms)

    def _watched(
        self, work: Callable[[_Space], bool], spaces: list[_Space], tickets: Array
    ) -> bool:
        """This thread stays free to see a request to stop, and to call the others off."""
        with self._team.apart(), ThreadPoolExecutor(len(self._spaces)) as others:
            pending = [others.submit(work, space) for space in spaces]
            try:
                while wait(pending, _POLL_SECONDS).not_done:
                    self._team.run.check()
            finally:
                tickets[1] = 1
        return all(each.result() for each in pending)

    def _share(
        self, own: Array, solved: bool, batch: Batch, found: Coefficients, terms: Terms
    ) -> bool:
        first_rows, starts = self._groups.first_rows, self._graph.starts

        def places(groups: Array) -> list[tuple[Array, Array]]:
            rows = ranges(first_rows[groups], first_rows[groups + 1])
            pairs = ranges(starts[rows], starts[rows + 1])
            made = ranges(terms.starts[rows], starts[rows + 1] + rows + 1)
            lines = batch.band_places[rows // SIDE] * SIDE + rows % SIDE
            return [
                *((array, rows) for array in (found.schur, found.cut, terms.ends)),
                *((array, made) for array in (terms.sources, terms.weights)),
                (found.beta, pairs),
                (batch.within_group, lines),
            ]

        results = self._team.gather((solved, own, [array[at] for array, at in places(own)]))
        for _, groups, values in results[: self._team.rank] + results[self._team.rank + 1 :]:
            for (array, at), theirs in zip(places(groups), values, strict=True):
                array[at] = theirs
        return all(result[0] for result in results)


@bare_kernel
def _complete_square(square: Array, size: int, stride: int) -> None:
    """From its lower triangle."""
    for a in range(0, size, SIDE):
        whole = a if a + SIDE <= size else 0
        for b in range(0, whole, 4):
            lanes.transpose_strip(square, a * stride + b, stride, square, b * stride + a, stride)
        for b in range(np.uint64(a), np.uint64(min(a + SIDE, size))):
            for c in range(np.uint64(whole), b):
                square[c * np.uint64(stride) + b] = square[b * np.uint64(stride) + c]


@bare_kernel
def _solve_groups(
    w: Blocks,
    graph: Graph,
    groups: Groups,
    chosen: Array,
    loan: Loan,
    tickets: Array,
    batch: Batch,
    pace: Pace,
    found: Coefficients,
    terms: Terms,
    space: _Space,
) -> bool:
    """Take groups until none is left, or until the second of `tickets` is set."""
    square = space.square
    while True:
        ticket = lanes.take_number(tickets)
        if ticket >= len(chosen):
            return True
        group = chosen[ticket]
        first, last = groups.first_rows[group], groups.first_rows[group + 1]
        members = groups.members[groups.member_starts[group] : groups.member_starts[group + 1]]
        size, stride = len(members), stride_of(len(members))
        for a in range(size):
            space.places[members[a]] = a
            lanes.store(square, a * stride + (size - 1) // SIDE * SIDE, lanes.zeros(square))
            if not len(loan.starts):
                locate_line(w, members[a], members[: a + 1], space.positions, np.int64(0))
                gather(w, space.positions[: a + 1], square, a * stride)
        if len(loan.starts):
            lending.spread_out(w, members, loan, ticket, square, stride, space.positions)
        _complete_square(square, size, stride)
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
            most = 2 / (1 + pace.caution * np.sqrt(unseen))
            safe = Pace(pace.accuracy, min(pace.relaxation, most), pace.caution)
            count, found.schur[j], found.cut[j] = update_row(
                square,
                size,
                np.int64(space.places[j]),
                row,
                safe,
                found.schur[j],
                space.row,
            )
            if count < 0 or tickets[1]:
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
