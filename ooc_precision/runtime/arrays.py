"""The array type of every annotation, and index ranges."""

from typing import Any

import numpy as np
from numpy.typing import NDArray

Array = NDArray[Any]


def spans(stop: int, size: int, start: int = 0) -> list[slice]:
    """Cut range(start, stop) into consecutive slices of at most `size`."""
    size = max(int(size), 1)
    return [slice(first, min(first + size, stop)) for first in range(start, stop, size)]


def offsets(counts: Array) -> Array:
    """Where each group starts, and the last ends, when groups of `counts` lie end to end."""
    return np.concatenate([[0], np.cumsum(counts, dtype=np.int64)])


def ranges(starts: Array, stops: Array) -> Array:
    """The numbers of several ranges, end to end."""
    firsts = offsets(stops - starts)
    return np.arange(firsts[-1]) + np.repeat(starts - firsts[:-1], stops - starts)


def mirror_lower(square: Array) -> None:
    """Copy the lower triangle over the upper one, in strips, so that no second square is held."""
    for part in spans(len(square), 256):
        square[part, part.stop :] = square[part.stop :, part].T
        square[part, part] = np.tril(square[part, part]) + np.tril(square[part, part], -1).T
