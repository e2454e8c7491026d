"""Parts of a source."""

import itertools
from collections.abc import Iterator

import numpy as np

from ooc_precision.data.source import TILE_VALUES, Source, View
from ooc_precision.runtime.arrays import Array


def windows(ascending: Array, width: int, gap: float = np.inf) -> Iterator[tuple[slice, slice]]:
    """Cover sorted indices by ranges of at most `width`: each range, and the indices in it.

    No range steps over more than `gap` from one index to the next.
    """
    first = 0
    for stop in [*(np.flatnonzero(np.diff(ascending) > gap) + 1).tolist(), len(ascending)]:
        while first < stop:
            last = min(int(ascending.searchsorted(int(ascending[first]) + max(width, 1))), stop)
            yield slice(int(ascending[first]), int(ascending[last - 1]) + 1), slice(first, last)
            first = last


class SampleSubset(View):
    """The samples at ascending `rows`."""

    def __init__(self, inner: Source, rows: Array) -> None:
        super().__init__(inner)
        self.n_samples, self.notes = len(rows), []
        self._rows = np.asarray(rows)

    def read(self, samples: slice, variables: slice) -> Array:
        rows, width = self._rows[samples], variables.stop - variables.start
        out = np.empty((len(rows), width), self.dtype, order="F" if self.by_variable else "C")
        for window, part in windows(rows, TILE_VALUES // max(width, 1)):
            out[part] = self.inner.read(window, variables)[rows[part] - window.start]
        return out

    def input_rows(self) -> Array:
        return self.inner.input_rows()[self._rows]

    def describe_place(self, sample: int, variable: int) -> str:
        return self.inner.describe_place(int(self._rows[sample]), variable)


class VariableSubset(View):
    """Some variables of another source, in ascending order. Nothing between them is asked for."""

    def __init__(self, inner: Source, columns: Array) -> None:
        super().__init__(inner)
        self.n_variables, self.names, self._columns = len(columns), None, columns
        self.geometry = None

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
