"""Products of tall, thin matrices that stand side by side, in strips that stay in the cache."""

from collections.abc import Sequence

import numpy as np

from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run

_STRIP_VALUES, _STRIPS_PER_TASK = 2**16, 8


def combination(blocks: Sequence[Array], mix: Array, run: Run) -> Array:
    """hstack(blocks) @ mix."""
    out = np.empty((len(blocks[0]), mix.shape[1]))

    def work(strips: list[slice]) -> None:
        for rows in strips:
            np.matmul(_strip(blocks, rows), mix, out=out[rows])

    run.map(work, _tasks(blocks))
    return out


def products(left: Sequence[Array], right: Sequence[Array], run: Run) -> Array:
    """hstack(left).T @ hstack(right)."""

    def of_strip(rows: slice) -> Array:
        own = _strip(left, rows)
        return own.T @ (own if right is left else _strip(right, rows))

    tasks, out = _tasks(left), np.zeros((_width(left), _width(right)))
    for wave in spans(len(tasks), 4 * run.threads):
        for part in run.map(lambda strips: sum(map(of_strip, strips)), tasks[wave]):
            out += part
    return out


def _width(blocks: Sequence[Array]) -> int:
    return sum(block.shape[1] for block in blocks)


def _strip(blocks: Sequence[Array], rows: slice) -> Array:
    return blocks[0][rows] if len(blocks) == 1 else np.hstack([block[rows] for block in blocks])


def _tasks(blocks: Sequence[Array]) -> list[list[slice]]:
    width = max(_width(blocks), 1)
    strips = spans(len(blocks[0]), max(_STRIP_VALUES // width, width))
    return [strips[part] for part in spans(len(strips), _STRIPS_PER_TASK)]
