"""The part of an input that one rank reads."""

import numpy as np

from ooc_precision.data.source import Source, View
from ooc_precision.runtime.arrays import Array

_BLOCKS_PER_RANK = 32  # Keeps the ranks' shares of any trailing range within a few percent.
_WIDEST_BLOCK = 1024


def deal_variables(n_variables: int, n_ranks: int) -> Array:
    """The owner of each variable: blocks of neighbours, dealt back and forth."""
    width = min(max(n_variables // (_BLOCKS_PER_RANK * n_ranks), 1), _WIDEST_BLOCK)
    turn = np.arange(n_variables, dtype=np.int32) // width % (2 * n_ranks)
    return np.minimum(turn, 2 * n_ranks - 1 - turn)


class RowRange(View):
    """Consecutive samples of another source."""

    def __init__(self, inner: Source, rows: slice) -> None:
        super().__init__(inner)
        self.n_samples, self._first = rows.stop - rows.start, rows.start

    def read(self, samples: slice, variables: slice) -> Array:
        rows = slice(self._first + samples.start, self._first + samples.stop)
        return self.inner.read(rows, variables)

    def input_rows(self) -> Array:
        return self.inner.input_rows()[self._first : self._first + self.n_samples]

    def describe_place(self, sample: int, variable: int) -> str:
        return self.inner.describe_place(self._first + sample, variable)
