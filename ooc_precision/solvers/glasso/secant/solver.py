"""The quasi-Newton steps in the table of solvers."""

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import Stopped
from ooc_precision.solvers.glasso.job import Estimate, GiveWay, Job, Rival, Solver, stopped
from ooc_precision.solvers.glasso.problem import Problem
from ooc_precision.solvers.glasso.secant import cost
from ooc_precision.solvers.glasso.secant.course import ADMITTED, STEPS_PER_ITERATION, Course
from ooc_precision.solvers.glasso.secant.descent import Descent

_ROUNDING_MARGIN = 4


def _solve(job: Job, rival: Rival) -> Estimate:
    run, descent = job.control.run, None
    dtype = np.float64 if cost.needs_float64(job) else np.float32
    try:
        if not cost.has_minimum(job.problem) or (plan := job.opening_elimination) is None:
            raise GiveWay
        with run.phase("Quasi-Newton steps") as phase:
            descent = Descent(*job.opening, plan, dtype, run)
            course = Course(descent, job, rival, phase)
            estimate = _in_float64(descent, course.certify(), job)
        if estimate.residual > job.control.tol and not course.exhausted:
            raise GiveWay
    except Stopped:
        return stopped(*_state(job, descent))
    except GiveWay:
        near = descent is not None and descent.worst < ADMITTED
        return Estimate(*_state(job, descent), hand_over_advanced=near)
    return estimate


def _in_float64(descent: Descent, beyond: float, job: Job) -> Estimate:
    """How much that changes W on the pattern measures the rounding in the bound off it."""
    (problem, x, n_iter), factor, run = _state(job, descent), descent.factor, job.control.run
    factor.use(np.float64)
    if (log_det := factor.factor(x, run)) is None:
        raise GiveWay
    w = factor.selected_inverse(run)
    rounding = _ROUNDING_MARGIN * float(abs(w - descent.w).max())
    residual = max(float(abs(problem.subgradient(x, w)).max()), beyond + rounding)
    return Estimate(problem, x, n_iter, residual, problem.objective(x, log_det))


def _state(job: Job, descent: Descent | None) -> tuple[Problem, Array, int]:
    if descent is None:
        return job.problem, job.start_or_identity, 0
    return descent.problem, descent.x, -(-descent.n_steps // STEPS_PER_ITERATION)


SECANT = Solver("secant", cost.n_bytes, cost.seconds, _solve)
