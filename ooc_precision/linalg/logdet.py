"""Log-determinants of sparse symmetric matrices, which also test definiteness."""

from typing import Any

import numpy as np
from scipy.linalg import lapack

from ooc_precision.linalg.cg import ConjugateGradients, NotDefinite
from ooc_precision.linalg.cholesky import SparseCholesky
from ooc_precision.linalg.ordering import metis_bytes
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.symbolic import plan_elimination
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run

_ALWAYS_DENSE = 700  # Up to this many variables, a dense factor costs less than an ordering.
_MOST_FILL = 1000  # entries of a factor for each entry of the matrix, beyond which CG is cheaper


def schur_log_determinant(pattern: Pattern, x: Array, tol: float, run: Run) -> float | None:
    """Sum over blocks of rows the log-determinant of A_II - A_IL A_LL⁻¹ A_LI, L being all before I.

    A is positive definite exactly if all these are; None if it is not. Memory stays linear in the
    entries, and the error is of the order of tol² for each row.
    """
    pattern, x = pattern.support(x)
    indptr, indices, edges = pattern.adjacency
    values = x[pattern.size :][edges]

    def block(solver: ConjugateGradients, rows: slice, workspace: Any) -> float:
        entries = slice(indptr[rows.start], indptr[rows.stop])
        lane = np.repeat(
            np.arange(rows.stop - rows.start), np.diff(indptr[rows.start : rows.stop + 1])
        )
        others, scaled = indices[entries], values[entries] * solver.scale[rows][lane]
        schur = np.eye(rows.stop - rows.start)
        inside = (others >= rows.start) & (others < rows.stop)
        schur[others[inside] - rows.start, lane[inside]] = (scaled * solver.scale[others])[inside]
        before = others < rows.start
        neighbours, place = np.unique(others[before], return_inverse=True)
        coupling = np.zeros((len(neighbours), len(schur)))
        coupling[place, lane[before]] = scaled[before]
        solved = solver.solve(neighbours, coupling, tol, workspace, leading=rows.start)
        schur -= coupling.T @ solved.values[: len(neighbours)]
        return 2 * float(np.log(np.linalg.cholesky((schur + schur.T) / 2).diagonal()).sum())

    def blocks(task: slice) -> float:
        workspace = solver.workspace()
        parts = spans(task.stop, solver.lanes, task.start)
        found = sum(block(solver, rows, workspace) for rows in parts)
        phase.advance(task.stop - task.start)
        return found

    try:
        solver = ConjugateGradients(pattern, x, run)
        with run.phase("Log-determinant", pattern.size, "variables") as phase:
            scaled_log_det = sum(run.map(blocks, solver.tasks(pattern.size)))
    except np.linalg.LinAlgError:
        return None
    return scaled_log_det + float(np.log(x[: pattern.size]).sum())


def pattern_log_determinant(pattern: Pattern, x: Array, run: Run) -> float | None:
    """By a factor where that is cheap and fits, else by solves. None if it is not definite."""
    pattern, x = pattern.support(x)
    if pattern.size <= _ALWAYS_DENSE:
        return dense_log_determinant(lapack.dpotrf(pattern.dense(x).T, clean=0, overwrite_a=1))
    plan = None
    if run.budget.fits(metis_bytes(pattern)):
        plan = plan_elimination(pattern, min(_MOST_FILL * len(x), run.budget.free() / 8))
    if plan is None or not run.budget.fits(plan.n_bytes):
        return schur_log_determinant(pattern, x, 1e-5, run)
    return SparseCholesky(pattern, plan).factor(x, run)


def dense_log_determinant(factored: tuple[Array, int]) -> float | None:
    """From what LAPACK's Cholesky returns."""
    factor, failed = factored
    log_det = np.nan if failed else 2 * float(np.log(factor.diagonal()).sum())
    return log_det if np.isfinite(log_det) else None


def log_determinant(matrix: Any, run: Run) -> float:
    """Raises `NotDefinite`."""
    log_det = pattern_log_determinant(*Pattern.of(matrix), run) if matrix.shape[0] else 0.0
    if log_det is None:
        raise NotDefinite("The matrix is not positive definite.")
    return log_det
