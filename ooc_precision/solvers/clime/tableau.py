"""The simplex method's tableau, and its passes over one line or all, in whole vectors.

A side's arrays are padded to whole vectors with lines that are empty and have no bounds. The
tableau has an even number of rows, and an odd number of cache lines in each, which spreads a column
over the cache.
"""

from typing import Any, NamedTuple

import numpy as np

from ooc_precision.linalg.lane_choices import divide, filled, first_largest, if_above
from ooc_precision.linalg.lanes import (
    WIDTH,
    add,
    add_product,
    aligned,
    largest,
    load,
    magnitude,
    maximum,
    multiply,
    store,
    subtract,
    total,
)
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel

#: Pivots whose updates of the tableau wait for one pass over it.
DELAYED = 8
_VECTORS = 10  # of a side, besides the delayed updates
_CACHE_LINE = 8


class Side(NamedTuple):
    """The rows or the columns of the tableau. Each array has a value for each line."""

    is_rows: bool
    #: Not padded.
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
    scores: Array
    #: The tableau is its stored part plus rows.delayed.T @ columns.delayed.
    delayed: Array


class Workspace(NamedTuple):
    """Room for the largest program. The first axis of the last two is the side."""

    tableau: Array
    #: For each member, a vector and its product with S.
    by_member: Array
    members: Array
    vectors: Array


def workspace_for(heights: Array, widths: Array) -> Workspace:
    longest = int((heights + widths).max()) // WIDTH * WIDTH + WIDTH
    return Workspace(
        aligned(int(((heights + 1) * (widths + WIDTH + _CACHE_LINE)).max()), float),
        np.empty((2, longest)),
        np.empty((2, longest), np.int64),
        aligned(2 * (_VECTORS + DELAYED) * longest, float).reshape(2, -1),
    )


@bare_kernel
def _side(workspace: Any, is_rows: bool, size: int) -> Any:
    padded = -(-size // WIDTH) * WIDTH
    room = workspace.vectors[int(is_rows), : (_VECTORS + DELAYED) * padded]
    for at in range(0, len(room), WIDTH):
        store(room, at, filled(0.0))
    v, members = room.reshape(_VECTORS + DELAYED, padded), workspace.members[int(is_rows), :size]
    side = Side(
        is_rows, members, v[0], v[1], v[2], v[3], v[4], v[5], v[6], v[7], v[8], v[9], v[_VECTORS:]
    )
    for line in range(size, padded):
        side.lower[line], side.upper[line] = -np.inf, np.inf
    return side


@bare_kernel
def lay_out(workspace: Any, m: int, n: int) -> tuple[Array, Any, Any]:
    """A tableau that is yet to be filled, with its rows and its columns."""
    rows, columns = _side(workspace, np.bool_(True), m), _side(workspace, np.bool_(False), n)
    height, stride = m + m % 2, len(columns.values) + _CACHE_LINE
    return workspace.tableau[: height * stride].reshape(height, stride), rows, columns


@bare_kernel
def fill(tableau: Array, block: Array) -> None:
    for a in range(len(tableau)):
        row = tableau[a]
        for b in range(0, len(row) - _CACHE_LINE, WIDTH):
            store(row, b, filled(0.0))
        for b in range(block.shape[1] if a < len(block) else 0):
            row[b] = block[a, b]


@bare_kernel
def cross(tableau: Array, side: Any, line: int, other: Any, waiting: int) -> None:
    """Put one line of `side` into `other.crossing`."""
    out = other.crossing
    source = tableau[line] if side.is_rows else out
    for a in range(0 if side.is_rows else len(tableau)):
        out[a] = tableau[a, np.uint64(line)]
    for b in range(0, len(out), WIDTH):
        entries = load(source, b)
        for k in range(waiting):
            update = load(other.delayed, k * len(out) + b)
            entries = add_product(entries, side.delayed[k, np.uint64(line)], update)
        store(out, b, entries)


@bare_kernel
def flush(
    tableau: Array, rows: Any, columns: Any, waiting: int, of_rows: bool, of_columns: bool
) -> None:
    """Apply the delayed updates, and on the way perhaps work out the lengths of one side.

    BLAS takes four times as long over a product this thin.
    """
    u, v, width, stride = rows.delayed, columns.delayed, len(columns.values), tableau.shape[1]
    measured = rows.lengths if of_rows else columns.lengths
    for at in range(waiting * u.shape[1], u.size, WIDTH):
        store(u, at, filled(0.0))
    for at in range(waiting * width, v.size, WIDTH):
        store(v, at, filled(0.0))
    for b in range(0, width if of_columns else 0, WIDTH):
        store(measured, b, filled(0.0))
    for pair in range(len(tableau) // 2):
        a, first_length, second_length = 2 * pair, filled(0.0), filled(0.0)
        for b in range(0, width, WIDTH):
            at = a * stride + b
            first, second = load(tableau, at), load(tableau, at + stride)
            for k in range(DELAYED):
                update = load(v, k * width + b)
                first = add_product(first, u[k, np.uint64(a)], update)
                second = add_product(second, u[k, np.uint64(a + 1)], update)
            store(tableau, at, first)
            store(tableau, at + stride, second)
            if of_rows:
                weights = load(columns.weights, b)
                first_length = add_product(first_length, weights, multiply(first, first))
                second_length = add_product(second_length, weights, multiply(second, second))
            elif of_columns:
                sums = add_product(load(measured, b), rows.weights[a], multiply(first, first))
                store(measured, b, add_product(sums, rows.weights[a + 1], multiply(second, second)))
        if of_rows:
            measured[a], measured[a + 1] = total(first_length), total(second_length)


@bare_kernel
def pivot(tableau: Array, rows: Any, columns: Any, row: int, column: int, waiting: int) -> None:
    """Exchange the members of two lines, whose entries are in `crossing`."""
    inverse = 1 / rows.crossing[row]
    left, right = rows.delayed[waiting], columns.delayed[waiting]
    # Clearing both lines makes the rest a rank-one update, with no cancellation in them.
    for a in range(len(tableau)):
        tableau[a, np.uint64(column)] = 0.0
    for a in range(0, len(left), WIDTH):
        store(left, a, load(rows.crossing, a))
    for b in range(0, len(right), WIDTH):
        store(right, b, multiply(filled(-inverse), load(columns.crossing, b)))
        store(tableau[row], b, filled(0.0))
    for k in range(waiting):
        rows.delayed[k, row] = columns.delayed[k, column] = 0.0
    left[row], right[column] = 1.0, inverse
    rows.members[row], columns.members[column] = columns.members[column], rows.members[row]


@bare_kernel
def move(side: Any, step: float) -> None:
    for at in range(0, len(side.values), WIDTH):
        store(side.values, at, add_product(load(side.values, at), step, load(side.crossing, at)))


@bare_kernel
def lengthen(side: Any, other: Any, line: int) -> None:
    """Update the lengths for a pivot on a line of `side`, as if its lines were orthogonal."""
    squares = filled(0.0)
    for at in range(0, len(other.values), WIDTH):
        entries = load(other.crossing, at)
        squares = add_product(squares, load(other.weights, at), multiply(entries, entries))
    length = total(squares) / side.crossing[line] ** 2
    for at in range(0, len(side.values), WIDTH):
        entries = load(side.crossing, at)
        longer = add_product(load(side.lengths, at), length, multiply(entries, entries))
        store(side.lengths, at, longer)
    side.lengths[line] = length


@bare_kernel
def steepest(side: Any) -> int:
    """The line whose violation is largest for its length, or -1."""
    peaks = zero = filled(0.0)
    for at in range(0, len(side.values), WIDTH):
        values = load(side.values, at)
        below, above = (
            subtract(load(side.lower, at), values),
            subtract(values, load(side.upper, at)),
        )
        excess = maximum(below, above)
        scores = divide(multiply(excess, excess), load(side.lengths, at))
        # A length that has overflowed must not hide a violation.
        scores = if_above(excess, load(side.tolerances, at), maximum(scores, filled(1e-300)), zero)
        store(side.scores, at, scores)
        peaks = maximum(scores, peaks)
    return first_largest(side.scores, peaks)


@bare_kernel
def norms(side: Any) -> tuple[float, float]:
    """Of `crossing`: the sum of magnitudes in signed lines, and of squares in boxes with bounds."""
    sizes = squares = zero = filled(0.0)
    for at in range(0, len(side.values), WIDTH):
        entries, boxed = load(side.crossing, at), load(side.boxed, at)
        sizes = add(sizes, if_above(boxed, zero, zero, magnitude(entries)))
        counted = if_above(filled(np.inf), load(side.upper, at), boxed, zero)
        squares = add_product(squares, counted, multiply(entries, entries))
    return total(sizes), total(squares)


@bare_kernel
def blocker(side: Any, turn: float, floors: tuple[float, float]) -> tuple[int, float]:
    """The line that stops `values` on their way along turn × crossing, or -1, and the step.

    Of the lines that are met within their tolerances, the steepest is taken (Harris's test). Signed
    and boxed lines count only if their entries exceed the two floors.
    """
    urgency = peaks = zero = filled(0.0)
    for at in range(0, len(side.values), WIDTH):
        rates, values = multiply(filled(turn), load(side.crossing, at)), load(side.values, at)
        above, below = (
            subtract(load(side.upper, at), values),
            subtract(values, load(side.lower, at)),
        )
        floor = if_above(load(side.boxed, at), zero, filled(floors[1]), filled(floors[0]))
        slacks = maximum(if_above(rates, zero, above, below), zero)
        slacks = if_above(magnitude(rates), floor, slacks, filled(np.inf))
        store(side.slacks, at, slacks)
        widened = add_product(slacks, 0.5, load(side.tolerances, at))
        urgency = maximum(divide(magnitude(rates), widened), urgency)
    inverse_reach = filled(max(largest(urgency), 1e-290) * (1 - 1e-15))
    for at in range(0, len(side.values), WIDTH):
        rates = magnitude(load(side.crossing, at))
        scores = multiply(multiply(rates, rates), load(side.weights, at))
        scores = if_above(multiply(load(side.slacks, at), inverse_reach), rates, zero, scores)
        store(side.scores, at, scores)
        peaks = maximum(scores, peaks)
    line = first_largest(side.scores, peaks)
    return line, np.inf if line < 0 else side.slacks[line] / abs(side.crossing[line])
