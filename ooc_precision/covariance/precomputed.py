"""S as the user gives it: checked, then held in memory or streamed from its file."""

import math

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.blockwise import BlockwiseCovariance
from ooc_precision.covariance.stored import DenseCovariance
from ooc_precision.data.moments import LARGEST_SCALE, SMALLEST_SCALE
from ooc_precision.data.raw import working_copy
from ooc_precision.data.source import TILE_VALUES, Source, TransposedSource
from ooc_precision.data.views import windows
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
        self._height = max(TILE_VALUES // len(scale), 1)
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
            block = values * factor
            reach = np.maximum(block.max(axis=1), -block.min(axis=1)) * factor[strip]
            if not (reach <= 1 + _EXCESS).all():
                return True
            difference[strip] += (block @ probe) * factor[strip]
            difference -= (probe[strip] * factor[strip]) @ block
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
