"""What the quasi-Newton steps take, in the seconds of `job`, and where they converge."""

import math

from ooc_precision.linalg.symbolic import Elimination
from ooc_precision.solvers.glasso.job import BLAS_SECONDS, ORDERING_SECONDS, WORTH_ASKING, Job
from ooc_precision.solvers.glasso.opening import STRONGEST
from ooc_precision.solvers.glasso.problem import Problem
from ooc_precision.solvers.glasso.sweeps.cost import look_seconds

#: Up to this multiple of the pattern, all the candidates cost less than a look at them.
FEW_MORE = 1.5
#: Around larger hubs, whole bundles of far edges enter at once, and the steps crawl.
MOST_COUPLING = 35
# An operation of a factor stands for a whole step, and an entry for one column of the inverse.
_STEP_FLOPS, _COLUMN_FLOPS, _ENTRY_SECONDS, _CALL_SECONDS = 1.6, 0.55, 6e-7, 0.006
# What the later pairs add to the first factor.
_ENTRY_GROWTH, _FLOP_GROWTH = 1.5, 2.4
_ENTRY_BYTES, _VARIABLE_BYTES, _CANDIDATE_BYTES = 260, 900, 13
# A larger graph may be flat, and have no larger a factor than a scan of this size.
_HOPED_SIZE = 10_000
_LEAST_FLOAT32 = 5e-6  # of the tolerance times the penalty, which bounds the conditioning


def has_minimum(problem: Problem) -> bool:
    """For certain. Otherwise, a small gradient may only mean that the iterate runs off."""
    return 0 < problem.alpha < math.inf and bool((problem.penalty[problem.size :] > 0).all())


def needs_float64(job: Job) -> bool:
    penalty = job.problem.alpha / float(job.problem.std.max()) ** 2
    return job.control.tol * min(penalty, 0.25) < _LEAST_FLOAT32


def factor_bytes(job: Job, plan: Elimination, n_entries: float, growth: float = 1) -> float:
    """With its selected inverse, and the vectors of a step."""
    factor = growth * plan.n_bytes * (2 if needs_float64(job) else 1)
    return factor + _ENTRY_BYTES * n_entries + _VARIABLE_BYTES * job.problem.size


def n_bytes(job: Job) -> float:
    if (plan := job.opening_elimination) is None:
        return math.inf
    transposed = _CANDIDATE_BYTES * len(job.problem.candidates.s)
    return transposed + factor_bytes(job, plan, 1.4 * len(job.opening[1]), _ENTRY_GROWTH)


def _whole_seconds(
    size: float, coupling: float, flops: float, entries: float, n_entries: float, products: float
) -> float:
    step = _STEP_FLOPS * BLAS_SECONDS * flops + _ENTRY_SECONDS * n_entries + _CALL_SECONDS
    look = _COLUMN_FLOPS * BLAS_SECONDS * entries * size + products / 3
    n_steps, n_looks = 10 + 3.5 * math.log2(1 + coupling), 1 + 1.5 * min(coupling / 8, 1)
    return n_steps * step + n_looks * (look + ORDERING_SECONDS * n_entries)


def remaining_seconds(job: Job, flops: float, entries: float, n_entries: float) -> float:
    """With a factor of this cost and size, on a pattern of `n_entries`."""
    p, slowness = job.problem.size, 2 if needs_float64(job) else 1
    products = look_seconds(p, job.shape.width, job.problem.covariance.n_samples)
    factor = slowness * flops, slowness * entries
    return _whole_seconds(p, job.shape.coupling, *factor, n_entries, products)


def _risk(coupling: float) -> float:
    """The number of steps varies more than that of sweeps, and most around hubs."""
    return 1.35 + coupling / 25


def _typical_factor(size: float) -> tuple[float, float]:
    """The operations and entries that scans have, for want of an ordering."""
    entries = 3.2 * size**1.5
    return 3 * entries**2 / size, entries


def typical_seconds(size: float, coupling: float, n_samples: int, room: float) -> float:
    flops, entries = _typical_factor(size)
    if coupling > MOST_COUPLING / 2 or 8 * entries > room:
        return math.inf
    products = look_seconds(size, size, n_samples)
    whole = _whole_seconds(size, coupling, flops, entries, size * STRONGEST / 2, products)
    return _risk(coupling) * whole


def seconds(job: Job, best: float) -> float:
    problem, budget, risk = job.problem, job.control.run.budget, _risk(job.shape.coupling)
    if job.advanced or not has_minimum(problem) or job.shape.coupling > MOST_COUPLING:
        return math.inf
    n_candidates = len(problem.candidates.s)
    n_entries = problem.size + min(n_candidates, STRONGEST * problem.size / 2)
    # An ordering takes time. It must be quick, and have a fair chance to show a gain.
    flops, entries = _typical_factor(min(problem.size, _HOPED_SIZE))
    hoped = risk * remaining_seconds(job, flops, entries, n_entries)
    if hoped > best or ORDERING_SECONDS * n_entries > WORTH_ASKING * best:
        return math.inf
    if not budget.fits(_ENTRY_BYTES * n_entries) or (plan := job.opening_elimination) is None:
        return math.inf
    n_entries = len(job.opening[1])
    grows = n_candidates > n_entries
    flops, entries = plan.flops * _FLOP_GROWTH**grows, plan.entries * _ENTRY_GROWTH**grows
    return risk * remaining_seconds(job, flops, entries, n_entries)
