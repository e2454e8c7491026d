"""How threads share a factor: whole subtrees at the bottom, single supernodes on top."""

import contextlib
import functools
import itertools
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from ooc_precision.linalg.supernodes import Supernodes, subtree_totals
from ooc_precision.linalg.symbolic import node_flops
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.progress import Phase
from ooc_precision.runtime.run import Run

_TASK_FLOPS = 5e9  # at most, so that the clock is looked at often enough
_WORTH_SHARING = 2e7  # the least for a task of its own
_SUBTREES_EACH = 4

#: Calls a function on each task, given what they cost together.
Share = Callable[[Callable[[Any], Any], Sequence[Any], float], list[Any]]


def even_parts(costs: Array, count: int) -> list[slice]:
    """At most `count` consecutive slices of about equal cost."""
    totals = np.cumsum(costs)
    cuts = np.searchsorted(totals, totals[-1] * np.arange(1, count) / count) + 1
    bounds = sorted({0, *cuts.tolist(), len(costs)})
    return list(itertools.starmap(slice, itertools.pairwise(bounds)))


class TreeTasks:
    def __init__(self, nodes: Supernodes, threads: int) -> None:
        self._nodes = nodes
        self.flops = node_flops(np.diff(nodes.first), np.diff(nodes.below_start))
        self._before = np.append(0, np.cumsum(self.flops))
        self.total = float(self._before[-1])
        self.threads = int(min(threads, self.total // (2 * _WORTH_SHARING) + 1))
        most = min(self.total / (_SUBTREES_EACH * self.threads), _TASK_FLOPS)
        #: Runs of whole subtrees, dearest first; and runs of the supernodes above those, in order.
        self.bottom, self.top = [slice(0, len(self.flops))], []
        if self.threads == 1 and self.total <= _TASK_FLOPS:
            return
        totals = subtree_totals(nodes, self.flops)
        on_top, roots = totals > most, np.diff(nodes.below_start) == 0
        roots[~roots] = on_top[nodes.owner[nodes.below[nodes.below_start[:-1][~roots]]]]
        ends = np.flatnonzero(roots | on_top) + 1
        # Neighbours of one kind are joined, up to a cost.
        kinds = on_top[ends - 1]
        turns = self._before[ends] // np.where(kinds, _WORTH_SHARING, most / 2)
        heavy = kinds & (self.flops[ends - 1] > _WORTH_SHARING)
        last = np.append((np.diff(turns) != 0) | (kinds[1:] != kinds[:-1]), True) | heavy
        runs = list(itertools.starmap(slice, itertools.pairwise([0, *ends[last].tolist()])))
        self.top = [run for run in runs if on_top[run.start]]
        self.bottom = sorted((run for run in runs if not on_top[run.start]), key=self.cost)[::-1]

    def cost(self, nodes: slice) -> float:
        return float(self._before[nodes.stop] - self._before[nodes.start])

    def n_parts(self, flops: float) -> int:
        """Into how many tasks to cut this much work."""
        shared = min(self.threads, flops // _WORTH_SHARING + 1)
        return int(shared * (flops // (shared * _TASK_FLOPS) + 1))

    def strips(self, nodes: slice) -> list[slice]:
        """Even parts of the triangle over the rows of a lone supernode, if sharing pays."""
        depth = int(self._nodes.below_start[nodes.stop] - self._nodes.below_start[nodes.start])
        count = self.n_parts(self.cost(nodes))
        if nodes.stop - nodes.start > 1 or count == 1 or depth < 16 * count:
            return []
        bounds = [round(depth * (1 - (1 - k / count) ** 0.5)) for k in range(count + 1)]
        return list(itertools.starmap(slice, itertools.pairwise(bounds)))

    @functools.cached_property
    def top_columns(self) -> tuple[list[slice], float]:
        """Runs of columns on top that take even parts of the bottom's updates; and the cost."""
        nodes, flops = self._nodes, np.zeros(len(self._nodes.owner))
        for run in self.bottom if self.top else []:
            depths = np.diff(nodes.below_start[run.start : run.stop + 1])
            rows = nodes.below[nodes.below_start[run.start] : nodes.below_start[run.stop]]
            later = np.repeat(offsets(depths)[1:], depths) - np.arange(len(rows))
            each = later * np.repeat(2 * self.flops[run] / np.maximum(depths, 1) ** 2, depths)
            flops += np.bincount(rows, each * (rows >= nodes.first[run.stop]), len(flops))
        total = float(flops.sum())
        return even_parts(flops, self.n_parts(total)) if total else [], total

    @contextlib.contextmanager
    def watched(self, name: str, total: float, run: Run | None) -> Iterator[Share]:
        """Shares tasks, and shows progress. Only after much work may `Stopped` be raised."""
        with contextlib.ExitStack() as stack:
            phase: Phase | None = None
            unseen = 0.0

            def share(work: Callable[[Any], Any], tasks: Sequence[Any], flops: float) -> list[Any]:
                nonlocal phase, unseen
                if run is None or not tasks:
                    return [work(task) for task in tasks]
                results, each = [], flops / len(tasks)
                size = self.threads * max(int(4 * _TASK_FLOPS / (each + 1)), 1)
                for first in range(0, len(tasks), size):
                    if unseen > 2 * _TASK_FLOPS:
                        phase = phase or stack.enter_context(run.phase(name, total, "operations"))
                        phase.advance(unseen)
                        unseen = 0.0
                        run.check()
                    wave = tasks[first : first + size]
                    results += run.map(work, wave)
                    unseen += each * len(wave)
                return results

            yield share
