"""What a supernodal Cholesky factor of a pattern would hold, and what it would cost.

A supernode is a run of columns that share their rows below.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooc_precision.linalg.ordering import fill_reducing_order
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.jit import bare_kernel

# A supernode's fixed cost, and that of moving one entry of its update, in BLAS operations.
_NODE_FLOPS = 20_000.0
_MOVE_FLOPS = 40.0
#: A wider supernode is stored and worked on in pieces. BLAS reaches its speed at this width.
WIDEST = 256


def node_flops(widths: Array, depths: Array) -> Array:
    """The cost of eliminating supernodes, with the work outside BLAS in the same unit."""
    w, r = widths.astype(float), depths.astype(float)
    return w**3 / 3 + w * r * (w + r) + _MOVE_FLOPS * r * r / 2 + _NODE_FLOPS


@dataclass(frozen=True)
class Elimination:
    """An order and its supernodes: enough to tell the cost without building the factor."""

    order: Array
    first: Array
    depths: Array

    @property
    def entries(self) -> int:
        """At most."""
        widths = np.diff(self.first)
        depths = self.depths + (widths.max() > WIDEST)
        return int(widths @ ((widths + np.minimum(widths, WIDEST) + 1) // 2 + depths))

    @property
    def flops(self) -> float:
        """The cost of one factorisation."""
        return float(node_flops(np.diff(self.first), self.depths).sum())

    @property
    def n_bytes(self) -> int:
        """For one factor in float64, with its indices and the workspace of two threads."""
        front = int((np.diff(self.first) + self.depths).max())
        return 8 * self.entries + 40 * int(self.depths.sum()) + 48 * front * min(front, WIDEST)


def plan_elimination(
    pattern: Pattern, most_entries: float = math.inf, order: Array | None = None
) -> Elimination | None:
    """None if the factor would have more than `most_entries`."""
    graph = pattern.adjacency[:2]
    order = fill_reducing_order(pattern) if order is None else order
    parent, counts, mark = np.zeros((3, pattern.size), np.int64)
    if not _count_columns(graph, order, ranks_of(order), float(most_entries), parent, counts, mark):
        return None
    # Each column joins the supernode of its parent, or heads its own.
    head, widths = np.arange(pattern.size), np.ones(pattern.size, np.int64)
    _amalgamate(parent, counts, np.lexsort((-counts, parent)), head, widths, np.zeros(pattern.size))
    start, sizes = np.zeros(pattern.size, np.int64), np.zeros(pattern.size, np.int64)
    place = np.empty(pattern.size, np.int64)
    _postorder(parent, head, widths, sizes, start, place)
    heads = np.flatnonzero(head == np.arange(pattern.size))
    heads = heads[np.argsort(place[heads])]
    return Elimination(order[ranks_of(place)], offsets(widths[heads]), counts[heads])


def ranks_of(order: Array) -> Array:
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
