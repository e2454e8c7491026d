"""The parametric simplex method for one column, on a dense correlation matrix R.

The radius falls from 1, where θ = 0 is optimal, to its target. On the way θ is piecewise linear.
A basis pairs k tight constraints (`rows`) with k nonzero entries (`support`), and holds the
inverse of R[rows, support]. Kernels that call each other share this file for Numba's cache.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import kernel

#: The places in `Basis.counts`, and those in `Basis.radii`.
PROGRAM, SIZE, PIVOTS, INVERTED_AT, WRITTEN = range(5)
_CURRENT, _TARGET = range(2)
#: The kinds of vector that a program puts out.
PRIMAL, DUAL, RAY = range(3)
_ARRIVED, _PIVOTED, _INFEASIBLE = range(3)
# Rates below these shares of a direction's norm are rounding. So two variables whose correlation
# is within about 1e-9 of 1 count as duplicates.
_PRIMAL_FLOOR, _DUAL_FLOOR = 1e-12, 1e-9
_MOST_DRIFT = 1e-11
_TIE = 1e-12
_WORK_PER_CALL = 3e8  # Multiplications: a fraction of a second between chances to stop.


class Programs(NamedTuple):
    """Program c is that of columns[c], over sizes[c] ascending `members` from member_starts[c]."""

    columns: Array
    sizes: Array
    members: Array
    member_starts: Array
    matrices: Array
    matrix_starts: Array
    #: The radius wanted. Raised in place where it is infeasible.
    alpha: Array
    std: Array
    #: The CSR arrays of the weights less one.
    surcharge: tuple[Array, Array, Array]


class Basis(NamedTuple):
    """All the state of `advance`, which can therefore pause at any pivot."""

    counts: Array
    radii: Array
    inverse: Array
    # For each place in the basis.
    rows: Array
    support: Array
    row_signs: Array
    signs: Array
    theta: Array
    dual: Array
    direction: Array
    # For each member: e_j - Rθ within radius × widths, and Ry within costs.
    residuals: Array
    widths: Array
    prices: Array
    costs: Array
    change: Array


@kernel
def _combine(matrix: Array, which: Array, weights: Array, k: int, out: Array) -> float:
    """out = Σ weights[a] matrix[which[a]]. Returns the weights' norm."""
    norm, m = 0.0, len(matrix)
    for i in range(m):
        out[i] = 0.0
    for a in range(0, k, 2):
        b = min(a + 1, k - 1)
        u, v = weights[a], weights[b] if b > a else 0.0
        first, second = matrix[which[a]], matrix[which[b]]
        norm += abs(u) + abs(v)
        for i in range(m):
            out[i] += u * first[i] + v * second[i]
    return norm


@kernel
def _eliminate(inverse: Array, k: int, place: int, factors: Array) -> None:
    """The row operations that turn `factors` into the unit vector at `place`."""
    pivot_row, scale = inverse[place], 1 / factors[place]
    for b in range(k):
        pivot_row[b] *= scale
    for a in range(k):
        if a != place:
            row, factor = inverse[a], factors[a]
            for b in range(k):
                row[b] -= factor * pivot_row[b]


@kernel
def _express(matrix: Array, variable: int, basis: Any, k: int) -> None:
    """direction = inverse @ R[rows, variable]."""
    inverse, gathered = basis.inverse, basis.change
    for b in range(k):
        gathered[b] = matrix[variable, basis.rows[b]]
    for a in range(k):
        total = 0.0
        for b in range(k):
            total += inverse[a, b] * gathered[b]
        basis.direction[a] = total


@kernel
def _invert(matrix: Array, basis: Any, k: int) -> None:
    """Build the inverse anew, by Gauss-Jordan elimination with partial pivoting."""
    inverse, factors = basis.inverse, basis.direction
    for a in range(k):
        for b in range(k):
            inverse[a, b] = a == b
    for place in range(k):
        _express(matrix, basis.support[place], basis, k)
        best = place
        for a in range(place, k):
            if abs(factors[a]) > abs(factors[best]):
                best = a
        factors[place], factors[best] = factors[best], factors[place]
        for b in range(k):
            inverse[place, b], inverse[best, b] = inverse[best, b], inverse[place, b]
        _eliminate(inverse, k, place, factors)


@kernel
def _refine(matrix: Array, own: int, basis: Any, k: int) -> None:
    """Correct θ and y so that they satisfy the basis's equations at the current radius."""
    for b in range(k):
        i = basis.rows[b]
        error = (i == own) - basis.radii[_CURRENT] * basis.widths[i] * basis.row_signs[b]
        for a in range(k):
            error -= matrix[i, basis.support[a]] * basis.theta[a]
        basis.direction[b] = error
    for a in range(k):
        i = basis.support[a]
        error = basis.costs[i] * basis.signs[a]
        for b in range(k):
            basis.theta[a] += basis.inverse[a, b] * basis.direction[b]
            error -= matrix[i, basis.rows[b]] * basis.dual[b]
        basis.change[a] = error
    for a in range(k):
        for b in range(k):
            basis.dual[b] += basis.inverse[a, b] * basis.change[a]


@kernel
def _recompute(matrix: Array, own: int, basis: Any, k: int) -> None:
    _combine(matrix, basis.rows, basis.dual, k, basis.prices)
    _combine(matrix, basis.support, basis.theta, k, basis.residuals)
    for i in range(len(matrix)):
        basis.residuals[i] = (i == own) - basis.residuals[i]


@kernel
def _blocks(slack: float, rate: float, step: float, best_rate: float) -> bool:
    """Whether a bound is met before `step`. Of tied bounds, the steepest makes the safest pivot."""
    if rate > best_rate:
        return max(slack, 0.0) <= step * rate * (1 + _TIE)
    return max(slack, 0.0) < step * rate * (1 - _TIE)


@kernel
def _lower_radius(matrix: Array, basis: Any, k: int) -> tuple[int, bool]:
    """Move θ to the next breakpoint.

    Returns the place that must leave the support (-1 at the target), and whether the inverse has
    drifted. A constraint that becomes tight joins the basis with its slack, which then leaves.
    """
    inverse, direction, change = basis.inverse, basis.direction, basis.change
    residuals, widths, radius = basis.residuals, basis.widths, basis.radii[_CURRENT]
    for b in range(k):
        change[b] = widths[basis.rows[b]] * basis.row_signs[b]
    for a in range(k):
        total = 0.0
        for b in range(k):
            total += inverse[a, b] * change[b]
        direction[a] = total
    norm, drift = _combine(matrix, basis.support, direction, k, change), 0.0
    for b in range(k):
        i = basis.rows[b]
        drift = max(drift, abs(change[i] - widths[i] * basis.row_signs[b]))
        change[i] = widths[i] * basis.row_signs[b]
    floor = max(_PRIMAL_FLOOR * norm, 10 * drift)
    step, best_rate, place, row = radius - basis.radii[_TARGET], np.inf, -1, -1
    for a in range(k):
        rate = -basis.signs[a] * direction[a]
        if rate > floor and _blocks(basis.signs[a] * basis.theta[a], rate, step, best_rate):
            step, best_rate, place = max(basis.signs[a] * basis.theta[a], 0.0) / rate, rate, a
    for i in range(len(matrix)):
        reached = residuals[i] - step * change[i]
        if abs(reached) >= (radius - step - _TIE) * widths[i]:
            side = 1.0 if reached > 0 else -1.0
            slack, rate = radius * widths[i] - side * residuals[i], widths[i] - side * change[i]
            if rate > floor and _blocks(slack, rate, step, best_rate):
                step, best_rate, place, row = max(slack, 0.0) / rate, rate, k, i
                basis.row_signs[k] = side
    basis.radii[_CURRENT] = radius - step
    for a in range(k):
        basis.theta[a] += step * direction[a]
    for i in range(len(matrix)):
        residuals[i] -= step * change[i]
    if place == k:
        for b in range(k):
            inverse[k, b] = inverse[b, k] = 0.0
        for a in range(k):
            factor = matrix[row, basis.support[a]]
            for b in range(k):
                inverse[k, b] -= factor * inverse[a, b]
        inverse[k, k], basis.dual[k] = 1.0, 0.0
        basis.rows[k], basis.support[k], basis.signs[k] = row, -1, -basis.row_signs[k]
        basis.counts[SIZE] = k + 1
    return place, drift > _MOST_DRIFT * norm


@kernel
def _exchange(matrix: Array, basis: Any, k: int, place: int) -> bool:
    """Move y until a variable can take `place`, or a constraint is let go.

    False if nothing stops y: `direction` is then a ray that proves a lower radius infeasible.
    """
    inverse, direction, change = basis.inverse, basis.direction, basis.change
    prices, costs = basis.prices, basis.costs
    for b in range(k):
        direction[b] = -basis.signs[place] * inverse[place, b]
    norm, drift = _combine(matrix, basis.rows, direction, k, change), 0.0
    for a in range(k):
        if a != place:
            drift = max(drift, abs(change[basis.support[a]]))
            change[basis.support[a]] = 0.0
    floor = max(_DUAL_FLOOR * norm, 100 * drift)
    step, best_rate, released, entering = 1e250, np.inf, -1, -1
    for b in range(k):
        slack, rate = basis.row_signs[b] * basis.dual[b], -basis.row_signs[b] * direction[b]
        if rate > floor and _blocks(slack, rate, step, best_rate):
            step, best_rate, released = max(slack, 0.0) / rate, rate, b
    for i in range(len(matrix)):
        if abs(prices[i] + step * change[i]) >= costs[i] * (1 - _TIE):
            slack, rate = costs[i] - math.copysign(1.0, change[i]) * prices[i], abs(change[i])
            if rate > floor and _blocks(slack, rate, step, best_rate):
                step, best_rate, entering = max(slack, 0.0) / rate, rate, i
    if entering < 0 and released < 0:
        return False
    for b in range(k):
        basis.dual[b] += step * direction[b]
    for i in range(len(matrix)):
        prices[i] += step * change[i]
    if entering >= 0:
        basis.support[place], basis.theta[place] = entering, 0.0
        basis.signs[place] = math.copysign(1.0, change[entering])
        _express(matrix, entering, basis, k)
        _eliminate(inverse, k, place, direction)
        return True
    for a in range(k):
        direction[a] = inverse[a, released]
    _eliminate(inverse, k, place, direction)
    last = basis.counts[SIZE] = k - 1
    for b in range(k):
        inverse[place, b] = inverse[last, b]
    for a in range(last):
        inverse[a, released] = inverse[a, last]
    basis.support[place], basis.signs[place] = basis.support[last], basis.signs[last]
    basis.rows[released], basis.row_signs[released] = basis.rows[last], basis.row_signs[last]
    basis.theta[place], basis.dual[released] = basis.theta[last], basis.dual[last]
    return True


@kernel
def _begin(programs: Any, members: Array, own: int, basis: Any) -> None:
    """Start at θ = 0. Widths and costs carry the scales that R lacks."""
    column, (extra, variables, starts) = members[own], programs.surcharge
    entry = starts[column]
    for i in range(len(members)):
        basis.costs[i] = basis.widths[i] = programs.std[column] / programs.std[members[i]]
        basis.prices[i], basis.residuals[i] = 0.0, i == own
        while entry < starts[column + 1] and variables[entry] <= members[i]:
            if variables[entry] == members[i]:
                basis.costs[i] *= 1 + extra[entry]
            entry += 1
    basis.costs[own] -= 100 * _TIE  # A variable goes before its duplicate.
    target = basis.radii[_TARGET] = programs.alpha[basis.counts[PROGRAM]]
    basis.radii[_CURRENT] = max(target, 1.0)
    basis.counts[SIZE] = basis.counts[INVERTED_AT] = 0


@kernel
def advance(programs: Any, basis: Any, labels: Array, values: Array) -> float:
    """Pivot until all is solved, room runs out or it is time to pause. Returns the work done.

    Entries of finished vectors go to `values`, and their kind, program and variable to `labels`.
    """
    counts, radii, work = basis.counts, basis.radii, 0.0
    while counts[PROGRAM] < len(programs.columns):
        c = counts[PROGRAM]
        m, first, own = programs.sizes[c], programs.matrix_starts[c], 0
        matrix = programs.matrices[first : first + m * m].reshape(m, m)
        members = programs.members[programs.member_starts[c] : programs.member_starts[c] + m]
        while members[own] != programs.columns[c]:
            own += 1
        if counts[PIVOTS] == 0:
            _begin(programs, members, own, basis)
        outcome = _PIVOTED
        while outcome == _PIVOTED:
            k = counts[SIZE]
            crowded = k == len(basis.rows) or counts[WRITTEN] + 2 * k + 2 > len(values)
            if crowded or work > _WORK_PER_CALL:
                return work
            work += (2 * k + 10) * m + 4 * k * k
            counts[PIVOTS] += 1
            place, drifted = _lower_radius(matrix, basis, k)
            if place < 0:
                outcome = _ARRIVED
            elif not _exchange(matrix, basis, counts[SIZE], place):
                outcome = _INFEASIBLE if radii[_CURRENT] > radii[_TARGET] * (1 + 1e-9) else _ARRIVED
            elif counts[PIVOTS] > 1000 + 100 * m:  # Cycling: the certificate will show the gap.
                outcome, k = _ARRIVED, counts[SIZE]
            elif drifted and counts[PIVOTS] > counts[INVERTED_AT] + counts[SIZE] // 4:
                counts[INVERTED_AT] = counts[PIVOTS]
                _invert(matrix, basis, counts[SIZE])
                _refine(matrix, own, basis, counts[SIZE])
                _recompute(matrix, own, basis, counts[SIZE])
        if outcome == _ARRIVED:
            _refine(matrix, own, basis, k)
            _refine(matrix, own, basis, k)
            kinds = range(PRIMAL, RAY)
            counts[PROGRAM] += 1
        else:
            # Up to two significant digits: a value that does not depend on the working set.
            unit = 10.0 ** (1 - math.floor(math.log10(radii[_CURRENT])))
            programs.alpha[c] = math.ceil(radii[_CURRENT] * unit * (1 - 5e-10)) / unit
            kinds, k = range(RAY, RAY + 1), counts[SIZE]
        for kind in kinds:
            which = basis.support if kind == PRIMAL else basis.rows
            vector = (basis.theta, basis.dual, basis.direction)[kind]
            for a in range(k):
                at, variable = counts[WRITTEN], members[which[a]]
                labels[0, at], labels[1, at], labels[2, at] = kind, c, variable
                values[at] = vector[a] / (programs.std[variable] * programs.std[members[own]])
                counts[WRITTEN] += 1
        counts[PIVOTS] = 0
    return work
