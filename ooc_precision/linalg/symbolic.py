"""The structure of a supernodal Cholesky factor.

A supernode is a run of columns that share their rows below. Its panel is stored row by row: its own
columns' rows first, then those below, which belong to its ancestors.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np

from ooc_precision.linalg.ordering import fill_reducing_order
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.jit import bare_kernel

# A supernode's fixed cost, and that of moving one entry of its update, in BLAS operations.
_NODE_FLOPS = 20_000.0
_MOVE_FLOPS = 40.0


class Supernodes(NamedTuple):
    first: Array  # column at which each starts
    owner: Array  # supernode of each column
    below_start: Array
    below: Array  # rows under each supernode, ascending
    panel_start: Array
    link_start: Array
    links: Array  # for each ancestor that a supernode updates: where its rows lie in that panel


@dataclass(frozen=True)
class Elimination:
    """An order and its supernodes: enough to tell the cost without building the factor."""

    order: Array
    first: Array
    depths: Array

    @property
    def entries(self) -> int:
        widths = np.diff(self.first)
        return int(widths @ (widths + self.depths))

    @property
    def flops(self) -> float:
        """The cost of one factorisation, with the work outside BLAS in the same unit."""
        w, r = np.diff(self.first).astype(float), self.depths.astype(float)
        return float((w**3 / 3 + w * r * (w + r) + _MOVE_FLOPS * r * r / 2 + _NODE_FLOPS).sum())

    @property
    def largest_front(self) -> int:
        return int((np.diff(self.first) + self.depths).max())

    @property
    def n_bytes(self) -> int:
        """For one factor with its indices and workspace."""
        fronts = self.depths * (np.diff(self.first) + self.depths)
        return 8 * self.entries + 40 * int(self.depths.sum()) + 8 * int(fronts.max())


def plan_elimination(
    pattern: Pattern, most_entries: float = math.inf, order: Array | None = None
) -> Elimination | None:
    """None if the factor would have more than `most_entries`."""
    graph = pattern.adjacency[:2]
    order = fill_reducing_order(pattern) if order is None else order
    parent, counts, mark = np.zeros((3, pattern.size), np.int64)
    if not _count_columns(graph, order, _inverse(order), float(most_entries), parent, counts, mark):
        return None
    # Each column joins the supernode of its parent, or heads its own.
    head, widths = np.arange(pattern.size), np.ones(pattern.size, np.int64)
    _amalgamate(parent, counts, np.lexsort((-counts, parent)), head, widths, np.zeros(pattern.size))
    start, sizes = np.zeros(pattern.size, np.int64), np.zeros(pattern.size, np.int64)
    place = np.empty(pattern.size, np.int64)
    _postorder(parent, head, widths, sizes, start, place)
    heads = np.flatnonzero(head == np.arange(pattern.size))
    heads = heads[np.argsort(place[heads])]
    return Elimination(order[_inverse(place)], offsets(widths[heads]), counts[heads])


def build_supernodes(pattern: Pattern, plan: Elimination) -> tuple[Supernodes, Array]:
    """The structure, and where each entry of the pattern's vector lies in the panels."""
    widths, rank = np.diff(plan.first), _inverse(plan.order)
    owner = np.repeat(np.arange(len(widths)), widths)
    below_start = offsets(plan.depths)
    below = np.empty(below_start[-1], np.int32)
    cursor, mark = below_start[:-1].copy(), np.full(len(widths), -1)
    _fill_rows(pattern.adjacency[:2], plan.order, rank, owner, below_start, cursor, mark, below)
    # A link starts wherever a supernode's rows enter another ancestor.
    node = np.repeat(np.arange(len(widths)), plan.depths)
    enters = np.flatnonzero(np.diff(owner[below] + node * len(widths), prepend=-1))
    lengths = below_start[node[enters] + 1] - enters
    link_start = offsets(np.bincount(node[enters], lengths, len(widths)).astype(np.int64))
    panel_start = offsets(widths * (widths + plan.depths))
    links = np.empty(link_start[-1], np.int32)
    nodes = Supernodes(plan.first, owner, below_start, below, panel_start, link_start, links)
    _locate(nodes, below, owner[below[enters]], enters, lengths, links)

    a, b = rank[pattern.rows], rank[pattern.columns]
    rows = np.concatenate([rank, np.maximum(a, b)], dtype=np.int32)
    columns = np.concatenate([rank, np.minimum(a, b)])
    home, lines = owner[columns], np.empty(len(rows), np.int32)
    _locate(nodes, rows, home, np.arange(len(rows)), np.ones(len(rows), np.int64), lines)
    return nodes, panel_start[home] + lines * widths[home] + columns - plan.first[home]


def _inverse(order: Array) -> Array:
    rank = np.empty(len(order), np.int64)
    rank[order] = np.arange(len(order))
    return rank


@bare_kernel
def _count_columns(
    graph: Any, order: Array, rank: Array, most: float, parent: Array, counts: Array, mark: Array
) -> bool:
    """The elimination tree and each column's count below the diagonal, from row subtrees."""
    indptr, indices = graph
    total = 0
    for i in range(len(order)):
        parent[i], mark[i] = -1, i
        for entry in range(indptr[order[i]], indptr[order[i] + 1]):
            j = rank[indices[entry]]
            while j < i and mark[j] != i:
                mark[j] = i
                counts[j] += 1
                total += 1
                if parent[j] < 0:
                    parent[j] = i
                j = parent[j]
        if total > most:
            return False
    return True


@bare_kernel
def _amalgamate(
    parent: Array, counts: Array, by_parent: Array, head: Array, widths: Array, zeros: Array
) -> None:
    """Merge a child into its parent wherever the zeros that this stores cost less than it saves."""
    for child in by_parent:
        up = parent[child]
        if up < 0:
            continue
        depth, wider = counts[child], counts[up] + widths[up]
        extra_flops = widths[child] * (wider - depth) * (wider + depth + widths[child] + 0.0)
        stored = zeros[child] + zeros[up] + widths[child] * (wider - depth)
        width = widths[child] + widths[up]
        saved = _NODE_FLOPS + _MOVE_FLOPS * depth * depth / 2
        if extra_flops <= saved and stored <= 64 + 0.3 * width * (width / 2 + counts[up]):
            head[child], widths[up], zeros[up] = up, width, stored
    for column in range(len(head) - 1, -1, -1):
        head[column] = head[head[column]]


@bare_kernel
def _postorder(
    parent: Array, head: Array, widths: Array, sizes: Array, start: Array, place: Array
) -> None:
    """New places for the columns, in which each subtree of supernodes is one run, root last."""
    for column in range(len(head)):
        if head[column] == column:
            sizes[column] += widths[column]
            if parent[column] >= 0:
                sizes[head[parent[column]]] += sizes[column]
    roots_end = 0
    for column in range(len(head) - 1, -1, -1):
        top = head[column]
        if top == column:
            if parent[top] < 0:
                start[top] = roots_end
                roots_end += sizes[top]
            else:
                start[top] = start[head[parent[top]]]
                start[head[parent[top]]] += sizes[top]
            sizes[top] += start[top]  # From here on: the next place to fill, from the end.
        sizes[top] -= 1
        place[column] = sizes[top]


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
