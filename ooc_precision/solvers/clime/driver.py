"""From a covariance and a penalty to CLIME's estimate."""

import contextlib
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.runtime.errors import InputError, Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.clime.active_set import solve_exactly
from ooc_precision.solvers.clime.columns import BY_ADMM, BY_SIMPLEX, Columns
from ooc_precision.solvers.clime.problem import ROUNDING, Problem, pose, row_of_each
from ooc_precision.solvers.clime.restricted import as_candidates, with_candidates
from ooc_precision.solvers.clime.solution import ClimeSolution
from ooc_precision.solvers.inverse import invert
from ooc_precision.solvers.solution import Penalty, Stopping


@dataclass(frozen=True)
class Settings:
    symmetrize: bool
    stopping: Stopping
    #: A solver that goes first. The simplex method takes the columns that it leaves.
    first: Callable[[Problem, Columns, Run], None] | None = None
    processes: int = 1


def solve(
    covariance: Covariance,
    penalty: Penalty,
    settings: Settings,
    start: sp.csr_array | None,
    run: Run,
) -> ClimeSolution:
    problem = pose(covariance, penalty, settings.stopping, settings.processes)
    if problem.size == 0 or problem.alpha >= 1:
        nothing = sp.csr_array((problem.size,) * 2)
        return ClimeSolution(nothing, 0.0, 0.0, 0, {}, np.full(problem.size, problem.alpha))
    if problem.alpha == 0:
        return _inverse(problem, settings.symmetrize, run)
    state = Columns(problem, run)
    if start is not None:
        state.working = with_candidates(state.working, as_candidates(sp.csr_array(start.T)))
    with contextlib.suppress(Stopped):
        if settings.first is not None:
            settings.first(problem, state, run)
        solve_exactly(problem, state, run)
    state.save()
    counts = {"admm": state.status == BY_ADMM, "simplex": state.status == BY_SIMPLEX}
    return ClimeSolution(
        _as_precision(state.theta, settings.symmetrize),
        float(state.residual.max()),
        float(problem.objectives(np.arange(problem.size), state.theta).sum()),
        int(state.iterations.max()),
        {name: int(chosen.sum()) for name, chosen in counts.items() if chosen.any()},
        state.alpha,
    )


def _as_precision(theta: sp.csr_array, symmetrize: bool) -> sp.csr_array:
    """Put the columns upright, or keep of θ_ij and θ_ji the one of smaller magnitude."""
    upright = sp.csr_array(theta.T)
    if not symmetrize:
        return upright
    above, mirrored = (sp.triu(side, 1, format="csr") for side in (upright, theta))
    if above.nnz:
        others = mirrored[row_of_each(above), above.indices]
        above.data = np.where(abs(others) < abs(above.data), others, above.data)
    return sp.csr_array(above + above.T + sp.diags_array(theta.diagonal()))


def _inverse(problem: Problem, symmetrize: bool, run: Run) -> ClimeSolution:
    """At alpha = 0 the only feasible point is the inverse of S."""
    p, std, theta = problem.size, problem.std, invert(problem.covariance, run).precision
    run.budget.require(64 * p * p, f"checking the inverse of {p:,} variables", "raise alpha")
    errors = abs(problem.covariance.product(theta, run) - np.eye(p))
    residual = float((errors + ROUNDING * np.outer(abs(theta) @ std, std)).max())
    if not residual <= problem.stopping.tol:
        raise InputError(
            "alpha=0 asks for the inverse of S, which is nearly singular. Raise alpha."
        )
    precision, objective = _as_precision(theta, symmetrize), float(abs(theta).sum())
    return ClimeSolution(precision, residual, objective, 1, {"inverse": p}, np.zeros(p))
