"""The largest Gaussian likelihood on a given graph, which is a sum over its components.

On the correlation scale, the least of tr(SΘ) - log det Θ is p + log det W, where W is the matrix of
largest determinant that equals S on the diagonal and the edges.
"""

import copy
import math

import numpy as np
import scipy.linalg
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ooc_precision.covariance.base import Covariance
from ooc_precision.graph.network import Edges
from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.selection.chance import effective_samples
from ooc_precision.selection.problem import on_support
from ooc_precision.solvers.glasso.sweeps.rows import (
    Pace,
    Row,
    RowSpace,
    row_space,
    stride_of,
    update_row,
)
from ooc_precision.solvers.solution import Penalty, Solution, Stopping

# Correlations are multiplied by this, so that there is a maximum even for duplicated variables.
_KEPT = 0.999
# Around hubs, dense sweeps beat the graphical lasso tenfold. On large thin graphs they lose.
_ALWAYS_SWEPT, _MOST_SWEPT, _LEAST_MEAN_DEGREE = 500, 6000, 3.5
# On gene expression this needs a quarter of the sweeps. Any value below 2 keeps W definite.
_RELAXATION = 1.8
_SWEEPS_PER_ROUND, _MOST_ROUNDS, _LEAST_GAIN = 8, 50, 1e-4
_SOLVER_TOL, _SOLVER_STEPS = 1e-3, 300


def gaussian_fit(
    covariance: Covariance,
    penalty: Penalty,
    start: sp.csr_array | None,
    run: Run,
    stopping: Stopping,
) -> Solution:
    """The graphical lasso, for estimators and criteria that need a likelihood on a support."""
    from ooc_precision.solvers.glasso.driver import Settings, solve

    return solve(covariance, penalty, Settings("auto", False, stopping), start, run)


def least_deviance(covariance: Covariance, edges: Edges, run: Run) -> float:
    """-2 log L without its constant, at the best precision matrix that has only these edges."""
    p, ends = covariance.n_variables, (edges.source, edges.target)
    upper = sp.csr_array((np.ones(len(edges.source)), ends), (p, p))
    graph = sp.csr_array(upper + upper.T)
    count, labels = connected_components(graph, directed=False)
    owners = labels[edges.source]
    sizes, n_edges = np.bincount(labels), np.bincount(owners, minlength=count)
    trees = n_edges < sizes
    log_det = _on_forest(covariance, _where(edges, trees[owners]), run)
    thick = (sizes <= _MOST_SWEPT) & (2 * n_edges >= _LEAST_MEAN_DEGREE * sizes)
    order, bounds, left = np.argsort(labels, kind="stable"), offsets(sizes), ~trees
    for label in np.flatnonzero(left & (thick | (sizes <= _ALWAYS_SWEPT))):
        members = order[bounds[label] : bounds[label + 1]]
        if (swept := _by_sweeps(covariance, members, graph[members][:, members], run)) is not None:
            log_det, left[label] = log_det + swept, False
    if left.any():
        log_det += _by_solver(covariance, _where(edges, left[owners]), run)
    return float(effective_samples(covariance) * (p + np.log(covariance.diagonal).sum() + log_det))


def _where(edges: Edges, which: Array) -> Edges:
    return Edges(*(column[which] for column in edges))


def _on_forest(covariance: Covariance, edges: Edges, run: Run) -> float:
    if not len(edges.source):
        return 0.0
    std = np.sqrt(covariance.diagonal)
    entries = covariance.entries(edges.source, edges.target, run)
    squares = (_KEPT * entries / std[edges.source] / std[edges.target]) ** 2
    if squares.max() >= 1:
        raise InputError("S has a correlation beyond 1, so there is no likelihood.")
    return float(np.log1p(-squares).sum())


def _by_sweeps(
    covariance: Covariance, members: Array, graph: sp.csr_array, run: Run
) -> float | None:
    """None if there is no room, if S is indefinite, or if the sweeps do not settle."""
    size, degree = len(members), int(np.diff(graph.indptr).max())
    if not run.budget.fits(8 * (2.5 * size**2 + degree**2)):
        return None
    w = lanes.aligned(size * stride_of(size), np.float64).reshape(size, -1)
    square, unit = w[:, :size], np.sqrt(_KEPT / covariance.diagonal[members])
    square[:], w[:, size:] = covariance.block(members, members, run), 0
    square *= unit
    square *= unit[:, None]
    np.fill_diagonal(square, 1)
    s, starts = square[graph.nonzero()], graph.indptr.astype(np.int64)
    rows = Row(graph.indices.astype(np.uint32), s, np.zeros(len(s)), np.ones(len(s)))
    space, log_det = row_space(degree, np.float64), -math.inf
    with run.phase("Likelihood", unit="sweeps") as phase:
        for rounds in range(_MOST_ROUNDS):
            for sweep in range(_SWEEPS_PER_ROUND):
                run.check()
                pace = Pace(0.0, _RELAXATION if rounds or sweep > 1 else 1.0)
                if not _sweep(w.ravel(), starts, rows, pace, space):
                    return None
                phase.advance()
            factor, failed = scipy.linalg.lapack.dpotrf(square.T, clean=False)
            previous, log_det = log_det, math.nan if failed else 2 * np.log(factor.diagonal()).sum()
            del factor
            if not math.isfinite(log_det):
                return None
            if log_det - previous <= _LEAST_GAIN * abs(log_det):
                return float(log_det)
    return None


@bare_kernel
def _sweep(w: Array, starts: Array, rows: Row, pace: Pace, space: RowSpace) -> bool:
    """The graphical lasso's update, without a penalty, on `rows` that lie end to end."""
    size = len(starts) - 1
    for j in range(size):
        own = slice(starts[j], starts[j + 1])
        row = Row(rows.neighbours[own], rows.s[own], rows.penalty[own], rows.beta[own])
        if update_row(w, size, j, row, pace, 0.0, space)[0] < 0:
            return False
    return True


def _by_solver(covariance: Covariance, edges: Edges, run: Run) -> float:
    inflated = copy.copy(covariance)
    inflated.diagonal = covariance.diagonal / _KEPT
    stopping = Stopping(_SOLVER_TOL * float(inflated.diagonal.max()), _SOLVER_STEPS)
    penalty = on_support(edges, np.zeros(len(edges.source)))
    with run.checkpoint.scope("likelihood"):
        fit = gaussian_fit(inflated, penalty, None, run, stopping)
    run.check()
    if not fit.residual <= stopping.tol:
        raise InputError("The likelihood on its graph did not converge.")
    return float(fit.objective - covariance.n_variables - np.log(inflated.diagonal).sum())
