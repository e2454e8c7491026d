"""The covariance W S Wᵀ of combinations of the variables, such as the residuals of regressions."""

import functools
import math
from collections.abc import Iterable

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.blockwise import BlockwiseCovariance
from ooc_precision.covariance.sample import SampleCovariance, grouped
from ooc_precision.data.raw import ScratchStore
from ooc_precision.data.variables import Variables
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.memory import MB
from ooc_precision.runtime.run import Run

_RESIDENT_SHARE = 0.45  # of the free memory


@functools.singledispatch
def combined(
    covariance: Covariance, weights: sp.csr_array, variances: Array, run: Run
) -> Covariance:
    """Row i of `weights` makes new variable i, whose variance the caller knows to be positive."""
    return _Sandwich(covariance, weights, variances)


@combined.register
def _of_samples(
    covariance: SampleCovariance, weights: sp.csr_array, variances: Array, run: Run
) -> Covariance:
    """The combinations are worked out once, so that they are screened as fast as any data."""
    n, parts = covariance.n_samples, strips(len(variances), covariance.n_samples, run)
    vectors = (covariance.variables.combine(weights[part], run) for part in parts)
    return SampleCovariance(hold_vectors(vectors, variances, n, run))


def strips(count: int, n_samples: int, run: Run) -> list[slice]:
    """Ranges of combinations to work out at a time."""
    return spans(count, run.budget.share(0.2, at_most=100 * MB) // (8 * n_samples))


def hold_vectors(blocks: Iterable[Array], variances: Array, n_samples: int, run: Run) -> Variables:
    """Keep the rows that `Variables.combine` gave, in memory if there is room and else on disk."""
    count, first = len(variances), 0
    held: Array | ScratchStore
    if run.budget.fits(8 * n_samples * count / _RESIDENT_SHARE):
        held = np.empty((count, n_samples))
    else:
        held = ScratchStore((n_samples, count), np.float64, run)
    for block in blocks:
        run.check()
        part, first = slice(first, first + len(block)), first + len(block)
        block *= math.sqrt(n_samples)
        if isinstance(held, np.ndarray):
            held[part] = block
        elif len(block):
            held.write(slice(0, n_samples), part, block.T)
    return Variables(held, np.zeros(count), np.sqrt(variances), standardize=False)


class _Sandwich(BlockwiseCovariance):
    """For an S that comes without samples."""

    def __init__(self, inner: Covariance, weights: sp.csr_array, variances: Array) -> None:
        super().__init__(inner.n_samples, variances)
        self._inner, self._weights = inner, weights

    def _tile_shape(self, run: Run) -> tuple[int, int]:
        width = max(self.n_variables, 1)
        return max(run.budget.share(0.05, at_most=32 * MB) // (8 * width), 1), width

    def block(self, rows: Array, columns: Array, run: Run) -> Array:
        out, right = np.empty((len(rows), len(columns))), self._weights[columns]
        for part in spans(len(rows), self._tile_shape(run)[0]):
            out[part] = (right @ self._inner.product(self._weights[rows[part]], run).T).T
        return out

    def entries(self, rows: Array, columns: Array, run: Run) -> Array:
        out, everything = np.empty(len(rows)), np.arange(self.n_variables)
        for places, distinct, which in grouped(rows, self._tile_shape(run)[0]):
            out[places] = self.block(distinct, everything, run)[which, columns[places]]
        return out
