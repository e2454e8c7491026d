"""A symmetric matrix as blocks of 32 x 32, of which only those that matter are held.

One triangle takes the least room. With both, a row is read without the rest of its block, and the
members of a team can each hold their own bands of columns. Blocks are added as they come to
matter. Those that memory does not hold go to a scratch file.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.file_calls import read_at, write_at
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run

SIDE = lanes.WIDTH
AREA = SIDE * SIDE
#: Rows of a block are chosen by the bits of a number.
ALL_ROWS = np.int64(2**SIDE - 1)
_ROWS_AHEAD = 32


class Blocks(NamedTuple):
    #: For each band of 32 columns and each band of rows, their block's slot. Slot 0 holds zeros.
    slots: Array
    #: The first slots end to end. In one triangle, a block's rows are those of the later band.
    values: Array
    #: The descriptor of the file that holds the others.
    file: int
    #: The slots in use, and whether the file has failed.
    state: Array
    #: Whether both triangles are held.
    mirrored: bool
    #: For each band of columns, the member that holds it; and this member. Others read as zeros.
    holders: Array
    member: int


def n_bands(size: int) -> int:
    return -(-size // SIDE)


def own_bands(w: Blocks) -> Array:
    return np.flatnonzero(w.holders == w.member)


def is_on_disk(w: Blocks) -> bool:
    """In part, for this member."""
    return bool(AREA * w.state[0] > len(w.values))


def to_identity(w: Blocks, size: int, whole: bool, run: Run) -> None:
    """With only the blocks on the diagonal, unless it is to be `whole`. The file has zeros."""
    own, bands = own_bands(w), len(w.slots)
    w.slots[own, own], used = np.arange(1, len(own) + 1), len(own) + 1
    for band in own.tolist() if whole else ():
        others = np.delete(np.arange(bands), band) if w.mirrored else np.arange(band)
        w.slots[band, others], used = np.arange(used, used + len(others)), used + len(others)
        if not w.mirrored:
            w.slots[others, band] = w.slots[band, others]
    w.state[:] = used, 0
    run.map(lambda part: w.values[part].fill(0), spans(min(used * AREA, len(w.values)), 2**24))
    index = np.flatnonzero(np.repeat(w.holders == w.member, SIDE)[:size])
    w.values[w.slots.diagonal()[index // SIDE] * AREA + index % SIDE * (SIDE + 1)] = 1


def load_square(w: Blocks, square: Array) -> None:
    """Fill a whole W that is in memory."""
    bands = len(w.slots)
    tiles = np.pad(square, (0, bands * SIDE - len(square))).reshape(bands, SIDE, bands, SIDE)
    columns, rows = np.nonzero(w.slots if w.mirrored else np.triu(w.slots))
    w.values.reshape(-1, SIDE, SIDE)[w.slots[columns, rows]] = tiles[rows, :, columns]


@bare_kernel
def is_held(w: Blocks, row_band: int, column_band: int) -> bool:
    """For one band of columns after another, the mirror image's slots lie side by side."""
    if w.holders[row_band] == w.member:
        return w.slots[row_band, column_band] != 0
    return w.slots[column_band, row_band] != 0


@bare_kernel
def reach(w: Blocks, start: int, count: int, spare: Array) -> tuple[Array, int]:
    """An array that holds `count` entries of the slots, and where."""
    if start < len(w.values):
        return w.values, start
    if not read_at(w.file, spare, count, start - len(w.values)):
        w.state[1] = 1
    return spare, 0


@bare_kernel
def transpose(source: Array, start: int, target: Array, at: int, rows: int) -> None:
    """At least the rows of the result whose bit is set."""
    for row in range(0, SIDE, 4):
        if rows >> row & 15:
            lanes.transpose_strip(source, start + row, SIDE, target, at + row * SIDE, SIDE)


@bare_kernel
def copy(source: Array, start: int, target: Array, at: int, rows: int) -> None:
    while rows:
        row, rows = trailing_zeros(rows) * SIDE, rows & (rows - 1)
        lanes.store(target, at + row, lanes.load(source, start + row))


@bare_kernel
def fetch(w: Blocks, row_band: int, column_band: int, target: Array, at: int, rows: int) -> None:
    slot = np.int64(w.slots[column_band, row_band])
    source, start = reach(w, slot * AREA, np.int64(AREA), lanes.on_stack(target))
    if w.mirrored or row_band >= column_band or slot == 0:
        copy(source, start, target, at, rows)
    else:
        transpose(source, start, target, at, rows)


@bare_kernel
def prefetch(w: Blocks, row_band: int, column_band: int, rows: int) -> None:
    """Blocks lie too far apart for the CPU to foresee a `fetch`."""
    start, half = np.int64(w.slots[column_band, row_band]) * AREA, SIDE // 2
    if w.mirrored or row_band >= column_band:
        while rows:
            row, rows = trailing_zeros(rows) * SIDE, rows & (rows - 1)
            lanes.prefetch(w.values, start + row)
            lanes.prefetch(w.values, start + row + half)
    else:
        for column in (0, half):
            for row in range(0, AREA if rows >> column & (1 << half) - 1 else 0, SIDE):
                lanes.prefetch(w.values, start + row + column)


@bare_kernel
def fetch_rows(w: Blocks, rows: Array, column_band: int, target: Array, offsets: Array) -> None:
    """Those of some ascending rows that are held as rows, which in one triangle are the later.

    One plain loop keeps more loads under way than a `fetch` of each block does.
    """
    slots, side, last = w.slots[column_band], np.uint32(SIDE), np.uint64(len(rows) - 1)
    first, end, spare = 0, 0 if w.mirrored else len(rows), lanes.on_stack(target)
    while first < end:
        middle = (first + end) // 2
        first, end = (middle + 1, end) if rows[middle] < column_band * SIDE else (first, middle)
    for number in range(np.uint64(first), np.uint64(len(rows))):
        row, ahead = rows[number], rows[min(number + np.uint64(_ROWS_AHEAD), last)]
        start = np.int64(slots[ahead // side]) * AREA + np.int64(ahead % side) * SIDE
        lanes.prefetch(w.values, start)
        lanes.prefetch(w.values, start + SIDE // 2)
        start = np.int64(slots[row // side]) * AREA + np.int64(row % side) * SIDE
        source, start = reach(w, start, np.int64(SIDE), spare)
        lanes.store(target, offsets[number], lanes.load(source, start))


@bare_kernel
def store(w: Blocks, row_band: int, column_band: int, block: Array, cached: bool) -> None:
    """A block as it is held. Unless its old values are `cached`, it goes straight to memory."""
    slot = np.int64(w.slots[column_band, row_band])
    if slot == 0:
        slot = w.slots[column_band, row_band] = lanes.take_number(w.state)
        if not w.mirrored:
            w.slots[row_band, column_band] = slot
    if slot * AREA >= len(w.values):
        if not write_at(w.file, block, AREA, slot * AREA - len(w.values)):
            w.state[1] = 1
    elif cached:
        for row in range(0, AREA, SIDE):
            lanes.store(w.values, slot * AREA + row, lanes.load(block, row))
    else:
        for row in range(0, AREA, SIDE):
            lanes.stream(w.values, slot * AREA + row, lanes.load(block, row))


@bare_kernel
def change_to(w: Blocks, row_band: int, column_band: int, block: Array) -> tuple[float, float]:
    """From a block as it is held: the largest change of an entry, and the sum of the squares."""
    slot = np.int64(w.slots[column_band, row_band])
    old, start = reach(w, slot * AREA, np.int64(AREA), lanes.on_stack(block))
    peak, squares = lanes.zeros(block), lanes.zeros(block)
    for row in range(0, AREA, SIDE):
        change = lanes.subtract(lanes.load(block, row), lanes.load(old, start + row))
        peak = lanes.maximum(peak, lanes.magnitude(change))
        squares = lanes.add_product(squares, change, change)
    return lanes.largest(peak), lanes.total(squares)


@bare_kernel
def combine(panel: Array, shift: int, offsets: Array, weights: Array, first: int, last: int) -> Any:
    """The weighted sum of the vectors of a panel at some offsets, in the weights' precision."""
    even, odd = lanes.zeros(weights), lanes.zeros(weights)
    term, end, one = np.uint64(first), np.uint64(last), np.uint64(1)
    while term + one < end:
        even = lanes.add_product(even, weights[term], lanes.load(panel, shift + offsets[term]))
        term += one
        odd = lanes.add_product(odd, weights[term], lanes.load(panel, shift + offsets[term]))
        term += one
    if term < end:
        even = lanes.add_product(even, weights[term], lanes.load(panel, shift + offsets[term]))
    return lanes.add(even, odd)


@bare_kernel
def unpack(w: Blocks, row_bands: Array, column_bands: Array, out: Array) -> None:
    """Fill a dense array, whose sides are whole bands."""
    stride, spare = out.shape[1], lanes.on_stack(w.values)
    for a in range(len(row_bands)):
        for b in range(len(column_bands)):
            fetch(w, row_bands[a], column_bands[b], spare, np.int64(0), ALL_ROWS)
            for row in range(SIDE):
                at = (a * SIDE + row) * stride + b * SIDE
                lanes.store(out, at, lanes.load(spare, row * SIDE))
