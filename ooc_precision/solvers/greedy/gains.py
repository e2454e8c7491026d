"""What an edge is worth, and the steps that add, refit or remove one.

Every step moves the 2 × 2 block of T at one pair, so that the model gives the pair unit variances
and a chosen correlation. Its size and its gain have closed forms, and W = T⁻¹ changes by rank 2.
The paper moves t_ij alone, which underrates strongly correlated pairs.
"""

import math
from typing import Any, NamedTuple

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel

#: A pair with 1 - s² below this counts as duplicates. Its edge would have no finite weight.
DUPLICATE = 1e-6
_STEPS_PER_EDGE = 4
# A step raises the correlations around it more than the refit will leave them. So a candidate need
# only keep this share of the least gain, which on returns data saves most rounds. It must exceed
# the share at which an edge is removed, or the steps could cycle.
_KEPT_SHARE = 0.6
_MISFIT_SHARE = 0.5


class Limits(NamedTuple):
    """Add edges that gain over `enter`, at most `quota`; remove those worth under `leave`."""

    enter: float
    leave: float
    quota: int


class Scanned(NamedTuple):
    """What `scan` needs of the model. The rows of W come in the order of elimination."""

    elimination_rank: Array
    #: One over the root of W's diagonal.
    scale: Array
    closed: Array
    indptr: Array
    indices: Array


class Tile(NamedTuple):
    """The pairs to scan: their first row and column, and where that column lies in the slab."""

    first_row: int
    first_column: int
    offset: int
    least_gain: float
    #: A bound on the error of the slab's correlations.
    error: float


class Best(NamedTuple):
    """The best partner of each row, and the best few of each column, with their gains."""

    row_gains: Array
    row_partners: Array
    column_gains: Array
    column_partners: Array


class Scratch(NamedTuple):
    """Vectors as long as a block. A step adds left firstᵀ + right secondᵀ to W."""

    first: Array
    second: Array
    left: Array
    right: Array
    scale: Array


@bare_kernel
def _gain(s: float, w: float) -> float:
    """The fall in tr(ST) - log det T when a pair's correlation moves from w to the sample's s."""
    room = max((1 - w) * (1 + w), 1e-15)
    return 2 * w * (w - s) / room + math.log(room / max((1 - s) * (1 + s), DUPLICATE))


@bare_kernel
def _may_gain(s: float, w: float, error: float, floor: float) -> bool:
    """False only if the gain is at most `floor` for any s within `error`, by log x ≤ x - 1."""
    rise = (abs(s - w) + error) ** 2 * (1 + w * w + 2 * s * w + 2 * error)
    return rise > floor * (1 - w * w) * (1 - s * s - 3 * error)


@bare_kernel
def _without(t: float, first: float, second: float, between: float) -> float:
    """A pair's best correlation once t_ij is zero, from t_ij and its 2 × 2 block of W."""
    coupling = -between / (first * second - between * between) - t
    return -2 * coupling / (1 + math.sqrt(1 + 4 * coupling * coupling))


@bare_kernel
def worths(rows: Array, columns: Array, s: Array, t: Array, w: Array, out: Array) -> None:
    """The loss from removing each edge, given vectors on the pattern."""
    p = len(s) - len(rows)
    for e in range(len(rows)):
        out[e] = _gain(s[p + e], _without(t[p + e], w[rows[e]], w[columns[e]], w[p + e]))


@bare_kernel
def scan(s: Array, w: Array, model: Any, tile: Any, best: Any, doubts: Any) -> int:
    """Rank the pairs i < j without an edge, for a few columns j, and return the doubts' number.

    Where the error of s leaves in doubt whether a gain is above the least, the pair is listed with
    its correlation in the model instead.
    """
    rank, scale, closed, indptr, indices = model
    first_row, first_column, offset, least, error = tile
    row_gains, row_partners, gains, partners = best
    lanes, last, n_doubts = w.shape[1], gains.shape[1] - 1, 0
    scales = scale[first_column : first_column + lanes]
    # Neighbours in the input tend to be alike, so this order raises the floors early.
    for i in range(first_column + lanes - 2, first_row - 1, -1):
        a = i - first_row
        s_row, w_row, hits = s[a, offset : offset + lanes], w[rank[i] - first_row], 0
        for k in range(lanes):
            hits += _may_gain(s_row[k], w_row[k] * scale[i] * scales[k], error, least)
        for k in range(max(i + 1 - first_column, 0), lanes if hits else 0):
            j, r, fitted = first_column + k, np.float64(s_row[k]), w_row[k] * scale[i] * scales[k]
            floor = max(min(row_gains[a], gains[k, last]), least)
            if not _may_gain(r, fitted, error, floor) or (closed[i] and closed[j]):
                continue
            # The gain grows with the distance from s to the model's correlation.
            step = math.copysign(error, r - fitted)
            gain = _gain(r, fitted)
            clear = 1 - (abs(r) + error) ** 2 > DUPLICATE
            if clear and (gain <= floor if floor > least else _gain(r + step, fitted) <= least):
                continue
            joined = False
            for entry in range(indptr[j], indptr[j + 1]):
                joined |= indices[entry] == i
            if joined:
                continue
            if not (clear and abs(r - fitted) > error and _gain(r - step, fitted) > least):
                if n_doubts < len(doubts):
                    doubts[n_doubts, 0], doubts[n_doubts, 1], doubts[n_doubts, 2] = i, j, fitted
                n_doubts += 1
                continue
            if gain > row_gains[a]:
                row_gains[a], row_partners[a] = gain, j
            at = last + 1
            while at > 0 and gain > gains[k, at - 1]:
                at -= 1
                if at < last:
                    gains[k, at + 1], partners[k, at + 1] = gains[k, at], partners[k, at]
            if at <= last:
                gains[k, at], partners[k, at] = gain, i
    return n_doubts


@bare_kernel
def exact_gains(s: Array, w: Array, out: Array) -> None:
    """Duplicates get -1."""
    for e in range(len(s)):
        out[e] = _gain(s[e], w[e]) if 1 - s[e] ** 2 > DUPLICATE else -1.0


@bare_kernel
def _move(w: Array, t: Array, i: int, j: int, target: float, work: Any) -> None:
    """Give the pair j < i the correlation `target`. Only lower triangles are kept."""
    first, second, left, right = work.first, work.second, work.left, work.right
    det, room = w[i, i] * w[j, j] - w[i, j] ** 2, (1 - target) * (1 + target)
    a, b, c = w[j, j] / det, -w[i, j] / det, w[i, i] / det
    t[i, i] += 1 / room - a
    t[j, j] += 1 / room - c
    t[i, j] += -target / room - b
    for k in range(len(w)):
        u, v = w[max(i, k), min(i, k)], w[max(j, k), min(j, k)]
        first[k], second[k] = a * u + b * v, b * u + c * v
        left[k] = (1 - w[i, i]) * first[k] + (target - w[i, j]) * second[k]
        right[k] = (target - w[i, j]) * first[k] + (1 - w[j, j]) * second[k]
    for k in range(len(w)):
        row, u, v = w[k], left[k], right[k]
        for m in range(k + 1):
            row[m] += u * first[m] + v * second[m]


@bare_kernel
def _list_candidates(s: Array, w: Array, t: Array, closed: Array, least: float, out: Array) -> int:
    """Put in `out` the rows and columns of the pairs without an edge that gain over `least`."""
    count = 0
    for i in range(len(w)):
        for j in range(i):
            r, fitted = s[i, j], w[i, j] / math.sqrt(w[i, i] * w[j, j])
            allowed = t[i, j] == 0 and 1 - r * r > DUPLICATE and not (closed[i] and closed[j])
            if allowed and _may_gain(r, fitted, 0.0, least) and _gain(r, fitted) > least:
                out[count, 0], out[count, 1] = i, j
                count += 1
    return count


@bare_kernel
def select(
    s: Array,
    w: Array,
    t: Array,
    closed: Array,
    limits: Any,
    pairs: Array,
    n_edges: int,
    work: Any,
) -> None:
    """Step forward and backward on the dense blocks of S, W and T at some variables.

    `pairs` has room for all pairs, and starts with the block's edges.
    """
    scale, most_edges = work.scale, n_edges + limits.quota
    n_pairs = n_edges + _list_candidates(s, w, t, closed, limits.enter, pairs[n_edges:])
    for _ in range(_STEPS_PER_EDGE * most_edges):
        for i in range(len(w)):
            scale[i] = 1 / math.sqrt(w[i, i])
        chosen, least = -1, limits.leave
        for e in range(n_edges * (least > 0)):
            i, j = pairs[e, 0], pairs[e, 1]
            bare = _without(t[i, j], w[i, i], w[j, j], w[i, j])
            # The worth is at least (s - w)² / (1 - w²), which spares most edges the logarithm.
            doubtful = t[i, j] != 0 and (s[i, j] - bare) ** 2 <= least * (1 - bare * bare)
            worth = _gain(s[i, j], bare) if doubtful else np.inf
            if worth < least:
                chosen, least = e, worth
        if chosen >= 0:
            i, j = pairs[chosen, 0], pairs[chosen, 1]
            _move(w, t, i, j, _without(t[i, j], w[i, i], w[j, j], w[i, j]), work)
            t[i, j] = 0.0
            continue
        # An edge that no longer fits goes before any new one.
        least = _MISFIT_SHARE * limits.enter
        for e in range(n_pairs if n_edges < most_edges else n_edges):
            if e == n_edges:
                if chosen >= 0:
                    break
                least = _KEPT_SHARE * limits.enter
            i, j = pairs[e, 0], pairs[e, 1]
            fitted = w[i, j] * scale[i] * scale[j]
            if _may_gain(s[i, j], fitted, 0.0, least) and (e >= n_edges or t[i, j] != 0):
                gain = _gain(s[i, j], fitted)
                if gain > least:
                    chosen, least = e, gain
        if chosen < 0:
            return
        i, j = pairs[chosen, 0], pairs[chosen, 1]
        if chosen >= n_edges:
            for end in range(2):
                pairs[chosen, end], pairs[n_edges, end] = pairs[n_edges, end], pairs[chosen, end]
            n_edges += 1
        _move(w, t, i, j, s[i, j], work)
