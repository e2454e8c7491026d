"""Compiled loops over the working sets of many small lassos.

The sweeps' lasso factors a definite W with a unit diagonal. Here the Gram matrices may be singular,
and a scaled lasso's penalty moves with each step, so these take coordinate descent.
"""

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import kernel

_MOST_SWEEPS = 5000
_MOST_WORK = 2e8  # Multiplications for one lasso in one round, so that a stop is noticed in time.


@kernel
def list_pairs(targets: Array, indptr: Array, members: Array, rows: Array, columns: Array) -> None:
    """For each member of each working set: its pair with the target, then with earlier members."""
    place = 0
    for lasso in range(len(targets)):
        for a in range(indptr[lasso], indptr[lasso + 1]):
            for b in range(indptr[lasso] - 1, a):
                rows[place] = targets[lasso] if b < indptr[lasso] else members[b]
                columns[place] = members[a]
                place += 1


@kernel
def _spread(slopes: Array, cross: Array, slack: Array, least: float) -> float:
    """That of a scaled lasso's residual, and 1 for a plain lasso."""
    if least == 0:
        return 1.0
    variance = 1.0
    for a in range(len(slopes)):
        variance -= slopes[a] * (cross[a] + slack[a])
    return np.sqrt(max(variance, least * least))


@kernel
def descend(
    indptr: Array,
    entries: Array,
    variances: Array,
    penalties: Array,
    slopes: Array,
    tol: float,
    least_spread: float,
    outcome: Array,
) -> None:
    """Coordinate descent on each lasso, with S as `list_pairs` orders it.

    A lasso's outcome is its largest violation, sᵀβ, and its objective less S_jj / 2.

    With a `least_spread` above 0, S_jj is 1 and the lassos are scaled: the penalties are multiplied
    by the residual's spread, and the violation is divided by it. In place of sᵀβ comes the fall in
    the residual's variance.
    """
    place = 0
    for lasso in range(len(indptr) - 1):
        first, size = indptr[lasso], indptr[lasso + 1] - indptr[lasso]
        gram, cross, slack = np.empty((size, size)), np.empty(size), np.empty(size)
        for a in range(size):
            cross[a], gram[a, a] = entries[place], variances[first + a]
            for b in range(a):
                gram[a, b] = gram[b, a] = entries[place + 1 + b]
            place += a + 1
        for a in range(size):
            slack[a] = cross[a]
            for b in range(size):
                slack[a] -= gram[a, b] * slopes[first + b]
        own = slopes[first : first + size]
        worst, spread = 0.0, _spread(own, cross, slack, least_spread)
        for _ in range(min(_MOST_SWEEPS, 1 + int(_MOST_WORK / (1 + size * size)))):
            for a in range(size):
                pull = slack[a] + gram[a, a] * slopes[first + a]
                shrunk = max(abs(pull) - spread * penalties[first + a], 0.0) / gram[a, a]
                new = shrunk if pull >= 0 else -shrunk
                step, slopes[first + a] = new - slopes[first + a], new
                if step != 0:
                    for b in range(size):
                        slack[b] -= step * gram[a, b]
            worst, spread = 0.0, _spread(own, cross, slack, least_spread)
            for a in range(size):
                slope, penalty = slopes[first + a], spread * penalties[first + a]
                if slope == 0:
                    worst = max(worst, abs(slack[a]) - penalty)
                else:
                    worst = max(worst, abs(slack[a] - (penalty if slope > 0 else -penalty)))
            worst /= spread
            if not worst > tol:
                break
        explained = objective = 0.0
        for a in range(size):
            slope = slopes[first + a]
            fall = slope * (cross[a] + slack[a])
            explained += fall if least_spread > 0 else cross[a] * slope
            objective += penalties[first + a] * abs(slope) - fall / (2 * spread)
        objective += (spread + 1 / spread) / 2 - 1
        outcome[lasso, 0], outcome[lasso, 1], outcome[lasso, 2] = worst, explained, objective
