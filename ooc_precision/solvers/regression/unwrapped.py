"""Unwrapped ADMM with transpose reduction (Algorithm 2 of the paper).

It departs from the paper in two ways. Each sample has its own step size, which is refitted to the
loss's curvature now and then at the price of another reduction: one step size for all needs
thousands of passes on nearly separable classes. And the penalty stays in the central problem,
where it is solved exactly, so zeros are exact.
"""

import functools
import itertools
from collections.abc import Iterator

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.solvers.regression.classification import Classification
from ooc_precision.solvers.regression.convergence import Iterate
from ooc_precision.solvers.regression.quadratic import Quadratic

#: The state that stays in memory for each row, with its label and room for one temporary.
ROW_BYTES = 42
_RELAXATION = 1.7
_VARIABLES_PER_PASS = 60  # A Gram matrix costs about one pass for every so many variables.


def iterates(problem: Classification, x: Array) -> Iterator[Iterate]:
    design, rows, loss = problem.design, problem.design.rows, problem.loss
    samples = _Samples(problem)
    # Step sizes that are refitted at once leave the first Gram matrix no use but to give a start.
    share = problem.starting_share if loss.first_refit == 1 else 1.0
    central, least_squares = problem.first_step(share)
    x = x if x.any() else least_squares
    refit_interval = max(loss.refit_interval, design.size // _VARIABLES_PER_PASS)
    next_refit = 1 if share < 1 else max(loss.first_refit, design.size // _VARIABLES_PER_PASS)
    objective, bound = np.inf, 0.0
    for count in itertools.count(1):
        update = functools.partial(samples.update, x, count == 1)
        right, sums = np.split(rows.total(update, design.size + problem.n_sums), [design.size])
        iterate = problem.judge(x, samples.pulls, sums, thorough=count % refit_interval == 0)
        yield iterate
        objective, bound = min(objective, iterate.objective), max(bound, iterate.bound)
        if count >= next_refit:
            # Ever rarer changes leave ADMM the time that it needs to converge in any metric.
            next_refit += max(refit_interval, count // 10)
            samples.refit_steps(max(objective - bound, 1e-12 * objective) / rows.n_total)
            del central
            central, right = samples.reduce(x)
        x = central.minimise(x, problem.l2 * x - right)


class _Samples:
    """The local state: the paper's y as `margins`, -τλ as `pulls`, and τ as `steps`."""

    def __init__(self, problem: Classification) -> None:
        self._problem = problem
        self.margins, self.pulls = np.zeros((2, problem.design.rows.n_local))
        self.steps = np.full(len(self.pulls), problem.loss.first_step)

    def update(self, x: Array, first: bool, part: slice, block: Array) -> Array:
        """Lines 7, 8 and then 5 for one block, followed by the certificate's sums."""
        problem, steps = self._problem, self.steps[part]
        margins, pulls = self.margins[part], self.pulls[part]
        actual = problem.margins(part, block, x)
        if first:
            with np.errstate(over="ignore", invalid="ignore"):
                problem.design.rows.check_squares(actual @ actual, part, block)
            margins[:], pulls[:] = actual, problem.loss.pull(actual)
        points = _RELAXATION * actual + (1 - _RELAXATION) * margins - pulls / steps
        pulls[:] = problem.loss.prox_pull(points, steps, margins)
        margins[:] = points + pulls / steps
        sums = problem.sums(part, block, actual, pulls)
        return np.concatenate([self._right_side(part, block, actual), sums])

    def reduce(self, x: Array) -> tuple[Quadratic, Array]:
        """The central problem and its right side for new step sizes, in one pass."""
        problem, size = self._problem, len(x)

        def term(part: slice, block: Array) -> Array:
            right = self._right_side(part, block, problem.margins(part, block, x))
            with np.errstate(over="ignore", invalid="ignore"):
                gram = problem.design.gram(block, self.steps[part])
            problem.design.rows.check_squares(gram.diagonal(), part, block)
            return np.vstack([gram, right])

        total = problem.design.rows.total(term, size + 1, size)
        return problem.central(total[:-1]), total[-1]

    def _right_side(self, part: slice, block: Array, actual: Array) -> Array:
        """The block's term of Dᵀ τ (y - λ - Dx)."""
        forces = self.steps[part] * (self.margins[part] - actual) + self.pulls[part]
        return self._problem.design.transposed_times(block, self._problem.signs[part] * forces)

    def refit_steps(self, slack: float) -> None:
        rows, loss = self._problem.design.rows, self._problem.loss
        squares, total = rows.team.sum(np.array([self.pulls @ self.pulls, self.pulls.sum()]))
        typical = squares / total if squares > 0 else slack
        for part in rows.parts:
            self.steps[part] = loss.steps(self.margins[part], self.pulls[part], typical, slack)
