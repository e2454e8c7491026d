"""The table of solvers. A job goes to the one with the least estimated time that fits in memory."""

import math
from collections.abc import Iterable

from ooc_precision.solvers.glasso.bigquic.steps import BIGQUIC
from ooc_precision.solvers.glasso.job import Estimate, Job, Solver
from ooc_precision.solvers.glasso.local.solver import LOCAL
from ooc_precision.solvers.glasso.newton.solvers import DENSE, SPARSE
from ooc_precision.solvers.glasso.secant.solver import SECANT
from ooc_precision.solvers.glasso.sweeps.solver import SWEEPS, find_edges

#: Those whose estimate takes time to make come last.
SOLVERS = {solver.name: solver for solver in (BIGQUIC, DENSE, SWEEPS, LOCAL, SECANT, SPARSE)}
_FEW = 64  # variables, which Newton steps finish before the sweeps are set up


def cheapest(job: Job, solvers: Iterable[Solver]) -> tuple[Solver, float]:
    """BigQUIC needs the least memory, so it takes what no other can."""
    best, least = BIGQUIC, math.inf
    for solver in solvers:
        if (seconds := solver.seconds(job, least)) < least and _fits(solver, job):
            best, least = solver, seconds
    return best, least


def _fits(solver: Solver, job: Job) -> bool:
    return job.control.run.budget.fits(solver.n_bytes(job))


class Choice:
    """Follows one problem. `asked` is "auto" or the name of a solver."""

    def __init__(self, asked: str) -> None:
        #: The solvers that have worked on the problem.
        self.used: list[str] = []
        self._current = SOLVERS.get(asked)
        self._forced = self._current is not None
        self._open = dict(SOLVERS)

    def solve(self, job: Job) -> Estimate:
        solver = self._current or cheapest(job, self._open.values())[0]
        if self._forced and solver in (DENSE, SPARSE):
            if solver is DENSE and not job.advanced:
                purpose = f"the dense solver on {job.problem.size:,} connected variables"
                job.control.run.budget.require(DENSE.n_bytes(job), purpose, 'use solver="auto"')
            # Around hubs, sweeps find the edges far sooner than Newton steps do.
            easy = job.problem.size <= _FEW and job.shape.coupling < 1
            if not (self.used or easy) and job.problem.alpha < math.inf and _fits(SWEEPS, job):
                self.used.append(SWEEPS.name)
                return find_edges(job)
        others = [other for other in self._open.values() if other is not solver]
        estimate = solver.solve(job, lambda state: cheapest(state, others)[1])
        if estimate.hand_over_advanced is None:
            # A factor that suited one pattern may not suit the next.
            self._current = solver if self._forced or solver is LOCAL else None
            self._open.pop(LOCAL.name, None)
        else:
            self._current, self._forced = None, False
            self._open.pop(solver.name, None)
        if solver.name not in self.used and (
            estimate.n_iter or estimate.hand_over_advanced is None
        ):
            self.used.append(solver.name)
        return estimate
