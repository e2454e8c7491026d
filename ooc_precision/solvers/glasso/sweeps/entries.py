"""Single entries and rows of W. Those in another member's columns read as zeros."""

from typing import Any, NamedTuple

import numpy as np

from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.file_calls import write_at
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.solvers.glasso.sweeps import blocks
from ooc_precision.solvers.glasso.sweeps.blocks import ALL_ROWS, AREA, SIDE, Blocks


class Column(NamedTuple):
    """One thread's copy of a band of columns, so that a block on disk is read only once."""

    values: Array
    #: For each band of rows, the band of columns whose block is there. Empty if W is in memory.
    held: Array


def column_of(w: Blocks) -> Column:
    count = len(w.slots) if blocks.is_on_disk(w) else 0
    return Column(lanes.aligned(count * AREA, w.values.dtype), np.full(count, -1))


@bare_kernel
def _position(w: Blocks, i: int, j: int) -> Any:
    """In the slots, of row i and column j."""
    row, column, side = np.uint32(i), np.uint32(j), np.uint32(SIDE)
    if not w.mirrored and row // side < column // side:
        row, column = column, row
    start = np.int64(w.slots[column // side, row // side]) * AREA
    return start + np.int64(row % side * side + column % side)


@bare_kernel
def entry(w: Blocks, i: int, j: int) -> float:
    source, at = blocks.reach(w, _position(w, i, j), np.int64(1), lanes.on_stack(w.values))
    return source[np.uint64(at)]


@bare_kernel
def entry_by(column: Column, w: Blocks, i: int, j: int) -> float:
    """For many rows i in turn, while j stays in one band."""
    if not len(column.held):
        return entry(w, i, j)
    rows, columns = np.int64(i) // SIDE, np.int64(j) // SIDE
    if column.held[rows] != columns:
        column.held[rows] = columns
        blocks.fetch(w, rows, columns, column.values, rows * AREA, ALL_ROWS)
    return column.values[np.uint64(np.int64(i) * SIDE + np.int64(j) % SIDE)]


@bare_kernel
def _set_line(w: Blocks, i: int, band: int, values: Array, as_row: bool) -> None:
    """One band of a row or a column. On disk, its whole block is written again."""
    first, spare = band * SIDE, lanes.on_stack(w.values)
    start = (_position(w, i, first) if as_row else _position(w, first, i)) // AREA * AREA
    block, at = blocks.reach(w, start, np.int64(AREA), spare)
    for k in range(first, first + SIDE):
        block[at + (_position(w, i, k) if as_row else _position(w, k, i)) - start] = values[k]
    if start >= len(w.values):
        w.state[1] |= not write_at(w.file, spare, AREA, start - len(w.values))


@bare_kernel
def look_up(w: Blocks, rank: Array, rows: Array, columns: Array, out: Array) -> None:
    """The entries of pairs of variables, which lie in the blocks at their `rank`."""
    for pair in range(len(rows)):
        out[pair] = entry(w, rank[columns[pair]], rank[rows[pair]])


@bare_kernel
def read_row_bands(w: Blocks, rows: Array, bands: Array, out: Array) -> None:
    """Put some bands of columns of some rows in their places in `out`."""
    block = lanes.on_stack(w.values)
    for band in bands:
        for number in range(len(rows)):
            row = rows[number] % SIDE
            blocks.fetch(w, rows[number] // SIDE, band, block, np.int64(0), 1 << row)
            lanes.store(out, number * out.shape[1] + band * SIDE, lanes.load(block, row * SIDE))


@bare_kernel
def write_rows(w: Blocks, rows: Array, bands: Array, values: Array) -> None:
    """Set some rows of a whole W, and those columns, in some bands of the other side."""
    for band in bands:
        for number in range(len(rows)):
            i = rows[number]
            if w.holders[band] == w.member:
                _set_line(w, i, band, values[number], np.bool_(True))
            if w.holders[i // SIDE] == w.member and (w.mirrored or band == i // SIDE):
                _set_line(w, i, band, values[number], np.bool_(False))


@bare_kernel
def list_above(
    w: Blocks, band: int, threshold: float, rows: Array, columns: Array, values: Array
) -> int:
    """List the entries below the diagonal that exceed the threshold in a band of columns."""
    count, block = 0, lanes.on_stack(w.values)
    for other in range(band, len(w.slots)):
        if w.slots[band, other]:
            blocks.fetch(w, other, band, block, np.int64(0), ALL_ROWS)
            for a in range(SIDE):
                if lanes.largest(lanes.magnitude(lanes.load(block, a * SIDE))) > threshold:
                    for b in range(a if other == band else SIDE):
                        rows[count], columns[count] = other * SIDE + a, band * SIDE + b
                        values[count] = block[a * SIDE + b]
                        count += abs(values[count]) > threshold
    return count


@bare_kernel
def locate_line(w: Blocks, i: int, columns: Array, positions: Array, at: int) -> None:
    """Where row i lies in the slots, in some columns, none of which is in a later band."""
    side, start = np.uint32(SIDE), np.uint64(at)
    band, row = np.uint32(i) // side, np.uint64(np.uint32(i) % side * side)
    for b in range(np.uint64(len(columns))):
        slot = np.uint64(w.slots[columns[b] // side, band])
        positions[start + b] = slot * np.uint64(AREA) + row + columns[b] % side


@bare_kernel
def gather(w: Blocks, positions: Array, out: Array, at: int) -> None:
    """From a W in memory. A loop of its own has many loads under way at once."""
    start = np.uint64(at)
    for b in range(np.uint64(len(positions))):
        out[start + b] = w.values[positions[b]]
