"""Raising log det W one row at a time, each by a lasso (Friedman et al., 2008).

W is a dense square with a unit diagonal. Row j's coefficients β minimise ½ βᵀWβ - sᵀβ + Σ λ|β| over
its neighbours. Its best entries are then Wβ, and T has 1 / (1 - βᵀWβ) and -β times that in the row.
"""

from typing import Any, NamedTuple

import numpy as np

from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.solvers.glasso.sweeps.blocks import SIDE, combine

_MOST_ROUNDS, _BOLD_ROUNDS, _DESCENT_PASSES = 100, 4, 3
# A row whose bounds W cannot meet yet goes only so far that 1 - βᵀWβ keeps this share.
_LEAST_SCHUR_SHARE = 0.5


class Row(NamedTuple):
    """A row's neighbours in the square, and for each its S, λ and β."""

    neighbours: Array
    s: Array
    penalty: Array
    beta: Array


class RowSpace(NamedTuple):
    """For one thread. After an update, `offsets` and `weights` say how the row was made."""

    support: Array
    nodes: Array
    offsets: Array
    weights: Array
    factor: Array
    multiples: Array
    solution: Array
    slope: Array


def row_space(degree: int, dtype: Any) -> RowSpace:
    support, nodes, offsets = np.empty((3, degree + 1), np.uint32)
    factor = lanes.aligned((degree + 1) * (degree + SIDE + 4), np.float64)
    weights = np.empty(degree + 1, dtype)
    return RowSpace(support, nodes, offsets, weights, factor, *np.empty((3, degree + 1)))


@bare_kernel
def stride_of(size: int) -> int:
    """Room for whole vectors, and no multiple of a large power of two, which upsets caches."""
    return -(-size // SIDE) * SIDE + SIDE // 2


@bare_kernel
def _solve_signed(w: Array, stride: int, row: Row, count: int, space: RowSpace) -> bool:
    """Minimise on the support with its signs held, by a factor UᵀD⁻¹U. False if not definite."""
    support, nodes, offsets, _, factor, multiples, solution, inverse_pivots = space
    step = (count + SIDE + 4) // 4 * 4
    for a in range(count):
        e, line, first = support[a], a * step, a // 4 * 4
        lanes.store(factor, line + count, lanes.zeros(factor))
        source = np.uint64(nodes[a] * stride)
        for b in range(np.uint64(first), np.uint64(count)):
            factor[np.uint64(line) + b] = w[source + nodes[b]]
        # As a last column, the right-hand side is eliminated along with the rest.
        factor[line + count] = row.s[e] - np.copysign(row.penalty[e], row.beta[e])
        for b in range(a):
            multiples[b] = factor[offsets[b] + a] * inverse_pivots[b]
        for column in range(first, count + 1, SIDE):
            known = combine(factor, column, offsets, multiples, np.int64(0), a)
            lanes.store(
                factor, line + column, lanes.subtract(lanes.load(factor, line + column), known)
            )
        if not factor[line + a] > 0:
            return False
        offsets[a], inverse_pivots[a] = line, 1 / factor[line + a]
    for a in range(count - 1, -1, -1):
        rest = factor[a * step + count]
        for b in range(np.uint64(a + 1), np.uint64(count)):
            rest -= factor[offsets[a] + b] * solution[b]
        solution[a] = rest * inverse_pivots[a]
    return True


@bare_kernel
def _settle_support(w: Array, stride: int, row: Row, bold: bool, space: RowSpace) -> Any:
    """Minimise over the nonzero β, of which some may become zero. Returns how many stay, or -1.

    To drop every β that changes sign is `bold`. To stop at the first one is sure to descend.
    """
    beta, support, solution = row.beta, space.support, space.solution
    while True:
        count = np.int64(0)
        for e in range(len(beta)):
            support[count], space.nodes[count] = e, row.neighbours[e]
            count += beta[e] != 0
        if not _solve_signed(w, stride, row, count, space):
            return -1
        length, first = 1.0, -1
        for a in range(count):
            old = beta[support[a]]
            if solution[a] * old <= 0 and row.penalty[support[a]] > 0:
                if old / (old - solution[a]) <= length:
                    length, first = old / (old - solution[a]), a
                if bold:
                    solution[a] = 0
        for a in range(count):
            old = beta[support[a]]
            beta[support[a]] = solution[a] if bold else old + length * (solution[a] - old)
        if first < 0:
            return count
        beta[support[first]] = 0


@bare_kernel
def _solve_lasso(w: Array, stride: int, row: Row, accuracy: float, space: RowSpace) -> int:
    """Exact solves on a support, with coordinate descent between them to find the next one."""
    neighbours, s, penalty, beta = row
    slope = space.slope
    for rounds in range(_MOST_ROUNDS + 1):
        count = _settle_support(w, stride, row, rounds < _BOLD_ROUNDS, space)
        worst = 0.0
        for e in range(len(beta)):
            if beta[e] == 0:
                rest, line = s[e], np.uint64(neighbours[e] * stride)
                for a in range(count):
                    rest -= space.solution[a] * w[line + space.nodes[a]]
                slope[e], worst = rest, max(worst, abs(rest) - penalty[e])
            else:
                slope[e] = np.copysign(penalty[e], beta[e])
        if count < 0 or worst <= accuracy or rounds == _MOST_ROUNDS:
            break
        for _ in range(_DESCENT_PASSES):
            for e in range(len(beta)):
                free = beta[e] + slope[e]
                new = np.copysign(max(abs(free) - penalty[e], 0.0), free)
                if new != beta[e]:
                    step, beta[e], line = new - beta[e], new, np.uint64(neighbours[e] * stride)
                    for f in range(len(beta)):
                        slope[f] -= step * w[line + neighbours[f]]
    return count


class Pace(NamedTuple):
    #: The violation that a lasso may leave.
    accuracy: float
    #: How far a row moves, where 1 is to its best value and 2 is the limit.
    relaxation: float
    #: How much less it may move for each neighbour that moves at the same time.
    caution: float = 0.0


@bare_kernel
def update_row(
    w: Array, size: int, j: int, row: Row, pace: Pace, schur: float, space: RowSpace
) -> tuple[int, float, float]:
    """Replace row and column j by a combination of rows that keeps W positive definite.

    Returns the terms of the combination, or -1 on failure; the row's new 1 - βᵀWβ, which was
    `schur`; and the share by which β was cut short of the row's bounds.
    """
    stride = stride_of(size)
    count = _solve_lasso(w, stride, row, pace.accuracy, space)
    if count < 0:
        return -1, schur, 1.0
    explained = overlap = 0.0
    for a in range(count):
        e = space.support[a]
        explained += row.beta[e] * (row.s[e] - np.copysign(row.penalty[e], row.beta[e]))
        overlap += row.beta[e] * w[j * stride + space.nodes[a]]
    kept = min(np.sqrt((1 - _LEAST_SCHUR_SHARE * schur) / max(explained, 1e-300)), 1.0)
    explained, overlap = kept * kept * explained, kept * overlap
    # The new variable mixes the old one, its regression and noise, whose variance must be positive.
    move = pace.relaxation * min((1 - overlap) / (1 - 2 * overlap + explained), 1.0)
    for a in range(count):
        space.offsets[a] = space.nodes[a] * stride
        space.weights[a] = move * kept * row.beta[space.support[a]]
    space.nodes[count], space.offsets[count], space.weights[count] = j, j * stride, 1 - move
    for column in range(0, size, SIDE):
        new = combine(w, column, space.offsets, space.weights, np.int64(0), count + 1)
        lanes.store(w, j * stride + column, lanes.flushed(new))
    w[j * stride + j] = 1
    for k in range(np.uint64(size)):
        w[k * np.uint64(stride) + np.uint64(j)] = w[np.uint64(j * stride) + k]
    return count + 1, 1 - explained, 1 - kept
