"""A covariance whose entries are already multiplied out."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import PairList, pairs_above
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run

_STRIP_VALUES = 2**19


class DenseCovariance(Covariance):
    """S as a symmetric matrix in memory."""

    def __init__(self, matrix: Array, n_samples: int) -> None:
        super().__init__(n_samples, matrix.diagonal().copy())
        self.matrix = matrix

    def _strips(self, n_rows: int, run: Run) -> Iterator[slice]:
        for strip in spans(n_rows, _STRIP_VALUES // max(self.n_variables, 1)):
            run.check()
            yield strip

    def screen(self, threshold: float, run: Run) -> PairList:
        pairs = PairList(run)
        for strip in self._strips(self.n_variables, run):
            found = pairs_above(self.matrix[strip, strip.start :], threshold)
            pairs.add(found.where(found.rows < found.columns).shifted(strip.start, strip.start))
        return pairs

    def screen_product(self, weights: Any, threshold: float, run: Run) -> PairList:
        pairs = PairList(run)
        for strip in self._strips(weights.shape[0], run):
            pairs.add(pairs_above(weights[strip] @ self.matrix, threshold).shifted(strip.start, 0))
        return pairs

    def entries(self, rows: Array, columns: Array, run: Run) -> Array:
        return self.matrix[rows, columns]

    def block(self, rows: Array, columns: Array, run: Run) -> Array:
        return self.matrix[np.ix_(rows, columns)]

    def product(self, weights: Any, run: Run) -> Array:
        return weights @ self.matrix

    def times(self, vectors: Array, run: Run) -> Array:
        return self.matrix @ vectors
