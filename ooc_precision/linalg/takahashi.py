"""The inverse on a factor's own pattern, by Takahashi's recurrence from the root down.

With a normalised panel [D; Y], and W₂₂ known on its rows, W₂₁ = -W₂₂Y and W₁₁ = D - YᵀW₂₁.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from ooc_precision.linalg.blas import LEFT, PLAIN, TRANSPOSED, UPPER, gemm, potri, trsm
from ooc_precision.linalg.supernodes import Supernodes, exchange, flush, parts
from ooc_precision.linalg.symbolic import WIDEST
from ooc_precision.linalg.tree_tasks import Share, TreeTasks
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.jit import bare_kernel


def normalise(nodes: Supernodes, panels: Array, run: slice) -> None:
    _normalise(nodes, run.start, run.stop, panels, np.zeros(1, np.int32))


def invert(
    nodes: Supernodes,
    panels: Array,
    inverse: Array,
    tasks: TreeTasks,
    share: Share,
    workspace: Callable[[], Array],
) -> None:
    """`inverse` may be `panels` itself."""

    def invert_run(run: slice) -> None:
        _invert(nodes, run.start, run.stop, panels, inverse, *workspace())

    def invert_together(node: int, strips: list[slice]) -> None:
        w, r, start, middle = parts(nodes, node)
        y, under = (each[middle : middle + r * w].reshape(r, w) for each in (panels, inverse))

        def multiply(strip: slice) -> Array:
            out = np.empty((r, w), panels.dtype)
            block = workspace()[0]
            _multiply(nodes, node, strip.start, strip.stop, panels, inverse, block, out.ravel())
            return out

        def collect(rows: slice) -> Array:
            total = products[0][rows]
            for strip, product in zip(strips[1:], products[1:], strict=True):
                least = max(strip.start, rows.start)
                total[least - rows.start :] += product[least : rows.stop]
            flush(total.ravel(), total.size)
            own, under[rows] = y[rows].T @ total, total
            return own

        products = share(multiply, strips, tasks.flops[node])
        own = np.sum(share(collect, spans(r, r // len(strips) + 1), 0), axis=0)
        inverse[start:middle] = panels[start:middle] - own.ravel()

    for run in reversed(tasks.top):
        if strips := tasks.strips(run):
            invert_together(run.start, strips)
        else:
            share(invert_run, [run], tasks.cost(run))
    share(invert_run, tasks.bottom, sum(map(tasks.cost, tasks.bottom)))


@bare_kernel
def strip_width(width: int, depth: int, columns: int) -> int:
    """For the square over a supernode's rows. Under a narrow one, moving entries costs most."""
    most = WIDEST if width > 96 and depth > 1000 else 128 if width > 32 else 64
    return max(-(-columns // max(-(-columns // most), 1)), 1)


@bare_kernel
def _mirror(square: Array, side: int) -> None:
    for a in range(side):
        for b in range(a):
            square[np.uint64(b * side + a)] = square[np.uint64(a * side + b)]


@bare_kernel
def _normalise(nodes: Any, first: int, last: int, panels: Array, info: Array) -> None:
    for node in range(first, last):
        w, r, start, middle = parts(nodes, node)
        own = panels[start:]
        trsm((LEFT, UPPER, PLAIN, PLAIN, w, r, 1.0, own, w, panels[middle:], w))
        potri((UPPER, w, own, w, info))
        _mirror(own, w)
        flush(own, w * (w + r))


@bare_kernel
def _multiply(
    nodes: Any,
    node: int,
    low: int,
    high: int,
    panels: Array,
    inverse: Array,
    block: Array,
    out: Array,
) -> None:
    """The share in W₂₁ of some columns of W₂₂'s lower triangle, and of their mirror image.

    It fills the rows of `out` from `low` on.
    """
    w, r, _, middle = parts(nodes, node)
    step = strip_width(w, r, high - low)
    for begin in range(low, high, step):
        count, kept = min(step, high - begin), 0.0 if begin == low else 1.0
        exchange(nodes, node, begin, begin + count, inverse, block, np.bool_(True))
        _mirror(block, count)
        y, mine, rest = panels[middle + begin * w :], out[begin * w :], r - begin - count
        gemm((PLAIN, PLAIN, w, r - begin, count, -1.0, y, w, block, count, kept, mine, w))
        if rest:
            later, under = y[count * w :], block[count * count :]
            gemm((PLAIN, TRANSPOSED, w, count, rest, -1.0, later, w, under, count, 1.0, mine, w))


@bare_kernel
def _invert(
    nodes: Any, first: int, last: int, panels: Array, inverse: Array, block: Array, out: Array
) -> None:
    for node in range(last - 1, first - 1, -1):
        w, r, start, middle = parts(nodes, node)
        _multiply(nodes, node, np.int64(0), r, panels, inverse, block, out)
        flush(out, r * w)
        own, under = inverse[start:], inverse[middle:]
        for k in range(np.uint64(w * w)):
            own[k] = panels[np.uint64(start) + k]
        gemm((PLAIN, TRANSPOSED, w, w, r, -1.0, out, w, panels[middle:], w, 1.0, own, w))
        for k in range(np.uint64(r * w)):
            under[k] = out[k]
