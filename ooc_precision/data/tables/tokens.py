"""Splitting delimited text into cells, and reading the plain numbers among them."""

import functools
from dataclasses import dataclass
from fractions import Fraction

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel, exact_kernel

# The kinds of cell. OTHER is whatever is neither blank nor a plain number, until it is looked at.
BLANK, NUMBER, OTHER, MISSING, TEXT = range(5)
SPACES = " "  # As a separator, any run of spaces and tabs.
_TAB, _LF, _CR, _SPACE, _QUOTE, _PLUS, _MINUS, _ZERO = b'\t\n\r "+-0'
_MOST_POWER = 250  # Beyond this the error terms of a product leave the range of float64.


@dataclass(frozen=True)
class Cells:
    """Whole rows of a table. Row r has the cells from firsts[r] up to firsts[r + 1]."""

    data: bytes
    starts: Array
    stops: Array
    kinds: Array
    #: NaN where the kind is not NUMBER.
    values: Array
    firsts: Array
    #: The line on which each row starts, and then the line after the last row.
    lines: Array
    #: How much of `data` the rows take up.
    used: int

    @property
    def n_rows(self) -> int:
        return len(self.firsts) - 1

    def raw(self, cells: Array) -> list[bytes]:
        """The cells as they stand in the file, quotes included."""
        data, bounds = self.data, (self.starts[cells].tolist(), self.stops[cells].tolist())
        return [data[start:stop] for start, stop in zip(*bounds, strict=True)]

    def row(self, index: int) -> Array:
        return np.arange(self.firsts[index], self.firsts[index + 1])

    def before(self, row: int) -> "Cells":
        """The rows above this one."""
        stop = self.firsts[row]
        starts, stops, kinds, values = (
            array[:stop] for array in (self.starts, self.stops, self.kinds, self.values)
        )
        firsts, lines, used = self.firsts[: row + 1], self.lines[: row + 1], int(self.starts[stop])
        return Cells(self.data, starts, stops, kinds, values, firsts, lines, used)

    def count(self, which: Array) -> Array:
        """For each row, how many of its cells are among `which`."""
        return np.add.reduceat(which, self.firsts[:-1], dtype=np.int64)


def split(data: bytes, separator: str, decimal: str, first_line: int, final: bool) -> Cells:
    """The rows of `data`. Unless it is `final`, the last one may go on, and is left."""
    data += b"\n" * (final and not data.endswith(b"\n"))
    text = np.frombuffer(data, np.uint8)
    # Only the pages that are written to take memory.
    starts, stops, firsts, lines = (np.empty(len(data) + 2, np.int64) for _ in range(4))
    kinds, values = np.empty(len(data), np.uint8), np.empty(len(data))
    firsts[0], lines[0] = 0, first_line
    marks = ord(separator), ord(decimal)
    rows, used = _split(text, *marks, _powers(), starts, stops, kinds, values, firsts, lines)
    cells = (array[: firsts[rows]] for array in (starts, stops, kinds, values))
    return Cells(data, *cells, firsts[: rows + 1], lines[: rows + 1], used)  # type: ignore[call-arg, arg-type]


@functools.cache
def _powers() -> Array:
    """Each power of ten as the sum of two floats."""
    exact = [Fraction(10) ** k for k in range(-_MOST_POWER, _MOST_POWER + 1)]
    return np.array([(float(power), float(power - Fraction(float(power)))) for power in exact])


@exact_kernel
def _scaled(digits: int, high: float, low: float) -> float:
    """digits × (high + low) to about 100 bits by Dekker's product, and then rounded once."""
    head = float(digits)
    tail = float(digits - np.int64(head))
    product = head * high
    a, b = head * 134217729.0, high * 134217729.0
    a, b = a - (a - head), b - (b - high)
    error = ((a * b - product) + a * (high - b) + (head - a) * b) + (head - a) * (high - b)
    return product + (error + (head * low + tail * high))


@bare_kernel
def _number(text: Array, at: int, decimal: int, powers: Array) -> tuple[float, int]:
    """The number that starts at `at`, or NaN, and where it ends."""
    negative = text[at] == _MINUS
    at += 1 if negative or text[at] == _PLUS else 0
    digits, count, power, fraction, lost = 0, 0, 0, 0, 0
    while at < len(text) - 1:
        digit = text[at] - _ZERO
        if 0 <= digit <= 9:
            count += 1
            if digits < 10**17:
                digits, power = 10 * digits + digit, power - fraction
            else:  # 18 digits tell any two floats apart.
                power, lost = power + 1 - fraction, lost + 1
        elif text[at] == decimal and not fraction:
            fraction = 1
        else:
            break
        at += 1
    if count and text[at] | 32 == ord("e") and at < len(text) - 2:
        sign = -1 if text[at + 1] == _MINUS else 1
        at += 2 if sign < 0 or text[at + 1] == _PLUS else 1
        exponent, first = 0, at
        while at < min(len(text) - 1, first + 4) and _ZERO <= text[at] <= _ZERO + 9:
            exponent, at = 10 * exponent + (text[at] - _ZERO), at + 1
        count, power = at - first, power + sign * exponent
    if not count or lost > 1 or abs(power) > _MOST_POWER:
        return np.nan, at
    value = _scaled(digits, powers[power + _MOST_POWER, 0], powers[power + _MOST_POWER, 1])
    return -value if negative else value, at


@bare_kernel
def _split(
    text: Array,
    separator: int,
    decimal: int,
    powers: Array,
    starts: Array,
    stops: Array,
    kinds: Array,
    values: Array,
    firsts: Array,
    lines: Array,
) -> tuple[int, int]:
    """Fill in the cells of the rows that have a line end; return their number and their bytes."""
    at, cell, row, used, line, last = 0, 0, 0, 0, lines[0], len(text) - 1
    tab = _TAB if separator == _SPACE else separator
    while at <= last:
        while at < last and (text[at] == _SPACE or (text[at] == _TAB and separator != _TAB)):
            at += 1
        start = inside = after = at
        if text[at] == _QUOTE:
            inside = at = at + 1
            while at < last and (text[at] != _QUOTE or text[at + 1] == _QUOTE):
                line += text[at] == _LF
                at += 2 if text[at] == _QUOTE else 1
            if at >= last:
                break
            after = at + 1
        value, end = _number(text, inside, -1 if decimal == separator else decimal, powers)
        closed = end == at and inside > start
        at = after if inside > start else end
        plain = closed or inside == start
        while at <= last:
            byte = text[at]
            if byte in (_LF, _CR) or np.int64(byte) in (separator, tab):
                break
            plain &= byte == _SPACE
            at += 1
        if at > last or (at == last and text[at] == _CR):
            break
        number = plain and not np.isnan(value)
        starts[cell], stops[cell], values[cell] = start, at, value if number else np.nan
        kinds[cell] = NUMBER if number else BLANK if plain and end == inside else OTHER
        cell += 1
        if text[at] == _CR and text[at + 1] == _LF:
            at += 1
        if text[at] == _LF or text[at] == _CR:
            row, line, used = row + 1, line + 1, at + 1
            firsts[row], lines[row] = cell, line
        at += 1
    return row, used
