"""How far the sweeps' W̃ is from the true inverse W of an estimate T, without a factor.

With R = I - TW̃, it holds exactly that W = W̃ + WR = W̃ + W̃R + RᵀWR. The last form gives W on the
pairs near their bounds, with an error that is quadratic in R. The first bounds all other entries.
"""

import itertools
import math
from typing import NamedTuple

import numpy as np

from ooc_precision.covariance.pairs import Pairs
from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.team import Team
from ooc_precision.solvers.glasso.sweeps import blocks
from ooc_precision.solvers.glasso.sweeps.blocks import ALL_ROWS, AREA, SIDE, Blocks
from ooc_precision.solvers.glasso.sweeps.graph import Graph

_MOST_BANDS = 16  # of R at a time. More read W̃ less often.
_ROUNDING = 1.001  # covers that of the sums below, which all have small terms of one sign


class Inverse(NamedTuple):
    #: W - W̃ on the diagonal and on the pairs of the graph...
    diagonal: Array
    pairs: Pairs
    #: ...to within this.
    error: float
    #: A bound on |W - W̃| everywhere.
    distance: float


class _Sums(NamedTuple):
    """For each column of R: Σ r², Σ |r| and Σ d r², with d the sums of the rows of |W̃|."""

    squares: Array
    sizes: Array
    weighted: Array
    diagonal: Array
    correction: Array
    #: The largest d, and the largest squared norm of a row of W̃.
    peaks: Array


class _Rows(NamedTuple):
    """A band of rows of R, as a block of Rᵀ for each band of columns that it reaches."""

    band: int
    reached: Array
    values: Array


class _Space(NamedTuple):
    panel: Array
    spare: Array
    residual: Array
    reached: Array
    places: Array
    read: Array
    rows: Array
    starts: Array
    offsets: Array
    weights: Array


def _space(n_bands: int, n_blocks: int, height: int, n_terms: int, dtype: np.dtype) -> _Space:
    panel, spare, residual = (lanes.aligned(n * AREA, dtype) for n in (n_bands, 1, n_blocks))
    reached, places, read, rows = np.empty((4, n_bands), np.int64)
    terms = np.empty(height * SIDE + 1, np.int64), np.empty(n_terms, np.uint32), np.empty(n_terms)
    return _Space(panel, spare, residual.reshape(height, -1), reached, places, read, rows, *terms)


def compare(w: Blocks, graph: Graph, x: Array, order: Array, team: Team) -> Inverse:
    """For the T that is the vector x. The bounds hold if T is positive definite.

    A member works out R in its own columns, and is then given the rows of its own bands.
    """
    p, n_bands, dtype, run = len(order), len(w.slots), w.values.dtype, team.run
    own, band_bytes = blocks.own_bands(w), n_bands * AREA * dtype.itemsize
    room, copies = run.budget.share(0.6), 1 if team.size == 1 else 2 / team.size
    workers = int(np.clip(room // (3 * band_bytes + 8 * len(x)), 1, run.free_threads))
    height = int(np.clip((room // (workers * band_bytes) - 1) / copies, 1, _MOST_BANDS * team.size))
    height = min(height, -(-n_bands // (4 * workers)))
    tasks, diagonal = spans(n_bands, height), x[order]
    ends = graph.starts[np.minimum(np.arange(len(tasks) + 1) * height * SIDE, p)]
    n_terms = int(np.diff(ends).max()) + height * SIDE
    rows = np.repeat(np.arange(p), np.diff(graph.starts))
    rows, columns = rows[earlier := graph.neighbours < rows], graph.neighbours[earlier]
    once = offsets(np.bincount(rows, minlength=p)), columns
    sums = [_Sums(*map(np.zeros, (p, p, p, p, len(rows), 2))) for _ in range(workers)]
    spaces = [_space(n_bands, height * len(own), height, n_terms, dtype) for _ in range(workers)]

    def own_columns(task: tuple[slice, _Space]) -> list[_Rows]:
        bands, space = task
        count = _residual_rows(w, graph, x, diagonal, bands.start, bands.stop, own, space)
        reached, values = space.reached[:count], space.residual[:, : count * AREA]
        return [_Rows(bands.start + k, reached, values[k]) for k in range(bands.stop - bands.start)]

    def add_up(task: tuple[list[_Rows], _Space, _Sums]) -> None:
        found, space, total = task
        for band, parts in itertools.groupby(found, lambda part: part.band):
            _load_band(w, band, space, total)
            for part in parts:
                _add_sums(once, part.reached, part.values, space, total)

    with run.phase("Checking the inverse", p, "variables") as phase:
        for wave in spans(len(tasks), workers):
            run.check()
            made = run.map(own_columns, zip(tasks[wave], spaces, strict=False))
            shares = [_to_holders(found, w, team) for found in made]
            run.map(add_up, zip(shares, spaces, sums, strict=False))
            phase.advance(min(tasks[wave][-1].stop * SIDE, p) - tasks[wave][0].start * SIDE)
    mass, row_square = np.max(team.gather(np.max([each.peaks for each in sums], axis=0)), axis=0)
    total = _Sums(*(team.sum(np.sum(parts, axis=0)) for parts in zip(*sums, strict=True)))
    bounds = _bounds(total, mass, row_square, dtype)
    pairs = Pairs(order[rows], order[columns], total.correction)
    return Inverse(total.diagonal[np.argsort(order)], pairs, *bounds)


def _to_holders(found: list[_Rows], w: Blocks, team: Team) -> list[_Rows]:
    given = [[part for part in found if w.holders[part.band] == k] for k in range(team.size)]
    return sorted(itertools.chain(*team.trade(given)), key=lambda part: part.band)


def _bounds(sums: _Sums, mass: float, row_square: float, dtype: np.dtype) -> tuple[float, float]:
    """W̃ lies below diag(d), and W - W̃ = WR is at most ‖W‖ times a norm of R."""
    shrink = _ROUNDING * min(math.sqrt(sums.squares.sum()), sums.sizes.max())
    if not shrink < 0.9:
        return math.inf, math.inf
    norm, longest = _ROUNDING * mass / (1 - shrink), math.sqrt(sums.squares.max())
    distance = _ROUNDING * (math.sqrt(row_square) + norm * longest) * longest
    error = _ROUNDING * float((sums.weighted + norm * shrink * sums.squares).max())
    return error + SIDE * float(np.finfo(dtype).eps) * distance, distance


@bare_kernel
def _residual_rows(
    w: Blocks,
    graph: Graph,
    x: Array,
    diagonal: Array,
    first: int,
    last: int,
    held: Array,
    space: _Space,
) -> int:
    """R in the rows of some bands, summed in float64. Returns the bands of columns it reaches."""
    places, n_read, n_terms, size = space.places, 0, 0, len(diagonal)
    for band in range(len(places)):
        places[band] = -1
    space.starts[0] = 0
    for j in range(first * SIDE, last * SIDE):
        # The entry before a row's first stands for the diagonal.
        for e in range(graph.starts[min(j, size)] - (j < size), graph.starts[min(j + 1, size)]):
            own = e < graph.starts[j]
            k = j if own else np.int64(graph.neighbours[e])
            value = diagonal[j] if own else x[graph.entries[e]]
            if value != 0:
                if places[k // SIDE] < 0:
                    places[k // SIDE], space.read[n_read], n_read = n_read, k // SIDE, n_read + 1
                    space.rows[n_read - 1] = 0
                space.rows[places[k // SIDE]] |= 1 << k % SIDE
                space.offsets[n_terms] = places[k // SIDE] * AREA + k % SIDE * SIDE
                space.weights[n_terms], n_terms = -value, n_terms + 1
        space.starts[j - first * SIDE + 1] = n_terms
    n_reached = 0
    for columns in held:
        reached = False
        for band in space.read[:n_read]:
            reached |= blocks.is_held(w, band, columns)
        if not reached:
            continue
        for place in range(n_read):
            ahead = min(place + 2, n_read - 1)
            blocks.prefetch(w, space.read[ahead], columns, space.rows[ahead])
            blocks.fetch(
                w, space.read[place], columns, space.panel, place * AREA, space.rows[place]
            )
        for band in range(first, last):
            for a in range(SIDE):
                line = (band - first) * SIDE + a
                begin, end = space.starts[line], space.starts[line + 1]
                row = blocks.combine(
                    space.panel, np.int64(0), space.offsets, space.weights, begin, end
                )
                lanes.store(space.spare, a * SIDE, row)
                if band == columns and begin < end:  # Rounding before the 1 is added loses digits.
                    exact = 1.0
                    for term in range(begin, end):
                        exact += space.weights[term] * space.panel[space.offsets[term] + a]
                    space.spare[a * SIDE + a] = exact
            at = (band - first) * space.residual.shape[1] + n_reached * AREA
            blocks.transpose(space.spare, np.int64(0), space.residual, at, ALL_ROWS)
        space.reached[n_reached], n_reached = columns, n_reached + 1
    return n_reached


@bare_kernel
def _load_band(w: Blocks, band: int, space: _Space, sums: _Sums) -> None:
    """Put a band of columns of W̃ in the panel, and the sums of their magnitudes in `spare`."""
    panel, places = space.panel, space.places
    mass, squares, n_held = lanes.zeros(sums.peaks), lanes.zeros(sums.peaks), 0
    for other in range(len(places)):
        places[other] = n_held * AREA if w.slots[band, other] else -1
        if places[other] >= 0:
            blocks.fetch(w, other, band, panel, n_held * AREA, ALL_ROWS)
            n_held += 1
            for line in range(places[other], places[other] + AREA, SIDE):
                sizes = lanes.magnitude(lanes.load(panel, line))
                mass = lanes.add_product(mass, 1.0, sizes)
                squares = lanes.add_product(squares, sizes, sizes)
    sums.peaks[0] = max(sums.peaks[0], lanes.largest(mass))
    sums.peaks[1] = max(sums.peaks[1], lanes.largest(squares))
    lanes.store(space.spare, 0, mass)


@bare_kernel
def _add_sums(pairs: tuple, reached: Array, residual: Array, space: _Space, sums: _Sums) -> None:
    """The share of the loaded band's rows of R in W̃R, and in the norms of its columns."""
    panel, places, (starts, neighbours) = space.panel, space.places, pairs
    for number in range(len(reached)):
        corner = reached[number] * SIDE
        for j in range(corner, min(corner + SIDE, len(sums.squares))):
            r = lanes.load(residual, number * AREA + (j - corner) * SIDE)
            square = lanes.multiply(r, r)
            sums.squares[j] += lanes.total(square)
            sums.sizes[j] += lanes.total(lanes.magnitude(r))
            sums.weighted[j] += lanes.total(lanes.multiply(square, lanes.load(space.spare, 0)))
            if places[j // SIDE] >= 0:
                own = lanes.load(panel, places[j // SIDE] + j % SIDE * SIDE)
                sums.diagonal[j] += lanes.total(lanes.multiply(own, r))
            for e in range(np.uint64(starts[j]), np.uint64(starts[j + 1])):
                i = neighbours[e]
                place = places[i // np.uint32(SIDE)]
                if place >= 0:
                    row = lanes.load(panel, place + i % np.uint32(SIDE) * SIDE)
                    sums.correction[e] += lanes.total(lanes.multiply(row, r))
