"""From a covariance and a penalty to CONCORD's solution, by the solver that was asked for."""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass

import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.runtime.errors import BudgetError
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.concord.boundedness import check_problem
from ooc_precision.solvers.concord.combined import Combiner, combined
from ooc_precision.solvers.concord.forecast import advice
from ooc_precision.solvers.concord.problem import Entries, Problem
from ooc_precision.solvers.concord.proximal import Products, solve_by_proximal_gradient
from ooc_precision.solvers.concord.variants import serial_products
from ooc_precision.solvers.concord.working_set import solve_by_working_set
from ooc_precision.solvers.solution import Penalty, Solution, Stopping


@dataclass(frozen=True)
class Settings:
    """MPI replaces the last two, which depend on where the data lies."""

    solver: str
    ridge: float
    stopping: Stopping
    combiner: Combiner = combined
    products: Callable[[Problem, str, Run], Products] = serial_products


def solve(
    covariance: Covariance,
    penalty: Penalty,
    settings: Settings,
    start: sp.csr_array | None,
    run: Run,
) -> Solution:
    if covariance.n_variables == 0:
        return Solution(sp.csr_array((0, 0)), 0.0, 0.0, 0, {})
    problem = Problem(covariance, penalty, settings.ridge)
    check_problem(problem, run)
    first, stopping, room = problem.first_iterate(start), settings.stopping, run.budget.free()
    products = (
        None if settings.solver == "auto" else settings.products(problem, settings.solver, run)
    )

    def finish(iterate: Entries, n_iter: int) -> Solution | None:
        """The working-set solver takes over, if every process can repeat its work."""
        if products is None or not products.rounds_alike:
            return None
        rest = Stopping(stopping.tol, max(stopping.max_iter - n_iter, 0))
        try:
            solution = solve_by_working_set(problem, iterate, rest, settings.combiner, run)
        except BudgetError:
            return None
        note = f"The solver {products.name} was slow, so auto took over after {n_iter} iterations."
        return dataclasses.replace(solution, n_iter=n_iter + solution.n_iter).annotated([note])

    try:
        if products is None:
            return solve_by_working_set(problem, first, stopping, settings.combiner, run)
        return solve_by_proximal_gradient(problem, products, first, stopping, finish, run)
    except BudgetError as error:
        refusal = str(error)  # Leaving the handler frees the solver's arrays.
    raise BudgetError(refusal + advice(problem, room, run))
