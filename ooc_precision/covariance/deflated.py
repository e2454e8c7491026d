"""S - UUᵀ: the covariance that a few hidden factors leave."""

import hashlib
import math
from dataclasses import dataclass

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.blockwise import BlockwiseCovariance
from ooc_precision.covariance.pairs import PairList
from ooc_precision.data.panel import Panel
from ooc_precision.linalg.low_rank import largest_change, row_squares
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run

# A screen goes below its threshold, to serve nearby loadings too: within these shares of it, as far
# as lets this many times the pairs pass, and this many more for each variable.
_LOWEST, _HIGHEST, _MORE_PAIRS, _PAIRS_PER_VARIABLE = 0.7, 0.97, 2, 8
_QUICK_SCREEN = 3000  # variables, below which a sample of S would cost as much
_TILE_SIDE, _CACHED_ENTRIES = 1024, 2**16


@dataclass
class _LastScreen:
    loadings: Array
    pairs: PairList | None = None
    threshold: float = math.inf


class Deflated(BlockwiseCovariance):
    """It need not be positive semidefinite, but the caller keeps its diagonal positive."""

    def __init__(self, whole: Covariance, loadings: Array) -> None:
        super().__init__(whole.n_samples, whole.diagonal - row_squares(loadings))
        self.whole, self.loadings = whole, np.ascontiguousarray(loadings)
        self.degrees_used = whole.degrees_used + loadings.shape[1]
        self.shared_fractions = whole.shared_fractions
        self._last = _LastScreen(self.loadings)

    def moved_to(self, loadings: Array) -> "Deflated":
        """With other loadings. If they are near, it needs no screen of its own."""
        moved = Deflated(self.whole, loadings)
        moved._last = self._last
        return moved

    def _tile_shape(self, run: Run) -> tuple[int, int]:
        side = min(math.isqrt(run.budget.share(0.2) // 32) + 1, _TILE_SIDE)
        return side, side

    def screen(self, threshold: float, run: Run) -> PairList:
        last = self._last
        if last.pairs is None or (
            last.threshold + largest_change(last.loadings, self.loadings) > threshold
        ):
            last.pairs, last.loadings = None, self.loadings
            last.threshold = self._with_slack(threshold, run)
            last.pairs = self._screen_anew(last.threshold, run)
        left, right = (Panel.of(np.hstack([last.loadings, s * self.loadings])) for s in (1, -1))
        above = PairList(run)
        for pairs in last.pairs.chunks():
            run.check()
            if last.loadings is not self.loadings and left.length:
                pairs = pairs._replace(values=pairs.values + left.dots(right, *pairs[:2]))
            above.add(pairs.where(np.flatnonzero(abs(pairs.values) > threshold)))
        return above

    def _with_slack(self, threshold: float, run: Run) -> float:
        p = self.n_variables
        if p < _QUICK_SCREEN or not self.loadings.size:
            return _HIGHEST * threshold
        sample = self.sample_magnitudes(run, min(p // 10, 1000))
        above = np.count_nonzero(sample > threshold)
        allowed = int(_MORE_PAIRS * above + 2 * _PAIRS_PER_VARIABLE * len(sample) / p)
        level = sample[max(len(sample) - allowed - 1, 0)] / threshold
        return round(float(np.clip(level, _LOWEST, _HIGHEST)), 2) * threshold

    def _screen_anew(self, threshold: float, run: Run) -> PairList:
        if not self.loadings.size:
            return self.whole.screen(threshold, run)
        with run.checkpoint.scope(f"less-{hashlib.sha256(self.loadings.data).hexdigest()[:16]}"):
            quick = self.whole.screen_less(self.loadings, threshold, run)
            return super().screen(threshold, run) if quick is None else quick

    def entries(self, rows: Array, columns: Array, run: Run) -> Array:
        own = Panel.of(self.loadings)
        return self.whole.entries(rows, columns, run) - own.dots(own, rows, columns)

    def block(self, rows: Array, columns: Array, run: Run) -> Array:
        out, right = self.whole.block(rows, columns, run), self.loadings[columns].T
        for part in spans(len(rows), _CACHED_ENTRIES // max(len(columns), 1)):
            out[part] -= self.loadings[rows[part]] @ right
        return out

    def rough_correlations(self, rows: Array, columns: Array, run: Run) -> Array:
        def side(variables: Array) -> tuple[Array, Array]:
            std = np.sqrt(self.diagonal[variables])
            growth = np.sqrt(self.whole.diagonal[variables]) / std
            unit = self.loadings[variables] / std[:, None]
            return growth.astype(np.float32), unit.astype(np.float32)

        out = self.whole.rough_correlations(rows, columns, run)
        (row_growth, left), (column_growth, right) = side(rows), side(columns)

        def deflate(part: slice) -> None:
            out[part] *= row_growth[part, None]
            out[part] *= column_growth
            out[part] -= left[part] @ right.T

        run.map(deflate, spans(len(rows), 2 * _CACHED_ENTRIES // max(len(columns), 1)))
        return out

    @property
    def rough_error(self) -> float:
        own = (self.loadings.shape[1] + 8) * float(np.finfo(np.float32).eps)
        return (self.whole.rough_error + own) * float((self.whole.diagonal / self.diagonal).max())
