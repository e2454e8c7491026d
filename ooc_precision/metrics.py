"""How well an estimated graph, or its clusters, match known ones."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.optimize import linprog

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError

__all__ = ["EdgeScores", "edge_scores", "jaccard_score"]


class EdgeScores(NamedTuple):
    """What `edge_scores` returns.

    Attributes
    ----------
    precision, recall, f1 : float
        The share of the found edges that are true, the share of the true edges that were found, and
        the harmonic mean of the two.

    Examples
    --------
    >>> from ooc_precision import datasets, metrics
    >>> truth = datasets.chain_precision(3)
    >>> metrics.edge_scores(truth @ truth, truth).recall
    1.0
    """

    precision: float
    recall: float
    f1: float


def edge_scores(estimate: Any, truth: Any, *, diagonal: bool = False) -> EdgeScores:
    """Precision, recall and F1 over the edges of two square matrices, dense or sparse.

    A pair is an edge if either of its entries is nonzero. With `diagonal`, all nonzero entries
    count instead, as in some papers. A share of nothing is 1.
    """
    found, real = _edges(estimate, diagonal), _edges(truth, diagonal)
    if found.shape != real.shape:
        raise InputError(
            f"The estimate has shape {found.shape} and the truth {real.shape}. "
            "Compare graphs on the same variables."
        )
    shared = found.multiply(real).count_nonzero()
    return EdgeScores(
        _share(shared, found.nnz),
        _share(shared, real.nnz),
        _share(2 * shared, found.nnz + real.nnz),
    )


def jaccard_score(labels: Any, truth: Any) -> float:
    """How alike two clusterings are, up to 1 for the same partition.

    Each cluster of the finer clustering is paired with one of the other, so that all of those are
    used too, and the mean Jaccard index |A ∩ B| / |A ∪ B| of the pairs is as large as it can be.
    """
    labels, truth = np.asarray(labels), np.asarray(truth)
    if labels.ndim != 1 or labels.shape != truth.shape:
        raise InputError(
            f"The clusterings have shapes {labels.shape} and {truth.shape}. Give each as one "
            "label for each of the same variables."
        )
    if not len(labels):
        return 1.0
    numbered = (np.unique(side, return_inverse=True)[1] for side in (labels, truth))
    few, many = sorted(numbered, key=np.max)
    shared = sp.coo_array(sp.csr_array((np.ones(len(few)), (few, many))))
    rows, columns = shared.coords
    index = shared.data / (np.bincount(few)[rows] + np.bincount(many)[columns] - shared.data)
    best = np.zeros(shared.shape[1])
    np.maximum.at(best, columns, index)
    return float((best.sum() - _least_loss(rows, columns, index, best)) / len(best))


def _least_loss(rows: Array, columns: Array, index: Array, best: Array) -> float:
    """What columns lose, against their best partners, when each row takes a column of its own.

    Pairs that share nothing are too many to list, so they meet at one hub of a flow network.
    """
    n_rows, n_columns = rows.max() + 1, len(best)
    of_rows, of_columns = sp.eye_array(n_rows, format="csc"), sp.eye_array(n_columns, format="csc")
    # The unknowns: listed pairs, rows sent to the hub, and columns taken from it.
    taken = sp.hstack([of_columns[:, columns], sp.csc_array((n_columns, n_rows)), of_columns])
    into, out_of = sp.csr_array(np.ones((1, n_rows))), sp.csr_array(np.ones((1, n_columns)))
    balance = sp.block_array([[of_rows[:, rows], of_rows, None], [None, into, -out_of]])
    costs = np.concatenate([best[columns] - index, np.zeros(n_rows), best])
    return float(linprog(costs, taken, np.ones(n_columns), balance, np.r_[[1] * n_rows, 0]).fun)


def _edges(matrix: Any, diagonal: bool) -> sp.csr_array:
    pattern = sp.csr_array(matrix) != 0
    if pattern.ndim != 2 or pattern.shape[0] != pattern.shape[1]:
        raise InputError(f"A graph needs a square matrix; got shape {pattern.shape}.")
    either = pattern + pattern.T
    return sp.csr_array(either if diagonal else sp.triu(either, 1))


def _share(part: int, whole: int) -> float:
    return float(part / whole) if whole else 1.0
