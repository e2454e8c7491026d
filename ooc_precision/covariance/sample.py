"""The covariance as products of the data's own vectors."""

import hashlib
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.float32 import rough_products
from ooc_precision.covariance.pairs import PairList
from ooc_precision.covariance.resume import ScreenLog
from ooc_precision.covariance.screen import Screen, dense_products
from ooc_precision.data.panel import Panel
from ooc_precision.data.variables import Variables
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run

# Enough rows that packing the other side again for each strip costs about 1%.
_STRIP_ROWS = 24_576
_LEAST_STRIPS_TO_RESUME = 8
_SAMPLES_PER_COPY = 40


class SampleCovariance(Covariance):
    def __init__(self, variables: Variables) -> None:
        super().__init__(variables.n_samples, variables.variances)
        self.variables = variables

    def screen(self, threshold: float, run: Run) -> PairList:
        log = ScreenLog(f"screen-{float(threshold)!r}", run)
        row_bytes = 2 * self.n_samples + (not self.variables.resident) * self.variables.bytes_each
        strips = self._strips(self.n_variables, row_bytes, log, run)
        return self._screen(self.variables.panel, strips, threshold, True, log, run)

    def screen_product(self, weights: Any, threshold: float, run: Run) -> PairList:
        def combined(rows: slice) -> Panel:
            return Panel.of(self.variables.combine(weights[rows], run))

        log = product_log(weights, threshold, run)
        strips = self._strips(weights.shape[0], 10 * self.n_samples, log, run)
        return self._screen(combined, strips, threshold, False, log, run)

    def screen_less(self, loadings: Array, threshold: float, run: Run) -> PairList:
        """The loadings count as further samples, with their sign changed on one side."""
        log, extra = (
            ScreenLog(f"screen-{float(threshold)!r}", run),
            spread(loadings, self.n_samples),
        )
        strips = self._strips(self.n_variables, 24 * (self.n_samples + extra.shape[1]), log, run)

        def left(rows: slice) -> Panel:
            return self.variables.panel(rows).widened(-extra[rows])

        return self._screen(left, strips, threshold, True, log, run, extra)

    def _strips(self, n_rows: int, row_bytes: int, log: ScreenLog, run: Run) -> list[slice]:
        height = min(_STRIP_ROWS, run.budget.share(0.45) // row_bytes)
        if run.checkpoint.enabled:
            height = min(height, max(n_rows // _LEAST_STRIPS_TO_RESUME, 1024))
        return spans(n_rows, height, start=log.rows_done)

    def _screen(
        self,
        left_panel: Callable[[slice], Panel],
        strips: list[slice],
        threshold: float,
        upper: bool,
        log: ScreenLog,
        run: Run,
        extra: Array | None = None,
    ) -> PairList:
        """Hold one strip of rows at a time, and stream past it the variables, with any `extra`."""
        p, width = self.n_variables, self.variables.stream_width(run)
        width = width if extra is None else max(width // 4, 1)
        parts = [spans(p, width, start=strip.start if upper else 0) for strip in strips]
        heights = [strip.stop - strip.start for strip in strips]
        total = sum(h * (p - row[0].start) for h, row in zip(heights, parts, strict=True))
        try:
            with run.phase("Screening", total, "pairs") as phase:
                for strip, row in zip(strips, parts, strict=True):
                    screen = Screen(left_panel(strip), threshold, run, phase)
                    for part, right in zip(row, self.variables.panels(row), strict=True):
                        diagonal = strip.start - part.start if upper else None
                        right = right if extra is None else right.widened(extra[part])
                        for found in screen.against(right, diagonal):
                            log.pairs.add(found.shifted(strip.start, part.start))
                    del screen
                    log.finish_rows(strip.stop)
        finally:
            log.save()
        return log.pairs

    def entries(self, rows: Array, columns: Array, run: Run) -> Array:
        if self.variables.resident:
            everything = self.variables.panel(slice(0, self.n_variables))
            return _dots(everything, everything, rows, columns, run)
        out, width = np.empty(len(rows)), self.variables.stream_width(run)
        for chosen, firsts, left_index in grouped(rows, 3 * width):
            left = self.variables.panel(firsts)
            out[chosen] = self.dots(left, left_index, columns[chosen], width, run)
        return out

    def dots(self, left: Panel, rows: Array, columns: Array, width: int, run: Run) -> Array:
        """left[rows[k]] times the variable columns[k], of which `width` are read at a time."""
        if self.variables.resident:
            return _dots(left, self.variables.panel(slice(0, self.n_variables)), rows, columns, run)
        out, groups = np.empty(len(rows)), list(grouped(columns, width))
        panels = self.variables.panels(seconds for _, seconds, _ in groups)
        for (within, _, right_index), right in zip(groups, panels, strict=True):
            run.check()
            out[within] = _dots(left, right, rows[within], right_index, run)
        return out

    def block(self, rows: Array, columns: Array, run: Run) -> Array:
        out = np.empty((len(rows), len(columns)))
        for strip, left, part, right in self._tiles(rows, columns, run):
            dense_products(left, right, out[strip, part], run)
        return out

    def rough_correlations(self, rows: Array, columns: Array, run: Run) -> Array:
        out = np.empty((len(rows), len(columns)), np.float32)

        def unit(panel: Panel, variables: Array) -> Panel:
            return Panel(
                panel.values, panel.shift, panel.factor / np.sqrt(self.diagonal[variables])
            )

        for strip, left, part, right in self._tiles(rows, columns, run):
            sides = unit(left, rows[strip]), unit(right, columns[part])
            rough_products(*sides, out[strip, part], run)
        return out

    def _tiles(
        self, rows: Array, columns: Array, run: Run
    ) -> Iterator[tuple[slice, Panel, slice, Panel]]:
        width = self.variables.stream_width(run)
        parts = spans(len(columns), width)
        for strip in spans(len(rows), 3 * width):
            left = self.variables.panel(rows[strip])
            panels = self.variables.panels(columns[part] for part in parts)
            for part, right in zip(parts, panels, strict=True):
                yield strip, left, part, right

    def product(self, weights: Any, run: Run) -> Array:
        out = np.empty((weights.shape[0], self.n_variables))
        width = self.variables.stream_width(run)
        parts = spans(self.n_variables, width)
        for strip in spans(len(out), 2 * width):
            left = Panel.of(self.variables.combine(weights[strip], run))
            for part, right in zip(parts, self.variables.panels(parts), strict=True):
                dense_products(left, right, out[strip, part], run)
        return out

    def times(self, vectors: Array, run: Run) -> Array:
        return self.variables.project(self.variables.mix(vectors, run), run)


def spread(loadings: Array, n_samples: int) -> Array:
    """The same products from smaller entries, which the 8-bit kernels round less coarsely."""
    copies = max(min(n_samples // _SAMPLES_PER_COPY, n_samples // (4 * loadings.shape[1])), 1)
    return loadings if copies == 1 else np.repeat(loadings / np.sqrt(copies), copies, axis=1)


def product_log(weights: Any, threshold: float, run: Run) -> ScreenLog:
    digest = hashlib.sha256(np.float64(threshold).tobytes())
    if run.checkpoint.enabled:
        for part in (weights.indptr, weights.indices, weights.data):
            digest.update(np.ascontiguousarray(part).data)
    return ScreenLog(f"product-{digest.hexdigest()[:16]}", run)


def _dots(left: Panel, right: Panel, rows: Array, columns: Array, run: Run) -> Array:
    parts = spans(len(rows), 2**22 // left.length)
    pieces = run.map(lambda part: left.dots(right, rows[part], columns[part]), parts)
    return np.concatenate([np.empty(0), *pieces])


def grouped(indices: Array, width: int) -> Iterator[tuple[Array, Array, Array]]:
    """For `width` distinct indices at a time: their places, their values, and which is where."""
    present = np.zeros(indices.max(initial=-1) + 1, bool)
    present[indices] = True
    distinct, ranks = np.flatnonzero(present), np.cumsum(present)[indices] - 1
    parts = spans(len(distinct), width)
    groups = ranks // max(width, 1)
    # Sorting 16-bit numbers takes linear time.
    order = np.argsort(groups.astype(np.min_scalar_type(len(parts))), kind="stable")
    for part, places in zip(
        parts, np.split(order, np.cumsum(np.bincount(groups)))[:-1], strict=True
    ):
        yield places, distinct[part], ranks[places] - part.start
