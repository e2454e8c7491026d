"""The part of an input that one rank reads."""

import itertools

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


class Columns(View):
    """Some variables of another source, in ascending order. Nothing between them is asked for."""

    def __init__(self, inner: Source, columns: Array) -> None:
        super().__init__(inner)
        self.n_variables, self.names, self._columns = len(columns), None, columns

    def read(self, samples: slice, variables: slice) -> Array:
        wanted = self._columns[variables]
        shape = (samples.stop - samples.start, len(wanted))
        block = np.empty(shape, self.dtype, order="F" if self.by_variable else "C")
        starts = np.flatnonzero(np.diff(wanted, prepend=-2) != 1)
        for first, stop in itertools.pairwise([*starts, len(wanted)]):
            neighbours = slice(int(wanted[first]), int(wanted[stop - 1]) + 1)
            block[:, first:stop] = self.inner.read(samples, neighbours)
        return block

    def describe_variable(self, index: int) -> str:
        return self.inner.describe_variable(int(self._columns[index]))

    def describe_place(self, sample: int, variable: int) -> str:
        return self.inner.describe_place(sample, int(self._columns[variable]))
