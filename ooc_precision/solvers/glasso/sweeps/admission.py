"""Which candidates join the pattern next: a few of the worst violators for each variable.

Around a hub, most others stop violating once these are in.
"""

from typing import NamedTuple

import numpy as np

from ooc_precision.covariance.pairs import Pairs
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.team import Team
from ooc_precision.solvers.glasso.problem import Candidates, Problem
from ooc_precision.solvers.glasso.sweeps.blocks import SIDE, Blocks
from ooc_precision.solvers.glasso.sweeps.entries import Column, column_of, entry_by
from ooc_precision.solvers.strongest import Strongest

_LEAST_PROPOSED, _LEAST_ACCEPTED = 12, 32
_TASK_PAIRS = 2**17


class Proposal(NamedTuple):
    """Candidates with their S; and how far |S - W| - λ lies above the level that was asked for."""

    pairs: Pairs
    scores: Array
    #: Whether these are all that do.
    complete: bool


class _Terms(NamedTuple):
    rank: Array
    root_penalty: Array
    #: The score that a pair must pass to be among a variable's best.
    floors: Array
    pattern_starts: Array
    pattern_columns: Array


def propose(
    problem: Problem, w: Blocks, order: Array, near: float, degrees: Array, team: Team
) -> Proposal:
    """Each variable's best candidates off the pattern, among those within `near` of their bound."""
    known, pattern, p, run = problem.candidates, problem.pattern, problem.size, team.run
    best = Strongest(np.maximum(degrees // 2, _LEAST_PROPOSED), p)
    root_penalty, n_close = np.sqrt(problem.alpha) / problem.std, 0
    # In the order of W, so that a band of its columns stays in the cache.
    rank, own = np.argsort(order).astype(np.int32), order[w.holders.repeat(SIDE)[:p] == w.member]
    ends = offsets(np.diff(known.starts)[own])
    cuts = np.searchsorted(ends, np.arange(0, ends[-1], _TASK_PAIRS), "right") - 1
    tasks = list(map(slice, cuts, [*cuts[1:], len(own)]))
    with team.apart():
        for wave in spans(len(tasks), max(2 * run.free_threads, 8 * p // _TASK_PAIRS)):
            run.check()
            terms = _Terms(rank, root_penalty, best.floors(), pattern.row_starts, pattern.columns)

            def score(part: slice, terms: _Terms = terms) -> tuple[Pairs, int]:
                room = ends[part.stop] - ends[part.start]
                out = Pairs(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room))
                count, close = _score(w, column_of(w), known, terms, near, own[part], *out)
                return out.where(slice(count)), close

            for (rows, which, scores), close in run.map(score, tasks[wave]):
                n_close += close
                for variables in (rows, known.columns[which]):
                    best.offer(variables, which, scores)
    for member, (theirs, close) in enumerate(team.gather((best.kept(), n_close))):
        if member != team.rank:
            best.offer(*theirs)
            n_close += close
    kept = best.kept()
    which, first = np.unique(kept.columns, return_index=True)
    return Proposal(known.pairs(which), kept.values[first], len(which) == n_close)


def accepted(proposal: Proposal, degrees: Array) -> Array:
    """Which pairs both their variables take. Everyone proposes to a hub, which only doubles."""
    ends, p, count = proposal.pairs[:2], len(degrees), len(proposal.scores)
    asked = np.bincount(ends[0], minlength=p) + np.bincount(ends[1], minlength=p)
    quotas = np.maximum(degrees, _LEAST_ACCEPTED)
    if (asked <= quotas).all():
        return np.ones(count, bool)
    best = Strongest(np.minimum(asked, quotas), p)
    for variables in ends:
        best.offer(variables, np.arange(count), proposal.scores)
    return np.bincount(best.kept().columns, minlength=count) == 2


@bare_kernel
def _score(
    w: Blocks,
    column: Column,
    known: Candidates,
    terms: _Terms,
    near: float,
    variables: Array,
    rows: Array,
    which: Array,
    scores: Array,
) -> tuple[int, int]:
    """List the candidates of some rows that may be proposed. Returns that count, and the close."""
    count = close = 0
    for i in variables:
        listed, end = terms.pattern_starts[i], terms.pattern_starts[i + 1]
        for pair in range(np.uint64(known.starts[i]), np.uint64(known.starts[i + 1])):
            j = np.uint32(known.columns[pair])
            gap = abs(known.s[pair] - entry_by(column, w, terms.rank[j], terms.rank[i]))
            score = gap - terms.root_penalty[i] * terms.root_penalty[j] + near
            if score > 0:
                while listed < end and terms.pattern_columns[listed] < j:
                    listed += 1
                if listed == end or terms.pattern_columns[listed] != j:
                    rows[count], which[count], scores[count] = i, pair, score
                    count += score > min(terms.floors[i], terms.floors[j])
                    close += 1
    return count, close
