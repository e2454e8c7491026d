"""A symmetric matrix as blocks of 32 x 32: one triangle, and only the blocks that matter.

Blocks are added as they come to matter. Those that memory does not hold go to a scratch file.
"""

from typing import Any, NamedTuple

import numpy as np
from numba.cpython.unsafe.numbers import trailing_zeros

from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.file_calls import read_at, write_at
from ooc_precision.runtime.jit import bare_kernel

SIDE = lanes.WIDTH
AREA = SIDE * SIDE
#: Rows of a block are chosen by the bits of a number.
ALL_ROWS = np.int64(2**SIDE - 1)


class Blocks(NamedTuple):
    #: For each pair of bands of 32 variables, the slot of their block. Slot 0 holds zeros.
    slots: Array
    #: The first slots end to end. A block's rows are those of the later band.
    values: Array
    #: The descriptor of the file that holds the others.
    file: int
    #: The slots in use, and whether the file has failed.
    state: Array


def n_bands(size: int) -> int:
    return -(-size // SIDE)


def most_slots(size: int) -> int:
    return n_bands(size) * (n_bands(size) + 1) // 2 + 1


def identity(size: int, values: Array, file: int, whole: bool) -> Blocks:
    """With only the blocks on the diagonal, unless it is to be `whole`. The file has zeros."""
    bands, index = n_bands(size), np.arange(size)
    used = most_slots(size) if whole else bands + 1
    values[: used * AREA] = 0
    values[(index // SIDE + 1) * AREA + index % SIDE * (SIDE + 1)] = 1
    slots = np.diag(np.arange(1, bands + 1, dtype=np.int32))
    if whole:
        rows, columns = np.tril_indices(bands, -1)
        slots[rows, columns] = slots[columns, rows] = np.arange(bands + 1, used)
    return Blocks(slots, values, file, np.array([used, 0]))


def load_square(w: Blocks, square: Array) -> None:
    """Fill a whole W that is in memory."""
    bands = len(w.slots)
    tiles = np.pad(square, (0, bands * SIDE - len(square))).reshape(bands, SIDE, bands, SIDE)
    rows, columns = np.tril_indices(bands)
    w.values.reshape(-1, SIDE, SIDE)[w.slots[rows, columns]] = tiles[rows, :, columns]


@bare_kernel
def _reach(w: Blocks, start: int, count: int, spare: Array) -> tuple[Array, int]:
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
    source, start = _reach(w, slot * AREA, np.int64(AREA), lanes.on_stack(target))
    if row_band >= column_band or slot == 0:
        copy(source, start, target, at, rows)
    else:
        transpose(source, start, target, at, rows)


@bare_kernel
def prefetch(w: Blocks, row_band: int, column_band: int, rows: int) -> None:
    """Blocks lie too far apart for the CPU to foresee a `fetch`."""
    start, half = np.int64(w.slots[column_band, row_band]) * AREA, SIDE // 2
    if row_band >= column_band:
        while rows:
            row, rows = trailing_zeros(rows) * SIDE, rows & (rows - 1)
            lanes.prefetch(w.values, start + row)
            lanes.prefetch(w.values, start + row + half)
    else:
        for column in (0, half):
            for row in range(0, AREA if rows >> column & (1 << half) - 1 else 0, SIDE):
                lanes.prefetch(w.values, start + row + column)


@bare_kernel
def put(
    w: Blocks, row_band: int, column_band: int, block: Array, negligible: float
) -> tuple[float, float]:
    """Store a block, whose rows are those of the later band, unless it is new and negligible.

    Returns the largest change of an entry, and the sum of the squared changes.
    """
    slot = np.int64(w.slots[column_band, row_band])
    old, start = _reach(w, slot * AREA, np.int64(AREA), lanes.on_stack(block))
    peak, squares = lanes.zeros(block), lanes.zeros(block)
    for row in range(0, AREA, SIDE):
        change = lanes.subtract(lanes.load(block, row), lanes.load(old, start + row))
        peak = lanes.maximum(peak, lanes.magnitude(change))
        squares = lanes.add_product(squares, change, change)
    if slot == 0:
        if lanes.largest(peak) <= negligible:
            return 0.0, 0.0
        slot = lanes.take_number(w.state)
        w.slots[row_band, column_band] = w.slots[column_band, row_band] = slot
    if slot * AREA < len(w.values):
        for row in range(0, AREA, SIDE):
            lanes.store(w.values, slot * AREA + row, lanes.load(block, row))
    elif not write_at(w.file, block, AREA, slot * AREA - len(w.values)):
        w.state[1] = 1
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
def _position(w: Blocks, i: int, j: int) -> Any:
    """In the slots, for an i whose band is not before j's."""
    row, column, side = np.uint32(i), np.uint32(j), np.uint32(SIDE)
    start = np.int64(w.slots[row // side, column // side]) * AREA
    return start + np.int64(row % side * side + column % side)


@bare_kernel
def entry(w: Blocks, i: int, j: int) -> float:
    position = _position(w, max(i, j), min(i, j))
    source, at = _reach(w, position, np.int64(1), lanes.on_stack(w.values))
    return source[np.uint64(at)]


@bare_kernel
def _set_entry(w: Blocks, i: int, j: int, value: float) -> None:
    position, spare = _position(w, max(i, j), min(i, j)), lanes.on_stack(w.values)
    if position >= len(w.values):
        spare[0] = value
        w.state[1] |= not write_at(w.file, spare, 1, position - len(w.values))
        return
    w.values[np.uint64(position)] = value
    if i // SIDE == j // SIDE:
        w.values[_position(w, min(i, j), max(i, j))] = value


@bare_kernel
def exchange(w: Blocks, size: int, firsts: Array, seconds: Array) -> None:
    """Let pairs of variables change places, one pair after another, in a whole W."""
    for pair in range(len(firsts)):
        a, b = firsts[pair], seconds[pair]
        for k in range(size):
            if k != a and k != b:
                held = entry(w, a, k)
                _set_entry(w, a, k, entry(w, b, k))
                _set_entry(w, b, k, held)


@bare_kernel
def look_up(w: Blocks, rank: Array, rows: Array, columns: Array, out: Array) -> None:
    """The entries of pairs of variables, which lie in the blocks at their `rank`."""
    for pair in range(len(rows)):
        out[pair] = entry(w, rank[rows[pair]], rank[columns[pair]])


@bare_kernel
def gather_square(w: Blocks, members: Array, out: Array, stride: int, positions: Array) -> None:
    """The submatrix on ascending `members`, with zeros up to whole bands."""
    size, side = len(members), np.uint32(SIDE)
    padded = -(-size // SIDE) * SIDE
    for a in range(size):
        line = np.uint64(a * stride)
        lanes.store(out, a * stride + padded - SIDE, lanes.zeros(out))
        slots, row = w.slots[members[a] // side], np.uint64(members[a] % side * side)
        # Two loops, so that the second has many loads from memory under way at once.
        for b in range(np.uint64(a + 1)):
            slot = np.uint64(slots[members[b] // side])
            positions[b] = slot * np.uint64(AREA) + row + members[b] % side
        for b in range(np.uint64(a + 1)):
            held = positions[b] < np.uint64(len(w.values))
            out[line + b] = w.values[positions[b]] if held else entry(w, members[a], members[b])
    for a in range(0, size, SIDE):
        whole = a if a + SIDE <= size else 0
        for b in range(0, whole, 4):
            lanes.transpose_strip(out, a * stride + b, stride, out, b * stride + a, stride)
        for b in range(np.uint64(a), np.uint64(min(a + SIDE, size))):
            for c in range(np.uint64(whole), b):
                out[c * np.uint64(stride) + b] = out[b * np.uint64(stride) + c]


@bare_kernel
def unpack(w: Blocks, first_row_band: int, first_column_band: int, out: Array) -> None:
    """Fill a dense array, whose sides are whole bands."""
    stride, spare = out.shape[1], lanes.on_stack(w.values)
    for a in range(len(out) // SIDE):
        for b in range(stride // SIDE):
            fetch(w, first_row_band + a, first_column_band + b, spare, np.int64(0), ALL_ROWS)
            for row in range(SIDE):
                at = (a * SIDE + row) * stride + b * SIDE
                lanes.store(out, at, lanes.load(spare, row * SIDE))


@bare_kernel
def list_above(
    w: Blocks, band: int, threshold: float, rows: Array, columns: Array, values: Array
) -> int:
    """List a band's entries left of the diagonal that exceed the threshold. Returns their count."""
    count, block = 0, lanes.on_stack(w.values)
    for other in range(band + 1):
        if w.slots[band, other]:
            fetch(w, band, other, block, np.int64(0), ALL_ROWS)
            for a in range(SIDE):
                if lanes.largest(lanes.magnitude(lanes.load(block, a * SIDE))) > threshold:
                    for b in range(a if other == band else SIDE):
                        rows[count], columns[count] = band * SIDE + a, other * SIDE + b
                        values[count] = block[a * SIDE + b]
                        count += abs(values[count]) > threshold
    return count


@bare_kernel
def sample_rows(w: Blocks, rows: Array, threshold: float, masses: Array) -> int:
    """Sum the magnitudes in each of some rows. Returns how many exceed the threshold."""
    above, block = 0, lanes.on_stack(w.values)
    for number in range(len(rows)):
        band, row, mass = rows[number] // SIDE, rows[number] % SIDE, 0.0
        for other in range(len(w.slots)):
            if w.slots[band, other]:
                fetch(w, band, other, block, np.int64(0), 1 << row)
                for value in block[row * SIDE : (row + 1) * SIDE]:
                    mass, above = mass + abs(value), above + (abs(value) > threshold)
        masses[number] = mass
    return above
