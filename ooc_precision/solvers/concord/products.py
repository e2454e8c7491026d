"""Chosen entries of ΩS, for a sparse Ω."""

from typing import cast

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.precomputed import StreamedCovariance
from ooc_precision.covariance.sample import SampleCovariance, grouped
from ooc_precision.data.panel import Panel
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.run import Run

_BYTES_PER_KEY, _BYTES_PER_REQUEST = 200, 100
# A chosen entry of S costs about as much as this many entries of a dense product.
_ENTRY_COST = 6


def symmetric_product(covariance: Covariance, matrix: sp.csr_array, keys: Array, run: Run) -> Array:
    """(MS + SM)/2 at the keys, for a symmetric M."""
    out = np.empty(len(keys))
    for part in spans(len(keys), run.budget.share(0.6) // _BYTES_PER_KEY):
        ends = np.array(np.divmod(keys[part], covariance.n_variables), np.int32)
        both = _entries(covariance, matrix, ends.ravel(), ends[::-1].ravel(), run)
        out[part] = both.reshape(2, -1).mean(axis=0)
    return out


def _entries(
    covariance: Covariance, weights: sp.csr_array, rows: Array, columns: Array, run: Run
) -> Array:
    """(weights @ S)[rows[k], columns[k]] for each k."""
    out, p = np.empty(len(rows)), covariance.n_variables
    lengths = np.diff(weights.indptr).astype(np.int64)[rows]
    if isinstance(covariance, StreamedCovariance) and lengths.sum() > p:
        return covariance.products_at(weights, rows, columns, run)
    resident = isinstance(covariance, SampleCovariance) and covariance.variables.resident
    if resident and lengths.sum() > weights.nnz + len(rows) < p * p / _ENTRY_COST:
        return _from_combinations(cast(SampleCovariance, covariance), weights, rows, columns, run)
    if _ENTRY_COST * lengths.sum() > p * p:
        for strip in spans(p, run.budget.share(0.3, at_most=2**25) // (16 * p)):
            run.check()
            inside = np.flatnonzero((rows >= strip.start) & (rows < strip.stop))
            dense = covariance.product(weights[strip], run)
            out[inside] = dense[rows[inside] - strip.start, columns[inside]]
        return out
    most = run.budget.share(0.4, at_most=2**28) // _BYTES_PER_REQUEST
    for part in balanced_spans(offsets(lengths), most):
        run.check()
        chosen = weights[rows[part]]
        chosen.data *= covariance.entries(
            chosen.indices, np.repeat(columns[part], lengths[part]), run
        )
        out[part] = chosen.sum(axis=1)
    return out


def _from_combinations(
    covariance: SampleCovariance, weights: sp.csr_array, rows: Array, columns: Array, run: Run
) -> Array:
    """Combine the data once for each row. An entry then takes one product, however long its row."""
    data, out = covariance.variables, np.empty(len(rows))
    height = max(run.budget.share(0.2, at_most=2**25) // (8 * data.n_samples), 1)
    for chosen, distinct, which in grouped(rows, height):
        run.check()
        combinations = Panel.of(data.combine(weights[distinct], run))
        out[chosen] = covariance.dots(combinations, which, columns[chosen], height, run)
    return out


def balanced_spans(cumulative: Array, most: int) -> list[slice]:
    """Runs of items whose sizes, given as `offsets`, add up to `most` at most, or single items."""
    out, first = [], 0
    while first < len(cumulative) - 1:
        last = int(np.searchsorted(cumulative, cumulative[first] + most, side="right")) - 1
        out.append(slice(first, max(last, first + 1)))
        first = out[-1].stop
    return out
