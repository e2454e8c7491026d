"""Parts of a source."""

from collections.abc import Iterator

import numpy as np

from ooc_precision.data.source import TILE_VALUES, Source, View
from ooc_precision.runtime.arrays import Array, spans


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

    def describe_sample(self, index: int) -> str:
        return self.inner.describe_sample(int(self._rows[index]))

    def describe_place(self, sample: int, variable: int) -> str:
        return self.inner.describe_place(int(self._rows[sample]), variable)


class VariableSubset(View):
    """Some variables of another source, in ascending order."""

    def __init__(self, inner: Source, columns: Array, skip: int = 0) -> None:
        """Up to `skip` variables between two of these are read with them, to save a read."""
        super().__init__(inner)
        self.n_variables, self.names, self._columns = len(columns), None, columns
        self.geometry, self._skip = None, skip

    def read(self, samples: slice, variables: slice) -> Array:
        wanted = self._columns[variables]
        if len(wanted) and wanted[-1] - wanted[0] == len(wanted) - 1:
            return self.inner.read(samples, slice(int(wanted[0]), int(wanted[-1]) + 1))
        shape = (samples.stop - samples.start, len(wanted))
        block = np.empty(shape, self.dtype, order="F" if self.by_variable else "C")
        for window, part in windows(wanted, self.inner.n_variables, self._skip + 1):
            width = window.stop - window.start
            if width == part.stop - part.start:
                block[:, part] = self.inner.read(samples, window)
                continue
            for rows in spans(len(block), max(TILE_VALUES // width, self.grain[0])):
                own = slice(samples.start + rows.start, samples.start + rows.stop)
                block[rows, part] = self.inner.read(own, window)[:, wanted[part] - window.start]
        return block

    def describe_variable(self, index: int) -> str:
        return self.inner.describe_variable(int(self._columns[index]))

    def describe_place(self, sample: int, variable: int) -> str:
        return self.inner.describe_place(sample, int(self._columns[variable]))
