"""Whether the objective has a minimum.

It has one if the ridge is positive, or if every pair is penalised: the penalty then outgrows the
logarithms, duplicated variables or not. Otherwise it falls without end along any Ω with ΩS = 0
that uses only unpenalised pairs.
"""

import numpy as np
import scipy.linalg as la

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError, NoSolutionError
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.concord.problem import Entries, Problem, keys_of

# A share of a variance that rounding cannot tell from zero.
_SINGULAR = 1e-13
# A standardised ω_ii this large says that a variable's neighbours explain all but 1e-4 of it.
_SUSPECT = 100.0


def _no_minimum(cause: str) -> InputError:
    return InputError(
        f"CONCORD has no minimum here: {cause}. Give a positive ridge, or a positive penalty "
        "(alpha) to those pairs."
    )


def _correlations(problem: Problem, variables: Array, run: Run) -> Array:
    run.budget.require(32 * len(variables) ** 2, "checking that S is regular", "raise alpha")
    block = problem.covariance.block(variables, variables, run)
    std = np.sqrt(problem.covariance.diagonal[variables])
    return block / std / std[:, None]


def check_problem(problem: Problem, run: Run) -> None:
    """Refuse what can be seen to be unbounded before solving."""
    if problem.ridge > 0:
        return
    covariance, p, exceptions = problem.covariance, problem.size, problem.exceptions
    if problem.alpha == 0 and not exceptions.values.any():
        if covariance.n_samples <= p:
            raise _no_minimum(
                f"alpha is 0 and S is singular ({covariance.n_samples:,} samples of "
                f"{p:,} variables)"
            )
        spectrum = la.eigvalsh(_correlations(problem, np.arange(p), run))
        if spectrum[0] <= _SINGULAR * spectrum[-1]:
            raise _no_minimum("alpha is 0 and S is singular (some variables are collinear)")
    elif len(unpenalised := exceptions.keys[exceptions.values == 0]):
        rows, columns = np.divmod(unpenalised, p)
        variances = covariance.diagonal[rows] * covariance.diagonal[columns]
        if (covariance.entries(rows, columns, run) ** 2 >= (1 - _SINGULAR) * variances).any():
            raise _no_minimum("two variables are duplicates, and their pair is unpenalised")


def check_curvature(quadratic: float) -> None:
    """Refuse an iterate whose tr(ΩSΩ) shows S to be no covariance."""
    if not 0 <= quadratic < np.inf:
        raise NoSolutionError(
            "CONCORD has no minimum here: S is not positive semidefinite. Raise alpha, or give a "
            "ridge above the size of its most negative eigenvalue."
        )


def check_iterate(problem: Problem, iterate: Entries, run: Run) -> None:
    """Refuse if a diagonal entry is running away, and unpenalised pairs explain its variable."""
    if not problem.may_run_away:
        return
    p = problem.size
    diagonal = iterate.values[problem.on_diagonal(iterate.keys)]
    growth = diagonal * np.sqrt(problem.covariance.diagonal)
    variable = int(growth.argmax())
    if growth[variable] < _SUSPECT:
        return
    rows, columns = np.divmod(iterate.keys, p)
    others = np.append(columns[rows == variable], rows[columns == variable])
    others = np.setdiff1d(others, [variable])
    others = others[problem.penalties(keys_of(others, np.array(variable), p)) == 0]
    if len(others):
        block = _correlations(problem, np.append(variable, others), run)
        weights = np.append(1.0, -la.lstsq(block[1:, 1:], block[1:, 0], cond=_SINGULAR)[0])
        if weights @ block @ weights <= _SINGULAR * (weights @ weights):
            raise _no_minimum(
                f"a variable is an exact combination of its {len(others):,} unpenalised neighbours"
            )
