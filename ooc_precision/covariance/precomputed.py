"""S as the user gives it: checked, then held in memory or streamed from its file."""

import math
from collections.abc import Iterator
from typing import Any

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.blockwise import BlockwiseCovariance
from ooc_precision.covariance.pairs import PairList, Pairs, join
from ooc_precision.covariance.resume import ScreenLog
from ooc_precision.covariance.stored import DenseCovariance
from ooc_precision.covariance.strips import Strip
from ooc_precision.data.moments import LARGEST_SCALE, SMALLEST_SCALE
from ooc_precision.data.panel import as_indices
from ooc_precision.data.raw import working_copy
from ooc_precision.data.source import TILE_VALUES, Source, TransposedSource
from ooc_precision.data.views import windows
from ooc_precision.linalg.lanes import WIDTH
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run
from ooc_precision.runtime.threads import prefetched

_RESIDENT_SHARE = 0.4  # of the free memory
# On the scale of correlations, and wide enough for a matrix that was computed in float32.
_ASYMMETRY, _EXCESS = 2e-6, 1e-4
_TRIAL_SIDE = 500


class StreamedCovariance(BlockwiseCovariance):
    def __init__(self, source: Source, n_samples: int, scale: Array, standardize: bool) -> None:
        self._kept = np.flatnonzero(scale)
        std = scale[self._kept]
        super().__init__(n_samples, np.ones_like(std) if standardize else std**2)
        # S is its own transpose, so take whichever of rows and columns is cheap to read.
        self._source = TransposedSource(source) if source.by_variable else source
        self._factor = 1 / std if standardize else np.ones_like(std)
        height = max(TILE_VALUES // len(scale), 1)
        self._height = WIDTH * round(height / WIDTH) or height  # Products take WIDTH rows at once.
        self._gap = max(self._height // 16, self._source.grain[0])

    def _tile_shape(self, run: Run) -> tuple[int, int]:
        return self._height, self.n_variables

    def block(self, rows: Array, columns: Array, run: Run) -> Array:
        out = np.empty((len(rows), len(columns)))
        if not out.size:
            return out
        order, wanted = np.argsort(rows, kind="stable"), self._kept[columns]
        ascending, reach = self._kept[rows[order]], slice(int(wanted.min()), int(wanted.max()) + 1)
        within = slice(None) if (np.diff(wanted) == 1).all() else wanted - reach.start
        for window, part in windows(ascending, self._height, self._gap):
            run.check()
            mine = rows[order[part]]
            values = self._source.read(window, reach)[ascending[part] - window.start][:, within]
            values = values * (self._factor[mine, None] * self._factor[columns])
            same = np.nonzero(mine[:, None] == columns)
            values[same] = self.diagonal[mine[same[0]]]
            out[order[part]] = values
        if np.array_equal(rows, columns):
            for row in range(len(rows)):
                out[row:, row] = out[row, row:]
        return out

    def _strip(self, rows: slice, first_column: int = 0) -> Strip:
        """Some rows from a column on, in the file's own precision."""
        lines, columns = self._kept[rows], self._kept[first_column:]
        values = self._source.read(*(slice(k[0], k[-1] + 1) for k in (lines, columns)))
        if values.shape != (len(lines), len(columns)):
            values = values[np.ix_(lines - lines[0], columns - columns[0])]
        values = np.require(values, self._source.float_type, ["C", "W"])
        return Strip(values, self._factor[rows], self._factor[first_column:])

    def _waves(self, strips: list[slice], run: Run) -> Iterator[list[slice]]:
        """As many strips at a time as there are threads, and as fit."""
        strip_bytes = 32 * self._height * self.n_variables
        for wave in spans(len(strips), min(run.threads, run.budget.share(0.3) // strip_bytes)):
            run.check()
            yield strips[wave]

    def _strips(self, first: int = 0) -> list[slice]:
        """Runs of rows that lie close together in the file, also where variables are constant."""
        found = windows(self._kept[first:], self._height, self._height)
        return [slice(first + part.start, first + part.stop) for _, part in found]

    def screen(self, threshold: float, run: Run) -> PairList:
        def large(rows: slice) -> Pairs:
            found = self._strip(rows, rows.start).above(threshold)
            return found.where(found.rows < found.columns).shifted(rows.start, rows.start)

        log = ScreenLog(f"screen-{float(threshold)!r}", run)
        try:
            with run.phase("Screening", self.n_variables - log.rows_done, "rows") as phase:
                for wave in self._waves(self._strips(log.rows_done), run):
                    log.pairs.add(join(run.map(large, wave)))
                    phase.advance(wave[-1].stop - wave[0].start)
                    log.finish_rows(wave[-1].stop)
        finally:
            log.save()
        return log.pairs

    def screen_product(self, weights: Any, threshold: float, run: Run) -> PairList:
        """A row of S gives a column of the product, so one pass is enough for any weights."""
        if weights.nnz < self.n_variables // 8 or weights.shape[0] > 3 * self.n_variables:
            return super().screen_product(weights, threshold, run)

        def large(rows: slice) -> Pairs:
            return self._strip(rows).products_above(weights, threshold).shifted(0, rows.start)

        pairs = PairList(run)
        with run.phase("Screening", self.n_variables, "rows") as phase:
            for wave in self._waves(self._strips(), run):
                pairs.add(join(run.map(large, wave)))
                phase.advance(wave[-1].stop - wave[0].start)
        return pairs

    def products_at(self, weights: Any, rows: Array, columns: Array, run: Run) -> Array:
        """(weights @ S)[rows[k], columns[k]] for each k, in one pass at most."""
        out, order = np.empty(len(rows)), np.argsort(columns)
        ascending = columns[order]
        weights = weights.copy()
        weights.indptr = weights.indptr.astype(np.int64)
        weights.indices = as_indices(weights.indices)

        def fill(strip: slice) -> None:
            if len(mine := order[slice(*np.searchsorted(ascending, [strip.start, strip.stop]))]):
                used = slice(columns[mine[0]], columns[mine[-1]] + 1)
                lines = columns[mine] - used.start
                out[mine] = self._strip(used).products_at(weights, rows[mine], lines)

        for wave in self._waves(self._strips(), run):
            run.map(fill, wave)
        return out

    def entries(self, rows: Array, columns: Array, run: Run) -> Array:
        out = np.empty(len(rows))
        low, high = self._kept[np.minimum(rows, columns)], self._kept[np.maximum(rows, columns)]
        order = np.argsort(low, kind="stable")
        for window, part in windows(low[order], self._height, self._gap):
            run.check()
            mine = order[part]
            reach = slice(int(high[mine].min()), int(high[mine].max()) + 1)
            block = self._source.read(window, reach)
            out[mine] = block[low[mine] - window.start, high[mine] - reach.start]
        out *= self._factor[rows] * self._factor[columns]
        return np.where(rows == columns, self.diagonal[rows], out)


def load_precomputed(
    source: Source, n_samples: int, standardize: bool, run: Run
) -> tuple[Covariance, Array]:
    """S over the variables that are not constant, and the standard deviations of all."""
    p = source.n_variables
    if source.n_samples != p:
        raise InputError(
            f"{source.label} has {source.n_samples:,} rows and {p:,} columns, but a precomputed "
            "covariance is square. If the rows are samples, leave out --precomputed."
        )
    resident = run.budget.fits(8 * p * p / _RESIDENT_SHARE)
    # In a file with tall chunks, a few rows would cost as much to read as many.
    cheap = source.grain[source.by_variable] * p <= 2 * TILE_VALUES
    readable = source if cheap or source.in_memory else working_copy(source, run)
    scale = _scale(readable, source, run)
    if _looks_wrong(readable, scale, run):
        _check_pairs(readable, source, scale, run)
    covariance: Covariance = StreamedCovariance(readable, n_samples, scale, standardize)
    if resident:
        everything = np.arange(covariance.n_variables)
        covariance = DenseCovariance(covariance.block(everything, everything, run), n_samples)
    if (lowest := _trial_eigenvalue(covariance, run)) < -_EXCESS:
        source.notes.append(
            f"S is indefinite: its correlation matrix has an eigenvalue of {lowest:.2g} or less. "
            "The problem then has a solution only if alpha is large enough."
        )
    return covariance, scale


def _refuse(source: Source, block: Array, bad: Array, corner: tuple[int, int], fault: str) -> None:
    if bad.any():
        row, column = map(int, np.unravel_index(np.argmax(bad), bad.shape))
        place = source.describe_place(corner[0] + row, corner[1] + column)
        raise InputError(
            f"{source.label} is not a covariance matrix: {block[row, column]:.7g} at {place}, "
            f"{fault}"
        )


def _scale(readable: Source, source: Source, run: Run) -> Array:
    scale = np.empty(source.n_variables)
    for part in spans(len(scale), 128):
        run.check()
        block = np.diag(readable.read(part, part).diagonal().astype(np.float64))
        usable = (block == 0) | ((block >= SMALLEST_SCALE**2) & (block <= LARGEST_SCALE**2))
        fault = "is not a usable variance. The diagonal must be finite and not negative."
        _refuse(source, block, ~usable, (part.start, part.start), fault)
        scale[part] = np.sqrt(block.diagonal())
    return scale


def _looks_wrong(readable: Source, scale: Array, run: Run) -> bool:
    """Whether `_check_pairs` has anything to find, from one pass in the order of the file.

    The correlations R are symmetric if Rv = Rᵀv for a random v.
    """
    p, rows = len(scale), TransposedSource(readable) if readable.by_variable else readable
    factor = 1 / np.maximum(scale, SMALLEST_SCALE)
    probe, difference = np.random.default_rng(0).uniform(1, 2, p), np.zeros(p)
    strips = spans(p, max(TILE_VALUES // 2 // p, rows.grain[0]))
    blocks = prefetched(lambda strip: rows.read(strip, slice(0, p)), strips)
    with run.phase("Reading", p, "rows") as phase, np.errstate(all="ignore"):
        for strip, values in zip(strips, blocks, strict=True):
            run.check()
            block = np.require(values, rows.float_type, ["C", "W"])
            if not Strip(block, factor[strip], factor).probe(
                probe, strip.start, 1 + _EXCESS, difference
            ):
                return True
            phase.advance(len(block))
    # Rounding errors in a row add up.
    return bool(abs(difference).max() > _ASYMMETRY * max(math.sqrt(p) / 10, 1))


def _check_pairs(readable: Source, source: Source, scale: Array, run: Run) -> None:
    """Refuse a value that is not finite, differs from its mirror, or is a correlation beyond 1."""
    p = len(scale)
    side = max(math.isqrt(run.budget.share(0.5, at_most=2**26) // (64 * run.threads)), 32)
    parts = spans(p, side)

    def check(tile: tuple[slice, slice]) -> None:
        run.check()
        rows, columns = tile
        corner, bound = (rows.start, columns.start), np.outer(scale[rows], scale[columns])
        block = readable.read(rows, columns).astype(np.float64)
        mirror = readable.read(columns, rows)
        fault = "is not a finite number. Fill it in, or fit from the samples."
        _refuse(source, block, ~np.isfinite(block), corner, fault)
        _refuse(source, mirror, ~np.isfinite(mirror), corner[::-1], fault)
        fault = (
            "differs from the entry across the diagonal, so it is not symmetric. "
            "Give the whole matrix; (S + S.T) / 2 mends differences in rounding."
        )
        _refuse(source, block, abs(block - mirror.T) > _ASYMMETRY * bound, corner, fault)
        fault = (
            "is a correlation beyond ±1, so it is indefinite (not positive semidefinite). "
            "Check the diagonal, which must hold the variances."
        )
        _refuse(source, block, abs(block) > (1 + _EXCESS) * bound, corner, fault)

    with run.phase("Checking S", len(parts) * (len(parts) + 1) // 2, "tiles") as phase:
        for first, rows in enumerate(parts):
            phase.advance(len(run.map(check, [(rows, columns) for columns in parts[first:]])))


def _trial_eigenvalue(covariance: Covariance, run: Run) -> float:
    """The least eigenvalue of the first variables' correlations: never below that of all."""
    first = np.arange(min(covariance.n_variables, _TRIAL_SIDE))
    std = np.sqrt(covariance.diagonal[first])
    correlation = covariance.block(first, first, run) / np.outer(std, std)
    return float(np.linalg.eigvalsh(correlation).min(initial=1.0))
