"""A guess at the inverse Hessian of the likelihood, for graphs that are nearly forests."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import minimum_spanning_tree

from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array


def forest_inverse(pattern: Pattern, s: Array) -> Callable[[Array], Array]:
    """A positive definite map from changes in W to changes in T, which is exact on a forest.

    There T is the sum of its edges' inverse 2 × 2 blocks, less the variables that they share. Any
    other edge adds only the part of its block that is independent of the two variances.
    """
    p, rows, columns, r = pattern.size, pattern.rows, pattern.columns, s[pattern.size :]
    order = np.argsort(-abs(r), kind="stable")
    ranks = sp.csr_array((np.arange(1.0, len(r) + 1), (rows[order], columns[order])), (p, p))
    in_forest = np.zeros(len(r))
    in_forest[order[minimum_spanning_tree(ranks).data.astype(int) - 1]] = 1
    room, square = (1 - r) * (1 + r), r * r
    lean, weight = r / (1 + square), (1 + square) / room**2
    coupling = in_forest * square / (room * (1 + square))

    def apply(change: Array) -> Array:
        first, second = change[rows], change[columns]
        edges = weight * (change[p:] - lean * (first + second))
        at_rows = coupling * (square * first - second) - 2 * lean * edges
        at_columns = coupling * (square * second - first) - 2 * lean * edges
        diagonal = change[:p] + np.bincount(rows, at_rows, p) + np.bincount(columns, at_columns, p)
        return np.append(diagonal, edges)

    return apply
