"""The simplex method for one column, on a working set of constraints and variables.

It starts from any basis, so a working set that has changed costs only the pivots that the change
asks for. The tableau T has a row for each basic member, and a column for each other one:

    a row is     θ_i, whose cost has the slope ±w_i,   or (Sθ)_i, strictly inside its bounds;
    a column is  (Sθ)_i, held at one of its bounds,    or θ_i, held at 0.

The rows' values are T times the columns' positions, and the columns' prices are -Tᵀ times the rows'
slopes. Both sides then look alike. A *signed* line has its slope or position at centre ± radius,
and its value must have that sign. A *boxed* line has it at 0, and its value must lie within
centre ± radius. So one routine is the dual method on the rows and the primal method on the columns.

All is on the scale of correlations. Kernels that call each other share this file for Numba's cache.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel

#: Pivots whose updates of the tableau wait for one pass over it. `_flush` spells them out.
DELAYED = 8
#: The vectors of a side that hold floats, besides the delayed updates.
SIDE_VECTORS = 9
#: A direction y with ‖Sy‖ below this share of ‖y‖₁ counts as a null vector of S. So do two
#: variables whose correlation is this near to 1.
NULL = 2e-10
_TOLERANCE, _ROUNDING = 1e-10, 4e-16
# A pivot below these shares of its line's norm, or of its rivals', may be rounding alone.
_SINGULAR, _DWARFED = 1e-13, 1e-8
_MOST_ATTEMPTS, _REFINEMENTS = 4, 3
# Multiplications: a fraction of a second between chances to stop, and the most for one program.
_WORK_PER_CALL, _WORK_PER_PROGRAM = 2e9, 5e10
_FEASIBLE, _INFEASIBLE, _UNFINISHED = range(3)


class Programs(NamedTuple):
    """Program c has the members from starts[c] on: n_constraints[c] of those, then variables."""

    starts: Array
    n_constraints: Array
    #: Each program's correlations of its constraints with its variables, from block_starts[c].
    blocks: Array
    block_starts: Array
    #: For each member: e_j or 0; what 1 on the scale of S becomes; alpha or the cost; and its sign
    #: if it is a tight constraint or a nonzero variable. The signs are updated.
    centres: Array
    units: Array
    radii: Array
    signs: Array
    #: For each program. Raised in place where it is infeasible.
    alpha: Array
    #: Results for each member: y, θ or, without a sign, the share of its radius that it takes up.
    values: Array
    #: Results for each constraint: the dual ray that last raised alpha.
    rays: Array
    #: Results for each program: whether it was solved within the work allowed.
    solved: Array


class Workspace(NamedTuple):
    """Room for the largest program. The first axis of the last two is the side."""

    tableau: Array
    #: For each member, a vector and its product with S.
    by_member: Array
    members: Array
    vectors: Array


class _Program(NamedTuple):
    block: Array
    centres: Array
    units: Array
    radii: Array
    signs: Array
    vector: Array
    product: Array


class _Side(NamedTuple):
    """The rows or the columns of the tableau. Each array has a value for each line."""

    is_rows: bool
    members: Array
    #: 1 or 0.
    boxed: Array
    values: Array
    lower: Array
    upper: Array
    tolerances: Array
    #: The scale of the steepest edge's metric, and about the squared length of each line in it.
    weights: Array
    lengths: Array
    #: The entries in which these lines cross one line of the other side.
    crossing: Array
    slacks: Array
    #: The tableau is its stored part plus rows.delayed.T @ columns.delayed.
    delayed: Array


@bare_kernel
def _multiply(matrix: Array, plain: bool, squared: bool, vector: Array, out: Array) -> None:
    """out = matrix @ vector if `plain`, or else its transpose's; perhaps with squared entries."""
    if not plain:
        for b in range(len(out)):
            out[b] = 0.0
    for a in range(len(matrix)):
        row, factor = matrix[a], 1.0 if plain else vector[a]
        if plain:
            total = 0.0
            for b in range(len(row)):
                total += row[b] * (row[b] if squared else 1.0) * vector[b]
            out[a] = total
        elif factor != 0:
            for b in range(len(row)):
                out[b] += row[b] * (row[b] if squared else 1.0) * factor


@bare_kernel
def _cross(tableau: Array, side: Any, line: int, other: Any, waiting: int) -> None:
    """Put one line of `side` into `other.crossing`."""
    out = other.crossing
    if side.is_rows:
        for b in range(len(out)):
            out[b] = tableau[line, b]
    else:
        for a in range(len(out)):
            out[a] = tableau[a, line]
    for k in range(waiting):
        factor, update = side.delayed[k, line], other.delayed[k]
        for b in range(len(out)):
            out[b] += factor * update[b]


@bare_kernel
def _flush(tableau: Array, rows: Any, columns: Any, waiting: int) -> None:
    """Apply the delayed updates. BLAS takes four times as long over a product this thin."""
    u, v = rows.delayed, columns.delayed
    for k in range(waiting, DELAYED):
        for a in range(u.shape[1]):
            u[k, a] = 0.0
        for b in range(v.shape[1]):
            v[k, b] = 0.0
    v0, v1, v2, v3, v4, v5, v6, v7 = v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7]
    for a in range(len(tableau) if waiting else 0):
        row, u0, u1, u2, u3 = tableau[a], u[0, a], u[1, a], u[2, a], u[3, a]
        u4, u5, u6, u7 = u[4, a], u[5, a], u[6, a], u[7, a]
        for b in range(len(row)):
            first = u0 * v0[b] + u1 * v1[b] + u2 * v2[b] + u3 * v3[b]
            row[b] += first + u4 * v4[b] + u5 * v5[b] + u6 * v6[b] + u7 * v7[b]


@bare_kernel
def _pivot(tableau: Array, rows: Any, columns: Any, row: int, column: int, waiting: int) -> None:
    """Exchange the members of two lines, whose entries are in `crossing`."""
    inverse = 1 / rows.crossing[row]
    left, right = rows.delayed[waiting], columns.delayed[waiting]
    # Clearing both lines makes the rest a rank-one update, with no cancellation in them.
    for a in range(len(left)):
        left[a], tableau[a, column] = rows.crossing[a], 0.0
    for b in range(len(right)):
        right[b], tableau[row, b] = -inverse * columns.crossing[b], 0.0
    for k in range(waiting):
        rows.delayed[k, row] = columns.delayed[k, column] = 0.0
    left[row], right[column] = 1.0, inverse
    rows.members[row], columns.members[column] = columns.members[column], rows.members[row]


@bare_kernel
def _build(program: Any, tableau: Array, rows: Any, columns: Any) -> None:
    """The tableau of the signed members, less any pair that would make the basis singular."""
    (m, n), signs, waiting = tableau.shape, program.signs, 0
    for a in range(m):
        rows.members[a] = a
        for b in range(n):
            tableau[a, b] = program.block[a, b]
    for column in range(n):
        columns.members[column] = m + column
        if signs[m + column] == 0:
            continue
        _cross(tableau, columns, column, rows, waiting)
        row, largest = -1, _SINGULAR
        for a in range(m):
            if rows.members[a] == a and signs[a] != 0 and abs(rows.crossing[a]) > largest:
                row, largest = a, abs(rows.crossing[a])
        if row < 0:
            signs[m + column] = 0
            continue
        _cross(tableau, rows, row, columns, waiting)
        _pivot(tableau, rows, columns, row, column, waiting)
        waiting += 1
        if waiting == DELAYED:
            _flush(tableau, rows, columns, waiting)
            waiting = 0
    _flush(tableau, rows, columns, waiting)
    for a in range(m):
        if rows.members[a] == a:
            signs[a] = 0


@bare_kernel
def _held(program: Any, member: int) -> float:
    """The slope or position of a member's line."""
    sign = program.signs[member]
    return program.centres[member] + sign * program.radii[member] if sign != 0 else 0.0


@bare_kernel
def _evaluate(program: Any, tableau: Array, side: Any, other: Any) -> None:
    """Work out a side's values from S itself, without the errors that pivots have piled up."""
    m, signs, vector, product = len(tableau), program.signs, program.vector, program.product
    turn = 1.0 if side.is_rows else -1.0
    source, target = (vector[m:], product[:m]) if side.is_rows else (vector[:m], product[m:])
    for i in range(len(vector)):
        vector[i] = product[i] = 0.0
    for _ in range(_REFINEMENTS):
        for line in range(len(other.members)):
            i = other.members[line]
            other.crossing[line] = _held(program, i) - turn * product[i] if signs[i] != 0 else 0.0
        _multiply(tableau, side.is_rows, np.bool_(False), other.crossing, side.crossing)
        for line in range(len(side.members)):
            i = side.members[line]
            if signs[i] != 0:
                vector[i] += turn * side.crossing[line]
        _multiply(program.block, side.is_rows, np.bool_(False), source, target)
    for line in range(len(side.members)):
        i = side.members[line]
        side.values[line] = vector[i] if signs[i] != 0 else turn * product[i]


@bare_kernel
def _size(program: Any, side: Any) -> tuple[float, float]:
    """The mean size of the signed values on the scale of S, and the rounding in their products."""
    count, scaled, total = 0, 0.0, 0.0
    for line in range(len(side.members)):
        i = side.members[line]
        if program.signs[i] != 0:
            count += 1
            scaled += abs(side.values[line]) * program.units[i]
            total += abs(side.values[line])
    return (scaled / count if scaled > 0 else 1.0), _ROUNDING * total


@bare_kernel
def _bound(program: Any, side: Any, line: int, size: tuple[float, float]) -> None:
    """Give a line the bounds, the tolerance and the weight of its member."""
    i, (typical, rounding) = side.members[line], size
    sign, radius, unit = program.signs[i], program.radii[i], program.units[i]
    if sign == 0:
        lower, upper = program.centres[i] - radius, program.centres[i] + radius
        scale, tolerance = min(max(radius, unit / 100), unit), _TOLERANCE * unit + rounding
    else:
        lower = 0.0 if sign > 0 and radius > 0 else -np.inf
        upper = 0.0 if sign < 0 and radius > 0 else np.inf
        scale, tolerance = typical / unit, _TOLERANCE * typical / unit
    side.lower[line], side.upper[line], side.boxed[line] = lower, upper, sign == 0
    side.tolerances[line], side.weights[line] = tolerance, 1 / (scale * scale)


@bare_kernel
def _excess(side: Any, line: int) -> float:
    return max(side.lower[line] - side.values[line], side.values[line] - side.upper[line])


@bare_kernel
def _steepest(side: Any) -> int:
    """The line whose violation is largest for its length, or -1."""
    chosen, best = -1, 0.0
    for line in range(len(side.values)):
        excess = _excess(side, line)
        if (excess > side.tolerances[line]) & (excess * excess > best * side.lengths[line]):
            chosen, best = line, excess * excess / side.lengths[line]
    return chosen


@bare_kernel
def _floors(other: Any, signed: bool) -> tuple[float, float]:
    """The least entries of `other.crossing` that may be pivots, in signed and in boxed lines."""
    norm, squares = 1.0 - signed, 1.0 * signed
    for line in range(len(other.values)):
        entry, boxed = other.crossing[line], other.boxed[line]
        norm += abs(entry) * (1 - boxed)
        squares += entry * entry * boxed * (other.upper[line] < np.inf)
    rivals = math.sqrt(squares)
    null = not signed and rivals < NULL * norm
    return _TOLERANCE * norm, np.inf if null else max(_SINGULAR * norm, _DWARFED * rivals)


@bare_kernel
def _blocker(other: Any, turn: float, floors: tuple[float, float]) -> tuple[int, float]:
    """The line that stops `other.values` on their way along turn × crossing, or -1, and the step.

    Of the lines that are met within their tolerances, the steepest is taken (Harris's test).
    """
    slacks, rates, reach = other.slacks, other.crossing, 1e290
    for line in range(len(rates)):
        rate, value = turn * rates[line], other.values[line]
        above, below = other.upper[line] - value, value - other.lower[line]
        floor = floors[1] if other.boxed[line] else floors[0]
        slacks[line] = max(above if rate > 0 else below, 0.0) if abs(rate) > floor else np.inf
    for line in range(len(rates)):
        if slacks[line] < reach * abs(rates[line]):
            reach = min(reach, (slacks[line] + other.tolerances[line] / 2) / abs(rates[line]))
    chosen, step, steepest = -1, np.inf, 0.0
    for line in range(len(rates)):
        rate = abs(rates[line])
        if slacks[line] <= reach * rate and rate * rate * other.weights[line] > steepest:
            chosen, step, steepest = line, slacks[line] / rate, rate * rate * other.weights[line]
    return chosen, step


@bare_kernel
def _move(side: Any, step: float) -> None:
    for line in range(len(side.values)):
        side.values[line] += step * side.crossing[line]


@bare_kernel
def _mend(
    program: Any, tableau: Array, side: Any, other: Any, allowance: int
) -> tuple[int, int, int]:
    """Pivot until no line of `side` is out of bounds, keeping in those of `other` that are in.

    Returns the outcome, the steps taken and, if infeasible, the line that nothing can bring in.
    """
    rows, columns = (side, other) if side.is_rows else (other, side)
    signs, radii, turn = program.signs, program.radii, -1.0 if side.is_rows else 1.0
    own_size, other_size = _size(program, side), _size(program, other)
    for line in range(len(side.values)):
        _bound(program, side, line, own_size)
    for line in range(len(other.values)):
        _bound(program, other, line, other_size)
        if not side.is_rows and _excess(other, line) > 10 * other.tolerances[line]:
            other.lower[line], other.upper[line] = -np.inf, np.inf
    outcome, steps, waiting, line = _UNFINISHED, 0, 0, -1
    while steps < allowance:
        if steps % DELAYED == 0:
            _flush(tableau, rows, columns, waiting)
            _multiply(tableau, side.is_rows, np.bool_(True), other.weights, side.lengths)
            waiting = 0
        line = _steepest(side)
        if line < 0:
            outcome = _FEASIBLE
            break
        steps += 1
        i, direction = side.members[line], 1.0 if side.values[line] > side.upper[line] else -1.0
        bound = side.upper[line] if direction > 0 else side.lower[line]
        _cross(tableau, side, line, other, waiting)
        floors, travelled = _floors(other, signs[i] != 0), 0.0
        span = 2 * radii[i] if signs[i] != 0 else np.inf
        while True:
            met, step = _blocker(other, turn * direction, floors)
            if met < 0 or travelled + step >= span:
                met, step = -1, span - travelled
                break
            _cross(tableau, other, met, side, waiting)
            k = other.members[met]
            # A θ_k may pass through zero, if the objective still falls beyond it.
            relief = 2 * radii[k] * abs(side.crossing[line])
            if side.is_rows or signs[k] == 0 or relief >= _excess(side, line) / 1.01:
                break
            _move(other, turn * direction * step)
            _move(side, turn * 2 * signs[k] * radii[k])
            signs[k], travelled = -signs[k], travelled + step
            _bound(program, other, met, other_size)
        if step == np.inf:
            if _excess(side, line) <= 10 * floors[0] * radii[i]:  # Infeasible by rounding alone.
                side.lower[line], side.upper[line] = -np.inf, np.inf
                continue
            outcome = _INFEASIBLE
            break
        _move(other, turn * direction * step)
        if met < 0:
            signs[i] = -signs[i]
            _bound(program, side, line, own_size)
            continue
        k, pivot = other.members[met], side.crossing[line]
        shift, length = (bound - side.values[line]) / pivot, 0.0
        _move(side, shift)
        side.values[line] = _held(program, k) - turn * shift
        other.values[met] = _held(program, i) + direction * (travelled + step)
        signs[i] = 0 if signs[i] != 0 else direction
        signs[k] = 0 if signs[k] != 0 else math.copysign(1.0, turn * direction * pivot)
        # Between two flushes the lengths are updated as if the lines were orthogonal.
        for b in range(len(other.values)):
            length += other.weights[b] * other.crossing[b] ** 2
        length /= pivot * pivot
        for a in range(len(side.values)):
            side.lengths[a] += length * side.crossing[a] ** 2
        side.lengths[line] = length
        row, column = (line, met) if side.is_rows else (met, line)
        _pivot(tableau, rows, columns, row, column, waiting)
        waiting += 1
        _bound(program, side, line, own_size)
        _bound(program, other, met, other_size)
    _flush(tableau, rows, columns, waiting)
    return outcome, steps, line


@bare_kernel
def _raise_alpha(
    program: Any, rows: Any, columns: Any, row: int, alpha: float, ray: Array
) -> float:
    """Widen the constraints to the next alpha of two digits that a row's dual ray leaves open."""
    own = rows.members[row]
    width = program.units[own]
    for line in range(len(columns.members)):
        i = columns.members[line]
        if i < len(ray):
            width += abs(columns.crossing[line]) * program.units[i]
    least = alpha + _excess(rows, row) / width
    if least <= alpha * (1 + 1e-9):
        return alpha
    unit = 10.0 ** (1 - math.floor(math.log10(least)))
    alpha = math.ceil(least * unit * (1 - 5e-10)) / unit
    for i in range(len(ray)):
        ray[i], program.radii[i] = -1.0 * (i == own), alpha * program.units[i]
    for line in range(len(columns.members)):
        i = columns.members[line]
        if i < len(ray):
            ray[i] = columns.crossing[line]
    return alpha


@bare_kernel
def _reckon(program: Any, tableau: Array, rows: Any, columns: Any) -> bool:
    """Set all values and bounds afresh, and tell whether any line is out of its bounds."""
    violated = False
    for side, other in ((rows, columns), (columns, rows)):
        _evaluate(program, tableau, side, other)
        size = _size(program, side)
        for line in range(len(side.members)):
            i = side.members[line]
            _bound(program, side, line, size)
            if _excess(side, line) > side.tolerances[line]:
                violated = True
                if side.is_rows and program.signs[i] != 0:  # Any θ_i is feasible with its own sign.
                    program.signs[i] = -program.signs[i]
                    _bound(program, side, line, size)
    return violated


@bare_kernel
def _report(program: Any, side: Any, out: Array) -> None:
    for line in range(len(side.members)):
        i = side.members[line]
        value = side.values[line]
        if program.signs[i] == 0:
            out[i] = abs(value - program.centres[i]) / max(program.radii[i], 1e-300)
        else:
            out[i] = value if side.is_rows else -value


@bare_kernel
def _side(workspace: Any, is_rows: bool, size: int) -> Any:
    room = workspace.vectors[int(is_rows)]
    v = room[: (SIDE_VECTORS + DELAYED) * size].reshape(SIDE_VECTORS + DELAYED, size)
    members = workspace.members[int(is_rows), :size]
    return _Side(
        is_rows, members, v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[SIDE_VECTORS:]
    )


@bare_kernel
def advance(programs: Any, first: int, workspace: Any) -> tuple[int, float]:
    """Solve programs from `first` on, until it is time to pause. Returns the next, and the work."""
    c, work = first, 0.0
    while c < len(programs.alpha) and work < _WORK_PER_CALL:
        start, stop, corner = programs.starts[c], programs.starts[c + 1], programs.block_starts[c]
        m = programs.n_constraints[c]
        n = stop - start - m
        program = _Program(
            programs.blocks[corner : corner + m * n].reshape(m, n),
            programs.centres[start:stop],
            programs.units[start:stop],
            programs.radii[start:stop],
            programs.signs[start:stop],
            workspace.by_member[0, : m + n],
            workspace.by_member[1, : m + n],
        )
        tableau = workspace.tableau[: m * n].reshape(m, n)
        rows, columns = _side(workspace, np.bool_(True), m), _side(workspace, np.bool_(False), n)
        allowance = min(1000 + 50 * (m + n), max(int(_WORK_PER_PROGRAM / (m * n)), 2 * min(m, n)))
        steps, attempts, outcome, line = 0, 0, _FEASIBLE, 0
        while True:
            if outcome == _FEASIBLE and attempts != 1:  # The first attempt seldom needs repair.
                _build(program, tableau, rows, columns)
            violated = _reckon(program, tableau, rows, columns)
            if not violated or outcome == _UNFINISHED or attempts == _MOST_ATTEMPTS:
                break
            # The primal method goes first, on the constraints that hold. The dual one follows.
            for side, other in ((columns, rows), (rows, columns)):
                outcome, taken, line = _mend(program, tableau, side, other, allowance - steps)
                steps += taken
            alpha, ray = programs.alpha[c], programs.rays[start : start + m]
            if outcome == _INFEASIBLE:
                programs.alpha[c] = _raise_alpha(program, rows, columns, line, alpha, ray)
            attempts += programs.alpha[c] == alpha
        programs.solved[c] = outcome != _UNFINISHED
        for side in (rows, columns):
            _report(program, side, programs.values[start:stop])
        c, work = c + 1, work + (steps + min(m, n)) * (m * n + 50.0 * (m + n))
    return c, work
