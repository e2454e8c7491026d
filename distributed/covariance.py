"""S from variables that are dealt out to the ranks.

One strip of rows at a time visits every rank, which multiplies it by its own columns. Since those
are dealt in small blocks, each rank has an equal share of every strip of the triangle. Strips go
in the serial order, so a checkpoint does not depend on the number of ranks.
"""

import math
from collections.abc import Callable, Iterator
from typing import Any, cast

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.float32 import rough_products
from ooc_precision.covariance.pairs import NO_PAIRS, PAIR_BYTES, PairList, Pairs
from ooc_precision.covariance.resume import ScreenLog
from ooc_precision.covariance.sample import SampleCovariance, grouped, product_log, spread
from ooc_precision.covariance.screen import Screen, dense_products
from ooc_precision.data.panel import Panel
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.run import Run

from .run import RankRun
from .variables import DealtVariables

_STRIP_ROWS = 24_576  # Enough that packing a rank's columns again for each strip costs about 1%.
_LEAST_STRIPS, _LEAST_STRIPS_TO_RESUME = 4, 8
_DIAGONAL_COLUMNS = 1024  # Taken at a time where a strip crosses the diagonal.


class DealtCovariance(Covariance):
    """Every method is collective: all ranks pass the same arguments, and get the same answer."""

    def __init__(self, variables: DealtVariables, diagonal: Array) -> None:
        super().__init__(variables.n_samples, diagonal)
        self.variables = variables

    def screen(self, threshold: float, run: Run) -> PairList:
        run = _as_driver(run)

        def left(rows: slice) -> Panel:
            return self.variables.shared(np.arange(rows.start, rows.stop), run)

        log = ScreenLog(f"screen-{float(threshold)!r}", run)
        row_bytes = 2 * self.n_samples + 2 * self.variables.local.bytes_each
        strips = self._strips(self.n_variables, row_bytes, log, run)
        return self._screen(left, strips, threshold, True, log, run)

    def screen_product(self, weights: Any, threshold: float, run: Run) -> PairList:
        run = _as_driver(run)

        def left(rows: slice) -> Panel:
            return Panel.of(self.variables.combine(weights[rows], run))

        log = product_log(weights, threshold, run)
        strips = self._strips(weights.shape[0], 12 * self.n_samples, log, run)
        return self._screen(left, strips, threshold, False, log, run)

    def screen_less(self, loadings: Array, threshold: float, run: Run) -> PairList:
        run, extra = _as_driver(run), spread(loadings, self.n_samples)

        def left(rows: slice) -> Panel:
            return self.variables.shared(np.arange(rows.start, rows.stop), run).widened(
                -extra[rows]
            )

        log = ScreenLog(f"screen-{float(threshold)!r}", run)
        strips = self._strips(self.n_variables, 32 * (self.n_samples + extra.shape[1]), log, run)
        return self._screen(left, strips, threshold, True, log, run, extra)

    def times(self, vectors: Array, run: Run) -> Array:
        run, variables, out = _as_driver(run), self.variables, np.zeros(vectors.shape)
        with run.apart():
            mixed = variables.local.mix(vectors[variables.mine], run)
        mixed = run.ranks.sum_in_place(mixed)
        with run.apart():
            out[variables.mine] = variables.local.project(mixed, run)
        return run.ranks.sum_in_place(out)

    def entries(self, rows: Array, columns: Array, run: Run) -> Array:
        """The owner of each column fetches the rows that it lacks."""
        run, variables = _as_driver(run), self.variables
        positions, width = variables.by_owner(columns, run), variables.local.stream_width(run)
        mine = positions[run.ranks.rank]
        own_rows, local = rows[mine], variables.local_indices(columns[mine])
        at_hand = SampleCovariance(variables.local)
        values, here = np.empty(len(mine)), variables.owners[own_rows] == run.ranks.rank
        with run.apart():
            values[here] = at_hand.entries(
                variables.local_indices(own_rows[here]), local[here], run
            )
        away = np.flatnonzero(~here)
        batches = [(away[some], *rest) for some, *rest in grouped(own_rows[away], 2 * width)]
        idle = (np.empty(0, int),) * 3
        batches += [idle] * (run.control.reduce(len(batches), max) - len(batches))
        for chosen, wanted, index in batches:
            left = variables.fetch(wanted, run)
            with run.apart():
                values[chosen] = at_hand.dots(left, index, local[chosen], width, run)
        out = np.empty(len(rows))
        for where, share in zip(positions, run.ranks.allgather(values, "entries"), strict=True):
            out[where] = share
        return out

    def block(self, rows: Array, columns: Array, run: Run) -> Array:
        run = _as_driver(run)
        return self._dense(lambda s: self.variables.shared(rows[s], run), len(rows), columns, run)

    def own_correlations(self, rows: Array, columns: Array, mine: Array, run: Run) -> Array:
        run, variables, places = _as_driver(run), self.variables, offsets(mine)
        out = np.empty((len(rows), places[-1]), np.float32)
        width = 3 * variables.local.stream_width(run)

        def unit(panel: Panel, which: Array) -> Panel:
            return Panel(panel.values, panel.shift, panel.factor / np.sqrt(self.diagonal[which]))

        for strip in spans(len(rows), width):
            left = unit(variables.shared(rows[strip], run), rows[strip])
            for part in spans(len(columns), width):
                own = columns[part][mine[part]]
                right = unit(variables.fetch(own, run), own)
                rough_products(left, right, out[strip, places[part.start] : places[part.stop]], run)
        return out

    def product(self, weights: Any, run: Run) -> Array:
        run = _as_driver(run)

        def left(rows: slice) -> Panel:
            return Panel.of(self.variables.combine(weights[rows], run))

        return self._dense(left, weights.shape[0], np.arange(self.n_variables), run)

    def _strips(self, n_rows: int, row_bytes: int, log: ScreenLog, run: RankRun) -> list[slice]:
        height = min(_STRIP_ROWS, run.budget.share(0.4) // row_bytes)
        if run.ranks.size > 1:
            height = min(height, math.ceil(self.n_variables / _LEAST_STRIPS))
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
        run: RankRun,
        extra: Array | None = None,
    ) -> PairList:
        variables, width = self.variables, self.variables.local.stream_width(run)
        width = width if extra is None else max(width // 4, 1)
        firsts = [strip.start if upper else 0 for strip in strips]
        widths = len(variables.mine) - variables.local_indices(np.array(firsts, int))
        total = sum((s.stop - s.start) * int(w) for s, w in zip(strips, widths, strict=True))
        try:
            with run.phase("Screening", total, "pairs") as phase:
                for strip, first in zip(strips, firsts, strict=True):
                    screen = Screen(left_panel(strip), threshold, run, phase)
                    with run.apart():
                        found = PairList(run)
                        for columns, right in variables.stream(width, first):
                            right = right if extra is None else right.widened(extra[columns])
                            for pairs in _against(screen, strip, right, columns, upper):
                                found.add(pairs)
                    del screen
                    _pool(found, log.pairs, run)
                    log.finish_rows(strip.stop)
        finally:
            log.save()
        run.screen_kernel = run.control.reduce(run.screen_kernel, lambda a, b: a or b)
        return log.pairs

    def _dense(
        self, left_panel: Callable[[slice], Panel], n_rows: int, columns: Array, run: RankRun
    ) -> Array:
        variables, out = self.variables, np.empty((n_rows, len(columns)))
        positions, width = variables.by_owner(columns, run), variables.local.stream_width(run)
        local = variables.local_indices(columns[positions[run.ranks.rank]])
        parts = spans(len(local), width)
        for strip in spans(n_rows, min(width, 2**21 // max(len(columns), 1))):
            left = left_panel(strip)
            own = np.empty((len(left), len(local)))
            with run.apart():
                panels = variables.local.panels(local[part] for part in parts)
                for part, right in zip(parts, panels, strict=True):
                    dense_products(left, right, own[:, part], run)
            for where, share in zip(positions, run.ranks.allgather(own, "block"), strict=True):
                out[strip, where] = share
        return out


def _as_driver(run: Run) -> RankRun:
    if not cast(RankRun, run).together:
        raise RuntimeError("A covariance that is dealt out to ranks cannot be used inside a task.")
    return cast(RankRun, run)


def _against(
    screen: Screen, strip: slice, right: Panel, columns: Array, upper: bool
) -> Iterator[Pairs]:
    """A strip's survivors in the given columns, under their indices in S."""
    crossing = int(np.searchsorted(columns, strip.stop)) if upper else 0
    for part in (slice(crossing, len(columns)), *spans(crossing, _DIAGONAL_COLUMNS)):
        some = columns[part]
        # Were these columns neighbours that end at the last one, the diagonal would lie here.
        diagonal = strip.start - int(some[-1]) + len(some) - 1 if part.start < crossing else None
        for found in screen.against(right[part], diagonal):
            pairs = Pairs(found.rows + strip.start, some[found.columns], found.values)
            yield pairs if diagonal is None else pairs.where(pairs.rows < pairs.columns)


def _pool(found: PairList, pooled: PairList, run: RankRun) -> None:
    """Add every rank's pairs to `pooled`, a buffer's worth at a time."""
    most = run.budget.share(0.1) // (PAIR_BYTES * run.ranks.size)
    pieces = (chunk.where(part) for chunk in found.chunks() for part in spans(chunk.size, most))
    while True:
        shares = run.ranks.allgather(next(pieces, NO_PAIRS), "pairs")
        if not any(share.size for share in shares):
            return
        with run.apart():  # One rank's disk may be full.
            for share in shares:
                pooled.add(share)
