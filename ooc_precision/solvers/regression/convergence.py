"""The loop around every solver: keep the best iterate until the duality gap has closed."""

import contextlib
import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.team import Team
from ooc_precision.solvers.solution import Stopping

#: A dual point counts as feasible if it misses by less than this share of its objective.
ROUNDING = 1e-9
_STATE = "coefficients"


@dataclass(frozen=True)
class Iterate:
    coefficients: Array
    objective: float
    #: No objective is below this, by weak duality.
    bound: float


@dataclass(frozen=True)
class Fit:
    coefficients: Array
    objective: float
    #: How far the objective may be above its minimum, as a share of that minimum.
    gap: float
    n_iter: int


#: A solver yields its iterates, from the coefficients that it is given.
Solver = Callable[[Array], Iterator[Iterate]]

# An objective below this share of the empty model's counts as that much: an exact fit has a
# minimum of zero, which no relative gap can certify.
_LEAST_SHARE = 1e-7


def converge(solver: Solver, empty: Iterate, stopping: Stopping, team: Team) -> Fit:
    """Run the solver from the checkpoint, or else from the `empty` model."""
    run, checkpoint = team.run, team.run.checkpoint
    saved = checkpoint.load(_STATE)
    start = empty.coefficients if saved is None else saved[_STATE]
    best, bound, gap, n_iter = empty, 0.0, math.inf, 0
    with run.phase("Fitting", unit="iterations") as phase, contextlib.suppress(Stopped):
        for n_iter, iterate in enumerate(solver(start), 1):
            if iterate.objective <= best.objective:
                best = iterate
            bound = max(bound, iterate.bound)
            scale = max(bound, _LEAST_SHARE * empty.objective, 1e-300)
            gap = team.agree(max(best.objective - bound, 0.0) / scale)
            phase.advance(status=f"gap {gap:.1e}")
            if gap <= stopping.tol or n_iter >= stopping.max_iter:
                break
            if checkpoint.due():
                checkpoint.save(_STATE, coefficients=best.coefficients)
            run.check()
    if n_iter:
        checkpoint.save(_STATE, coefficients=best.coefficients)
    return Fit(*team.agree((best.coefficients, best.objective, gap, n_iter)))
