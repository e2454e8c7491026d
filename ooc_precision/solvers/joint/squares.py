"""S_k and W_k on the blocks of each group, as dense squares that lie end to end."""

from typing import Any, NamedTuple

import numpy as np

from ooc_precision.covariance.grouped import GroupedCovariance, Layers
from ooc_precision.linalg.blas import UPPER, potrf, potri
from ooc_precision.linalg.cg import ConjugateGradients, Solved
from ooc_precision.linalg.cholesky import SparseCholesky
from ooc_precision.linalg.factor_solves import inverse_blocks
from ooc_precision.linalg.logdet import schur_log_determinant
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.symbolic import plan_elimination
from ooc_precision.runtime.arrays import Array, mirror_lower, offsets, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run

_FETCHED_BY_PAIRS = 40  # Up to this size, a call for each square costs more than its entries.
_DENSE_FACTOR = 700
_SOLVE_ERROR = 1e-9  # in an entry of W, none of whose rows has a norm above the square's size
_STRIP_VALUES, _COLUMNS = 2**21, 192


class Squares(NamedTuple):
    """All are (groups, variables). A square has its variables in ascending order."""

    #: The variables of one square after another.
    members: Array
    #: For each variable: where its square starts there, the square's size, and its place in it.
    first: Array
    size: Array
    place: Array
    #: Where its row starts among the values.
    line: Array

    @staticmethod
    def of(labels: Array) -> "Squares":
        members = np.argsort(labels, axis=1, kind="stable")
        first, size, place, line = np.empty((4, *labels.shape), np.int64)
        end = 0
        for k, order in enumerate(members):
            sizes = np.unique(labels[k], return_counts=True)[1]
            first[k, order], size[k, order] = (
                np.repeat(v, sizes) for v in (offsets(sizes)[:-1], sizes)
            )
            place[k, order] = np.arange(len(order)) - first[k, order]
            lines = end + offsets(size[k, order])
            line[k, order], end = lines[:-1], lines[-1]
        return Squares(members, first, size, place, line)

    @property
    def n_values(self) -> int:
        return int(self.size.sum())

    def larger_than(self, size: int) -> list[tuple[int, Array]]:
        """The group and the variables of each such square."""
        heads = zip(*np.nonzero((self.place == 0) & (self.size > size)), strict=True)
        return [(k, self.members[k, self.first[k, j] :][: self.size[k, j]]) for k, j in heads]

    def view(self, values: Array, k: int, variables: Array) -> Array:
        size = len(variables)
        return values[self.line[k, variables[0]] :][: size * size].reshape(size, size)

    def identity(self, dtype: Any) -> Array:
        values = np.zeros(self.n_values, dtype)
        values[self.line + self.place] = 1
        return values


def correlations(
    squares: Squares, covariance: GroupedCovariance, members: Array, dtype: Any, run: Run
) -> Array:
    out, places = squares.identity(dtype), covariance.numbering.places[:, members]
    std = np.sqrt(covariance.diagonal)
    for k in range(len(places)):
        counts = np.where(squares.size[k] <= _FETCHED_BY_PAIRS, squares.place[k], 0)
        rows = np.repeat(np.arange(len(members)), counts)
        earlier = np.arange(len(rows)) - offsets(counts)[rows]
        columns = squares.members[k, squares.first[k, rows] + earlier]
        a, b = places[k, rows], places[k, columns]
        values = covariance.entries(a, b, run) / (std[a] * std[b])
        out[squares.line[k, rows] + earlier] = values
        out[squares.line[k, columns] + squares.place[k, rows]] = values
    for k, variables in squares.larger_than(_FETCHED_BY_PAIRS):
        square, own = squares.view(out, k, variables), places[k, variables]
        for strip in spans(len(own), _STRIP_VALUES // len(own)):
            run.check()
            block = covariance.block(own[strip], own[: strip.stop], run)
            square[strip, : strip.stop] = block / std[own[strip], None] / std[own[: strip.stop]]
        mirror_lower(square)
    return out


def invert_into_lower(squares: Squares, t: Layers, w: Array, run: Run) -> float | None:
    """Put T⁻¹ on and below the diagonals. Returns Σ log det T_k, or None if one is not definite."""
    side = int(squares.size[squares.size <= _DENSE_FACTOR].max(initial=1))
    space = np.empty(side * side), np.zeros(1, np.int32)
    log_det = _invert_small(squares, t.pattern.adjacency, t.values, side, w, *space)
    for k, variables in squares.larger_than(_DENSE_FACTOR):
        own = Layers(t.pattern, t.values[k : k + 1]).among(variables)
        log_det += _invert_large(own, squares.view(w, k, variables), run)
    return log_det if np.isfinite(log_det) else None


def _invert_large(t: Layers, square: Array, run: Run) -> float:
    pattern, x = t.pattern.support(t.values[0])
    plan, size = plan_elimination(pattern, run.budget.free() / 8), pattern.size
    column_bytes = 24 * run.free_threads * size
    if plan is None or not run.budget.fits(plan.n_bytes + 16 * column_bytes):
        return _invert_by_solves(pattern, x, square, run)
    factor = SparseCholesky(pattern, plan)
    if (log_det := factor.factor(x, run)) is None:
        return np.nan
    square[:] = 0
    for _ in inverse_blocks(factor, 0.0, _COLUMNS, lambda *block: _put_lower(*block, square), run):
        pass
    return log_det


def _invert_by_solves(pattern: Pattern, x: Array, square: Array, run: Run) -> float:
    """Slower than a factor, in memory that is linear in the edges."""

    def fill(part: slice, solved: Solved) -> None:
        columns = np.zeros((pattern.size, part.stop - part.start))
        columns[solved.rows] = solved.values
        for j, column in enumerate(columns.T, part.start):
            square[j, : j + 1] = column[: j + 1]
        phase.advance(part.stop - part.start)

    if (log_det := schur_log_determinant(pattern, x, 1e-5, run)) is None:
        return np.nan
    with run.phase("Checking", pattern.size, "variables") as phase:
        solver = ConjugateGradients(pattern, x, run)
        solver.inverse_columns(np.arange(pattern.size), _SOLVE_ERROR / pattern.size, fill)
    return log_det


@bare_kernel
def _put_lower(rows: Array, columns: Array, values: Array, square: Array) -> None:
    for a in range(len(rows)):
        for b in range(len(columns)):
            if a < len(rows) - len(columns) + b + 1:
                square[max(rows[a], columns[b]), min(rows[a], columns[b])] = values[a, b]


@bare_kernel
def _invert_small(
    squares: Squares, graph: Any, t: Array, most: int, w: Array, work: Array, info: Array
) -> float:
    log_det, count = 0.0, squares.size.shape[1]
    for k in range(len(t)):
        for head in range(count):
            m, members = squares.size[k, head], squares.members[k, squares.first[k, head] :]
            if squares.place[k, head] or m > most:
                continue
            for a in range(m):
                j = members[a]
                for b in range(m):
                    work[a * m + b] = t[k, j] if a == b else 0.0
                for entry in range(graph.indptr[j], graph.indptr[j + 1]):
                    i = graph.indices[entry]
                    if squares.first[k, i] == squares.first[k, j]:
                        work[a * m + squares.place[k, i]] = t[k, count + graph.edges[entry]]
            potrf((UPPER, m, work, m, info))
            if info[0] != 0:
                return np.nan
            for a in range(m):
                log_det += 2 * np.log(work[a * m + a])
            potri((UPPER, m, work, m, info))
            for a in range(m):
                for b in range(a + 1):
                    w[squares.line[k, members[a]] + b] = work[a * m + b]
    return log_det


@bare_kernel
def mirror(squares: Squares, w: Array, from_lower: bool) -> None:
    """Copy one triangle of each square over the other, and make the diagonal 1.

    The lower triangle is scaled for that. The upper one has had a unit diagonal all along.
    """
    for k in range(len(squares.size)):
        for head in range(squares.size.shape[1]):
            if squares.place[k, head]:
                continue
            m, square = squares.size[k, head], w[squares.line[k, head] :]
            for corner in range(0, m, 16):
                for b in range(min(corner + 16, m)):
                    for a in range(max(corner, b + 1), min(corner + 16, m)):
                        if from_lower:
                            root = np.sqrt(square[a * m + a] * square[b * m + b])
                            square[b * m + a] = square[a * m + b] / root
                        square[a * m + b] = square[b * m + a]
            for a in range(m):
                square[a * m + a] = 1
