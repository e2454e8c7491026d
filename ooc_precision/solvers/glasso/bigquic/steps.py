"""The outer iteration: gradient, free set, direction and Armijo step."""

import dataclasses
import functools
import math
from collections.abc import Callable

import numpy as np

from ooc_precision.linalg import ordering
from ooc_precision.linalg.logdet import schur_log_determinant
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.bigquic.columns import Columns
from ooc_precision.solvers.glasso.bigquic.direction import Model, block_size, newton_direction
from ooc_precision.solvers.glasso.certificate import Certificate
from ooc_precision.solvers.glasso.job import (
    STREAM_SECONDS,
    Control,
    Estimate,
    Job,
    Rival,
    Solver,
    stopped,
)
from ooc_precision.solvers.glasso.newton.search import armijo, refuse_unbounded
from ooc_precision.solvers.glasso.newton.solvers import likely_steps
from ooc_precision.solvers.glasso.newton.steps import definite_start
from ooc_precision.solvers.glasso.problem import Problem
from ooc_precision.solvers.stalls import Stalls

#: Splits a pattern, with weights on its edges, into sets of at most a given size.
Partition = Callable[[Pattern, Array, int], list[Array]]

_DIVISIONS = 10
_WORTH_DIVIDING = 2000
_DIVIDED_TOL, _DIVIDED_STEPS = 0.02, 5
_MOST_IDLE_STEPS = 20
_ENTRY_BYTES = 70


def solve(
    problem: Problem, start: Array, control: Control, partition: Partition = ordering.clusters
) -> Estimate:
    try:
        if problem.size >= _WORTH_DIVIDING and np.array_equal(start, problem.forest_start()):
            start = _divided_start(problem, start, control, partition)
        return _descend(problem, start, control, partition)
    except Stopped:
        return stopped(problem, start)


def _n_bytes(job: Job) -> float:
    return _ENTRY_BYTES * job.n_entries


def _seconds(job: Job, best: float) -> float:
    # Weak coupling shortens both the solves and the outer iteration.
    hardness, p = min(0.15 + job.shape.coupling / 4, 1), job.problem.size
    solves = 100 * hardness**2 * STREAM_SECONDS * p * (p + 2 * job.shape.likely_edges)
    return 2 * likely_steps(job) * (solves + 0.02)


def _solve_job(job: Job, rival: Rival) -> Estimate:
    purpose = f"BigQUIC on {job.n_entries - job.problem.size:,} candidate pairs"
    job.control.run.budget.require(_n_bytes(job), purpose, "raise alpha")
    return solve(*job.fixed_pattern, job.control)


BIGQUIC = Solver("bigquic", _n_bytes, _seconds, _solve_job)


def _divided_start(problem: Problem, start: Array, control: Control, partition: Partition) -> Array:
    """Solve within clusters, where W is block diagonal and cheap. Other edges keep their start."""
    pattern, owner = problem.pattern, np.empty(problem.size, int)
    size = -(-problem.size // _DIVISIONS)
    for number, cluster in enumerate(
        _clusters(pattern, problem.excess(), size, partition, control.run)
    ):
        owner[cluster] = number
    inside = np.flatnonzero(owner[pattern.rows] == owner[pattern.columns])
    entries = pattern.entries(inside)
    divided = dataclasses.replace(
        problem,
        pattern=pattern.where(inside),
        s=problem.s[entries],
        penalty=problem.penalty[entries],
    )
    rough = Control(max(_DIVIDED_TOL, control.tol), _DIVIDED_STEPS, control.run)
    first, x = divided.forest_start(), start.copy()
    x[entries] += _descend(divided, first, rough, partition).x - first
    x[: problem.size] = np.maximum(x[: problem.size], 1)
    return x


def _clusters(
    pattern: Pattern, weights: Array, size: int, partition: Partition, run: Run
) -> list[Array]:
    if not run.budget.fits(ordering.metis_bytes(pattern)):  # Then runs of variables have to do.
        pattern, weights = pattern.where(np.empty(0, int)), np.empty(0)
    return partition(pattern, abs(weights), size)


def _descend(problem: Problem, start: Array, control: Control, partition: Partition) -> Estimate:
    run, tol, pattern, p = control.run, control.tol, problem.pattern, problem.size
    log_det_tol = min(1e-3 * math.sqrt(tol), 1e-4)
    log_determinant = functools.partial(schur_log_determinant, pattern, tol=log_det_tol, run=run)
    x, log_det = definite_start(problem, start, log_determinant)
    objective, order = problem.objective(x, log_det), np.arange(p)
    n_iter, stalls, solve_tol = 0, Stalls(_MOST_IDLE_STEPS, 0.98), min(1e-4, 0.1 / math.sqrt(p))
    with run.phase("BigQUIC steps") as phase:
        try:
            while True:
                residual, columns = math.inf, Columns(pattern, x, order, run)
                w, error = columns.on_pattern(solve_tol)
                subgradient = problem.subgradient(x, w)
                seen, used_tol = float(abs(subgradient).max()), solve_tol
                residual = seen + error
                phase.advance(n_iter > 0, f"residual {residual:.1e}")
                stalls.note(residual)
                if residual <= tol or n_iter >= control.max_iter or stalls.too_many:
                    break
                solve_tol = max(solve_tol * min(max(0.003 * seen, 0.2 * tol) / error, 1), 1e-15)
                if error > seen and solve_tol < used_tol:
                    continue
                free = np.flatnonzero((x[p:] != 0) | (subgradient[p:] != 0))
                entries, graph = pattern.entries(free), pattern.where(free)
                model = Model(graph, x[entries], (problem.s - w)[entries], problem.penalty[entries])
                clusters = _clusters(graph, w[p:][free], block_size(graph, run), partition, run)
                order, direction = np.concatenate(clusters), np.zeros(len(x))
                # The Hessian is only as exact as the gradient is small, and finer after a setback.
                rough = (
                    float(np.clip(seen, 1e-4, 1e-2)) / (1 + 10 * stalls.count) / x[:p].max() ** 2
                )
                accuracy = float(np.clip(math.sqrt(seen) / 10, 0.003, 0.05))
                direction[entries] = newton_direction(
                    model, columns.solver, clusters, max(rough, 1e-8), accuracy, run
                )
                trial = functools.partial(_trial, problem, x, w, direction)
                step = armijo(problem, objective, trial, log_determinant, 10 * log_det_tol**2)
                if step is None:
                    break
                stalls.count *= step[1] > objective - 1e-6 * p
                (x, objective), n_iter = step, n_iter + 1
                refuse_unbounded(problem, x)
                control.offer(problem, x)
        except Stopped:
            return Estimate(problem, x, n_iter, objective=objective)

    def reveal(certificate: Certificate) -> float:
        columns.reveal(certificate, used_tol)
        return error

    return Estimate(problem, x, n_iter, residual, objective, reveal)


def _trial(
    problem: Problem, x: Array, w: Array, direction: Array, length: float
) -> tuple[Array, float]:
    """The point, and the paper's δ for the step to it."""
    point, inner = x + length * direction, problem.pattern.inner
    penalty = np.where(direction == 0, 0, problem.penalty)
    return point, inner(problem.s - w, point - x) + inner(penalty, abs(point) - abs(x))
