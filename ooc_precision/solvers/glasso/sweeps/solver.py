"""Over-relaxed row sweeps on W, until the estimate that they imply is certified."""

import contextlib
import dataclasses
import math
import shutil
import tempfile

import numpy as np

from ooc_precision.linalg.logdet import pattern_log_determinant
from ooc_precision.runtime import file_calls
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError, Stopped
from ooc_precision.runtime.progress import Phase
from ooc_precision.solvers.glasso.job import Estimate, GiveWay, Job, Rival, Solver, stopped
from ooc_precision.solvers.glasso.problem import Problem
from ooc_precision.solvers.glasso.sweeps import cost, residual
from ooc_precision.solvers.glasso.sweeps.convergence import FINEST_FLOAT32, Sweeps
from ooc_precision.solvers.glasso.sweeps.storage import OutOfRoom

_ROUGH = 1.5e-2  # the error down to which the edges are still being found
_ROUGH_SWEEPS = 7  # W may take far longer to settle, and would start again with each new edge.
_MOST_FAILED_CHECKS = 8


def _certify(sweeps: Sweeps, job: Job, phase: Phase) -> float:
    """Sweep until the bound on the violations, which is returned, is within the tolerance."""
    iterate, tol = sweeps.iterate, job.control.tol
    aim = tol
    # Where W reaches far, it makes edges of pairs that the screen left out. Find them early.
    if job.shape.width >= job.problem.size:
        sweeps.until(max(_ROUGH, tol), phase, most=_ROUGH_SWEEPS)
        sweeps.look_at_all_pairs()
    for failed in range(_MOST_FAILED_CHECKS):
        while not sweeps.exhausted:
            sweeps.until(aim, phase)
            if sweeps.unwatched < -iterate.problem.safe_w / 4 or sweeps.look_at_all_pairs() <= aim:
                break
        sweeps.settle(phase)
        found = residual.compare_inverse(iterate)
        watched = residual.of_watched_pairs(iterate, found)
        if sweeps.unwatched + found.distance > tol and (watched <= tol or sweeps.exhausted):
            sweeps.look_at_all_pairs()
            watched = residual.of_watched_pairs(iterate, found)
        iterate.storage.require_intact()
        bound = max(watched, sweeps.unwatched + found.distance)
        if bound <= tol or sweeps.exhausted:
            return bound
        aim *= float(np.clip(0.6 * tol / bound, 0.1, 0.5))
        if sweeps.truncation_shows and (failed or bound > 2 * tol):
            sweeps.hold_more()
    raise GiveWay


def _solve(job: Job, rival: Rival) -> Estimate:
    run, sweeps = job.control.run, None
    dtype = np.float64 if job.control.tol < 10 * FINEST_FLOAT32 else np.float32
    try:
        with contextlib.ExitStack() as cleanup, run.phase("Row sweeps", unit="sweeps") as phase:
            sweeps = Sweeps(job, rival, dtype, cleanup)
            cleanup.callback(sweeps.release)
            bound = _certify(sweeps, job, phase)
        problem, x, n_iter = _state(job, sweeps)
        # The factor also shows that T is positive definite, which the bound takes for granted.
        log_det = pattern_log_determinant(problem.pattern, x, run)
    except Stopped:
        return stopped(*_state(job, sweeps))
    except (GiveWay, OutOfRoom):
        return Estimate(*_state(job, sweeps), hand_over_advanced=True)
    if log_det is not None:
        return Estimate(problem, x, n_iter, bound, problem.objective(x, log_det))
    if sweeps.exhausted:
        return stopped(problem, x, n_iter)
    return Estimate(problem, x, n_iter, hand_over_advanced=True)


def find_edges(job: Job) -> Estimate:
    """A start for Newton's method, on the pairs that are likely to be edges."""
    run, sweeps = job.control.run, None
    brief = dataclasses.replace(job.control, max_iter=min(job.control.max_iter, 8))
    try:
        with contextlib.ExitStack() as cleanup, run.phase("Row sweeps", unit="sweeps") as phase:
            job = dataclasses.replace(job, control=brief)
            sweeps = Sweeps(job, lambda state: math.inf, np.float32, cleanup)
            sweeps.until(_ROUGH / 150, phase)
            sweeps.settle(phase)
    except Stopped:
        return stopped(*_state(job, sweeps))
    except (GiveWay, OutOfRoom):
        pass
    return Estimate(*_state(job, sweeps), hand_over_advanced=True)


def _state(job: Job, sweeps: Sweeps | None) -> tuple[Problem, Array, int]:
    if sweeps is None:
        return job.problem, job.start_or_identity, 0
    return sweeps.iterate.problem, sweeps.iterate.x, sweeps.n_iter


def _n_bytes(job: Job) -> float:
    return cost.bytes_beside_w(job.problem.size, job.shape.likely_edges)


def _seconds(job: Job, best: float) -> float:
    shape, problem = job.shape, job.problem
    # A team holds both triangles, so two members have the room of one.
    share = min(2 / cost.team_for(problem.size, job.control.run).size, 1)
    room = (job.control.run.budget.free() - _n_bytes(job)) / share
    # W fills as the sweeps go on, and the more so the stronger the coupling.
    width = min(shape.width * max(shape.coupling, 1), problem.size)
    on_disk = share * (2 * problem.size * width - room)
    if on_disk > 0 and not _disk_holds(on_disk, job):
        return math.inf
    sizes = problem.size, shape.likely_edges, width
    return cost.solve_seconds(*sizes, shape.coupling, problem.covariance.n_samples, room)


def _disk_holds(size: float, job: Job) -> bool:
    """Asked as a refusal, on which all MPI ranks agree."""
    try:
        with job.control.run.apart():
            if not file_calls.AVAILABLE or 2 * size > shutil.disk_usage(tempfile.gettempdir()).free:
                raise InputError("There is no room for W on disk.")
    except InputError:
        return False
    return True


SWEEPS = Solver("sweeps", _n_bytes, _seconds, _solve)
