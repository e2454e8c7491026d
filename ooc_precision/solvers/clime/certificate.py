"""Check a batch of columns against every constraint and every variable."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.pairs import Pairs
from ooc_precision.data.panel import as_indices
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.clime.problem import ROUNDING, Measures, Problem, row_of_each, row_sums
from ooc_precision.solvers.clime.products import Envelope, large_products, products_at
from ooc_precision.solvers.clime.restricted import Solved, shapes
from ooc_precision.solvers.clime.scan import Questions, scan_whole
from ooc_precision.solvers.clime.simplex import NULL
from ooc_precision.solvers.clime.survey import Survey
from ooc_precision.solvers.strongest import Strongest

_PRIMAL, _DUAL, _RAY = range(3)
_MARGIN = 1e-9  # Tight constraints lie at their bounds but for rounding, and are not violators.
_RAY_NORM = 0.4 / NULL  # At this norm, S times a true ray stays below 1.


class Search(NamedTuple):
    """How to look for each column's violators."""

    #: The most constraints, and the most variables, to name.
    quotas: Array
    #: Columns with so many violators that whole products are cheaper than a screen.
    crowded: Array
    envelope: Envelope | None
    survey: Survey


class Verdict(NamedTuple):
    residual: Array
    #: For each column, the members that its working set lacks most, laid out like that set.
    entrants: sp.csr_array
    #: Whether any of those is violated.
    violated: Array
    #: Where alpha was raised, but a variable outside the working set might have avoided that.
    refuted: Array
    #: How many violations the screen listed.
    n_listed: Array


def certify(problem: Problem, solved: Solved, search: Search, run: Run) -> Verdict:
    """One search covers Sθ, Sy and the rays, each scaled so that its bound is 1."""
    covariance, columns, count = problem.covariance, solved.columns, len(solved.columns)
    margin = min(_MARGIN, problem.stopping.tol / 10)

    def reach(vectors: sp.csr_array) -> Array:
        """A bound on the terms of any entry of vectors @ S."""
        return problem.std.max() * row_sums(
            vectors, abs(vectors.data) * problem.std[vectors.indices]
        )

    ray_factors = _RAY_NORM / np.maximum(reach(solved.rays), 1e-200)
    stacked = sp.vstack([solved.theta, solved.dual, solved.rays], format="csr")
    factors = np.concatenate([1 / solved.alpha, np.ones(count), ray_factors])
    stacked.data *= factors[row_of_each(stacked)]
    noise = margin + ROUNDING * reach(stacked)
    worst, n_listed = np.zeros(3 * count), np.zeros(count, int)
    # A score above 1 marks a violator.
    strongest = Strongest(np.tile(search.quotas, 3), problem.size)

    def weigh(rows: Array, variables: Array, values: Array) -> None:
        kinds, owners = np.divmod(rows, count)
        bounds = problem.weights(columns[owners], variables)
        bounds[(kinds == _PRIMAL) | ((kinds == _RAY) & (bounds < np.inf))] = 1
        bounds[(kinds == _PRIMAL) & (variables == columns[owners])] = np.inf
        excess = abs(values) - bounds
        np.maximum.at(worst, rows, excess)
        strongest.offer(rows, variables, np.where(excess > noise[rows], 1 + excess, 0))

    crowded, used = np.tile(search.crowded, 3), np.diff(stacked.indptr) > 0
    screened = np.flatnonzero(used & ~crowded)
    if len(screened):
        for found in large_products(
            covariance, search.envelope, stacked[screened], 1 + margin, run
        ):
            weigh(screened[found.rows], found.columns, found.values)
            n_listed += np.bincount(screened[found.rows] % count, minlength=count)
    whole, asked = np.flatnonzero(used & crowded), _questions(solved, 1 + noise, search.quotas)
    for scan in scan_whole(problem, stacked, whole, asked, search.survey, run):
        if scan.exceptions.size:
            weigh(*scan.exceptions)
        worst[scan.rows] = np.maximum(worst[scan.rows], scan.largest - 1)
        strongest.offer(*scan.scores)
    # The screen cannot see the bounds that lie below 1, nor the constraint that is centred on 1.
    if problem.surcharge.nnz:
        owners, variables = sp.csr_array(problem.surcharge[columns] < 0).nonzero()
        rows = owners + _DUAL * count
        weigh(rows, variables, products_at(covariance, stacked, rows, variables, run))
    theta, dual = solved.theta, solved.dual
    entries = covariance.entries(theta.indices, columns[row_of_each(theta)], run)
    own = row_sums(theta, theta.data * entries)

    by_kind = worst.reshape(3, count)
    measures = Measures(
        np.maximum(by_kind[_PRIMAL] * solved.alpha, abs(own - 1) - solved.alpha),
        by_kind[_DUAL],
        problem.objectives(columns, solved.theta),
        row_sums(dual, dual.data * (dual.indices == columns[row_of_each(dual)])),
        row_sums(dual, abs(dual.data)),
    )
    unseen = 2 * margin + ROUNDING * np.maximum(reach(theta), reach(dual))
    residual = measures.residual(solved.alpha, covariance.diagonal[columns]) + unseen
    refuted = by_kind[_RAY] > noise[_RAY * count :]
    residual[refuted] = np.inf
    return Verdict(residual, *_entrants(strongest.kept(), solved.working), refuted, n_listed)


def _questions(solved: Solved, limits: Array, quotas: Array) -> Questions:
    solved.working.sort_indices()
    starts, count = solved.working.indptr.astype(np.int64), len(quotas)
    middles = starts[:-1] + shapes(solved.working)[0]
    return Questions(
        np.tile(solved.columns, 3),
        np.arange(3 * count) < count,
        limits,
        np.tile(quotas, 3),
        np.concatenate([starts[:-1], middles, middles]),
        np.concatenate([middles, starts[1:], starts[1:]]),
        as_indices(solved.working.indices),
    )


def _entrants(scores: Pairs, working: sp.csr_array) -> tuple[sp.csr_array, Array]:
    """The scored members that the working sets lack, and whether any of a set's is violated."""
    count, width = working.shape
    kinds, owners = np.divmod(scores.rows, count)
    where = owners, scores.columns + (kinds != _PRIMAL) * np.int32(width // 2)
    # A variable may be named twice. Any sum with a violator's mark is above 2.
    named = sp.csr_array((np.where(scores.values > 1, 3, 1).astype(np.int8), where), working.shape)
    absent = sp.csr_array(named - named.multiply(working.astype(bool)))
    return absent.astype(bool), row_sums(absent, absent.data > 2) > 0
