"""A first guess at the edges, each variable's strongest candidates, and a start on them."""

import numpy as np

from ooc_precision.covariance.pairs import Pairs
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.problem import Candidates, Problem
from ooc_precision.solvers.strongest import Strongest

STRONGEST = 18  # pairs for each variable
_ALL_TAKEN = 7  # With up to this many candidates for each variable, a choice would drop few.
_USEFUL_START = 0.4  # A start with a smaller share of the pairs is worse than none.
_TASK_PAIRS = 2**18


class Shortlist:
    """Each variable's candidates with the highest positive scores."""

    def __init__(self, problem: Problem) -> None:
        self._best = Strongest(np.full(problem.size, STRONGEST), problem.size)
        self._candidates = problem.candidates
        #: The score that a pair must pass to be among a variable's best.
        self.floors = self._best.floors()

    def offer(self, scored: Pairs) -> None:
        self._best.offer(scored.rows, scored.columns, scored.values)
        self._best.offer(scored.columns, scored.rows, scored.values)
        self.floors[:] = self._best.floors()

    def pairs(self) -> Pairs:
        """Once each, with their S."""
        which = np.sort(self._candidates.find(*self._best.kept()[:2]))
        return self._candidates.pairs(which[np.diff(which, prepend=-1) != 0])


def opening(problem: Problem, x: Array, run: Run) -> tuple[Problem, Array]:
    p = problem.size
    if len(problem.candidates.s) <= _ALL_TAKEN * p:
        problem, x = problem.with_all_candidates(x)
    else:
        pairs = _strongest_pairs(problem, run)
        problem, x = problem.extended(pairs.where(problem.pattern.find(*pairs[:2]) < 0), x)
    is_useful = np.count_nonzero(x[p:]) > _USEFUL_START * problem.pattern.n_edges
    return problem, x if is_useful else _shared_start(problem)


def _strongest_pairs(problem: Problem, run: Run) -> Pairs:
    known, p, best = problem.candidates, problem.size, Shortlist(problem)
    root = np.sqrt(problem.alpha) / problem.std
    for rows in spans(p, p * _TASK_PAIRS // (len(known.s) + 1) + 1):
        run.check()
        room = known.starts[rows.stop] - known.starts[rows.start]
        out = Pairs(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room))
        count = _excesses(known, root, best.floors, rows.start, rows.stop, *out)
        best.offer(out.where(slice(count)))
    return best.pairs()


def _shared_start(problem: Problem) -> Array:
    """The solution on a forest, with each edge shrunk by the others at its busier end."""
    pattern, excess = problem.pattern, np.clip(problem.excess(), -0.999, 0.999)
    size = abs(excess)
    strengths = pattern.row_sums(size)
    others = np.maximum(strengths[pattern.rows], strengths[pattern.columns]) - size
    values = -excess / (1 - size * size) / (1 + others / 2)
    return np.append(1 + pattern.row_sums(abs(values) * size), values)


@bare_kernel
def _excesses(
    known: Candidates,
    root: Array,
    floors: Array,
    first: int,
    last: int,
    rows: Array,
    columns: Array,
    scores: Array,
) -> int:
    count = 0
    for i in range(first, last):
        for pair in range(np.uint64(known.starts[i]), np.uint64(known.starts[i + 1])):
            j = np.uint32(known.columns[pair])
            score = abs(known.s[pair]) - root[i] * root[j]
            rows[count], columns[count], scores[count] = i, j, score
            count += score > min(floors[i], floors[j])
    return count
