"""Comparing W with S on the candidates alone, which needs no products of the data."""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.pairs import Pairs
from ooc_precision.linalg.cholesky import SparseCholesky
from ooc_precision.linalg.factor_solves import inverse_blocks
from ooc_precision.linalg.symbolic import ranks_of
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.opening import Shortlist
from ooc_precision.solvers.glasso.problem import Candidates, Problem

_COLUMNS = 128


class _Terms(NamedTuple):
    root_penalty: Array
    floors: Array
    #: Each variable's place in the factor's order.
    place: Array
    pattern_starts: Array
    pattern_others: Array


def worst_candidates(problem: Problem, factor: SparseCholesky, near: float, run: Run) -> Pairs:
    """Each variable's worst candidates off the pattern, of those within `near` of their bounds."""
    p, upper, lower = problem.size, problem.candidates, _by_columns(problem.candidates)
    best, counts = Shortlist(problem), np.diff(upper.starts + lower.starts)
    root, place = np.sqrt(problem.alpha) / problem.std, ranks_of(factor.order).astype(np.int32)
    terms = _Terms(root, best.floors, place, *problem.pattern.adjacency[:2])

    def score(rows: Array, variables: Array, w: Array) -> Pairs:
        room, line, count = counts[variables].sum() + 1, np.full(p, -1, np.int32), 0
        line[rows] = np.arange(len(rows))
        out = Pairs(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room))
        for known in (lower, upper):
            count = _score(known, terms, variables, line, w, near, count, *out)
        return out.where(slice(count))

    for found in inverse_blocks(factor, -1.0, _COLUMNS, score, run):
        best.offer(found)
    return best.pairs()


def _by_columns(known: Candidates) -> Candidates:
    """The other triangle, in float32."""
    p = len(known.starts) - 1
    starts = known.starts.astype(np.int32) if known.starts[-1] < 2**31 else known.starts
    table = sp.csr_array((known.s.astype(np.float32), known.columns, starts), (p, p)).tocsc()
    return Candidates(table.indptr.astype(np.int64), table.indices.astype(np.int32), table.data)


@bare_kernel
def _score(
    known: Candidates,
    terms: _Terms,
    variables: Array,
    line: Array,
    w: Array,
    near: float,
    count: int,
    rows: Array,
    columns: Array,
    scores: Array,
) -> int:
    """List a block's candidates that may be among a variable's best. Returns the new count."""
    for column in range(len(variables)):
        j = variables[column]
        listed, end = terms.pattern_starts[j], terms.pattern_starts[j + 1]
        for pair in range(np.uint64(known.starts[j]), np.uint64(known.starts[j + 1])):
            i = np.uint32(known.columns[pair])
            row = line[i]
            if row < 0 or terms.place[i] > terms.place[j]:
                continue
            gap = abs(known.s[pair] - w[np.uint32(row), column])
            score = gap - terms.root_penalty[i] * terms.root_penalty[j] + near
            if score > min(terms.floors[i], terms.floors[j]):
                while listed < end and terms.pattern_others[listed] < i:
                    listed += 1
                if listed == end or terms.pattern_others[listed] != i:
                    rows[count], columns[count], scores[count] = i, j, score
                    count += 1
    return count
