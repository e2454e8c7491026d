"""Many small components at once, each with all its pairs."""

import numpy as np

from ooc_precision.covariance.pairs import Pairs
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.components import Screened
from ooc_precision.solvers.glasso.sweeps.squares import Results, Squares, solve_squares
from ooc_precision.solvers.glasso.working_set import Solved, scaled_tolerance

ENTRY_BYTES = 160
_TASK_ENTRIES = 20_000
_LARGEST_DIAGONAL = 1e3  # Beyond this, a small residual does not show that a minimum exists.


def solve_small(
    screened: Screened,
    members: Array,
    sizes: Array,
    tol: float,
    run: Run,
) -> tuple[Solved, Array]:
    """`members` lists the components' variables end to end. Also returns which were solved."""
    firsts, starts = offsets(sizes), offsets(sizes**2)
    owner = np.repeat(np.arange(len(sizes)), sizes**2)
    i, j = np.divmod(np.arange(starts[-1]) - starts[owner], sizes[owner])
    rows, columns = members[firsts[owner] + i], members[firsts[owner] + j]
    unit, upper = 1 / (screened.std[rows] * screened.std[columns]), np.flatnonzero(i < j)
    lower = (starts[owner] + j * sizes[owner] + i)[upper]
    s, penalty = np.ones(starts[-1]), np.full(starts[-1], np.inf)
    s[upper] = s[lower] = (
        screened.covariance.entries(rows[upper], columns[upper], run) * unit[upper]
    )
    penalty[upper] = penalty[lower] = screened.penalties(rows[upper], columns[upper]) * unit[upper]
    scales = np.maximum.reduceat(screened.std[members], firsts[:-1]) ** 2
    squares = Squares(sizes, starts, scaled_tolerance(tol, scales), s, penalty)

    def solve(part: slice) -> Results:
        run.check()
        return solve_squares(squares, part)

    tasks = spans(len(sizes), -(-len(sizes) // min(len(s) // _TASK_ENTRIES + 1, 16)))
    t, residuals, objectives, n_iter = map(
        np.concatenate, zip(*run.distribute(solve, tasks), strict=True)
    )
    solved = (residuals <= squares.tols) & (np.maximum.reduceat(t, starts[:-1]) < _LARGEST_DIAGONAL)
    kept = np.flatnonzero(solved[owner] & (i <= j) & (t != 0))
    variables = members[np.repeat(solved, sizes)]
    part_solved = Solved(
        Pairs(rows[kept].astype(np.int32), columns[kept].astype(np.int32), (t * unit)[kept]),
        float((residuals * scales)[solved].max(initial=0)),
        float(objectives[solved].sum() + 2 * np.log(screened.std[variables]).sum()),
        int(n_iter[solved].max(initial=0)),
        ("small",),
        len(variables),
    )
    return part_solved, solved
