"""The centred data, variable by variable, from memory or from disk."""

from collections.abc import Callable, Iterable, Iterator
from typing import Any

import numpy as np

from ooc_precision.data.missing import fill
from ooc_precision.data.moments import Moments
from ooc_precision.data.panel import Panel, variable_major
from ooc_precision.data.raw import ScratchStore
from ooc_precision.data.source import Source
from ooc_precision.data.views import windows
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.memory import MB
from ooc_precision.runtime.run import Run
from ooc_precision.runtime.threads import prefetched

_RESIDENT_SHARE = 0.45  # of the free memory; the rest is for the screen and the solver
_READ_BYTES = 4 * MB
_TILE_VALUES, _LEAST_TILE_HEIGHT = 2**17, 128
_CHEAP_GAP = 2**18  # Reading past this many unwanted bytes costs less than another block.


class Variables:
    """Vectors z_i with S_ij = z_i · z_j, one for each variable that is not constant."""

    def __init__(self, held: Array | Source, mean: Array, scale: Array, standardize: bool) -> None:
        """`held` is a (variables, samples) array, which is taken over, or a source to stream."""
        self._held = held
        self._columns = np.flatnonzero(scale)
        self.resident = not isinstance(held, Source)
        self.n_variables = len(self._columns)
        self.n_samples = held.n_samples if isinstance(held, Source) else held.shape[1]
        self.dtype = held.float_type if isinstance(held, Source) else held.dtype
        self.bytes_each = self.n_samples * self.dtype.itemsize
        std = scale[self._columns]
        self.variances = np.ones_like(std) if standardize else std**2
        self._shift = mean[self._columns]
        self._factor = 1 / (np.sqrt(self.n_samples) * (std if standardize else std**0))
        if not isinstance(held, Source) and self.n_variables < len(held):
            for part in spans(self.n_variables, _READ_BYTES // self.bytes_each):
                held[part] = held[self._columns[part]]

    def panel(self, which: slice | Array) -> Panel:
        """The vectors of a range or a list of variables. A resident range is not copied."""
        if isinstance(self._held, Source):
            values = self._read(self._held, self._columns[which])
        else:
            values = self._held[: self.n_variables][which]
        return Panel(values, self._shift[which], self._factor[which])

    def panels(self, parts: Iterable[slice | Array]) -> Iterator[Panel]:
        """One panel after another. From disk, the next is read while this one is in use."""
        return map(self.panel, parts) if self.resident else prefetched(self.panel, parts)

    def stream_width(self, run: Run) -> int:
        """How many variables to take at a time in `panels`."""
        return max(run.budget.share(0.08, at_most=32 * MB) // self.bytes_each, 1)

    def combine(self, weights: Any, run: Run) -> Array:
        """The rows of weights @ Z, for a CSR matrix with a column for each variable."""
        out = np.zeros((weights.shape[0], self.n_samples))
        if self.resident:
            panel = self.panel(slice(0, self.n_variables))
            rows = spans(len(out), max(2**18 // self.n_samples, 1))
            run.map(lambda part: panel.add_combinations(weights[part], out[part]), rows)
            return out
        used, by_column = np.unique(weights.indices), weights.tocsc()
        groups = [used[part] for part in spans(len(used), self.stream_width(run))]
        for group, panel in zip(groups, self.panels(groups), strict=True):
            panel.add_combinations(by_column[:, group].tocsr(), out)
        return out

    def mix(self, weights: Array, run: Run) -> Array:
        """Zᵀ @ weights, for a few dense columns with a row for each variable."""
        out = np.zeros((self.n_samples, weights.shape[1]))
        for pieces in self._each_tile(lambda part, z: z.T @ weights[part], run):
            out += sum(pieces)
        return out

    def project(self, vectors: Array, run: Run) -> Array:
        """Z @ vectors, for a few dense columns with a row for each sample."""
        out = np.empty((self.n_variables, vectors.shape[1]))
        for _ in self._each_tile(lambda part, z: np.matmul(z, vectors, out=out[part]), run):
            pass
        return out

    def _each_tile(self, work: Callable[[slice, Array], Array], run: Run) -> Iterator[list[Array]]:
        """What `work` makes of float64 tiles of whole variables, a panel at a time."""
        parts = spans(self.n_variables, self.stream_width(run))
        height = max(_TILE_VALUES // self.n_samples, _LEAST_TILE_HEIGHT)
        for part, panel in zip(parts, self.panels(parts), strict=True):
            run.check()

            def on_tile(rows: slice, first: int = part.start, panel: Panel = panel) -> Array:
                return work(slice(first + rows.start, first + rows.stop), panel[rows].dense())

            yield run.map(on_tile, spans(len(panel), height))

    def _read(self, source: Source, columns: Array) -> Array:
        """Read any list of columns, in windows that each hold as many of them as they can."""
        out = np.empty((len(columns), self.n_samples), self.dtype)
        order = np.argsort(columns, kind="stable")
        ascending = columns[order]
        gap = max(_CHEAP_GAP // self.bytes_each, source.grain[1], 8)
        for window, part in windows(ascending, _READ_BYTES // self.bytes_each, gap):
            block = source.read(slice(0, self.n_samples), window).T
            wanted = ascending[part] - window.start
            whole = len(wanted) == len(block) and bool((np.diff(wanted) == 1).all())
            out[order[part]] = block if whole else block[wanted]
        return out


def load_variables(source: Source, standardize: bool, run: Run) -> tuple[Variables, Moments]:
    held, moments = hold(source, run)
    return Variables(held, moments.mean(), moments.scale(), standardize), moments


def hold(source: Source, run: Run, gaps: Array | None = None) -> tuple[Array | Source, Moments]:
    """Make one pass for the moments, and leave the data where whole variables are cheap to get.

    With `gaps`, NaN is kept in the data, and counts in the moments as its variable's value there.
    """
    n, p, dtype = source.n_samples, source.n_variables, source.float_type
    moments, tiles = Moments(source), source.tiles()
    held: Array | Source = source
    if run.budget.fits(n * p * dtype.itemsize / _RESIDENT_SHARE):
        held = np.empty((p, n), dtype)
    elif not source.streams_variables:
        held = ScratchStore((n, p), dtype, run)
    blocks = prefetched(lambda tile: variable_major(source.read(*tile), dtype), tiles)
    with run.phase("Reading", n * p, "values") as phase:
        for (samples, variables), block in zip(tiles, blocks, strict=True):
            run.check()
            whole = block if gaps is None else fill(block.T, gaps[variables]).T
            moments.add(whole, samples, variables)
            if isinstance(held, np.ndarray):
                held[variables, samples] = block
            elif isinstance(held, ScratchStore) and held is not source:
                held.write(samples, variables, block.T)
            phase.advance(block.size)
    return held, moments
