"""Many small components at once, each with all its pairs."""

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import Pairs
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.component import Piece, scaled_tolerance
from ooc_precision.solvers.glasso.components import Candidates
from ooc_precision.solvers.glasso.row_lasso import solve_squares, workspace

ENTRY_BYTES = 160
_TASK_ENTRIES = 20_000
_LARGEST_DIAGONAL = 1e3  # Beyond this, a small residual does not show that a minimum exists.


def solve_small(
    candidates: Candidates,
    covariance: Covariance,
    members: Array,
    sizes: Array,
    tol: float,
    run: Run,
) -> tuple[Piece, Array]:
    """`members` lists the components' variables end to end. Also returns which were solved."""
    firsts, starts = offsets(sizes), offsets(sizes**2)
    owner = np.repeat(np.arange(len(sizes)), sizes**2)
    i, j = np.divmod(np.arange(starts[-1]) - starts[owner], sizes[owner])
    rows, columns = members[firsts[owner] + i], members[firsts[owner] + j]
    unit, upper = 1 / (candidates.spread[rows] * candidates.spread[columns]), np.flatnonzero(i < j)
    lower = (starts[owner] + j * sizes[owner] + i)[upper]
    s, penalty = np.ones(starts[-1]), np.full(starts[-1], np.inf)
    s[upper] = s[lower] = covariance.entries(rows[upper], columns[upper], run) * unit[upper]
    penalty[upper] = penalty[lower] = (
        candidates.penalties(rows[upper], columns[upper]) * unit[upper]
    )
    scales = np.maximum.reduceat(candidates.spread[members], firsts[:-1]) ** 2
    squares = (sizes, starts, scaled_tolerance(tol, scales), s, penalty)

    def solve(part: slice) -> tuple[Array, ...]:
        run.check()
        m, entries = int(sizes[part].max()), slice(starts[part.start], starts[part.stop])
        scratch = (np.empty(m + 1, np.int64), np.empty(m * m, np.uint32), *np.empty((4, m * m)))
        out = (np.zeros(len(s)), *np.zeros((3, len(sizes))))
        work, info = workspace(m, m, np.float64), np.zeros(1, np.int32)
        solve_squares(squares, part.start, part.stop, scratch, out, work, info)
        return out[0][entries].copy(), *(each[part] for each in out[1:])

    tasks = spans(len(sizes), -(-len(sizes) // min(len(s) // _TASK_ENTRIES + 1, 16)))
    t, residuals, objectives, n_iter = map(
        np.concatenate, zip(*run.distribute(solve, tasks), strict=True)
    )
    solved = (residuals <= squares[2]) & (np.maximum.reduceat(t, starts[:-1]) < _LARGEST_DIAGONAL)
    kept = np.flatnonzero(solved[owner] & (i <= j) & (t != 0))
    variables = members[np.repeat(solved, sizes)]
    piece = Piece(
        Pairs(rows[kept].astype(np.int32), columns[kept].astype(np.int32), (t * unit)[kept]),
        float((residuals * scales)[solved].max(initial=0)),
        float(objectives[solved].sum() + 2 * np.log(candidates.spread[variables]).sum()),
        int(n_iter[solved].max(initial=0)),
        "small",
        len(variables),
    )
    return piece, solved
