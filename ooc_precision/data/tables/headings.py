"""Which rows of a text table name its columns."""

import itertools
import re

import numpy as np

from ooc_precision.data.tables.corner import Corner
from ooc_precision.data.tables.known_names import DATE, IDENTIFIER
from ooc_precision.data.tables.spelling import decode
from ooc_precision.runtime.arrays import Array

_MOST_STACKED = 4


def names_row(corner: Corner, data_rows: Array, numeric: Array, certain: bool) -> int | None:
    """The row above the numbers that best tells the columns apart, or the first with numbers."""
    first = int(data_rows[0])
    words = (corner.filled & numeric).sum(axis=1)
    # The column that numbers the rows need not have a heading.
    words += numeric[0] & ~corner.filled[:, 0] & (corner.texts.sum(axis=1) > 1)
    candidates: list[int] = []
    for row in range(first - 1, -1, -1):
        if candidates and (row < corner.preamble or not corner.filled[row].any()):
            break
        if 2 * words[row] > numeric.sum() and (corner.texts[row] & numeric).any():
            candidates.insert(0, row)
    if not candidates:
        return first if certain or _is_names(corner, data_rows, numeric) else None
    everything = np.ones_like(numeric)
    return max(candidates, key=lambda row: len(set(corner.raw(row, everything))))


def _is_names(corner: Corner, data_rows: Array, numeric: Array) -> bool:
    """Whether the first row of numbers holds names, such as 007 or the numbers of genes."""
    first, others = data_rows[0], data_rows[1:]
    if (corner.texts[first] & numeric).any():
        return True
    if not len(others):
        return False
    start = int(corner.filled[others].any(axis=0).argmax())
    at_start = np.arange(len(numeric)) == start
    # The first column may name the rows, and is then written as the heading is.
    beyond = numeric & ~at_start
    for mark, columns in itertools.product((rb'"', rb'"?0\d'), (numeric, beyond)):
        marked = [any(re.match(mark, c) for c in corner.raw(r, columns)) for r in data_rows[:2]]
        if marked == [True, False]:
            return True
    heading = decode(b"".join(corner.raw(first, at_start)))
    if IDENTIFIER.fullmatch(heading) or DATE.fullmatch(heading):
        return True
    keys = corner.values[others, start]
    if not heading and (not numeric[start] or (len(keys) > 1 and (np.diff(keys) == 1).all())):
        return True
    grouped = first > 0 and np.count_nonzero(corner.texts[first - 1] & beyond) > 1
    if grouped and _is_numbered_level(corner, first, numeric):
        return True
    raw = corner.raw(first, numeric)
    if len(raw) < 2 or len(set(raw)) < len(raw):
        return False
    values, body = corner.values[first, numeric], corner.values[others][:, numeric]
    digits = all(decode(cell).isdigit() for cell in raw)
    keyed = not numeric[start] or (len(set(keys)) == len(keys) > 1 and not _fractions(keys))
    # pandas and write.csv leave the cell above the rows' names blank; write.table leaves it out.
    no_corner = not heading or (corner.widths[others] == corner.widths[first] + 1).all()
    if no_corner and keyed and (digits or not numeric[start]):
        return True
    # Such as 0, 1, 2, or years, or wavelengths. A few small counts may rise evenly by chance.
    telling = len(raw) > 7 or values[0] >= 100 or values[:2].tolist() in ([0, 1], [1, 2])
    if telling and _rises_evenly(values) and not _rises_evenly(body[0]):
        return True
    return digits and _fractions(body) > 0.9


def _fractions(values: Array) -> float:
    """The share of the values that are not whole."""
    with np.errstate(invalid="ignore"):
        return float(np.mean(values % 1 > 0))


def _rises_evenly(values: Array) -> bool:
    with np.errstate(all="ignore"):
        steps = np.diff(values)
        return len(steps) > 2 and steps[0] > 0 and np.allclose(steps, steps[0], atol=0)


def index_names_row(corner: Corner, best: int, numeric: Array) -> int | None:
    """The row below stacked headings in which pandas names only the columns of the index."""
    for row in range(best + 1, min(best + _MOST_STACKED + 1, len(corner.kinds) - 1)):
        count = int(corner.filled[row].sum())
        if count and corner.texts[row, :count].all() and 2 * count <= numeric.sum():
            # Each heading starts with the name of its level, or with nothing.
            stacked = row > 1 and corner.filled[row - 2, count:].any()
            return row if stacked and _are_levels(corner, best, row, count) else None
        if not count:
            break
    return None


def _are_levels(corner: Corner, best: int, stop: int, first_column: int) -> bool:
    """Whether the rows between `best` and `stop` hold no data."""
    between = slice(best + 1, stop), slice(first_column, None)
    if not corner.numbers[between].any():
        return True
    below = corner.values[stop + 1 :, first_column:]
    repeats = len(set(names := corner.raw(best, corner.filled[best]))) < len(names)
    return repeats and not _fractions(corner.values[between]) and bool(np.isfinite(below).any())


def stacked_names(
    corner: Corner, best: int, first_row: int, numeric: Array
) -> tuple[list[int], list[str]] | None:
    """The rows that only together tell the columns of numbers apart, and the joined names.

    A blank in an upper row continues the cell to its left, as merged cells do.
    """
    rows = [row for row in _block(corner, best, first_row) if row != best]
    if first_row == max([best, *rows]) + 1 and _is_numbered_level(corner, first_row, numeric):
        rows.append(first_row)
    if not rows:
        return None
    start, width = int(numeric.argmax()), max(corner.reach(row) for row in (best, *rows))
    levels = {row: _texts(corner, row, width) for row in (best, *rows)}
    columns = [c for c in range(start, width) if c >= len(numeric) or numeric[c]]

    def joined(chosen: list[int]) -> list[str]:
        *upper, lowest = (levels[row][start:] for row in sorted(chosen))
        continued = map(_continued, upper)
        cells = zip(*continued, lowest, strict=True)
        return levels[best][:start] + [" ".join(filter(None, parts)) for parts in cells]

    def distinct(chosen: list[int]) -> int:
        names = joined(chosen)
        return len({names[column] for column in columns})

    chosen = [best]
    for row in sorted(rows, key=lambda row: abs(row - best)):
        if distinct([*chosen, row]) > distinct(chosen):
            chosen.append(row)
    if len(chosen) == 1 or distinct(chosen) < len(columns):
        return None
    return sorted(chosen), joined(chosen)


def _continued(level: list[str]) -> list[str]:
    return list(itertools.accumulate(level, lambda left, own: own or left, initial=""))[1:]


def _block(corner: Corner, best: int, first_row: int) -> list[int]:
    """The rows around `best` that could be headings too."""

    def fits(row: int) -> bool:
        wide = corner.filled[row, 1:].any() and corner.widths[row] > corner.widths[best] // 2
        return bool(wide) and not corner.is_comment(row)

    above = itertools.takewhile(fits, range(best - 1, max(best - _MOST_STACKED, -1), -1))
    return [*above, *itertools.takewhile(fits, range(best + 1, first_row))]


def _is_numbered_level(corner: Corner, row: int, numeric: Array) -> bool:
    """Whether a row of numbers is the same names over again, as 7, 9, 7, 9 is."""
    if row + 1 >= len(corner.values):
        return False
    own = corner.values[row, numeric & corner.numbers[row]]
    period = len(set(own))
    cycles = 1 < period < len(own) and (own[period:] == own[:-period]).all()
    return bool(cycles) and not _fractions(own)


def _texts(corner: Corner, row: int, width: int) -> list[str]:
    texts = [decode(raw) for raw in corner.cells.raw(corner.cells.row(row)[:width])]
    return texts + [""] * (width - len(texts))
