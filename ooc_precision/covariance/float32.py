"""The screen's filter on float32 BLAS, for any CPU and any data."""

import numpy as np

from ooc_precision.covariance.base import ROUGH_DEPTH, rounding_error
from ooc_precision.data.panel import Panel
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.jit import kernel
from ooc_precision.runtime.run import Run

_SIDE = 512  # A tile of products stays in L2.
_DEPTH = 2048  # Samples for each BLAS call, which bounds both the buffers and the rounding.


def _unit(panel: Panel, run: Run) -> tuple[Panel, Array]:
    """The vectors at unit length, which keeps any scale inside float32, and their norms."""
    norms = np.concatenate(run.map(lambda part: panel[part].norms(), spans(len(panel), _SIDE)))
    norms = np.maximum(norms, 1e-300)
    return Panel(panel.values, panel.shift, panel.factor / norms), norms


def _rounded(panel: Panel, samples: slice) -> Array:
    values = np.ascontiguousarray(panel.values[:, samples])
    return Panel(values, panel.shift, panel.factor).dense(np.float32)


def rough_products(left: Panel, right: Panel, out: Array, run: Run) -> None:
    """out[i, j] = left[i] · right[j] in float32, for vectors of at most unit length."""
    if len(left) < len(right):
        left, right, out = right, left, out.T
    for samples in spans(left.length, ROUGH_DEPTH):
        _add_rough_products(left, right, samples, out, run)


def _add_rough_products(long: Panel, short: Panel, samples: slice, out: Array, run: Run) -> None:
    shared = np.empty((len(short), samples.stop - samples.start), np.float32)

    def pack(part: slice) -> None:
        shared[part] = _rounded(short[part], samples)

    def fill(strip: slice) -> None:
        own = _rounded(long[strip], samples)
        if samples.start == 0:
            np.matmul(own, shared.T, out=out[strip])
        elif out.strides[0] > out.strides[1]:
            out[strip] += own @ shared.T
        else:
            out[strip].T[:] += shared @ own.T

    run.map(pack, spans(len(short), _SIDE))
    run.map(fill, spans(len(long), _SIDE))


class Float32Filter:
    name = "float32"
    tile_shape = (_SIDE, 4 * _SIDE)

    def __init__(self, left: Panel, threshold: float, run: Run) -> None:
        self._left, norms = _unit(left, run)
        self._row_limits = threshold / norms
        self._margin = rounding_error(left.length, _DEPTH)

    def load(self, right: Panel, run: Run) -> None:
        self._right, norms = _unit(right, run)
        self._column_limits = 1 / norms

    def candidates(self, rows: slice, columns: slice, most: int) -> tuple[Array, Array] | None:
        left, found, count = self._left[rows], np.empty((2, most), np.int32), 0
        first, *others = spans(left.length, _DEPTH)
        head = _rounded(left, first)
        for part in spans(columns.stop, _SIDE, columns.start):
            right = self._right[part]
            products = head @ _rounded(right, first).T
            for samples in others:
                products += _rounded(left, samples) @ _rounded(right, samples).T
            limits = self._row_limits[rows], self._column_limits[part]
            count = _scan(products, *limits, self._margin, rows.start, part.start, found, count)
            if count < 0:
                return None
        return found[0, :count], found[1, :count]


@kernel
def _scan(
    products: Array,
    row_limits: Array,
    column_limits: Array,
    margin: float,
    first_row: int,
    first_column: int,
    found: Array,
    count: int,
) -> int:
    """Append the products that may pass to `found`; return the new count, or -1 if it is full."""
    least = np.inf
    for j in range(len(column_limits)):
        least = min(least, column_limits[j])
    for i in range(products.shape[0]):
        lowest, hits = np.float32(row_limits[i] * least - margin), np.int32(0)
        for j in range(products.shape[1]):
            hits = np.int32(hits + (abs(products[i, j]) >= lowest))
        if hits == 0 and row_limits[i] >= 0:
            continue
        for j in range(products.shape[1]):
            if abs(products[i, j]) >= row_limits[i] * column_limits[j] - margin:
                if count == found.shape[1]:
                    return -1
                found[0, count], found[1, count] = first_row + i, first_column + j
                count += 1
    return count
