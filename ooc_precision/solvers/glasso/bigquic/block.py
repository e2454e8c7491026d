"""The quadratic model within one block, given the block's square of W."""

from typing import Any, NamedTuple

import numpy as np

from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.sandwich import dense_sandwich
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.newton.orthant import Orthant

_MOST_SWEEPS, _PATIENT_SWEEPS, _FINISHING_SWEEPS = 300, 5, 2


class Subproblem(NamedTuple):
    """Its vectors follow `pairs`, which ascend by row."""

    pairs: tuple[Array, Array]
    w: Array
    x: Array
    slope: Array
    penalty: Array


def by_rows(pairs: tuple[Array, Array]) -> tuple[Array, Array]:
    return offsets(np.bincount(pairs[0])), pairs[1].astype(np.int64)


def descend(
    block: Subproblem, accuracy: float, run: Run, most_sweeps: int = _MOST_SWEEPS
) -> tuple[Array, bool]:
    """A move by coordinate descent, and whether its steps shrank by the factor `accuracy`."""
    graph, size, target = by_rows(block.pairs), len(block.w), block.x.copy()
    work = (np.zeros((size, len(graph[0]) - 1), np.float32), np.empty(size, np.float32))
    first_change = 0.0
    for _ in range(most_sweeps):
        run.check()
        change = _sweep(graph, block.w, (block.slope, block.penalty, target), *work)
        first_change = first_change or change
        if not change > accuracy * first_change:
            return target - block.x, True
    return target - block.x, False


def solve_square(block: Subproblem, accuracy: float, run: Run) -> Array:
    """The move within a cluster. Where a strong factor makes descent crawl, CG takes over."""
    move, settled = descend(block, accuracy, run, _PATIENT_SWEEPS)
    if settled:
        return move
    rows, columns = (side.astype(np.int32) for side in block.pairs)
    order, w = np.argsort(rows != columns, kind="stable"), block.w.astype(np.float64)
    pattern = Pattern(len(w), rows[rows != columns], columns[rows != columns])
    x, slope, penalty = block.x[order], block.slope[order], block.penalty[order]

    def hessian(active: Pattern, entries: Array, direction: Array) -> Array:
        return dense_sandwich(active, w, direction, run)

    def judged(step: Array) -> tuple[float, Array, Array]:
        image, moved = dense_sandwich(pattern, w, step, run), np.where(step == 0, 0, penalty)
        value = pattern.inner(slope + image / 2, step) + pattern.inner(
            moved, abs(x + step) - abs(x)
        )
        return value, step, image

    model = Orthant(pattern, penalty, x, slope, hessian, run)
    rival = model.trial(model.directions(accuracy)[0], 1.0)[0] - x
    _, step, image = min(judged(move[order]), judged(rival), key=lambda each: each[0])
    back = np.argsort(order)
    rest = block._replace(x=block.x + step[back], slope=block.slope + image[back])
    return rest.x + descend(rest, accuracy, run, _FINISHING_SWEEPS)[0] - block.x


@bare_kernel
def _sweep(graph: Any, w: Array, terms: Any, product: Array, column: Array) -> float:
    """Update each entry once. `product` is the block's change of D times W. Returns Σ |steps|."""
    indptr, seconds = graph
    slope, penalty, target = terms
    height, change = product.shape[1], 0.0
    for i in range(height):
        for k in range(len(w)):
            column[k] = product[k, i]
        for entry in range(indptr[i], indptr[i + 1]):
            j, moved = seconds[entry], np.float32(0)
            for k in range(len(w)):
                moved += w[j, k] * column[k]
            curvature = w[i, i] * w[j, j] + (w[i, j] ** 2 if i != j else 0.0)
            free, bound = (
                target[entry] - (slope[entry] + moved) / curvature,
                penalty[entry] / curvature,
            )
            new = free - min(max(free, -bound), bound)
            step, target[entry] = np.float32(new - target[entry]), new
            if step != 0:
                change += float(abs(step))
                for k in range(height):
                    product[i, k] += step * w[j, k]
                if i != j:
                    for k in range(height):
                        product[j, k] += step * w[i, k]
                column[i], column[j] = product[i, i], product[j, i]
    return change
