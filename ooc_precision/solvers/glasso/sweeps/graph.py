"""The pairs that a sweep works on, row by row and in the order of the blocks."""

from typing import NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.solvers.glasso.problem import Problem
from ooc_precision.solvers.glasso.sweeps.blocks import SIDE, n_bands


class Graph(NamedTuple):
    """Both directions of each pair."""

    starts: Array
    neighbours: Array
    #: The pair's place in a vector on the problem's pattern.
    entries: Array
    s: Array
    penalty: Array


def graph_of(problem: Problem, edges: Array, rank: Array) -> Graph:
    p, pattern = problem.size, problem.pattern
    rows, columns = rank[pattern.rows[edges]], rank[pattern.columns[edges]]
    starts = offsets(np.bincount(rows, minlength=p) + np.bincount(columns, minlength=p))
    n = starts[-1]
    graph = Graph(starts, np.empty(n, np.uint32), np.empty(n, np.uint32), np.empty(n), np.empty(n))
    _fill(rows, columns, edges + p, problem.s, problem.penalty, starts[:-1].copy(), graph)
    return graph


class Groups(NamedTuple):
    first_rows: Array
    member_starts: Array
    #: Each group's rows and their neighbours, in ascending order.
    members: Array


def groups_of(graph: Graph, first_rows: Array) -> Groups:
    p = len(graph.starts) - 1
    members = np.empty(p + len(graph.neighbours), np.uint32)
    groups = Groups(first_rows, np.zeros(len(first_rows), np.int64), members)
    _list_members(graph, groups, np.zeros(n_bands(p), np.int64))
    return groups


@bare_kernel
def _fill(
    rows: Array, columns: Array, entries: Array, s: Array, penalty: Array, cursor: Array, out: Graph
) -> None:
    for pair in range(len(rows)):
        for i, j in ((rows[pair], columns[pair]), (columns[pair], rows[pair])):
            at, entry = cursor[i], entries[pair]
            out.neighbours[at], out.entries[at] = j, entry
            out.s[at], out.penalty[at] = s[entry], penalty[entry]
            cursor[i] += 1


@bare_kernel
def _list_members(graph: Graph, groups: Groups, bits: Array) -> None:
    count = 0
    for group in range(len(groups.first_rows) - 1):
        first, last = groups.first_rows[group], groups.first_rows[group + 1]
        for j in range(first, last):
            bits[j // SIDE] |= 1 << j % SIDE
        for k in graph.neighbours[graph.starts[first] : graph.starts[last]]:
            bits[k // SIDE] |= 1 << k % SIDE
        for band in range(len(bits)):
            while bits[band]:
                groups.members[count], count = band * SIDE + trailing_zeros(bits[band]), count + 1
                bits[band] &= bits[band] - 1
        groups.member_starts[group + 1] = count
