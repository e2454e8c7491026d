"""The lasso from the Gram matrix alone (section 4 of the paper)."""

from collections.abc import Iterator

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.team import Team
from ooc_precision.solvers.regression.convergence import Iterate
from ooc_precision.solvers.regression.quadratic import Quadratic


def lasso_bound(squares: float, overlap: float, steepest: float, alpha: float) -> float:
    """The dual objective at the best feasible multiple of the residual r.

    The arguments are r·r, r·y and ‖Xᵀr‖∞, each divided by n.
    """
    if squares <= 0:
        return 0.0
    multiple = min(max(overlap / squares, 0.0), alpha / steepest if steepest else np.inf)
    return multiple * overlap - multiple**2 * squares / 2


class GramLasso:
    """Minimise ‖y - Xw‖² / 2n + alpha ‖w‖₁, given [X, y]ᵀ[X, y] / n, which is overwritten."""

    def __init__(self, moments: Array, alpha: float, team: Team) -> None:
        self._alpha = alpha
        self._cross, self._target_squares = moments[-1, :-1].copy(), float(moments[-1, -1])
        hessian = np.ascontiguousarray(moments[:-1, :-1])
        self._quadratic = Quadratic(hessian, np.full(len(hessian), alpha), team)
        self.empty = Iterate(np.zeros(len(hessian)), self._target_squares / 2, 0.0)

    def iterates(self, weights: Array) -> Iterator[Iterate]:
        while True:
            weights = self._quadratic.minimise(weights, self._gradient(weights), rounds=1)
            yield self.judge(weights)

    def minimise(self, weights: Array) -> Array:
        return self._quadratic.minimise(weights, self._gradient(weights))

    def judge(self, weights: Array) -> Iterate:
        gradient = self._gradient(weights)
        overlap = self._target_squares - self._cross @ weights
        squares = max(overlap + gradient @ weights, 0.0)
        if self._alpha:
            bound = lasso_bound(squares, overlap, abs(gradient).max(initial=0), self._alpha)
        else:
            newton_step = self._quadratic.minimise(weights, gradient) - weights
            bound = (squares + gradient @ newton_step) / 2
        return Iterate(weights, squares / 2 + self._alpha * abs(weights).sum(), bound)

    def _gradient(self, weights: Array) -> Array:
        return self._quadratic.times(weights) - self._cross


def without_intercept(reduced: Array, n_samples: int) -> tuple[Array, Array]:
    """From [X, c, y]ᵀ[X, c, y] with c all 1 or all 0: [X, y]ᵀ[X, y] / n about the means; those."""
    kept = np.delete(np.arange(len(reduced)), -2)
    moments, means = reduced[np.ix_(kept, kept)], reduced[-2, kept] / n_samples
    moments /= n_samples
    for row, mean in zip(moments, means, strict=True):
        row -= mean * means
    return moments, means
