"""Newton's method in the table of solvers, once for each kind of factor."""

import math

from ooc_precision.runtime.errors import Stopped
from ooc_precision.solvers.glasso.job import (
    BLAS_SECONDS,
    ORDERING_SECONDS,
    STREAM_SECONDS,
    WORTH_ASKING,
    Estimate,
    Job,
    Rival,
    Solver,
    stopped,
)
from ooc_precision.solvers.glasso.newton import steps
from ooc_precision.solvers.glasso.newton.inverses import DenseInverse, SparseInverse

_WARM_STEPS, _COLD_STEPS, _PRODUCTS_PER_STEP = 2, 10, 7
_VECTOR_BYTES = 260  # for each entry of the pattern
_THIN = 4  # entries for each variable. A factor of more candidates than this seldom pays.


def likely_steps(job: Job) -> int:
    return _WARM_STEPS if job.advanced else _COLD_STEPS


def _dense_bytes(job: Job) -> float:
    return DenseInverse.n_bytes(job.problem.size) + _VECTOR_BYTES * job.n_entries


def _dense_seconds(job: Job, best: float) -> float:
    p = job.problem.size
    entries = p + 2 * job.shape.likely_edges
    product = min(1.5 * STREAM_SECONDS * p * entries, 4 * BLAS_SECONDS * p**3) + 1e-4
    step = 1.3 * BLAS_SECONDS * p**3 + 30 * STREAM_SECONDS * p * p
    # From a cold start, the Hessian is the worse conditioned the stronger the coupling.
    products = _PRODUCTS_PER_STEP * (1 if job.advanced else 1 + job.shape.coupling) ** 2
    return likely_steps(job) * (step + products * product + 0.003)


def _solve_dense(job: Job, rival: Rival) -> Estimate:
    problem, x = job.fixed_pattern
    return steps.solve(problem, DenseInverse(problem.pattern, job.control.run), x, job.control)


def _sparse_bytes(job: Job) -> float:
    plan = job.elimination
    return math.inf if plan is None else SparseInverse.n_bytes(plan) + _VECTOR_BYTES * job.n_entries


def _sparse_seconds(job: Job, best: float) -> float:
    p, ordering = job.problem.size, ORDERING_SECONDS * job.n_entries + 0.002
    thin = job.advanced or job.n_entries < _THIN * p or job.problem.alpha == math.inf
    if ordering > WORTH_ASKING * best * (1 if thin else 0.02):
        return math.inf
    if not job.control.run.budget.fits(_VECTOR_BYTES * job.n_entries) or job.elimination is None:
        return math.inf
    products, plan = likely_steps(job) * (_PRODUCTS_PER_STEP + 1), job.elimination
    check = 3 * plan.entries * job.shape.width if job.problem.alpha < math.inf else 0
    return BLAS_SECONDS * (3 * products * plan.flops + check) + products * 50e-9 * job.n_entries


def _solve_sparse(job: Job, rival: Rival) -> Estimate:
    problem, x = job.fixed_pattern
    try:
        plan = job.elimination
    except Stopped:
        return stopped(problem, x)
    if plan is None:
        return Estimate(problem, x, 0, hand_over_advanced=job.advanced)
    inverse = SparseInverse(problem.pattern, plan, job.control.run)
    return steps.solve(problem, inverse, x, job.control)


DENSE = Solver("dense", _dense_bytes, _dense_seconds, _solve_dense)
SPARSE = Solver("sparse", _sparse_bytes, _sparse_seconds, _solve_sparse)
