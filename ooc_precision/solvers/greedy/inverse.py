"""Columns of the model's covariance W = T⁻¹, from a sparse factor of T."""

from typing import Any

import numpy as np

from ooc_precision.linalg.blas import PLAIN, RIGHT, TRANSPOSED, UPPER, gemm, trsm
from ooc_precision.linalg.cholesky import SparseCholesky
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.symbolic import Elimination
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.solvers.greedy.groups import Groups

# W decays along paths. Cutting it off here keeps slow denormal numbers out of all products.
_NEGLIGIBLE = 1e-60


class GroupedFactor(SparseCholesky):
    """Eliminates one group after another, so that a solve stays within its groups' positions."""

    def __init__(self, pattern: Pattern, plan: Elimination, groups: Groups) -> None:
        widths, labels = np.diff(plan.first), groups.start[plan.order]
        nodes = np.argsort(labels[plan.first[:-1]], kind="stable")
        order = plan.order[np.argsort(labels, kind="stable")]
        super().__init__(pattern, Elimination(order, offsets(widths[nodes]), plan.depths[nodes]))
        self._groups, self.flops = groups, plan.flops
        #: For each position, its place in the order of elimination.
        self.elimination_rank = np.argsort(order)

    def colour(self, noise: Array) -> Array:
        """Columns with the covariance W, from columns of white noise, which are overwritten."""
        gathered, (live, wanted) = self._buffer(noise), np.ones((2, len(noise)), bool)
        _solve(self.nodes, self.panels, 0, noise, live, wanted, gathered, True)
        return noise[self.elimination_rank]

    def columns(self, positions: Array, rows: Array | slice) -> Array:
        """For ascending positions, and right in `rows` only, which must lie in the same groups.

        Row i is at its rank, less the start of the first position's group.
        """
        span, rank = self._groups.around(positions[0], positions[-1]), self.elimination_rank
        x = np.zeros((span.stop - span.start, len(positions)))
        x[rank[positions] - span.start, np.arange(len(positions))] = 1
        live, wanted = np.zeros((2, len(x)), bool)
        live[rank[positions] - span.start] = wanted[rank[rows] - span.start] = True
        _solve(self.nodes, self.panels, span.start, x, live, wanted, self._buffer(x), False)
        return x

    def block(self, positions: Array, lanes: slice) -> Array:
        """W[positions, positions[lanes]], for ascending positions."""
        some = positions[lanes]
        span = self._groups.around(some[0], some[-1])
        inside = slice(*np.searchsorted(positions, [span.start, span.stop]))
        out, x = np.zeros((len(positions), len(some))), self.columns(some, positions[inside])
        out[inside] = x[self.elimination_rank[positions[inside]] - span.start]
        return out

    def _buffer(self, x: Array) -> Array:
        return np.empty((self.deepest + 1, x.shape[1]))


@bare_kernel
def _solve(
    nodes: Any,
    panels: Array,
    top: int,
    x: Array,
    live: Array,
    wanted: Array,
    gathered: Array,
    half: bool,
) -> None:
    """Overwrite the `wanted` rows of x by T⁻¹x, or by its backward substitution if `half`.

    The rows of x start at rank `top`. Those that are not `live` are zero.
    """
    b, lowest, highest = x.shape[1], nodes.owner[top], nodes.owner[top + len(x) - 1]
    for turn in range(half * (highest - lowest + 1), 2 * (highest - lowest + 1)):
        forward = lowest + turn <= highest
        node = lowest + turn if forward else 2 * highest + 1 - lowest - turn
        first, w = nodes.first[node] - top, nodes.first[node + 1] - nodes.first[node]
        below = nodes.below[nodes.below_start[node] : nodes.below_start[node + 1]]
        r, mine, needed, useful = len(below), x[first:], False, False
        own, under = panels[nodes.panel_start[node] :], panels[nodes.panel_start[node] + w * w :]
        for a in range(w):
            useful |= wanted[first + a]
        if forward and useful and r:
            wanted[below[0] - top] = True
        if not (forward or useful):
            continue
        for a in range(w):
            needed |= live[first + a]
        for a in range(0 if forward else r):
            needed |= live[below[a] - top]
        if not needed:
            continue
        if forward:
            trsm((RIGHT, UPPER, PLAIN, PLAIN, b, w, 1.0, own, w, mine, b))
            gemm((PLAIN, PLAIN, b, r, w, 1.0, mine, b, under, w, 0.0, gathered, b))
            for a in range(r):
                row = x[below[a] - top]
                live[below[a] - top] = True
                for k in range(b):
                    row[k] -= gathered[a, k]
        else:
            for a in range(r):
                row = x[below[a] - top]
                for k in range(b):
                    gathered[a, k] = row[k]
            gemm((PLAIN, TRANSPOSED, b, w, r, -1.0, gathered, b, under, w, 1.0, mine, b))
            trsm((RIGHT, UPPER, TRANSPOSED, PLAIN, b, w, 1.0, own, w, mine, b))
        for a in range(w):
            row, count = mine[a], 0
            for k in range(b):
                row[k] = row[k] if abs(row[k]) > _NEGLIGIBLE else 0.0
                count += row[k] != 0
            live[first + a] = count > 0
