"""Whole products with S, of which each gives its largest entry and the members to take in."""

from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.pairs import NO_PAIRS, Pairs
from ooc_precision.data.panel import as_indices
from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.clime.problem import Problem, row_of_each
from ooc_precision.solvers.clime.survey import Survey

# Where violators are few, members that take up this share of their bounds fill the quota.
_NEARLY_TIGHT = 0.7
# Violators come in clumps, of which the peak is enough. So each neighbour that is worse leaves a
# violator this share of its score. On a smooth scan, that halves the rounds.
_SHADE = 0.25
_VALUES_PER_TASK = 2**21
_ROUGH_ROWS = 384  # Enough for BLAS to reach its speed.


class Questions(NamedTuple):
    """What to look for in the product of each vector. Every bound is 1."""

    #: The column that it serves, and whether its entries are that column's constraints.
    columns: Array
    is_primal: Array
    #: A violator exceeds this.
    limits: Array
    quotas: Array
    #: The members that need no naming lie from firsts to lasts in `members`, modulo p.
    firsts: Array
    lasts: Array
    members: Array


class Scan(NamedTuple):
    """`largest` and `scores` leave out the pairs with their own bounds, which are `exceptions`."""

    rows: Array
    largest: Array
    scores: Pairs
    exceptions: Pairs


class _Rows(NamedTuple):
    indptr: Array
    indices: Array
    data: Array


def _rows(indptr: Array, indices: Array, data: Array) -> _Rows:
    return _Rows(indptr.astype(np.int64, copy=False), as_indices(indices), data)


def scan_whole(
    problem: Problem, vectors: sp.csr_array, rows: Array, asked: Questions, survey: Survey, run: Run
) -> Iterator[Scan]:
    """Multiply some rows of `vectors`: short ones by S if it is held, and the rest by the data.

    Float32 will do for a product that has a violator beyond all doubt.
    """
    p, workers = problem.size, run.threads * problem.processes
    scanner = _Scanner(problem, vectors, asked, survey, run)
    height = min(_VALUES_PER_TASK // p, -(-len(rows) // workers))
    if survey.matrix is not None:
        short = np.diff(vectors.indptr)[rows] < survey.longest_sparse
        some, rows = rows[short], rows[~short]
        yield from run.distribute(scanner.by_matrix, [some[k] for k in spans(len(some), height)])
    if survey.rough is not None and len(rows):
        most = max(min(run.budget.share(0.2) // (4 * p * run.threads), _ROUGH_ROWS), 1)
        n_tasks = min(workers * -(-len(rows) // (workers * most)), len(rows))
        scans = run.distribute(scanner.roughly, np.array_split(rows, n_tasks))
        yield from scans
        rows = np.setdiff1d(rows, np.concatenate([scan.rows for scan in scans]))
    for strip in spans(len(rows), run.budget.share(0.1, at_most=2**27) // (8 * p)):
        some = rows[strip]
        products = np.ascontiguousarray(problem.covariance.product(vectors[some], run))
        parts = spans(len(some), min(height, -(-len(some) // run.threads)))
        yield from run.map(scanner.given, [(some[part], products[part]) for part in parts])


class _Products(NamedTuple):
    """Those that are given in either precision, or else the terms and the matrix that make them."""

    exact: Array
    rough: Array
    #: A bound for each product.
    errors: Array
    terms: _Rows
    matrix: Array


class _Scanner:
    def __init__(
        self, problem: Problem, vectors: sp.csr_array, asked: Questions, survey: Survey, run: Run
    ) -> None:
        self._problem, self._vectors, self._asked = problem, vectors, asked
        self._survey, self._run = survey, run
        none, terms = (
            np.empty((0, problem.size)),
            _rows(vectors.indptr, vectors.indices, vectors.data),
        )
        matrix = none if survey.matrix is None else survey.matrix
        self._plain = _Products(
            none, none.astype(np.float32), np.zeros(vectors.shape[0]), terms, matrix
        )

    def by_matrix(self, rows: Array) -> Scan:
        return self._scan(rows, self._plain)

    def given(self, task: tuple[Array, Array]) -> Scan:
        return self._scan(task[0], self._plain._replace(exact=task[1]))

    def roughly(self, rows: Array) -> Scan:
        """Only the rows that have a violator."""
        assert self._survey.rough is not None
        products, errors = self._survey.rough.multiply(self._vectors[rows])
        _, largest, scores, none = self._scan(
            rows, self._plain._replace(rough=products, errors=errors)
        )
        sure = np.isin(rows, scores.rows[scores.values > 1])
        return Scan(rows[sure], largest[sure], scores.where(np.isin(scores.rows, rows[sure])), none)

    def _scan(self, rows: Array, products: _Products) -> Scan:
        self._run.check()
        p, asked, surcharge = self._problem.size, self._asked, self._problem.surcharge
        own = _rows(np.zeros(len(rows) + 1), NO_PAIRS.rows, NO_PAIRS.values)
        if surcharge.nnz:
            pattern = surcharge[asked.columns[rows]]
            own = _rows(pattern.indptr, pattern.indices, np.empty(pattern.nnz))
        quotas, largest = asked.quotas[rows], np.empty(len(rows))
        best = _Rows(offsets(quotas), np.zeros(quotas.sum(), np.int32), np.zeros(quotas.sum()))
        sizes = np.zeros(p + -p % lanes.WIDTH)
        _scan(rows, products, asked, self._survey.neighbours, sizes, own, best, largest)
        scores, exceptions = (Pairs(rows[row_of_each(r)], r.indices, r.data) for r in (best, own))
        return Scan(rows, largest, scores.where(scores.values > 0), exceptions)


@bare_kernel
def _scan(
    rows: Array,
    products: Any,
    asked: Any,
    neighbours: Array,
    sizes: Array,
    own: Any,
    best: Any,
    largest: Array,
) -> None:
    exact, rough, errors, terms, matrix = products
    p = matrix.shape[1]
    for line, row in enumerate(rows):
        if len(exact):
            for i in range(p):
                sizes[i] = exact[line, i]
        elif len(rough):
            for i in range(p):
                sizes[i] = rough[line, i]
        else:
            _combine(terms, row, matrix, sizes)
        for entry in range(own.indptr[line], own.indptr[line + 1]):
            own.data[entry], sizes[own.indices[entry]] = sizes[own.indices[entry]], 0.0
        if asked.is_primal[row]:
            sizes[asked.columns[row]] = 0.0
        peaks = lanes.zeros(sizes)
        for at in range(0, p, lanes.WIDTH):
            magnitudes = lanes.magnitude(lanes.load(sizes, at))
            lanes.store(sizes, at, magnitudes)
            peaks = lanes.maximum(peaks, magnitudes)
        largest[line] = lanes.largest(peaks) + errors[line]
        for member in asked.members[asked.firsts[row] : asked.lasts[row]]:
            sizes[member % p] = 0.0
        slots, limit = slice(best.indptr[line], best.indptr[line + 1]), asked.limits[row]
        _choose(sizes, limit + errors[line], neighbours, best.indices[slots], best.data[slots])


@bare_kernel
def _combine(terms: Any, row: int, matrix: Array, out: Array) -> None:
    """Two rows of the matrix at a time, which halves the passes over `out`."""
    for i in range(len(out)):
        out[i] = 0.0
    last = terms.indptr[row + 1] - 1
    for entry in range(terms.indptr[row], last + 1, 2):
        following = min(entry + 1, last)
        a, b = terms.data[entry], terms.data[following] * (following > entry)
        first, second = matrix[terms.indices[entry]], matrix[terms.indices[following]]
        for i in range(len(first)):
            out[i] += a * first[i] + b * second[i]


@bare_kernel
def _choose(sizes: Array, limit: float, neighbours: Array, chosen: Array, scores: Array) -> None:
    """The best scores in descending order. Only a violator's is above 1."""
    floor, last = _NEARLY_TIGHT, len(scores) - 1
    for start in range(0, len(sizes), lanes.WIDTH):
        if lanes.largest(lanes.load(sizes, start)) <= floor:
            continue
        for i in range(start, start + lanes.WIDTH):
            if sizes[i] <= floor:
                continue
            score = sizes[i] / (2 * limit)
            if sizes[i] > limit:
                score = sizes[i] - 1
                for k in neighbours[i]:
                    score *= _SHADE if sizes[k] > sizes[i] else 1.0
                score += 1 + 1e-15
            if score > scores[last]:
                at = last
                while at > 0 and score > scores[at - 1]:
                    scores[at], chosen[at] = scores[at - 1], chosen[at - 1]
                    at -= 1
                scores[at], chosen[at] = score, i
                least = scores[last]
                floor = max(floor, least if least > 1 else 2 * limit * least)
