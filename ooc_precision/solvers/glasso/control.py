"""What the iterative solvers share: when to stop, how far to step, and when to give up."""

from collections.abc import Callable
from dataclasses import dataclass

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import NoSolutionError
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.outside import Outside
from ooc_precision.solvers.glasso.problem import Problem

_SUFFICIENT_DECREASE = 1e-3
_MOST_HALVINGS = 40
_UNBOUNDED = 1e11  # t_ii is 1 / (1 - R²) of a variable on the others.


@dataclass(frozen=True)
class Control:
    tol: float
    max_iter: int
    run: Run
    #: Is shown each new iterate, and may write a checkpoint.
    offer: Callable[[Problem, Array], None] = lambda problem, x: None

    def exhausted(self, n_iter: int) -> bool:
        return n_iter >= self.max_iter or self.run.stopping()


@dataclass(frozen=True)
class Estimate:
    """A positive definite iterate on a problem's pattern."""

    x: Array
    #: A bound on the violations on the pattern; infinite if they were not checked.
    residual: float
    objective: float
    n_iter: int
    #: Hands over the entries of W that are not harmless, and returns a bound on their error.
    show: Callable[[Outside], float]


def armijo(
    problem: Problem,
    objective: float,
    trial: Callable[[float], tuple[Array, float]],
    log_determinant: Callable[[Array], float | None],
    noise: float = 1e-14,
) -> tuple[Array, float] | None:
    """Halve a step until it is definite and falls enough; return it with its objective.

    `trial` gives the point at a step length, and the change in the objective to first order.
    `noise` is the log-determinant's error for each row, below which a fall cannot be seen.
    """
    for halvings in range(_MOST_HALVINGS):
        x, change = trial(0.5**halvings)
        if change < 0 and (log_det := log_determinant(x)) is not None:
            value = problem.objective(x, log_det)
            slack = noise * (abs(log_det) + float(abs(x).sum()))
            if value <= objective + _SUFFICIENT_DECREASE * change + slack:
                return x, value
    return None


def no_solution() -> NoSolutionError:
    return NoSolutionError(
        "The problem has no solution: S is singular or indefinite where the penalty does not "
        "reach, so the precision grows without bound. Raise alpha or the penalties that are zero, "
        "drop duplicated variables, or use penalize_diagonal."
    )


def refuse_unbounded(problem: Problem, x: Array) -> None:
    """Along a definite x on which the linear terms are not positive, the objective has no floor."""
    if x[: problem.size].max() > _UNBOUNDED or problem.objective(x, 0.0) <= 0:
        raise no_solution()
