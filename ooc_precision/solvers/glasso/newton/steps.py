"""Proximal Newton: each step minimises the quadratic model within an orthant, by CG."""

import functools
import math
from collections.abc import Callable

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import Stopped
from ooc_precision.solvers.glasso.job import Control, Estimate, stopped
from ooc_precision.solvers.glasso.newton.inverses import Inverse
from ooc_precision.solvers.glasso.newton.orthant import Orthant
from ooc_precision.solvers.glasso.newton.search import armijo, refuse_unbounded
from ooc_precision.solvers.glasso.problem import Problem, dominant
from ooc_precision.solvers.stalls import Stalls

_MOST_IDLE_STEPS = 30


def solve(problem: Problem, inverse: Inverse, start: Array, control: Control) -> Estimate:
    """Minimise on the problem's pattern, and leave `inverse` at the result."""
    run = control.run
    try:
        x, log_det = definite_start(problem, start, inverse.log_determinant)
        objective, w = problem.objective(x, log_det), inverse.accept()
    except Stopped:
        return stopped(problem, start)
    n_iter, stalls = 0, Stalls(_MOST_IDLE_STEPS, 0.5, problem.size)
    with run.phase("Newton steps") as phase:
        while True:
            residual = float(abs(problem.subgradient(x, w)).max())
            phase.advance(n_iter > 0, f"residual {residual:.1e}")
            model = Orthant(
                problem.pattern, problem.penalty, x, problem.s - w, inverse.curvature, run
            )
            # A small gradient is not enough: it also vanishes as an unbounded problem runs off.
            if residual <= control.tol and model.decrement_bound() < 0.5:
                break
            if control.exhausted(n_iter) or stalls.too_many:
                break
            try:
                accuracy = min(0.3, max(math.sqrt(residual), 0.2 * control.tol / residual))
                if (step := _step(problem, inverse, model, objective, accuracy)) is None:
                    break
                w = inverse.accept()
            except Stopped:
                return Estimate(problem, x, n_iter, objective=objective)
            stalls.note(residual, step[1])
            (x, objective), n_iter = step, n_iter + 1
            refuse_unbounded(problem, x)
            control.offer(problem, x)
    return Estimate(problem, x, n_iter, residual, objective, inverse.reveal)


def definite_start(
    problem: Problem, start: Array, log_determinant: Callable[[Array], float | None]
) -> tuple[Array, float]:
    """The start, with its diagonal raised if need be, at the multiple that is best."""
    p = problem.size
    trials = (np.append(start[:p] * (1 + 10.0**k), start[p:]) for k in range(-3, 1))
    for x in (start, *trials, dominant(problem.pattern, start)):
        if (log_det := log_determinant(x)) is not None:
            linear = problem.objective(x, 0.0)
            if linear > 0 and abs(linear / p - 1) > 0.01:
                x = x * (p / linear)
                log_det = log_determinant(x)
            if log_det is not None:
                return x, log_det
    raise np.linalg.LinAlgError("A diagonally dominant start was not positive definite.")


def _step(
    problem: Problem, inverse: Inverse, model: Orthant, objective: float, accuracy: float
) -> tuple[Array, float] | None:
    """The next iterate and its objective, or None if no direction descends."""
    for rank, direction in enumerate(model.directions(accuracy)):
        trial = functools.partial(model.trial, direction)
        if (rank or trial(1.0)[1] < 0) and (
            found := armijo(problem, objective, trial, inverse.log_determinant)
        ):
            return found
    return None
