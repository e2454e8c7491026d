"""Single passes over some rows of a stored S, in the file's own type and scale.

Entry (a, k) of a strip stands for values[a, k] * row_factors[a] * factors[k].
"""

from typing import Any, NamedTuple

import numpy as np

from ooc_precision.covariance.pairs import Pairs, join
from ooc_precision.data.panel import as_indices
from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.jit import bare_kernel


class Strip(NamedTuple):
    values: Array
    row_factors: Array
    factors: Array

    def above(self, threshold: float) -> Pairs:
        """The entries that exceed the threshold in magnitude."""
        passing = np.empty(self.values.shape, bool)
        _mark_above(self, threshold, passing)
        rows, columns = map(as_indices, np.divmod(np.flatnonzero(passing), len(self.factors)))
        scales = self.row_factors[rows] * self.factors[columns]
        return Pairs(rows, columns, self.values[rows, columns] * scales)

    def products_above(self, weights: Any, threshold: float) -> Pairs:
        """The large entries of weights @ strip.T."""
        indptr, indices = weights.indptr.astype(np.int64, copy=False), as_indices(weights.indices)
        tile = lanes.aligned(len(self.factors) * lanes.WIDTH, self.values.dtype)
        rows, products = np.empty(len(indptr), np.int32), np.empty((len(indptr), lanes.WIDTH))
        found = []
        for part in spans(len(self.values), lanes.WIDTH):
            some = Strip(self.values[part], self.row_factors[part], self.factors)
            limit = threshold / some.row_factors.max()
            count = _large_rows(some, indptr, indices, weights.data, limit, tile, rows, products)
            scaled = products[:count, : len(some.values)] * some.row_factors
            hits, lines = np.nonzero(abs(scaled) > threshold)
            found.append(Pairs(rows[hits], as_indices(part.start + lines), scaled[hits, lines]))
        return join(found)

    def products_at(self, weights: Any, rows: Array, lines: Array) -> Array:
        """(weights @ strip.T)[rows[k], lines[k]] for each k."""
        out = np.empty(len(rows))
        indptr, indices = weights.indptr.astype(np.int64, copy=False), as_indices(weights.indices)
        _products_at(self, indptr, indices, weights.data, as_indices(rows), as_indices(lines), out)
        return out

    def probe(self, vector: Array, first: int, limit: float, difference: Array) -> bool:
        """Add the strip's part of (S - Sᵀ) @ vector. False if an entry is not within the limit."""
        return bool(_probe(self, vector, first, limit, difference) == 0)


@bare_kernel
def _mark_above(strip: Any, threshold: float, passing: Array) -> None:
    for a in range(len(passing)):
        row, own, out = strip.values[a], strip.row_factors[a], passing[a]
        for k in range(len(row)):
            out[k] = abs(row[k] * (own * strip.factors[k])) > threshold


@bare_kernel
def _large_rows(
    strip: Any,
    indptr: Array,
    indices: Array,
    data: Array,
    limit: float,
    tile: Array,
    rows: Array,
    products: Array,
) -> int:
    """List the rows of weights @ strip.T that reach the limit, before the strip's row factors.

    The strip has a row for each lane at most, and `tile` takes its transpose.
    """
    (height, p), count = strip.values.shape, 0
    fast = p - p % 4 if height == lanes.WIDTH else 0
    for k in range(0, fast, 4):
        lanes.transpose_strip(strip.values, k, p, tile, k * lanes.WIDTH, lanes.WIDTH)
    for k in range(fast, p):
        for a in range(lanes.WIDTH):
            tile[k * lanes.WIDTH + a] = strip.values[a, k] if a < height else 0.0
    for row in range(len(indptr) - 1):
        total = lanes.zeros(products)
        for entry in range(indptr[row], indptr[row + 1]):
            k = indices[entry]
            column = lanes.load(tile, k * lanes.WIDTH)
            total = lanes.add_product(total, data[entry] * strip.factors[k], column)
        if lanes.largest(lanes.magnitude(total)) >= limit:
            lanes.store(products, count * lanes.WIDTH, total)
            rows[count] = row
            count += 1
    return count


@bare_kernel
def _products_at(
    strip: Any, indptr: Array, indices: Array, data: Array, rows: Array, lines: Array, out: Array
) -> None:
    for e in range(len(out)):
        values, total = strip.values[lines[e]], 0.0
        for entry in range(indptr[rows[e]], indptr[rows[e] + 1]):
            total += data[entry] * values[indices[entry]] * strip.factors[indices[entry]]
        out[e] = total * strip.row_factors[lines[e]]


@bare_kernel
def _probe(strip: Any, vector: Array, first: int, limit: float, difference: Array) -> int:
    faults = 0
    for a in range(len(strip.values)):
        row, own, weight, total = strip.values[a], strip.row_factors[a], vector[first + a], 0.0
        for k in range(len(row)):
            value = row[k] * strip.factors[k] * own
            faults += not abs(value) <= limit
            total += value * vector[k]
            difference[k] -= weight * value
        difference[first + a] += total
    return faults
