"""Solve one problem: solve on a pattern, check the pairs off it, and add those that violate."""

import dataclasses
import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ooc_precision.covariance.pairs import NO_PAIRS, Pairs
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.certificate import Certificate
from ooc_precision.solvers.glasso.choice import Choice
from ooc_precision.solvers.glasso.job import Control, Estimate, Job
from ooc_precision.solvers.glasso.problem import Problem
from ooc_precision.solvers.glasso.shape import Shape

_FINEST_TOL = 1e-14
_GROWTH_BYTES = 200


@dataclass(frozen=True)
class Solved:
    """The estimate for some whole components, on the scale of S."""

    #: Its entries with row <= column.
    entries: Pairs
    residual: float
    objective: float
    n_iter: int
    solvers: tuple[str, ...]
    size: int


@dataclass(frozen=True)
class Task:
    shape: Shape
    #: The problem's variables in the whole estimate.
    variables: Array
    #: The entries of an earlier estimate, in the problem's indices and on the scale of S.
    start: Pairs | None


def scaled_tolerance(tol: float, largest_variance: Any) -> Any:
    """What to ask for on the correlation scale, so that `tol` holds there and on that of S."""
    return np.maximum(tol / np.maximum(largest_variance, 1), _FINEST_TOL)


def entries_of(problem: Problem, x: Array, variables: Array) -> Pairs:
    pattern, x = problem.pattern.support(x)
    diagonal = np.arange(problem.size, dtype=np.int32)
    rows, columns = np.append(diagonal, pattern.rows), np.append(diagonal, pattern.columns)
    x /= problem.std[rows]
    x /= problem.std[columns]
    variables = variables.astype(np.int32)
    return Pairs(variables[rows], variables[columns], x)


def solve_task(task: Task, solver: str, control: Control) -> Solved:
    run, scale = control.run, float(task.shape.problem.std.max()) ** 2
    tol, choice, n_iter = float(scaled_tolerance(control.tol, scale)), Choice(solver), 0
    (problem, x), advanced = _with_start(task, run), False
    while True:
        left = dataclasses.replace(control, tol=tol, max_iter=max(control.max_iter - n_iter, 0))
        estimate = choice.solve(Job(problem, x, task.shape, left, advanced))
        problem, x, objective = estimate.problem, estimate.x, estimate.objective
        if estimate.hand_over_advanced is not None:
            advanced, n_iter = estimate.hand_over_advanced, n_iter + estimate.n_iter
            x = x if estimate.n_iter else None
            continue
        advanced, n_iter = True, n_iter + max(estimate.n_iter, 1)
        beyond, violators = _check_other_pairs(estimate, left)
        residual = max(estimate.residual, beyond)
        stalled = estimate.residual > tol and estimate.residual > beyond
        if beyond <= tol or stalled or not violators.size or control.exhausted(n_iter):
            break
        del estimate
        grown = problem.pattern.n_edges + violators.size
        run.budget.require(_GROWTH_BYTES * grown, f"{grown:,} candidate pairs", "raise alpha")
        problem, x = problem.extended(violators, x)
    objective += 2 * float(np.log(problem.std).sum())
    entries = entries_of(problem, x, task.variables)
    return Solved(entries, residual * scale, objective, n_iter, tuple(choice.used), problem.size)


def _check_other_pairs(estimate: Estimate, control: Control) -> tuple[float, Pairs]:
    """A bound on the violations off the pattern, and the pairs to add."""
    problem = estimate.problem
    complete = 2 * problem.pattern.n_edges == problem.size * (problem.size - 1)
    if estimate.reveal is None or complete or problem.alpha == math.inf:
        return 0.0, NO_PAIRS
    try:
        # Pairs this near to violating would soon follow the others in.
        certificate = Certificate(problem, 10 * control.tol, problem.safe_w, control.run)
        error = estimate.reveal(certificate)
        verdict = certificate.verdict()
    except Stopped:
        return math.inf, NO_PAIRS
    return max(verdict.worst, 0) + error, verdict.pairs


def _with_start(task: Task, run: Run) -> tuple[Problem, Array | None]:
    """The problem with the edges of the earlier estimate, and that estimate."""
    problem, start = task.shape.problem, task.start
    if start is None:
        return problem, None
    p, (rows, columns, values) = problem.size, start
    values = values * problem.std[rows] * problem.std[columns]
    on_diagonal = rows == columns
    absent = ~on_diagonal & (problem.pattern.find(rows, columns) < 0)
    if problem.alpha < math.inf and absent.any():
        a, b = rows[absent].astype(np.int32), columns[absent].astype(np.int32)
        found = problem.candidates.find(a, b)
        problem = problem.extended(problem.candidates.pairs(found[found >= 0]), problem.s)[0]
        if (others := found < 0).any():
            problem = problem.extended(problem.fetch_s(a[others], b[others], run), problem.s)[0]
    x = problem.identity()
    x[rows[on_diagonal]] = np.maximum(values[on_diagonal], 1e-3)
    edges = problem.pattern.find(rows, columns)
    x[p + edges[edges >= 0]] = values[edges >= 0]
    x[p:][problem.penalty[p:] == np.inf] = 0
    return problem, x
