"""Proximal gradient with a line search (Koanantakool et al. 2018, Algorithm 2).

The gradient is kept only where a step of any length could leave a nonzero: on the support, and
where it exceeds the penalty. So nothing here is dense.
"""

import contextlib
import math
from collections.abc import Callable
from typing import NamedTuple, Protocol

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.concord.boundedness import check_curvature, check_iterate
from ooc_precision.solvers.concord.problem import Entries, Problem, union, violations
from ooc_precision.solvers.solution import Solution, Stopping
from ooc_precision.solvers.stalls import Stalls

_MOST_HALVINGS = 60
_MOST_STALLS = 100
# With fewer iterations for each halving of the violation, the default max_iter is enough.
_SLOW_ITERATIONS = 50
_BYTES_PER_CANDIDATE = 160
_CHECK_EVERY = 100  # Iterations between two looks for an iterate that runs away.


class Products(Protocol):
    """The products with S, and the share of Ω's entries that this process holds."""

    name: str
    #: Whether all processes would get the same bits from the same work.
    rounds_alike: bool

    def share(self, upper: Entries) -> Entries:
        """This process's entries of a symmetric matrix, from its whole upper triangle."""

    def whole(self, share: Entries) -> Entries:
        """The inverse of `share`."""

    def total(self, keys: Array, *terms: Array) -> Array:
        """For each of `terms`, its sum over all p × p entries, from its values at the share's."""

    def largest(self, value: float) -> float:
        """The largest of all processes' values."""

    def curvature(self, step: Entries) -> float:
        """tr(ΔSΔ) for a trial step Δ."""

    def accept(self) -> None:
        """Note that Ω, which starts at zero, has moved by the last trial step."""

    def gradient(self, iterate: Entries, needed: Array, threshold: float) -> Entries:
        """(ΩS + SΩ)/2 at the needed keys, and at least wherever it exceeds the threshold."""


class _Point(NamedTuple):
    """Ω and the gradient of the smooth part, at the entries that a step may change."""

    iterate: Entries
    gradient: Array
    penalties: Array


def solve_by_proximal_gradient(
    problem: Problem,
    products: Products,
    start: Entries,
    stopping: Stopping,
    finish: Callable[[Entries, int], Solution | None],
    run: Run,
) -> Solution:
    """If progress is slow, `finish` is offered the iterate and its number. It may decline."""
    name, n_iter, length = problem.state_name("proximal"), 0, 1.0
    if saved := run.checkpoint.load(name):
        start, n_iter = Entries(saved["keys"], saved["values"]), int(saved["n_iter"])
        if saved.get("slow", False) and (finished := finish(start, n_iter)):
            return finished
    iterate, listed = products.share(start), products.share(problem.exceptions).keys
    residual = objective = math.inf
    stalls, offered = Stalls(_MOST_STALLS, n_terms=problem.size), False
    slowness = Stalls(_SLOW_ITERATIONS, share=0.5)
    with contextlib.suppress(Stopped), run.phase("Solving", unit="iterations") as phase:
        products.curvature(iterate)
        products.accept()
        while True:
            point, objective = _evaluate(problem, products, iterate, listed, run)
            worst = violations(point.gradient, point.iterate.values, point.penalties)
            residual = products.largest(float(worst.max(initial=0)))
            stalls.note(residual, objective)
            slowness.note(residual)
            if residual <= stopping.tol or n_iter >= stopping.max_iter or stalls.too_many:
                break
            if slowness.too_many and not offered:
                upper, offered = products.whole(iterate), True
                run.checkpoint.save(name, **upper._asdict(), n_iter=n_iter, slow=True)
                if finished := finish(upper, n_iter):
                    return finished
            if run.checkpoint.due():
                run.checkpoint.save(name, **products.whole(iterate)._asdict(), n_iter=n_iter)
            if n_iter % _CHECK_EVERY == _CHECK_EVERY - 1 and problem.may_run_away:
                check_iterate(problem, products.whole(iterate), run)
            if (found := _line_search(problem, products, point, length, run)) is None:
                break
            phase.advance(status=f"violation {residual:.1e}")
            (iterate, length), n_iter = found, n_iter + 1
            residual = objective = math.inf
    upper = products.whole(iterate)
    if residual > stopping.tol:
        run.checkpoint.save(name, **upper._asdict(), n_iter=n_iter)
    solvers = {products.name: problem.size}
    return Solution(upper.symmetric_matrix(problem.size), residual, objective, n_iter, solvers)


def _evaluate(
    problem: Problem, products: Products, iterate: Entries, listed: Array, run: Run
) -> tuple[_Point, float]:
    """The point and its objective. `listed` has the pairs with a penalty of their own."""
    keys, product = products.gradient(iterate, union(iterate.keys, listed), problem.alpha)
    run.budget.require(_BYTES_PER_CANDIDATE * len(keys), f"{len(keys):,} candidate pairs")
    entries = Entries(keys, iterate.at(keys))
    quadratic = entries.values * (product + problem.ridge * entries.values)
    curvature, objective = products.total(
        keys, quadratic, problem.objective_terms(entries, product)
    )
    check_curvature(curvature)
    point = _Point(entries, problem.gradient(entries, product), problem.penalties(keys))
    return point, float(objective)


def _line_search(
    problem: Problem, products: Products, point: _Point, length: float, run: Run
) -> tuple[Entries, float] | None:
    """The next iterate and the next first length to try, or None if rounding allows no step.

    The length is halved until the quadratic model lies above the smooth part. The test is made on
    the step itself, so that a small decrease is not lost in the objective's rounding.
    """
    (keys, values), gradient, penalties = point
    diagonal, variances = problem.on_diagonal(keys), problem.covariance.diagonal
    # One for standardised data without a ridge; otherwise it evens out the variables' scales.
    metric = (variances[keys // problem.size] + variances[keys % problem.size]) / 2 + problem.ridge
    for _ in range(_MOST_HALVINGS):
        run.check()
        pulled = values - length * gradient / metric
        trial = np.copysign(np.maximum(abs(pulled) - length * penalties / metric, 0), pulled)
        step = trial - values
        ratio = np.where(diagonal & (trial > 0), step / np.where(diagonal, values, 1), 0)
        barrier = np.where(diagonal & (trial <= 0), math.inf, ratio - np.log1p(ratio))
        size, rest = products.total(keys, metric * step**2, problem.ridge * step**2 + 2 * barrier)
        if size == 0:
            return None
        if rest < math.inf:
            curvature = products.curvature(Entries(keys, step).where(step != 0)) + rest
            if length * curvature <= size:
                products.accept()
                # Barzilai and Borwein's length: the longest that this step would have passed.
                longest = size / curvature if curvature > 0 else 2 * length
                return Entries(keys, trial).where(trial != 0), longest
        length /= 2
    return None
