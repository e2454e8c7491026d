"""The entries of a group's square, from the members that hold their columns, or from disk."""

from typing import NamedTuple

import numpy as np

from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array, offsets, ranges
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.team import Team
from ooc_precision.solvers.glasso.sweeps.blocks import SIDE, Blocks, is_on_disk
from ooc_precision.solvers.glasso.sweeps.entries import (
    Column,
    column_of,
    entry_by,
    gather,
    locate_line,
)
from ooc_precision.solvers.glasso.sweeps.graph import Groups

_GATHERED_AT_ONCE = 1024


class Loan(NamedTuple):
    #: For each group and each member, where its part of the lower triangle starts, row by row.
    starts: Array
    values: Array


def no_loan(w: Blocks) -> Loan:
    return Loan(np.empty((0, 0), np.int64), w.values[:0])


def borrow(
    w: Blocks, groups: Groups, shares: list[Array], buffers: lanes.Buffers, team: Team
) -> Loan:
    """For the groups of this member, where `shares` has those of each."""
    everyone, bounds = np.concatenate(shares), offsets(np.array(list(map(len, shares))))
    counts = np.zeros((len(everyone), team.size), np.int64)
    _count(w, groups, everyone, counts)
    starts, own = offsets(counts[:, team.rank]), counts[bounds[team.rank] : bounds[team.rank + 1]]
    lent, tickets = buffers.take("lent", starts[-1], w.values.dtype), np.zeros(1, np.int64)
    most = int(np.diff(groups.member_starts)[everyone].max())

    def lend(_: int) -> None:
        space = np.empty(most, np.uint32), np.empty(most + _GATHERED_AT_ONCE, np.uint64)
        _lend(w, groups, everyone, starts, tickets, lent, *space)

    if is_on_disk(w):
        wanted = _by_bands(w, groups, everyone)
        columns = [column_of(w) for _ in range(team.run.free_threads)]
        team.run.map(lambda column: _lend_by_bands(w, wanted, column, tickets, lent), columns)
    else:
        team.run.map(lend, range(team.run.free_threads))
    if team.size == 1:
        return Loan(starts[:-1].reshape(-1, 1), lent)
    parts = team.trade(np.split(lent, starts[bounds[1:-1]]))
    values = np.concatenate(parts, out=buffers.take("borrowed", own.sum(), lent.dtype))
    return Loan(offsets(own.T.ravel())[:-1].reshape(own.T.shape).T.copy(), values)


class _Wanted(NamedTuple):
    """The variables of some groups end to end."""

    variables: Array
    #: For each: where its group ends, where its row starts in the loan, and its place in a row.
    ends: Array
    lines: Array
    places: Array
    #: Those that are this member's columns, by band.
    own: Array
    band_starts: Array


def _by_bands(w: Blocks, groups: Groups, chosen: Array) -> _Wanted:
    firsts, lasts = groups.member_starts[chosen], groups.member_starts[chosen + 1]
    variables, sizes = groups.members[ranges(firsts, lasts)].astype(np.int64), lasts - firsts
    bands, bounds = variables // SIDE, offsets(sizes)
    mine = w.holders[bands] == w.member
    so_far = offsets(mine.astype(np.int64))
    lengths = so_far[1:] - so_far[bounds[:-1]].repeat(sizes)
    own = np.flatnonzero(mine)
    own = own[np.argsort(bands[own], kind="stable")]
    band_starts = offsets(np.bincount(bands[own], minlength=len(w.slots)))
    ends = bounds[1:].repeat(sizes)
    return _Wanted(variables, ends, offsets(lengths), lengths - 1, own, band_starts)


@bare_kernel
def _lend_by_bands(w: Blocks, wanted: _Wanted, column: Column, tickets: Array, out: Array) -> None:
    """Each block is read once for all the groups."""
    while True:
        band = lanes.take_number(tickets)
        if band >= len(w.slots):
            return
        for k in wanted.own[wanted.band_starts[band] : wanted.band_starts[band + 1]]:
            j, place = wanted.variables[k], wanted.places[k]
            for row in range(k, wanted.ends[k]):
                out[wanted.lines[row] + place] = entry_by(column, w, wanted.variables[row], j)


@bare_kernel
def _count(w: Blocks, groups: Groups, chosen: Array, counts: Array) -> None:
    for number in range(len(chosen)):
        end = groups.member_starts[chosen[number] + 1]
        for at in range(groups.member_starts[chosen[number]], end):
            counts[number, w.holders[groups.members[at] // SIDE]] += end - at


@bare_kernel
def _lend(
    w: Blocks,
    groups: Groups,
    chosen: Array,
    starts: Array,
    tickets: Array,
    out: Array,
    columns: Array,
    positions: Array,
) -> None:
    while True:
        ticket = lanes.take_number(tickets)
        if ticket >= len(chosen):
            return
        group, at, count, located = chosen[ticket], starts[ticket], 0, np.int64(0)
        members = groups.members[groups.member_starts[group] : groups.member_starts[group + 1]]
        for i in members:
            columns[count] = i
            count += w.holders[i // SIDE] == w.member
            locate_line(w, i, columns[:count], positions, located)
            located += count
            if located >= _GATHERED_AT_ONCE or i == members[-1]:
                gather(w, positions[:located], out, at)
                at, located = at + located, np.int64(0)


@bare_kernel
def spread_out(
    w: Blocks, members: Array, loan: Loan, group: int, square: Array, stride: int, places: Array
) -> None:
    """Fill the lower triangle of a square."""
    for holder in range(loan.starts.shape[1]):
        at, count = np.uint64(loan.starts[group, holder]), np.uint64(0)
        for a in range(len(members)):
            places[count], line = a, np.uint64(a * stride)
            count += np.uint64(w.holders[members[a] // SIDE] == holder)
            for b in range(count):
                square[line + places[b]] = loan.values[at + b]
            at += count
