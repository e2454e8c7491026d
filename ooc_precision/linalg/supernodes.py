"""Where each entry of a supernodal factor lies.

A supernode's panel is stored row by row: its own columns' rows first, then those below, which
belong to its ancestors. BLAS sees it as its transpose. Every subtree is a run of supernodes.
"""

from typing import Any, NamedTuple

import numpy as np

from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.symbolic import WIDEST, Elimination, ranks_of
from ooc_precision.runtime.arrays import Array, offsets, ranges
from ooc_precision.runtime.jit import bare_kernel


class Supernodes(NamedTuple):
    first: Array  # column at which each starts
    owner: Array  # supernode of each column
    below_start: Array
    below: Array  # rows under each supernode, ascending
    panel_start: Array
    # A supernode's rows fall into runs, one for each ancestor. In the panel of a run's ancestor,
    # below[k] of that run or of a later one takes line links[run_link + k] - run_shift.
    run_start: Array
    run_begin: Array
    run_link: Array
    run_shift: Array
    links: Array


def build_supernodes(pattern: Pattern, plan: Elimination) -> tuple[Supernodes, Array]:
    """The structure, and where each entry of the pattern's vector lies in the panels."""
    rank = ranks_of(plan.order)
    first, depths, below, family = _in_pieces(plan, _rows_below(pattern, plan, rank))
    widths, below_start = np.diff(first), offsets(depths)
    owner, node = (np.repeat(np.arange(len(widths)), counts) for counts in (widths, depths))
    begin = np.flatnonzero(np.diff(owner[below] + node * len(widths), prepend=-1))
    node, home = node[begin], owner[below[begin]]
    # The pieces of one supernode share their links.
    is_linked = np.diff(family[home] + node * len(widths), prepend=-1) != 0
    linked, leader = np.flatnonzero(is_linked), np.cumsum(is_linked) - 1
    lengths = below_start[node[linked] + 1] - begin[linked]
    link_start = offsets(lengths)
    nodes = Supernodes(
        first,
        owner,
        below_start,
        below,
        offsets(widths * (widths + depths)),
        offsets(np.bincount(node, minlength=len(widths))),
        np.append(begin, len(below)),
        (link_start[:-1] - begin[linked])[leader],
        first[home] - first[home[linked]][leader],
        np.empty(link_start[-1], np.int32),
    )
    _locate(nodes, below, home[linked], begin[linked], lengths, nodes.links)

    a, b = rank[pattern.rows], rank[pattern.columns]
    rows = np.concatenate([rank, np.maximum(a, b)], dtype=np.int32)
    columns = np.concatenate([rank, np.minimum(a, b)])
    home, lines = owner[columns], np.empty(len(rows), np.int32)
    _locate(nodes, rows, home, np.arange(len(rows)), np.ones(len(rows), np.int64), lines)
    return nodes, nodes.panel_start[home] + lines * widths[home] + columns - first[home]


def subtree_totals(nodes: Supernodes, values: Array) -> Array:
    """For each supernode, the sum of a value over it and its descendants."""
    totals = values.astype(np.float64)
    _add_upwards(nodes, totals)
    return totals


def _rows_below(pattern: Pattern, plan: Elimination, rank: Array) -> Array:
    owner = np.repeat(np.arange(len(plan.depths)), np.diff(plan.first))
    below_start = offsets(plan.depths)
    below = np.empty(below_start[-1], np.int32)
    cursor, mark = below_start[:-1].copy(), np.full(len(plan.depths), -1)
    _fill_rows(pattern.adjacency[:2], plan.order, rank, owner, below_start, cursor, mark, below)
    return below


def _in_pieces(plan: Elimination, below: Array) -> tuple[Array, Array, Array, Array]:
    """First columns, depths and rows once wide supernodes are cut; and what each was cut from."""
    widths, size = np.diff(plan.first), plan.first[-1]
    if widths.max() <= WIDEST:
        return plan.first, plan.depths, below, np.arange(len(widths))
    counts = -(-widths // WIDEST)
    depths, below = _hung_from_first_columns(plan, below)
    family = np.repeat(np.arange(len(widths)), counts)
    piece = np.arange(len(family)) - offsets(counts)[family]
    first = np.append(plan.first[family] + widths[family] * piece // counts[family], size)
    ends, listed = plan.first[family + 1], size + offsets(depths)
    starts, stops = (
        np.column_stack(each).ravel()
        for each in ((first[1:], listed[family]), (ends, listed[family + 1]))
    )
    rows = np.append(np.arange(size, dtype=np.int32), below)[ranges(starts, stops)]
    return first, ends - first[1:] + depths[family], rows, family


def _hung_from_first_columns(plan: Elimination, below: Array) -> tuple[Array, Array]:
    """Give each child of a wide supernode a row in its first piece, so that subtrees stay runs."""
    children = np.flatnonzero(plan.depths)
    starts = offsets(plan.depths)[children]
    parents = np.searchsorted(plan.first, below[starts], "right") - 1
    lacking = (np.diff(plan.first)[parents] > WIDEST) & (below[starts] > plan.first[parents])
    depths = plan.depths.copy()
    depths[children[lacking]] += 1
    return depths, np.insert(below, starts[lacking], plan.first[parents[lacking]])


@bare_kernel
def parts(nodes: Any, node: int) -> tuple[int, int, int, int]:
    """A supernode's width and depth, and where its own square and the block under that start."""
    width = nodes.first[node + 1] - nodes.first[node]
    depth = nodes.below_start[node + 1] - nodes.below_start[node]
    start = nodes.panel_start[node]
    return width, depth, start, start + width * width


@bare_kernel
def rows_before(nodes: Any, node: int, row: int) -> int:
    """How many of the rows under a supernode come before this one."""
    low, high = nodes.below_start[node], nodes.below_start[node + 1]
    while low < high:
        middle = (low + high) // 2
        low, high = (middle + 1, high) if nodes.below[middle] < row else (low, middle)
    return low - nodes.below_start[node]


@bare_kernel
def exchange(
    nodes: Any, node: int, low: int, high: int, panels: Array, block: Array, gather: bool
) -> None:
    """Subtract a strip of the square over a supernode's rows from its ancestors, or gather it.

    The strip has the columns from `low` to `high`, and the rows from `low` on. Above the diagonal
    it is undefined.
    """
    base, stop, below = nodes.below_start[node], nodes.below_start[node + 1], nodes.below
    low, high = base + low, base + high
    for run in range(nodes.run_start[node], nodes.run_start[node + 1]):
        begin, end = max(nodes.run_begin[run], low), min(nodes.run_begin[run + 1], high)
        if begin >= end:
            continue
        home = nodes.owner[below[begin]]
        width = nodes.first[home + 1] - nodes.first[home]
        origin = nodes.panel_start[home] - nodes.run_shift[run] * width - nodes.first[home]
        columns, link = below[begin:end], nodes.run_link[run]
        # Unsigned indices spare the inner loops a test for negative ones.
        count, lowest = np.uint64(end - begin), np.uint64(columns[0])
        unbroken = end - begin >= 8 and columns[-1] - columns[0] == end - begin - 1
        for k in range(begin, stop):
            line = np.uint64(origin + nodes.links[np.uint64(link + k)] * width)
            row = np.uint64((k - low) * (high - low) + begin - low)
            if unbroken and gather:
                for b in range(count):
                    block[row + b] = panels[line + lowest + b]
            elif unbroken:
                for b in range(count):
                    panels[line + lowest + b] -= block[row + b]
            elif gather:
                for b in range(count):
                    block[row + b] = panels[line + np.uint64(columns[b])]
            else:
                for b in range(count):
                    panels[line + np.uint64(columns[b])] -= block[row + b]


@bare_kernel
def flush(values: Array, count: int) -> None:
    """Zero the entries whose products would be denormal numbers, which are very slow."""
    least = values.dtype.type(1e-18 if values.itemsize == 4 else 1e-150)
    for k in range(np.uint64(count)):
        values[k] = values.dtype.type(0) if abs(values[k]) < least else values[k]


@bare_kernel
def _add_upwards(nodes: Any, totals: Array) -> None:
    for node in range(len(totals)):
        if nodes.below_start[node] < nodes.below_start[node + 1]:
            totals[nodes.owner[nodes.below[nodes.below_start[node]]]] += totals[node]


@bare_kernel
def _fill_rows(
    graph: Any,
    order: Array,
    rank: Array,
    owner: Array,
    below_start: Array,
    cursor: Array,
    mark: Array,
    below: Array,
) -> None:
    """Add each row to the supernodes between its entries and itself in the tree."""
    indptr, indices = graph
    for i in range(len(order)):
        for entry in range(indptr[order[i]], indptr[order[i] + 1]):
            node = owner[rank[indices[entry]]]
            while node < owner[i] and mark[node] != i:
                mark[node] = i
                below[cursor[node]] = i
                cursor[node] += 1
                node = owner[below[below_start[node]]]


@bare_kernel
def _locate(
    nodes: Any, rows: Array, homes: Array, firsts: Array, lengths: Array, lines: Array
) -> None:
    """For each ascending run of `rows`, the lines that they take in the panel of its home."""
    done = 0
    for run in range(len(homes)):
        home = homes[run]
        first, last = nodes.first[home], nodes.first[home + 1]
        low = base = nodes.below_start[home]
        for row in rows[firsts[run] : firsts[run] + lengths[run]]:
            high = nodes.below_start[home + 1]
            while row >= last and nodes.below[low] < row:
                middle = (low + high + 1) // 2
                if middle < high and nodes.below[middle] <= row:
                    low = middle
                else:
                    low, high = low + 1, middle
            lines[done] = row - first if row < last else last - first + low - base
            done += 1
