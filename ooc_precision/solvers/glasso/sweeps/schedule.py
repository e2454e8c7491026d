"""The order of the variables, and which rows are updated together.

The rows of a group are updated in turn, on a small dense copy of W. The groups of a batch are
updated side by side and do not see each other's changes, which is exact if no edge joins them.
On a grid, tight clusters make such groups. Among genes, any two clusters are joined. There each row
is a group, and a batch is a colour of the strongest edges: the weak ones within it do little harm.
"""

from typing import NamedTuple

import numpy as np

from ooc_precision.linalg.ordering import nested_clusters
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.solvers.glasso.sweeps.blocks import SIDE, n_bands
from ooc_precision.solvers.glasso.sweeps.graph import Graph

#: A group's rows and their neighbours are at most this many, so that their W stays in the cache.
MOST_MEMBERS = 768
_MOST_ROWS = 256
# Larger batches read W less often, but have more edges inside.
_COLOURS, _MOST_BATCH_ROWS = 10, 1536
# The rows that a band reads, over its own, up to which the graph counts as clustered.
_CLUSTERED_REACH = 5.5
_CLASH = 0.02  # the Σ |β| within its colour above which a row looks for a better one


class Arrangement(NamedTuple):
    order: Array
    #: Single rows, by colour, if the variables are in that order.
    by_colour: "Schedule | None"


class Schedule(NamedTuple):
    #: Of each group, which is made of whole bands or lies within one.
    first_rows: Array
    batches: Array


def arrange(pattern: Pattern, weights: Array, all_held: bool) -> Arrangement:
    """Colours scatter W over all its blocks, so they are only for a W that is `all_held` anyway."""
    p = pattern.size
    if p <= MOST_MEMBERS:
        return Arrangement(np.arange(p), None)
    order = nested_clusters(pattern, weights, SIDE)
    starts, neighbours, edges = pattern.adjacency
    bands = np.repeat(np.argsort(order) // SIDE, np.diff(starts))
    if not all_held or len(np.unique(bands * p + neighbours)) <= _CLUSTERED_REACH * p:
        return Arrangement(order, None)
    count = _COLOURS
    batches = np.repeat(np.arange(n_bands(p)) * count // n_bands(p), SIDE)[:p]
    turns, colours = np.argsort(-pattern.row_sums(weights**2), kind="stable"), np.full(p, -1)
    room = np.bincount(batches)
    _take_colours(starts, neighbours, weights[edges] ** 2, turns, room, np.empty(count), colours)
    order = order[np.argsort(colours[order], kind="stable")]
    return Arrangement(order, Schedule(np.arange(p + 1), batches))


def recolouring(graph: Graph, beta: Array, by_colour: Schedule) -> tuple[Array, Array]:
    """Exchanges of places, to be made in turn, after which lighter edges lie within the colours."""
    old, weights, p = by_colour.batches, abs(beta), len(by_colour.batches)
    rows, neighbours = (
        np.repeat(np.arange(p), np.diff(graph.starts)),
        graph.neighbours.view(np.int32),
    )
    colours, falling = old.copy(), np.argsort(-np.bincount(rows, beta**2, p), kind="stable")
    for _ in range(2):
        clashing = np.bincount(rows, weights * (colours[rows] == colours[neighbours]), p) > _CLASH
        room = np.bincount(colours[clashing], minlength=old[-1] + 1)
        colours[clashing], turns = -1, falling[clashing[falling]]
        _take_colours(graph.starts, neighbours, weights, turns, room, np.empty(len(room)), colours)
    movers = np.flatnonzero(colours != old)
    goals = dict(
        zip(
            movers[np.argsort(colours[movers], kind="stable")].tolist(),
            movers.tolist(),
            strict=True,
        )
    )
    exchanges = []
    for place in list(goals):
        while goals[place] != place:
            goal = goals[place]
            goals[place], goals[goal] = goals[goal], goal
            exchanges.append((place, goal))
    firsts, seconds = np.array(exchanges, np.int64).reshape(-1, 2).T.copy()
    return firsts, seconds


def group_rows(graph: Graph) -> Schedule:
    """Groups without batches."""
    p = len(graph.starts) - 1
    most_rows = p if p <= MOST_MEMBERS else _MOST_ROWS
    first_rows = np.empty(p + 1, np.int64)
    count = _cut(graph, most_rows, MOST_MEMBERS, np.full(p, -1), first_rows)
    return Schedule(first_rows[: count + 1], np.full(count, -1))


def separated(graph: Graph, plan: Schedule) -> Schedule:
    """With no edge between the groups of a batch. Each keeps its batch if it can."""
    sizes, batches = np.diff(plan.first_rows), plan.batches.copy()
    group_of_row = np.repeat(np.arange(len(sizes)), sizes)
    rows = np.bincount(batches + 1, sizes, len(sizes) + 1)[1:].astype(np.int64)
    _separate(graph, plan.first_rows, group_of_row, rows, np.full(len(sizes), -1), batches)
    return Schedule(plan.first_rows, np.unique(batches, return_inverse=True)[1])


@bare_kernel
def _separate(
    graph: Graph, first_rows: Array, group_of_row: Array, rows: Array, barred: Array, batches: Array
) -> None:
    for group in range(len(batches)):
        first, last = first_rows[group], first_rows[group + 1]
        for k in graph.neighbours[graph.starts[first] : graph.starts[last]]:
            other = group_of_row[k]
            if other != group and batches[other] >= 0:
                barred[batches[other]] = group
        if batches[group] >= 0:
            if barred[batches[group]] != group:
                continue
            rows[batches[group]] -= last - first
        batch = 0
        while barred[batch] == group or rows[batch] >= _MOST_BATCH_ROWS:
            batch += 1
        batches[group] = batch
        rows[batch] += last - first


@bare_kernel
def _take_colours(
    starts: Array,
    neighbours: Array,
    weights: Array,
    turns: Array,
    room: Array,
    clashes: Array,
    colours: Array,
) -> None:
    """Each node in turn takes the colour with room to which its edges weigh least."""
    for node in turns:
        for colour in range(len(room)):
            clashes[colour] = 1e-9 / room[colour] if room[colour] > 0 else 1e30
        for e in range(starts[node], starts[node + 1]):
            if colours[neighbours[e]] >= 0:
                clashes[colours[neighbours[e]]] += weights[e]
        best = 0
        for colour in range(len(room)):
            best = colour if clashes[colour] < clashes[best] else best
        colours[node] = best
        room[best] -= 1


@bare_kernel
def _cut(graph: Graph, most_rows: int, most_members: int, mark: Array, first_rows: Array) -> int:
    size, count, first = len(mark), 0, 0
    while first < size:
        limit = first + (most_rows if first % SIDE == 0 else SIDE - first % SIDE)
        last, members = first, 0
        while last < min(limit, size):
            members += mark[last] != count
            mark[last] = count
            for k in graph.neighbours[graph.starts[last] : graph.starts[last + 1]]:
                members += mark[k] != count
                mark[k] = count
            # Splitting a band costs far more than a large group does.
            if last > first and members > most_members * (2 if last - first < SIDE else 1):
                break
            last += 1
        if last < size and last // SIDE > first // SIDE:
            last -= last % SIDE
        first_rows[count], count, first = first, count + 1, last
    first_rows[count] = size
    return count
