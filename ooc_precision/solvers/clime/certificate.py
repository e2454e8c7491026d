"""Check a batch of columns against every constraint and every variable."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.pairs import Pairs
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.clime.problem import ROUNDING, Measures, Problem, row_of_each
from ooc_precision.solvers.clime.products import Envelope, large_products, products_at
from ooc_precision.solvers.clime.restricted import Solved
from ooc_precision.solvers.clime.simplex import NULL
from ooc_precision.solvers.clime.survey import Survey
from ooc_precision.solvers.strongest import Strongest

_PRIMAL, _DUAL, _RAY = range(3)
_MARGIN = 1e-9  # Tight constraints lie at their bounds but for rounding, and are not violators.
_RAY_NORM = 0.4 / NULL  # At this norm, S times a true ray stays below 1.
# Where violators are few, members that take up this share of their bounds fill the quota.
_NEARLY_TIGHT = 0.7
# Violators come in clumps, of which the peak is enough. So each neighbour that is worse leaves a
# violator this share of its score. On a smooth scan, that halves the rounds.
_SHADE = 0.25
_VALUES_PER_TASK = 2**18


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
        return problem.std.max() * (abs(vectors) @ problem.std)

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
    for found in large_products(covariance, search.envelope, stacked[screened], 1 + margin, run):
        weigh(screened[found.rows], found.columns, found.values)
        n_listed += np.bincount(screened[found.rows] % count, minlength=count)
    whole = np.flatnonzero(used & crowded)
    for scan in _scan_whole(problem, solved, stacked, whole, noise, search, run):
        weigh(*scan.exceptions)
        worst[scan.rows] = np.maximum(worst[scan.rows], scan.largest - 1)
        strongest.offer(*scan.scores)
    # The screen cannot see the bounds that lie below 1, nor the constraint that is centred on 1.
    owners, variables = sp.csr_array(problem.surcharge[columns] < 0).nonzero()
    rows = owners + _DUAL * count
    weigh(rows, variables, products_at(covariance, stacked, rows, variables, run))
    own = products_at(covariance, solved.theta, np.arange(count), columns, run)

    by_kind = worst.reshape(3, count)
    measures = Measures(
        np.maximum(by_kind[_PRIMAL] * solved.alpha, abs(own - 1) - solved.alpha),
        by_kind[_DUAL],
        problem.objectives(columns, solved.theta),
        solved.dual[np.arange(count), columns],
        abs(solved.dual).sum(axis=1),
    )
    unseen = 2 * margin + ROUNDING * np.maximum(reach(solved.theta), reach(solved.dual))
    residual = measures.residual(solved.alpha, covariance.diagonal[columns]) + unseen
    refuted = by_kind[_RAY] > noise[_RAY * count :]
    residual[refuted] = np.inf
    return Verdict(residual, *_entrants(strongest.kept(), solved.working), refuted, n_listed)


def _entrants(scores: Pairs, working: sp.csr_array) -> tuple[sp.csr_array, Array]:
    """The scored members that the working sets lack, and whether any of a set's is violated."""
    count, width = working.shape
    kinds, owners = np.divmod(scores.rows, count)
    where = owners, scores.columns + (kinds != _PRIMAL) * (width // 2)
    named = sp.csr_array((np.ones(scores.size, bool), where), working.shape)
    violators = sp.csr_array((scores.values > 1, where), working.shape)
    present = working != 0
    return named > present, np.diff((violators > present).indptr) > 0


class _Scan(NamedTuple):
    """Of some whole products. `largest` and `scores` leave out the pairs with their own bounds."""

    rows: Array
    largest: Array
    scores: Pairs
    exceptions: Pairs


def _scan_whole(
    problem: Problem,
    solved: Solved,
    stacked: sp.csr_array,
    rows: Array,
    noise: Array,
    search: Search,
    run: Run,
) -> Iterator[_Scan]:
    p, count, matrix = problem.size, len(solved.columns), search.survey.matrix
    room = run.budget.share(0.1, at_most=2**26) // (8 * p)

    def scan(task: tuple[Array, Array | None]) -> _Scan:
        run.check()
        some, products = task
        products = stacked[some] @ matrix if products is None else products
        kinds, owners = np.divmod(some, count)
        own = np.flatnonzero(kinds == _PRIMAL)
        products[own, solved.columns[owners[own]]] = 0
        lines, variables = problem.surcharge[solved.columns[owners]].nonzero()
        exceptions = Pairs(some[lines], variables, products[lines, variables])
        products[lines, variables] = 0
        largest = np.abs(products, out=products).max(axis=1)
        members = solved.working[owners]
        lines = row_of_each(members)
        present = (members.indices >= p) == (kinds[lines] != _PRIMAL)
        products[lines[present], members.indices[present] % p] = 0
        ends = np.empty((2, products.size), np.int32)
        found = Pairs(ends[0], ends[1], np.empty(products.size))
        n_found = _score(products, 1 + noise[some], search.survey.neighbours, *found)
        strongest = Strongest(search.quotas[owners], p)
        strongest.offer(*found.where(slice(n_found)))
        lines, variables, scores = strongest.kept()
        return _Scan(some, largest, Pairs(some[lines], variables, scores), exceptions)

    height = max(min(_VALUES_PER_TASK // p, room // (4 * run.threads)), 1)
    if matrix is not None:
        terms = np.diff(stacked.indptr)[rows]
        short = terms < search.survey.longest_sparse
        some, rows = rows[short], rows[~short]
        yield from run.distribute(scan, [(some[part], None) for part in spans(len(some), height)])
    for strip in spans(len(rows), room):
        some = rows[strip]
        products = problem.covariance.product(stacked[some], run)
        yield from run.map(
            scan, [(some[part], products[part]) for part in spans(len(some), height)]
        )


@bare_kernel
def _score(
    sizes: Array, limits: Array, neighbours: Array, lines: Array, variables: Array, scores: Array
) -> int:
    """List the entries that are nearly tight or worse, and return their number."""
    count = 0
    for line in range(len(sizes)):
        row = sizes[line]
        for i in range(len(row)):
            if row[i] <= _NEARLY_TIGHT:
                continue
            score = row[i] / (2 * limits[line])
            if row[i] > limits[line]:
                score = row[i] - 1
                for k in neighbours[i]:
                    score *= _SHADE if row[k] > row[i] else 1.0
                score += 1 + 1e-15
            lines[count], variables[count], scores[count] = line, i, score
            count += 1
    return count
