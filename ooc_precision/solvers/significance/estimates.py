"""The strengths of the edges that passed, by least squares on each variable's neighbours."""

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtri

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import Pairs
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.memory import MB
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.neighborhood.lassos import batches

_LEVEL = 0.95
_MOST_NEIGHBOURS = 200
_RIDGE = 1e-9  # Lets duplicated neighbours share their slope.
_LARGEST = 1 - 1e-9
_ENTRY_BYTES = 100


def partial_correlations(
    z: Pairs, correlations: Covariance, n_samples: int, least_variance: float, run: Run
) -> tuple[Array, Array, Array]:
    """Each edge's estimate, its degrees of freedom, and the diagonal of the precision matrix.

    A variable with too many neighbours for its samples is regressed on the strongest. An edge
    that neither end has room for keeps the rougher estimate z / √n.
    """
    p, most = correlations.n_variables, min(max(n_samples // 2, 1), _MOST_NEIGHBOURS)
    targets, members = np.r_[z.rows, z.columns], np.r_[z.columns, z.rows]
    order = np.lexsort((members, -np.tile(abs(z.values), 2), targets))
    degrees = np.bincount(targets, minlength=p)
    order = order[np.arange(len(order)) - np.repeat(offsets(degrees)[:-1], degrees) < most]
    sizes = np.minimum(degrees, most)
    slopes, unexplained = _regress(members[order], sizes, correlations, run)
    diagonal = (1 - sizes / n_samples) / np.maximum(unexplained, least_variance)
    one_sided = slopes * np.sqrt(diagonal[targets[order]] / diagonal[members[order]])
    edges = order % max(z.size, 1)
    ends = np.bincount(edges, minlength=z.size)
    mean = np.bincount(edges, one_sided, z.size) / np.maximum(ends, 1)
    estimates = np.where(ends > 0, mean, z.values / np.sqrt(n_samples))
    freedom = n_samples - 2 - np.maximum(sizes[z.rows], sizes[z.columns])
    return estimates.clip(-_LARGEST, _LARGEST), freedom, diagonal


def interval(estimates: Array, freedom: Array, spread: float) -> tuple[Array, Array]:
    """By Fisher's transformation, widened as z was."""
    reach = spread * ndtri((1 + _LEVEL) / 2) / np.sqrt(np.maximum(freedom, 1e-3))
    return np.tanh(np.arctanh(estimates) - reach), np.tanh(np.arctanh(estimates) + reach)


def precision_matrix(edges: Pairs, diagonal: Array) -> sp.csr_array:
    """The matrix with this diagonal and these partial correlations."""
    values = -edges.values * np.sqrt(diagonal[edges.rows] * diagonal[edges.columns])
    upper = sp.csr_array((values, (edges.rows, edges.columns)), (len(diagonal),) * 2)
    return sp.csr_array(upper + upper.T + sp.diags_array(diagonal))


def _regress(
    members: Array, sizes: Array, correlations: Covariance, run: Run
) -> tuple[Array, Array]:
    """The slopes of the `members`, which lie target after target, and each residual's variance."""
    slopes, unexplained, starts = np.empty(len(members)), np.ones(len(sizes)), offsets(sizes)
    # Regressions of one size are solved together, and many sizes share one reading of the data.
    room = run.budget.share(0.4, at_most=200 * MB) // _ENTRY_BYTES
    groups = []
    for size in np.unique(sizes[sizes > 0]).tolist():
        alike = np.flatnonzero(sizes == size)
        groups += [(alike[part], size) for part in spans(len(alike), room // size**2)]
    costs = np.array([len(targets) * size * (size + 1) // 2 for targets, size in groups], int)
    for batch in batches(costs, room):
        run.check()
        places = [starts[targets, None] + np.arange(size) for targets, size in groups[batch]]
        sets = [
            np.c_[group[0], members[at]] for group, at in zip(groups[batch], places, strict=True)
        ]
        for each, at, gram in zip(sets, places, _grams(sets, correlations, run), strict=True):
            slopes[at] = np.linalg.solve(gram[:, 1:, 1:], gram[:, 1:, :1])[..., 0]
            unexplained[each[:, 0]] -= (slopes[at] * gram[:, 0, 1:]).sum(axis=1)
    return slopes, unexplained


def _grams(sets: list[Array], correlations: Covariance, run: Run) -> list[Array]:
    """For each array of variables, a stack of the correlation matrices of its rows."""
    below = [np.tril_indices(each.shape[1], -1) for each in sets]
    rows, columns = (
        np.concatenate([each[:, at[side]].ravel() for each, at in zip(sets, below, strict=True)])
        for side in (0, 1)
    )
    entries, grams = correlations.entries(rows.astype(np.int32), columns.astype(np.int32), run), []
    for each, (a, b) in zip(sets, below, strict=True):
        own, entries = np.split(entries, [len(each) * len(a)])
        grams.append(gram := np.tile((1 + _RIDGE) * np.eye(each.shape[1]), (len(each), 1, 1)))
        gram[:, a, b] = gram[:, b, a] = own.reshape(len(each), -1)
    return grams
