"""The sweeps' state: W in blocks, the estimate T that it implies, and the pairs being watched."""

import contextlib
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from scipy.linalg import lapack

from ooc_precision.covariance.pairs import Pairs
from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array, mirror_lower, spans
from ooc_precision.solvers.glasso.job import BLAS_SECONDS, Job
from ooc_precision.solvers.glasso.sweeps import admission, blocks, entries
from ooc_precision.solvers.glasso.sweeps.cost import (
    bytes_beside_w,
    entries_to_mirror,
    sweep_seconds,
    team_for,
)
from ooc_precision.solvers.glasso.sweeps.graph import Graph, graph_of
from ooc_precision.solvers.glasso.sweeps.groups import Coefficients
from ooc_precision.solvers.glasso.sweeps.rows import Pace
from ooc_precision.solvers.glasso.sweeps.schedule import (
    Schedule,
    arrange,
    group_rows,
    recolouring,
    separated,
)
from ooc_precision.solvers.glasso.sweeps.storage import Storage
from ooc_precision.solvers.glasso.sweeps.sweep import Sweep

_SAMPLED_ROWS = 32
_RESTLESS_SHARE = 0.15  # of the largest change
_SWEEPS_SAVED = 3  # by the W of a start
_EXCHANGED_ENTRIES = 2 * 10**6  # between two looks at the clock


class Change(NamedTuple):
    """Of a sweep. Where blocks are left out, W keeps moving to and fro, so only T settles."""

    #: The largest step of an entry of W, and the norm of all steps.
    of_w: float
    norm_of_w: float
    #: The largest step of an entry of T, over its diagonal.
    of_t: float


class Sample(NamedTuple):
    """From some rows of W."""

    #: About its 1-norm.
    norm: float
    share_above: float


class Iterate:
    """A start gives the first pairs and their coefficients; W too, unless the problem is large."""

    def __init__(self, job: Job, dtype: Any, cleanup: contextlib.ExitStack) -> None:
        run, p = job.control.run, job.problem.size
        x = job.start_or_identity
        self.problem, self.x = job.problem.restricted(x[p:] != 0, x)
        spared = bytes_beside_w(p, job.shape.likely_edges)
        self.team, self._run = team_for(p, run), run
        self.storage = Storage(p, dtype, spared, self.team, cleanup)
        self.rank = self.order = np.arange(p, dtype=np.int32)
        self._buffers, self._schur, self._scheduled_entries = lanes.Buffers(), np.ones(p), 0
        self._moves, self._moved_pattern = np.zeros(len(self.x)), self.problem.pattern
        self._apart = np.zeros(p, bool)
        proposal = self._propose(0.0)
        strongest = self.problem.extended(proposal.pairs, self.x)[0]
        weights, all_held = abs(strongest.excess()), job.shape.width >= p
        order, self.by_colour = arrange(strongest.pattern, weights, all_held)
        self._place(order)
        known = None if job.start is None else self._inverse_of_start(spared)
        whole = self.by_colour is not None or known is not None
        self.storage.make_room(whole, entries_to_mirror(job))
        if known is not None and self.storage.has_room_for_all:
            blocks.load_square(self.w, known[np.ix_(self.order, self.order)])
            self._schur, proposal = 1 / self.x[self.order], self._propose(0.0)
        self._accept(proposal)

    @property
    def w(self) -> blocks.Blocks:
        return self.storage.w

    def sweep(
        self, pace: Pace, near: float, negligible: float, on_batch: Callable[[], None]
    ) -> Change | None:
        """Update every row, on its pairs within `near` of their bounds. None on failure."""
        p, graph = self.problem.size, self.graph(self.slack() < near)
        beta = self._beta(graph)
        found = Coefficients(beta, self._schur.copy(), np.zeros(p))
        sweep = Sweep(self.storage, graph, self._schedule(graph), self._buffers, self.team)
        steps = sweep.apply(found, pace, negligible, on_batch)
        self.storage.require_intact()
        if not math.isfinite(sum(steps) + found.schur.sum()):
            return None
        beta *= np.repeat(-0.5 * (1 - found.cut) / found.schur, np.diff(graph.starts))
        old, self._schur = self.x, found.schur
        self.x = np.bincount(graph.entries, beta, len(old)).astype(float, copy=False)
        self.x[self.order] = 1 / found.schur
        moves = abs(self.x - old) / np.append(self.x[:p], self.x[self.problem.pattern.rows])
        self._moves, self._moved_pattern = moves, self.problem.pattern
        return Change(*steps, max(moves.max(), found.cut.max()))

    def restless(self, most: int) -> Array:
        """The variables whose rows changed by far the most in the last sweep."""
        moves, pattern = self._moves, self._moved_pattern
        large = np.flatnonzero(moves > _RESTLESS_SHARE * moves.max())
        large = large[np.argsort(-moves[large], kind="stable")[: 4 * most]]
        diagonal = np.arange(pattern.size)
        ends = (np.append(diagonal, side)[large] for side in (pattern.rows, pattern.columns))
        return np.array(list(dict.fromkeys(np.column_stack(tuple(ends)).ravel()))[:most], int)

    def set_apart(self, variables: Array) -> None:
        """Take rows out of their colours, and give each a batch of its own."""
        self._apart[variables] = True

    @property
    def n_apart(self) -> int:
        return int(self._apart.sum())

    def recolour(self) -> None:
        """Choose the colours again, now that the edges are known."""
        assert self.by_colour is not None
        p, graph = self.problem.size, self.graph(np.zeros(1, bool))
        firsts, seconds = recolouring(graph, self._beta(graph), self.by_colour)
        moved = np.arange(p)
        for part in spans(len(firsts), _EXCHANGED_ENTRIES // p):
            self._run.check()
            moved = moved[self._exchange(firsts[part], seconds[part])]
        self._place(self.order[moved])
        self._schur = self._schur[moved]

    def graph(self, wanted: Array) -> Graph:
        """The edges of the estimate, and the wanted pairs."""
        edges = np.flatnonzero(wanted | (self.x[self.problem.size :] != 0))
        return graph_of(self.problem, edges, self.rank)

    def w_on_edges(self) -> Array:
        pattern = self.problem.pattern
        out = np.empty(pattern.n_edges)

        def fill(part: slice) -> None:
            entries.look_up(self.w, self.rank, pattern.rows[part], pattern.columns[part], out[part])

        self._run.map(fill, spans(len(out), 2**16))
        return self.team.sum(out)

    def slack(self) -> Array:
        p = self.problem.size
        return self.problem.penalty[p:] - abs(self.problem.s[p:] - self.w_on_edges())

    def admit_candidates(self, near: float) -> tuple[float, bool]:
        """Returns their largest violation, and whether all within `near` are now watched."""
        proposal = self._propose(near)
        everyone = self._accept(proposal)
        return float(proposal.scores.max(initial=0)) - near, proposal.complete and everyone

    def watch(self, pairs: Pairs) -> None:
        if pairs.size:
            self.problem, self.x = self.problem.extended(pairs, self.x)

    def forget_beyond(self, slack: float) -> None:
        wanted = (self.x[self.problem.size :] != 0) | (self.slack() < slack)
        self.problem, self.x = self.problem.restricted(wanted, self.x)

    def sample(self, threshold: float) -> Sample:
        p = self.problem.size
        drawn = np.random.default_rng(0).integers(p, size=_SAMPLED_ROWS)
        best_explained = np.resize(np.argsort(self._schur), _SAMPLED_ROWS)
        sizes = abs(self._own_part_of(np.append(drawn, best_explained)))
        above = np.count_nonzero(sizes[: len(drawn)] > threshold)
        totals = self.team.sum(np.append(sizes.sum(axis=1, dtype=float), above))
        return Sample(float(totals[:-1].max()), totals[-1] / len(drawn) / p)

    def release(self) -> None:
        """Free W."""
        self.storage.release()
        del self._buffers

    def _own_part_of(self, rows: Array) -> Array:
        """Rows of W, with zeros in the columns of other members."""
        w, own = self.w, blocks.own_bands(self.w)
        out = np.zeros((len(rows), len(w.slots) * blocks.SIDE), w.values.dtype)
        parts = spans(len(own), 64)
        self._run.map(lambda part: entries.read_row_bands(w, rows, own[part], out), parts)
        return out

    def _exchange(self, firsts: Array, seconds: Array) -> Array:
        """Let pairs of variables change places in turn. Returns where each now comes from."""
        moved = np.arange(len(self.w.slots) * blocks.SIDE)
        for a, b in zip(firsts, seconds, strict=True):
            moved[a], moved[b] = moved[b], moved[a]
        rows, bands = np.union1d(firsts, seconds), np.arange(len(self.w.slots))
        values = self.team.sum(self._own_part_of(moved[rows]))
        values[:, rows] = values[:, moved[rows]]
        # Two threads must not write one block of the file.
        parts = spans(len(bands), len(bands) if blocks.is_on_disk(self.w) else 64)
        self._run.map(lambda part: entries.write_rows(self.w, rows, bands[part], values), parts)
        return moved[: self.problem.size]

    def _inverse_of_start(self, spared: float) -> Array | None:
        """With a unit diagonal. None if it costs more than the sweeps that it saves."""
        p, pattern, run = self.problem.size, self.problem.pattern, self._run
        saved = _SWEEPS_SAVED * sweep_seconds(p, pattern.n_edges, p)
        if BLAS_SECONDS * p**3 > saved or not run.budget.fits(32 * p * p + spared):
            return None
        with run.threaded_blas(p**3, p):
            factor, failed = lapack.dpotrf(pattern.dense(self.x).T, clean=0, overwrite_a=1)
            if failed:
                return None
            w = lapack.dpotri(factor, overwrite_c=1)[0].T
        mirror_lower(w)
        unit = w.diagonal() ** -0.5
        w *= unit
        w *= unit[:, None]
        return w

    def _place(self, order: Array) -> None:
        self.order, self.rank = order.astype(np.int32), np.argsort(order).astype(np.int32)

    def _beta(self, graph: Graph) -> Array:
        return -self.x[graph.entries] / np.repeat(self.x[self.order], np.diff(graph.starts))

    def _schedule(self, graph: Graph) -> Schedule:
        """It changes as little as it can: overshooting relies on a fixed order of the rows."""
        if self.by_colour is not None:
            batches, apart = self.by_colour.batches.copy(), self._apart[self.order]
            batches[apart] = batches[-1] + 1 + np.arange(apart.sum())
            return self.by_colour._replace(batches=np.unique(batches, return_inverse=True)[1])
        if not 0.8 < self._scheduled_entries / max(len(graph.neighbours), 1) < 1.15:
            self._plan, self._scheduled_entries = group_rows(graph), len(graph.neighbours)
        self._plan = separated(graph, self._plan)
        return self._plan

    def _degrees(self) -> Array:
        pattern = self.problem.pattern
        return pattern.row_sums(self.x[pattern.size :] != 0).astype(np.int64)

    def _propose(self, near: float) -> admission.Proposal:
        return admission.propose(self.problem, self.w, self.order, near, self._degrees(), self.team)

    def _accept(self, proposal: admission.Proposal) -> bool:
        taken = admission.accepted(proposal, self._degrees())
        self.watch(proposal.pairs.where(taken))
        return bool(taken.all())
