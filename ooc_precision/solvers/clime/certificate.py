"""Check a batch of columns against every constraint and every variable."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.clime.problem import ROUNDING, Measures, Problem, row_of_each
from ooc_precision.solvers.clime.products import Envelope, large_products, products_at
from ooc_precision.solvers.clime.restricted import Solved
from ooc_precision.solvers.clime.simplex import DUAL, PRIMAL, RAY
from ooc_precision.solvers.strongest import Strongest

_MARGIN = 1e-9  # Tight constraints lie at their bounds but for rounding, and are not violators.
_RAY_NORM = 1e8  # At this norm, S times a true ray stays below 1.


class Verdict(NamedTuple):
    residual: Array
    #: For each column, the variables whose constraint or price is violated most.
    violators: sp.csr_array
    #: Where alpha was raised, but a variable outside the working set might have avoided that.
    refuted: Array
    n_violations: int


def certify(
    problem: Problem, solved: Solved, quotas: Array, envelope: Envelope | None, run: Run
) -> Verdict:
    """One screen covers Sθ, Sy and the rays, each scaled so that its bound is 1."""
    covariance, columns, count = problem.covariance, solved.columns, len(solved.columns)
    margin = min(_MARGIN, problem.stopping.tol / 10)

    def reach(vectors: sp.csr_array) -> Array:
        """A bound on the terms of any entry of vectors @ S."""
        return problem.std.max() * (abs(vectors) @ problem.std)

    ray_factors = _RAY_NORM / np.maximum(reach(solved.rays), 1e-200)
    stacked = sp.vstack([solved.theta, solved.dual, solved.rays], format="csr")
    factors = np.concatenate([1 / solved.alpha, np.ones(count), ray_factors])
    stacked.data *= factors[row_of_each(stacked)]
    worst, n_violations = np.zeros(3 * count), 0
    strongest = Strongest(np.tile(quotas, 3), problem.size)

    def weigh(rows: Array, variables: Array, values: Array) -> None:
        kinds, owners = np.divmod(rows, count)
        bounds = problem.weights(columns[owners], variables)
        bounds[(kinds == PRIMAL) | ((kinds == RAY) & (bounds < np.inf))] = 1
        bounds[(kinds == PRIMAL) & (variables == columns[owners])] = np.inf
        excess = abs(values) - bounds
        np.maximum.at(worst, rows, excess)
        strongest.offer(rows, variables, excess - margin)

    for found in large_products(covariance, envelope, stacked, 1 + margin, run):
        weigh(*found)
        n_violations += found.size
    # The screen cannot see the bounds that lie below 1, nor the constraint that is centred on 1.
    owners, variables = sp.csr_array(problem.surcharge[columns] < 0).nonzero()
    rows = owners + DUAL * count
    weigh(rows, variables, products_at(covariance, stacked, rows, variables, run))
    own = products_at(covariance, solved.theta, np.arange(count), columns, run)

    by_kind = worst.reshape(3, count)
    measures = Measures(
        np.maximum(by_kind[PRIMAL] * solved.alpha, abs(own - 1) - solved.alpha),
        by_kind[DUAL],
        problem.objectives(columns, solved.theta),
        solved.dual[np.arange(count), columns],
        abs(solved.dual).sum(axis=1),
    )
    unseen = 2 * margin + ROUNDING * np.maximum(reach(solved.theta), reach(solved.dual))
    residual = measures.residual(solved.alpha, covariance.diagonal[columns]) + unseen
    pattern = strongest.pattern()
    primal, dual, ray = (pattern[part] for part in spans(3 * count, count))
    return Verdict(residual, primal + dual + ray, by_kind[RAY] > margin, n_violations)
