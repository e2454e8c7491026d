"""What the Newton solvers share: how far to step, and when there is no minimum."""

from collections.abc import Callable

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import NoSolutionError
from ooc_precision.solvers.glasso.problem import Problem

_SUFFICIENT_DECREASE = 1e-3
_MOST_HALVINGS = 40
_UNBOUNDED = 1e11  # t_ii is 1 / (1 - R²) of a variable on the others.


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
