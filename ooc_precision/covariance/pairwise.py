"""S from data with gaps, where each pair uses the samples in which both variables have a value."""

import math
from collections.abc import Callable

import numpy as np

from ooc_precision.covariance.blockwise import BlockwiseCovariance
from ooc_precision.data.panel import Panel
from ooc_precision.data.variables import Variables
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run

_FEWEST_SHARED = 3  # Two shared samples always have a correlation of ±1.
_SURVEYED = 400  # variables
_SIDE, _DEPTH = 256, 512  # Of a tile of sums, which then stays near the cache.
_ROUNDING = 1e-12  # A spread below this share of the sum of squares belongs to a constant.


def _terms(panel: Panel, samples: slice) -> tuple[Array, Array]:
    """The centred values with 0 in the gaps, and 1 wherever there is a value."""
    values = np.ascontiguousarray(panel.values[:, samples])
    centred = Panel(values, panel.shift, panel.factor).dense()
    present = ~np.isnan(centred)
    return np.where(present, centred, 0.0), present.astype(np.float64)


def shared_fractions(variables: Variables, among: Array, run: Run) -> Array | None:
    """For random pairs of these variables that have a correlation, the samples that they share."""
    n, rng = variables.n_samples, np.random.default_rng(0)
    count = min(len(among), _SURVEYED, max(run.budget.share(0.5) // n, 2))
    chosen = np.sort(rng.choice(among, count, replace=False))
    present = np.zeros((count, -(-n // 8)), np.uint8)
    for part in spans(count, variables.stream_width(run)):
        present[part] = np.packbits(~np.isnan(variables.panel(chosen[part]).values), axis=1)
    rows = (np.bitwise_count(present[:k] & present[k]).sum(axis=1) for k in range(count))
    shared = np.concatenate([np.empty(0), *rows])
    return shared[usable] / n if (usable := shared >= _FEWEST_SHARED).any() else None


class PairwiseCovariance(BlockwiseCovariance):
    """Each pair is centred, and standardised, on the samples that it shares."""

    def __init__(self, variables: Variables, standardize: bool) -> None:
        """`variables` has NaN in the gaps, and the variances of the values that are there."""
        super().__init__(variables.n_samples, variables.variances)
        self._variables, self._standardize = variables, standardize

    def _tile_shape(self, run: Run) -> tuple[int, int]:
        side = math.isqrt(run.budget.share(0.2, at_most=2**26) // 64)
        return side, side

    def _combine(self, left: Panel, right: Panel, dots: Callable[[Array, Array], Array]) -> Array:
        def sums(samples: slice) -> list[Array]:
            (x, has_x), (y, has_y) = _terms(left, samples), _terms(right, samples)
            factors = [(has_x, has_y), (x, y), (x, has_y), (has_x, y)]
            if self._standardize:
                factors += [(x * x, has_y), (has_x, y * y)]
            return [dots(a, b) for a, b in factors]

        first, *others = spans(self.n_samples, _DEPTH)
        totals = sums(first)
        for samples in others:
            for total, more in zip(totals, sums(samples), strict=True):
                total += more
        shared, xy, x, y, *squares = totals
        usable = shared >= min(_FEWEST_SHARED, self.n_samples)
        shared = np.maximum(shared, 1)
        xy -= x * y / shared
        if not self._standardize:
            return np.where(usable, xy * (self.n_samples / shared), 0.0)
        xx, yy = squares[0] - x * x / shared, squares[1] - y * y / shared
        usable &= (xx > _ROUNDING * squares[0]) & (yy > _ROUNDING * squares[1])
        return np.divide(xy, np.sqrt(abs(xx * yy)), out=np.zeros_like(xy), where=usable)

    def block(self, rows: Array, columns: Array, run: Run) -> Array:
        out, width = np.empty((len(rows), len(columns))), self._variables.stream_width(run)
        for strip in spans(len(rows), 2 * width):
            left = self._variables.panel(rows[strip])
            for part in spans(len(columns), width):
                self._fill(left, self._variables.panel(columns[part]), out[strip, part], run)
            same = np.nonzero(rows[strip, None] == columns)
            out[strip][same] = self.diagonal[columns[same[1]]]
        if np.array_equal(rows, columns):
            for row in range(len(rows)):
                out[row:, row] = out[row, row:]
        return out

    def _fill(self, left: Panel, right: Panel, out: Array, run: Run) -> None:
        def fill(tile: tuple[slice, slice]) -> None:
            run.check()
            out[tile] = self._combine(left[tile[0]], right[tile[1]], lambda a, b: a @ b.T)

        run.map(fill, [(a, b) for a in spans(len(left), _SIDE) for b in spans(len(right), _SIDE)])

    def entries(self, rows: Array, columns: Array, run: Run) -> Array:
        out = np.empty(len(rows))
        for part in spans(len(rows), min(self._variables.stream_width(run), 2 * _SIDE)):
            run.check()
            left, right = self._variables.panel(rows[part]), self._variables.panel(columns[part])
            out[part] = self._combine(left, right, np.vecdot)
        return np.where(rows == columns, self.diagonal[rows], out)
