"""What every solver takes and gives, and how it says what it would cost."""

import functools
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ooc_precision.linalg.ordering import metis_bytes
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.spectrum import shift_to_definite
from ooc_precision.linalg.symbolic import Elimination, plan_elimination
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.certificate import Certificate
from ooc_precision.solvers.glasso.opening import opening
from ooc_precision.solvers.glasso.problem import Problem, dominant
from ooc_precision.solvers.glasso.shape import Shape

# Estimates are in seconds of a core that does 40 billion float64 operations a second in BLAS.
#: An operation in BLAS; an entry that is streamed; and one of a pattern that METIS orders.
BLAS_SECONDS, STREAM_SECONDS, ORDERING_SECONDS = 1 / 40e9, 1 / 5e9, 1.5e-6
#: An ordering may take this share of the best time so far, only to learn what a factor costs.
WORTH_ASKING = 0.1


@dataclass(frozen=True)
class Control:
    tol: float
    max_iter: int
    run: Run
    #: Is given each new iterate, and may write a checkpoint.
    offer: Callable[[Problem, Array], None] = lambda problem, x: None

    def exhausted(self, n_iter: int) -> bool:
        return n_iter >= self.max_iter or self.run.stopping()


@dataclass(frozen=True)
class Job:
    problem: Problem
    #: An iterate on the problem's pattern, or the solution of a nearby problem.
    start: Array | None
    shape: Shape
    control: Control
    #: Whether a solver has chosen the pattern and come near the solution on it.
    advanced: bool = False

    @property
    def n_entries(self) -> int:
        """At most those of `fixed_pattern`."""
        return len(self.problem.s) + (0 if self.advanced else len(self.problem.candidates.s))

    @property
    def start_or_identity(self) -> Array:
        return self.problem.identity() if self.start is None else self.start

    @functools.cached_property
    def fixed_pattern(self) -> tuple[Problem, Array]:
        """The problem and the start for a solver that does not choose its own pairs."""
        problem, x = self.problem, self.start_or_identity
        if not self.advanced:
            problem, x = problem.with_all_candidates(x)
        return problem, problem.forest_start() if self.start is None else x

    @functools.cached_property
    def elimination(self) -> Elimination | None:
        """The plan of a sparse factor on `fixed_pattern`, if there is room for one."""
        return plan_if_room(self.fixed_pattern[0].pattern, self.control.run)

    @functools.cached_property
    def opening(self) -> tuple[Problem, Array]:
        """The problem on the start's edges and each variable's strongest pairs, and a start."""
        return opening(self.problem, self.start_or_identity, self.control.run)

    @functools.cached_property
    def opening_elimination(self) -> Elimination | None:
        return plan_if_room(self.opening[0].pattern, self.control.run)


def plan_if_room(pattern: Pattern, run: Run) -> Elimination | None:
    if not run.budget.fits(metis_bytes(pattern)):
        return None
    return plan_elimination(pattern, run.budget.free() / 8)


@dataclass(frozen=True)
class Estimate:
    """An iterate on a problem's pattern. It is positive definite, unless the solver gave way."""

    problem: Problem
    x: Array
    n_iter: int
    #: A bound on the violations; infinite if they were not checked.
    residual: float = math.inf
    objective: float = math.inf
    #: Hands W to the certificate, and returns a bound on its error. With this, `residual` covers
    #: only the pattern.
    reveal: Callable[[Certificate], float] | None = None
    #: Set by a solver that leaves the rest to another: whether it has come near the solution.
    hand_over_advanced: bool | None = None


class GiveWay(Exception):
    """A solver does not converge, or outgrows the memory, or another would end sooner."""


def stopped(problem: Problem, x: Array, n_iter: int = 0) -> Estimate:
    """An unchecked estimate from any iterate, which is quickly made positive definite."""
    p, pattern = problem.size, problem.pattern
    shift = shift_to_definite(*pattern.support(x))
    x = np.append(x[:p] * (1 + shift), x[p:]) if shift < 1 else dominant(pattern, x)
    return Estimate(problem, x, n_iter)


#: The seconds that the best other solver would need for a job.
Rival = Callable[[Job], float]


@dataclass(frozen=True)
class Solver:
    name: str
    #: The least memory that it needs.
    n_bytes: Callable[[Job], float]
    #: Its time. It is told the best time so far, and spends little on an estimate that cannot win.
    seconds: Callable[[Job, float], float]
    solve: Callable[[Job, Rival], Estimate]
