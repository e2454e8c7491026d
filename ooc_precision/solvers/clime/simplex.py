"""The simplex method for one column, on a working set of constraints and variables.

It starts from any basis, so a working set that has changed costs only the pivots that the change
asks for. The tableau T has a row for each basic member, and a column for each other one:

    a row is     θ_i, whose cost has the slope ±w_i,   or (Sθ)_i, strictly inside its bounds;
    a column is  (Sθ)_i, held at one of its bounds,    or θ_i, held at 0.

The rows' values are T times the columns' positions, and the columns' prices are -Tᵀ times the rows'
slopes. Both sides then look alike. A *signed* line has its slope or position at centre ± radius,
and its value must have that sign. A *boxed* line has it at 0, and its value must lie within
centre ± radius. So one routine is the dual method on the rows and the primal method on the columns.

All is on the scale of correlations.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.solvers.clime.tableau import (
    DELAYED,
    blocker,
    cross,
    fill,
    flush,
    lay_out,
    lengthen,
    move,
    norms,
    pivot,
    steepest,
)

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
_NO = np.False_  # A plain False would have Numba compile the callee a second time.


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


class _Program(NamedTuple):
    block: Array
    centres: Array
    units: Array
    radii: Array
    signs: Array
    vector: Array
    product: Array


@bare_kernel
def _multiply(matrix: Array, plain: bool, vector: Array, out: Array) -> None:
    """out = matrix @ vector if `plain`, or else its transpose's. Any padding is passed over."""
    if plain:
        for a in range(len(out)):
            row, total = matrix[a], 0.0
            for b in range(len(vector)):
                total += row[b] * vector[b]
            out[a] = total
        return
    for b in range(len(out)):
        out[b] = 0.0
    for a in range(len(vector)):
        row, factor = matrix[a], vector[a]
        for b in range(len(out) if factor != 0 else 0):
            out[b] += row[b] * factor


@bare_kernel
def _build(program: Any, tableau: Array, rows: Any, columns: Any) -> None:
    """The tableau of the signed members, less any pair that would make the basis singular."""
    (m, n), signs, waiting = program.block.shape, program.signs, 0
    fill(tableau, program.block)
    for a in range(m):
        rows.members[a], rows.scores[a] = a, signs[a] != 0  # 1 for a tight row without a partner
    for column in range(n):
        columns.members[column] = m + column
        if signs[m + column] == 0:
            continue
        cross(tableau, columns, column, rows, waiting)
        row, largest = -1, _SINGULAR
        for a in range(m):
            if abs(rows.crossing[a]) * rows.scores[a] > largest:
                row, largest = a, abs(rows.crossing[a])
        if row < 0:
            signs[m + column] = 0
            continue
        cross(tableau, rows, row, columns, waiting)
        pivot(tableau, rows, columns, row, column, waiting)
        rows.scores[row], waiting = 0.0, waiting + 1
        if waiting == DELAYED:
            flush(tableau, rows, columns, waiting, _NO, _NO)
            waiting = 0
    flush(tableau, rows, columns, waiting, _NO, _NO)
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
    m, signs, vector, product = len(program.block), program.signs, program.vector, program.product
    turn = 1.0 if side.is_rows else -1.0
    source, target = (vector[m:], product[:m]) if side.is_rows else (vector[:m], product[m:])
    for i in range(len(vector)):
        vector[i] = product[i] = 0.0
    for _ in range(_REFINEMENTS):
        for line in range(len(other.members)):
            i = other.members[line]
            other.crossing[line] = _held(program, i) - turn * product[i] if signs[i] != 0 else 0.0
        misses, changes = other.crossing[: len(other.members)], side.crossing[: len(side.members)]
        _multiply(tableau, side.is_rows, misses, changes)
        for line in range(len(side.members)):
            i = side.members[line]
            if signs[i] != 0:
                vector[i] += turn * side.crossing[line]
        _multiply(program.block, side.is_rows, source, target)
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
def _floors(other: Any, signed: bool) -> tuple[float, float]:
    """The least entries of `other.crossing` that may be pivots, in signed and in boxed lines."""
    sizes, squares = norms(other)
    norm, rivals = sizes + 1.0 - signed, math.sqrt(squares + signed)
    null = not signed and rivals < NULL * norm
    return _TOLERANCE * norm, np.inf if null else max(_SINGULAR * norm, _DWARFED * rivals)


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
    for line in range(len(side.members)):
        _bound(program, side, line, own_size)
    for line in range(len(other.members)):
        _bound(program, other, line, other_size)
        if not side.is_rows and _excess(other, line) > 10 * other.tolerances[line]:
            other.lower[line], other.upper[line] = -np.inf, np.inf
    outcome, steps, waiting, line = _UNFINISHED, 0, 0, -1
    while steps < allowance:
        if steps % DELAYED == 0:
            flush(tableau, rows, columns, waiting, side.is_rows, other.is_rows)
            waiting = 0
        line = steepest(side)
        if line < 0:
            outcome = _FEASIBLE
            break
        steps += 1
        i, direction = side.members[line], 1.0 if side.values[line] > side.upper[line] else -1.0
        bound = side.upper[line] if direction > 0 else side.lower[line]
        cross(tableau, side, line, other, waiting)
        floors, travelled = _floors(other, signs[i] != 0), 0.0
        span = 2 * radii[i] if signs[i] != 0 else np.inf
        while True:
            met, step = blocker(other, turn * direction, floors)
            if met < 0 or travelled + step >= span:
                met, step = -1, span - travelled
                break
            cross(tableau, other, met, side, waiting)
            k = other.members[met]
            # A θ_k may pass through zero, if the objective still falls beyond it.
            relief = 2 * radii[k] * abs(side.crossing[line])
            if side.is_rows or signs[k] == 0 or relief >= _excess(side, line) / 1.01:
                break
            move(other, turn * direction * step)
            move(side, turn * 2 * signs[k] * radii[k])
            signs[k], travelled = -signs[k], travelled + step
            _bound(program, other, met, other_size)
        if step == np.inf:
            if _excess(side, line) <= 10 * floors[0] * radii[i]:  # Infeasible by rounding alone.
                side.lower[line], side.upper[line] = -np.inf, np.inf
                continue
            outcome = _INFEASIBLE
            break
        move(other, turn * direction * step)
        if met < 0:
            signs[i] = -signs[i]
            _bound(program, side, line, own_size)
            continue
        k, entry = other.members[met], side.crossing[line]
        shift = (bound - side.values[line]) / entry
        move(side, shift)
        side.values[line] = _held(program, k) - turn * shift
        other.values[met] = _held(program, i) + direction * (travelled + step)
        signs[i] = 0 if signs[i] != 0 else direction
        signs[k] = 0 if signs[k] != 0 else math.copysign(1.0, turn * direction * entry)
        lengthen(side, other, line)
        row, column = (line, met) if side.is_rows else (met, line)
        pivot(tableau, rows, columns, row, column, waiting)
        waiting += 1
        _bound(program, side, line, own_size)
        _bound(program, other, met, other_size)
    if waiting:
        flush(tableau, rows, columns, waiting, _NO, _NO)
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
        tableau, rows, columns = lay_out(workspace, m, n)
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
