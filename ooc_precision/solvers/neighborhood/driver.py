"""Neighbourhood selection: for each j, minimise ½ βᵀSβ - S_jᵀβ + alpha ‖β‖₁ with β_j = 0."""

import math
from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import Pairs
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError, NoSolutionError, Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.inverse import invert
from ooc_precision.solvers.neighborhood.lassos import Lassos
from ooc_precision.solvers.solution import Penalty, Solution, Stopping

_INNER_SHARE = 0.25  # of tol, within the working sets
_LEAST_UNEXPLAINED = 1e-10  # of a variance


def solve(
    covariance: Covariance,
    penalty: Penalty,
    rule: str,
    stopping: Stopping,
    start: sp.csr_array | None,
    run: Run,
) -> Solution:
    n, p = covariance.n_samples, covariance.n_variables
    if penalty.alpha == 0 and n <= p:
        raise InputError(
            f"With alpha 0, {n} samples fit any of {p:,} variables exactly. Raise alpha."
        )
    if penalty.alpha == 0 and not penalty.exceptions.size and p > 0:
        return _least_squares(covariance, run)
    lassos = Lassos(covariance, penalty, run)
    residual, rounds = regress(lassos, covariance, penalty, stopping, start, run)
    _refuse_exact_fits(lassos, covariance, _LEAST_UNEXPLAINED)
    objective = lassos.outcome[:, 2].sum() + covariance.diagonal.sum() / 2
    precision = _precision(lassos, covariance, rule)
    return Solution(precision, residual, float(objective), rounds, {"lasso": p})


def regress(
    lassos: Lassos,
    covariance: Covariance,
    penalty: Penalty,
    stopping: Stopping,
    start: sp.csr_array | None,
    run: Run,
) -> tuple[float, int]:
    """Solve on working sets, check all pairs, and admit the violators, until there are none.

    Returns the largest violation that is left, and the number of rounds.
    """
    violation, rounds = _begin(lassos, covariance, penalty, stopping.tol, start, run)
    objective = math.inf
    try:
        with run.phase("Regressions", unit="rounds") as phase:
            while len(todo := np.flatnonzero(violation > stopping.tol)):
                violation[todo] = math.inf
                lassos.solve(todo, _INNER_SHARE * stopping.tol)
                _refuse_exact_fits(lassos, covariance, 0.0)
                outside, entering = _check(lassos, covariance, penalty, todo, stopping.tol, run)
                violation[todo] = np.maximum(lassos.outcome[todo, 0], outside[todo])
                lassos.admit(entering)
                rounds += 1
                phase.advance(status=f"{len(todo):,} open")
                if run.checkpoint.due():
                    lassos.save(violation, rounds)
                previous, objective = objective, lassos.outcome[:, 2].sum()
                if rounds >= stopping.max_iter or not objective < previous:
                    break
    except Stopped:
        pass
    lassos.save(violation, rounds)
    return float(violation.max(initial=0.0)), max(rounds, 1)


def _least_squares(covariance: Covariance, run: Run) -> Solution:
    """The inverse of S. Descent would take a singular S for one that has a large inverse."""
    precision = invert(covariance, run).precision
    diagonal, p = precision.diagonal(), covariance.n_variables
    gradients = covariance.product(precision, run) / diagonal[:, None]
    np.fill_diagonal(gradients, 0)
    objective = float((0.5 / diagonal).sum())
    return Solution(precision, float(abs(gradients).max()), objective, 1, {"inverse": p})


def _begin(
    lassos: Lassos,
    covariance: Covariance,
    penalty: Penalty,
    tol: float,
    start: sp.csr_array | None,
    run: Run,
) -> tuple[Array, int]:
    """Fill the working sets. Returns each lasso's violation so far as known, and the rounds."""
    if (saved := lassos.restore()) is not None:
        return saved
    if start is not None:
        lassos.begin_at(start)
    violation = np.zeros(lassos.p)
    if math.isfinite(penalty.alpha) and lassos.p > 1:
        # With all slopes at zero the gradient is S itself, whose screen takes half the work.
        pairs = covariance.screen(penalty.alpha, run)

        def both_ways() -> Iterator[Pairs]:
            for chunk in pairs.chunks():
                yield from (chunk, Pairs(chunk.columns, chunk.rows, chunk.values))

        violation, entering = lassos.violators(both_ways, tol)
        lassos.admit(entering)
    violation[lassos.sizes() > 0] = math.inf
    return violation, 0


def _check(
    lassos: Lassos, covariance: Covariance, penalty: Penalty, todo: Array, tol: float, run: Run
) -> tuple[Array, Array]:
    """Screen the gradients (e_j - β_j)ᵀ S of these lassos over all variables."""
    if math.isinf(penalty.alpha):
        return np.zeros(lassos.p), np.empty(0, np.int64)
    found = covariance.screen_product(lassos.residuals()[todo], penalty.alpha, run)
    return lassos.violators(lambda: (c._replace(rows=todo[c.rows]) for c in found.chunks()), tol)


def _refuse_exact_fits(lassos: Lassos, covariance: Covariance, least: float) -> None:
    if not (lassos.outcome[:, 1] < (1 - least) * covariance.diagonal).all():
        raise NoSolutionError(
            "A variable is predicted without error by others, so its precision is infinite: S is "
            "singular or not positive definite. Raise alpha, or remove duplicated variables."
        )


def _precision(lassos: Lassos, covariance: Covariance, rule: str) -> sp.csr_array:
    """θ_jj = 1 / (S_jj - S_jᵀβ) and θ_ij = -β_i θ_jj, averaged over a pair's two lassos."""
    diagonal = sp.diags_array(1 / (covariance.diagonal - lassos.outcome[:, 1]))
    directed = sp.csr_array(-(diagonal @ lassos.matrix()))
    if rule == "and":
        directed = sp.csr_array(directed.multiply(directed.T != 0))
    precision = sp.csr_array((directed + directed.T) / 2 + diagonal)
    precision.eliminate_zeros()
    return precision
