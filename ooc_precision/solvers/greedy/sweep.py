"""The forward evaluation: the gain of every pair, of which each variable keeps its best few."""

import functools
from typing import NamedTuple

import numpy as np

from ooc_precision.covariance.pairs import NO_PAIRS, Pairs, join
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.greedy.correlations import LANES, Correlations, Slab
from ooc_precision.solvers.greedy.gains import Best, Scanned, Tile, exact_gains, scan
from ooc_precision.solvers.greedy.model import Factored
from ooc_precision.solvers.strongest import Strongest

_NOMINATIONS = 4
_USUAL_DOUBTS, _DOUBTS_AT_ONCE = 2**12, 2**17
_NAME = "greedy-sweep"


class Candidates(NamedTuple):
    #: Pairs without an edge, with row < column, in descending order of their gain.
    pairs: Pairs
    #: A pair that was passed over as duplicates, if there is any.
    duplicates: Pairs


class Sweep:
    """Each member of the team scans its own slabs, and all merge the nominations."""

    def __init__(
        self, fitted: Factored, w: Array, closed: Array, correlations: Correlations, run: Run
    ) -> None:
        pattern = self._pattern = fitted.model.pattern
        self._factor, self._correlations, self._run = fitted.factor, correlations, run
        scale = w[: pattern.size] ** -0.5
        self._model = Scanned(fitted.factor.elimination_rank, scale, closed, *pattern.adjacency[:2])
        self._best = Strongest(np.full(pattern.size, _NOMINATIONS), pattern.size)
        self._doubts: list[Pairs] = []
        self._duplicates = NO_PAIRS

    def candidates(self, min_gain: float, turn: int) -> Candidates:
        """`turn` numbers the sweeps of a fit, so that one which was cut short can resume."""
        run, team, done = self._run, self._correlations.team, self._restore(turn)
        before = np.append(
            0, np.cumsum(np.arange(self._pattern.size) - self._correlations.groups.start)
        )
        with run.phase("Weighing pairs", float(before[-1] - before[done]), "pairs") as phase:
            for slab, s, reached in self._correlations.slabs(done):
                lanes = spans(slab.columns.stop, LANES, max(slab.columns.start, done))
                with team.apart():
                    found = run.map(functools.partial(self._scan, slab, s, min_gain), lanes)
                for share in team.gather(found):
                    for nominated, doubts in share:
                        self._best.offer(*nominated)
                        self._doubts.append(doubts)
                phase.advance(float(before[reached] - before[done]))
                done, due = reached, run.checkpoint.due()
                if due or sum(doubts.size for doubts in self._doubts) > _DOUBTS_AT_ONCE:
                    self._settle(min_gain)
                if due:
                    self._save(turn, done)
        self._settle(min_gain)
        return Candidates(self._ranked(), self._duplicates)

    def _scan(self, slab: Slab, s: Array, min_gain: float, lanes: slice) -> tuple[Pairs, Pairs]:
        self._run.check()
        columns = np.arange(lanes.start, lanes.stop, dtype=np.int32)
        top = int(self._correlations.groups.start[lanes.start])
        w, s = self._factor.columns(columns, slice(top, lanes.stop)), s[top - slab.rows.start :]
        offset = lanes.start - slab.columns.start
        tile = Tile(top, lanes.start, offset, min_gain, self._correlations.error)
        n_doubts, doubts = _USUAL_DOUBTS, np.empty(0)
        while n_doubts > len(doubts):
            height, shape = lanes.stop - top, (len(columns), _NOMINATIONS)
            best = Best(*(np.zeros(n, kind) for n in (height, shape) for kind in (float, np.int32)))
            doubts = np.empty((n_doubts, 3))
            n_doubts = scan(s, w, self._model, tile, best, doubts)
        rows = np.arange(top, lanes.stop, dtype=np.int32)
        by_column = Pairs(
            columns.repeat(_NOMINATIONS), best.column_partners.ravel(), best.column_gains.ravel()
        )
        nominated = join([Pairs(rows, best.row_partners, best.row_gains), by_column])
        first, second = doubts[:n_doubts, :2].T.astype(np.int32)
        doubtful = Pairs(first, second, doubts[:n_doubts, 2].copy())
        return nominated.where(nominated.values > 0), doubtful

    def _settle(self, min_gain: float) -> None:
        """Weigh the doubtful pairs again, with their correlation in float64."""
        doubts, self._doubts = join(self._doubts), []
        if not doubts.size:
            return
        gains = np.empty(doubts.size)
        exact_gains(self._correlations.entries(doubts.rows, doubts.columns), doubts.values, gains)
        rows, columns, values = doubts._replace(values=gains).where(gains > min_gain)
        self._best.offer(rows, columns, values)
        self._best.offer(columns, rows, values)
        self._duplicates = join([self._duplicates, doubts.where(gains < -0.5)]).where(slice(1))

    def _ranked(self) -> Pairs:
        first, second, gains = self._best.kept()
        pairs = Pairs(np.minimum(first, second), np.maximum(first, second), gains)
        pairs = pairs.where(np.unique(self._pattern.key(*pairs[:2]), return_index=True)[1])
        return pairs.where(np.argsort(-pairs.values, kind="stable"))

    def _save(self, turn: int, done: int) -> None:
        best = self._best.kept()._asdict()
        duplicates = np.array(self._duplicates[:2])
        self._run.checkpoint.save(_NAME, turn=turn, done=done, duplicates=duplicates, **best)

    def _restore(self, turn: int) -> int:
        saved = self._run.checkpoint.load(_NAME)
        if saved is None or saved["turn"] != turn:
            return 0
        self._best.offer(*(saved[name] for name in Pairs._fields))
        rows, columns = saved["duplicates"]
        self._duplicates = Pairs(rows, columns, np.ones(len(rows)))
        return int(saved["done"])
