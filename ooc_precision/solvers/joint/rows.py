"""Raising Σ log det W_k by one variable's row in all groups at once.

With u_k the negated row of T_k and d_k its diagonal entry, the row minimises the convex

    Σ_k [u_kᵀ W_k u_k / (2 d_k) - s_kᵀ u_k + (d_k - log d_k) / 2] + penalty(u),

and its best entries in W_k are W_k u_k / d_k. At the best d_k for any u_k, their Schur complement
is 1 / d_k. So W stays positive definite, however roughly a row is solved.
"""

from typing import Any, NamedTuple

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.solvers.joint.penalty import (
    BEST,
    CURVATURE,
    PULL,
    JointPenalty,
    excess,
    minimise,
    pair_space,
)
from ooc_precision.solvers.joint.squares import Squares

_MOST_PASSES = 200
#: A row's list grows by this many pairs, and by as many as it has edges.
LEAST_ADMITTED = 12
# Of d in one update. While W cannot yet meet a row's bounds, that row has no minimum.
_MOST_GROWTH = 1.2
_NEGLIGIBLE = 1e-18  # Products of such entries would be subnormal, and slow.
# Rows of a square are copied to its columns this many at a time, so that cache lines are filled.
_PANEL = 32
CHANGE, SQUARES = range(2)


class State(NamedTuple):
    squares: Squares
    s: Array
    w: Array
    #: As (groups, variables): D, and d.
    std: Array
    diagonal: Array
    penalty: JointPenalty
    #: `penalty.level`, and the largest entry of D.
    level: float
    largest_std: float


class Lists(NamedTuple):
    """For each row, the variables that it is solved on, and u as (entries, groups)."""

    starts: Array
    columns: Array
    u: Array


class Pace(NamedTuple):
    #: The step at which a row counts as solved.
    accuracy: float
    #: How far a row moves, where 1 is to its best value and 2 is the limit.
    relaxation: float
    #: Pairs this near to leaving zero are listed too.
    margin: float


class Space(NamedTuple):
    """A row's list is held for each group without the variables that lie in other squares."""

    slots: Array
    counts: Array
    nodes: Array
    gram: Array
    u: Array
    fit: Array
    s: Array
    order: Array
    caps: Array
    #: The row of W in each group, the pairs that may violate, and how far.
    row: Array
    marks: Array
    found: Array
    scores: Array
    pair: Array


def space_for(state: State, degree: int) -> Space:
    count, size = state.std.shape
    slots, nodes = np.empty((2, count, degree), np.int64)
    u, fit, s = np.empty((3, count, degree))
    return Space(
        slots,
        np.empty(count, np.int64),
        nodes,
        np.empty((count, degree * degree)),
        u,
        fit,
        s,
        np.empty(degree, np.int64),
        np.empty(count),
        np.empty((count, state.squares.size.max()), state.w.dtype),
        np.zeros(size, np.int64),
        np.empty(size, np.int64),
        np.empty(size),
        pair_space(count),
    )


@bare_kernel
def _catch_up(square: Array, size: int, row: int, first: int, last: int) -> None:
    """Copy into a row what the rows first to last hold in its column."""
    for c in range(np.uint64(first), np.uint64(last)):
        square[np.uint64(row * size) + c] = square[c * np.uint64(size) + np.uint64(row)]


@bare_kernel
def _gather(state: State, j: int, columns: Array, u: Array, space: Space) -> None:
    squares, w = state.squares, state.w
    for k in range(len(state.std)):
        n, nodes, gram, fit = 0, space.nodes[k], space.gram[k], space.fit[k]
        for a in range(len(columns)):
            space.slots[k, a] = -1
            if squares.first[k, columns[a]] == squares.first[k, j]:
                space.slots[k, a], nodes[n] = n, squares.place[k, columns[a]]
                space.u[k, n], space.s[k, n] = u[a, k], state.s[squares.line[k, j] + nodes[n]]
                n += 1
        space.counts[k], size = n, squares.size[k, j]
        corner = squares.line[k, j] - squares.place[k, j] * size
        place = squares.place[k, j]
        for a in range(n + 1):
            _catch_up(
                w[corner:], size, nodes[a] if a < n else place, place // _PANEL * _PANEL, place
            )
        for a in range(n):
            line = corner + nodes[a] * size
            for b in range(a + 1):
                gram[a * n + b] = gram[b * n + a] = w[np.uint64(line + nodes[b])]
        for a in range(n):
            total, own, values = 0.0, gram[a * n :], space.u[k]
            for b in range(n):
                total += own[b] * values[b]
            fit[a] = total


@bare_kernel
def _best_diagonal(state: State, j: int, capped: bool, space: Space) -> None:
    for k in range(len(state.std)):
        explained, u, fit = 0.0, space.u[k], space.fit[k]
        for a in range(space.counts[k]):
            explained += u[a] * fit[a]
        best = 0.5 + np.sqrt(0.25 + max(explained, 0.0))
        state.diagonal[k, j] = min(best, space.caps[k]) if capped else best


@bare_kernel
def _descend(state: State, j: int, columns: Array, accuracy: float, space: Space) -> None:
    """Coordinate descent. Among equally correlated variables, a fixed order would crawl."""
    count, pair, order, seed = len(state.std), space.pair, space.order, np.uint64(j)
    for a in range(len(columns)):
        order[a] = a
    for k in range(count):
        space.caps[k] = _MOST_GROWTH * state.diagonal[k, j]
    for _ in range(_MOST_PASSES):
        _best_diagonal(state, j, np.bool_(True), space)
        largest = 0.0
        for turn in range(len(columns)):
            seed = seed * np.uint64(6364136223846793005) + np.uint64(1442695040888963407)
            left = np.uint64(len(columns) - turn)
            other = turn + np.int64(((seed >> np.uint64(32)) * left) >> np.uint64(32))
            a, order[other] = order[other], order[turn]
            order[turn] = a
            for k in range(count):
                b, scale = space.slots[k, a], state.std[k, j] * state.std[k, columns[a]]
                inverse = 1 / state.diagonal[k, j]
                pair[PULL, k], pair[CURVATURE, k] = np.nan, scale * scale * inverse
                if b >= 0:
                    rest = space.fit[k, b] - space.u[k, b]
                    pair[PULL, k] = scale * (space.s[k, b] - rest * inverse)
            minimise(pair, count, state.penalty)
            for k in range(count):
                b, n = space.slots[k, a], space.counts[k]
                new = pair[BEST, k] * (state.std[k, j] * state.std[k, columns[a]])
                if b >= 0 and new != space.u[k, b]:
                    step, fit, own = new - space.u[k, b], space.fit[k], space.gram[k, b * n :]
                    space.u[k, b], largest = new, max(largest, abs(step))
                    for c in range(n):
                        fit[c] += step * own[c]
        if not largest > accuracy:
            break
    _best_diagonal(state, j, np.bool_(False), space)


@bare_kernel
def _combine(state: State, k: int, j: int, space: Space) -> float:
    """Put the row's best entries in `space.row`. Returns the share of the way that is safe."""
    squares, w, nodes, u = state.squares, state.w, space.nodes[k], space.u[k]
    size, inverse, n = squares.size[k, j], 1 / state.diagonal[k, j], 0
    corner, row = squares.line[k, j] - squares.place[k, j] * size, space.row[k]
    sources, weights, overlap = space.order, space.fit[k], 0.0
    for a in range(space.counts[k]):
        sources[n], weights[n] = corner + nodes[a] * size, u[a] * inverse
        overlap += weights[n] * w[squares.line[k, j] + nodes[a]]
        n += u[a] != 0
    for c in range(size):
        row[c] = 0
    cast = w.dtype.type
    for a in range(0, n, 4):
        b, c, d = min(a + 1, n - 1), min(a + 2, n - 1), min(a + 3, n - 1)
        w0, w1, w2, w3 = w[sources[a] :], w[sources[b] :], w[sources[c] :], w[sources[d] :]
        f0, f1 = cast(weights[a]), cast(weights[b] * (a + 1 < n))
        f2, f3 = cast(weights[c] * (a + 2 < n)), cast(weights[d] * (a + 3 < n))
        for e in range(size):
            row[e] += f0 * w0[e] + f1 * w1[e] + f2 * w2[e] + f3 * w3[e]
    # The new variable mixes the old one, its regression and noise, whose variance must be positive.
    return min((1 - overlap) / (2 - 2 * overlap - inverse), 1.0)


@bare_kernel
def _write(state: State, k: int, j: int, move: float, row: Array, changes: Array) -> None:
    squares, w = state.squares, state.w
    size, place = squares.size[k, j], squares.place[k, j]
    square, cast = w[squares.line[k, j] - place * size :], w.dtype.type
    own, first, largest = square[place * size :], place // _PANEL * _PANEL, cast(changes[CHANGE])
    row[place], share, total, beyond = 1, cast(move), cast(0), False
    for c in range(size):
        gap = row[c] - own[c]
        total += gap * gap
        beyond |= abs(gap) > largest
    for c in range(size if beyond else 0):
        changes[CHANGE] = max(changes[CHANGE], abs(row[c] - own[c]))
    changes[SQUARES] += total
    for c in range(size):
        new = own[c] + share * (row[c] - own[c])
        own[c] = new if abs(new) > cast(_NEGLIGIBLE) else cast(0)
    for c in range(first, place):
        square[c * size + place] = own[c]
    for c in range(size if place in (first + _PANEL - 1, size - 1) else 0):
        _catch_up(square, size, c, first, place + 1)


@bare_kernel
def _suspects(state: State, j: int, lower: bool, level: float, found: int, space: Space) -> int:
    """Mark and list the further variables at which some |S - W| in `space.row` passes a level."""
    squares = state.squares
    for k in range(len(state.std)):
        s, row = state.s[squares.line[k, j] :], space.row[k]
        members = squares.members[k, squares.first[k, j] :]
        bound = row.dtype.type(0.999999 * level / (state.std[k, j] * state.largest_std))
        stop = squares.place[k, j] if lower else squares.size[k, j]
        for first in range(0, stop, _PANEL):
            beyond, some, others = False, s[first:], row[first:]
            if first + _PANEL <= stop:
                for c in range(_PANEL):
                    beyond |= not abs(some[c] - others[c]) <= bound
                if not beyond:
                    continue
            for c in range(first, min(first + _PANEL, stop)):
                i = members[c]
                if not abs(s[c] - row[c]) <= bound and not space.marks[i] and i != j:
                    space.marks[i], space.found[found] = 1, i
                    found += 1
    return found


@bare_kernel
def _gradient(state: State, j: int, i: int, space: Space) -> None:
    """S - W at a pair, on the scale of S."""
    squares = state.squares
    for k in range(len(state.std)):
        space.pair[PULL, k], c = np.nan, squares.place[k, i]
        if squares.first[k, i] == squares.first[k, j]:
            gap = np.float64(state.s[squares.line[k, j] + c]) - space.row[k, c]
            space.pair[PULL, k] = gap * state.std[k, j] * state.std[k, i]


@bare_kernel
def _relist(state: State, j: int, columns: Array, margin: float, new: Lists, space: Space) -> float:
    """Keep the row's edges, and add the worst of the rest. Returns how far one is violated.

    Around a hub most violators end at zero, so few are let in at a time.
    """
    count, end, (alpha, beta, fused) = len(state.std), new.starts[j], state.penalty
    for a in range(len(columns)):
        kept, new.columns[end] = False, columns[a]
        for k in range(count):
            new.u[end, k] = space.u[k, space.slots[k, a]] if space.slots[k, a] >= 0 else 0.0
            kept |= new.u[end, k] != 0
        space.marks[columns[a]] = kept
        end += kept
    level = state.level - margin
    found, near, worst, n = (
        _suspects(state, j, np.bool_(False), level, np.int64(0), space),
        0,
        0.0,
        0,
    )
    for a in range(found):
        i = space.found[a]
        _gradient(state, j, i, space)
        score = excess(space.pair[PULL], count, JointPenalty(alpha - margin, beta, fused))
        space.marks[i], space.found[n], space.scores[n] = 0, i, score
        if score > 0:
            worst, n = max(worst, excess(space.pair[PULL], count, state.penalty)), n + 1
    most, low, high = end - new.starts[j] + LEAST_ADMITTED, 0.0, worst + count * margin
    for _ in range(16 if n > most else 0):
        near = 0
        for a in range(n):
            near += space.scores[a] > (low + high) / 2
        low, high = ((low + high) / 2, high) if near >= most else (low, (low + high) / 2)
    for e in range(new.starts[j], end):
        space.marks[new.columns[e]] = 0
    for tied in range(2):
        for a in range(n):
            if most and space.scores[a] > low and (space.scores[a] <= high) == tied:
                new.columns[end], end, most = space.found[a], end + 1, most - 1
                for k in range(count):
                    new.u[end - 1, k] = 0
    new.starts[j + 1] = end
    return worst


@bare_kernel
def update_rows(
    state: State,
    first: int,
    last: int,
    old: Lists,
    new: Lists,
    pace: Pace,
    space: Space,
    out: Array,
) -> None:
    """`out` gains the largest step or violation, and the squares of the steps."""
    for j in range(first, last):
        columns = old.columns[old.starts[j] : old.starts[j + 1]]
        _gather(state, j, columns, old.u[old.starts[j] :], space)
        _descend(state, j, columns, pace.accuracy, space)
        for k in range(len(state.std)):
            safe = _combine(state, k, j, space)
            _write(state, k, j, max(pace.relaxation * safe, 1.0), space.row[k], out)
        worst = _relist(state, j, columns, pace.margin, new, space)
        out[CHANGE] = max(out[CHANGE], worst / state.largest_std**2)


@bare_kernel
def residual(state: State, graph: Any, t: Array, space: Space) -> float:
    """The longest proximal gradient step over all pairs, with T⁻¹ in the lower triangles of W.

    It is measured on the scale of S, or of correlations where that is larger.
    """
    squares, pair, (count, size), worst = state.squares, space.pair, state.std.shape, 0.0
    for j in range(size):
        found = np.int64(0)
        for k in range(count):
            for c in range(squares.place[k, j] + 1):
                space.row[k, c] = state.w[squares.line[k, j] + c]
            gap = abs(space.row[k, squares.place[k, j]] - 1.0) * max(state.std[k, j] ** 2, 1.0)
            worst = worst if gap <= worst else gap
        for entry in range(graph.indptr[j], graph.indptr[j + 1]):
            if graph.indices[entry] < j:
                space.found[found] = graph.indices[entry]
                space.marks[graph.indices[entry]], found = size + graph.edges[entry], found + 1
        for a in range(_suspects(state, j, np.bool_(True), state.level, found, space)):
            i = space.found[a]
            edge, space.marks[i] = space.marks[i], 0
            _gradient(state, j, i, space)
            for k in range(count):
                scale = state.std[k, j] * state.std[k, i]
                pair[CURVATURE, k] = scale * scale
                pair[PULL, k] -= scale * t[k, edge] if a < found else 0.0
            minimise(pair, count, state.penalty)
            for k in range(count):
                scale = state.std[k, j] * state.std[k, i]
                gap = abs(pair[BEST, k] * scale + (t[k, edge] if a < found else 0.0))
                worst = max(worst, gap * max(scale, 1.0))
    return worst
