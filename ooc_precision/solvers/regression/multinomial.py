"""Logistic regression on more than two classes, by proximal Newton steps.

The softmax ties a sample's classes together, so the Hessian is one transpose reduction with a row
and a column for each class and variable.
"""

import functools
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
from scipy.special import entr, log_softmax, softmax

from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.solvers.regression.classification import Classification
from ooc_precision.solvers.regression.convergence import ROUNDING, Iterate
from ooc_precision.solvers.regression.design import Design
from ooc_precision.solvers.regression.quadratic import Quadratic

_LENGTHS = np.array([2, 1, 1 / 2, 1 / 4, 1 / 16, 1 / 256, 0])  # Tried together, in one pass.
_LEAST_ROWS = 256
_DAMPING = 1e-15  # Outweighs the rounding of chances that are all but 0 or 1.


@dataclass(frozen=True)
class Multinomial:
    """Minimise -Σ_i log softmax(W d_i)[label_i] + Σ l1 |W| + l2 W² / 2, over a flat W."""

    design: Design
    labels: Array
    n_classes: int
    l1: Array
    l2: Array
    #: The diagonal of DᵀD, for each class.
    squares: Array

    @property
    def empty(self) -> Iterate:
        return Iterate(np.zeros(len(self.l1)), self.design.rows.n_total * np.log(self.n_classes), 0)

    def iterates(self, x: Array) -> Iterator[Iterate]:
        rows, size = self.design.rows, len(x)
        while True:
            total = rows.total(functools.partial(self._derivatives, x), size + 1, size)
            hessian, gradient = total[:-1], total[-1] + self.l2 * x
            hessian[np.diag_indices(size)] += self.l2 + _DAMPING * self.squares
            step = Quadratic(hessian, self.l1, rows.team).minimise(x, gradient) - x
            del total, hessian
            sums = rows.total(functools.partial(self._trial, x, step), size + len(_LENGTHS) + 2)
            force, losses, (entropy, outside) = np.split(sums, [size, -2])
            tried = x + _LENGTHS[:, None] * step
            # Only the whole step keeps the zeros that the central problem found.
            objectives = losses + abs(tried) @ self.l1 + tried**2 @ self.l2 / 2
            best = rows.team.agree(int(np.argmin(objectives + self._surcharge(objectives))))
            x = tried[best]
            yield Iterate(x, objectives[best], self._bound(force, entropy, outside, x))

    def _surcharge(self, objectives: Array) -> Array:
        """Makes the whole step win unless another gains clearly more."""
        return (_LENGTHS != 1) * 0.1 * (objectives[-1] - objectives.min())

    def _scores(self, dense: Array, x: Array) -> Array:
        return dense @ x.reshape(self.n_classes, -1).T

    def _force(self, part: slice, dense: Array, chances: Array) -> Array:
        errors = (self.labels[part, None] == np.arange(self.n_classes)) - chances
        return (errors.T @ dense).ravel()

    def _derivatives(self, x: Array, part: slice, block: Array) -> Array:
        """The block's term of the loss's Hessian, with that of its gradient as a last row."""
        dense, out = self.design.dense(block), np.zeros((len(x) + 1, len(x)))
        chances = softmax(self._scores(dense, x), axis=1)
        for some in spans(len(dense), max(len(dense) // self.n_classes, _LEAST_ROWS)):
            weighted = (chances[some, :, None] * dense[some, None]).reshape(-1, len(x))
            out[:-1] -= weighted.T @ weighted
        for own, chance in zip(spans(len(x), self.design.size), chances.T, strict=True):
            scaled = dense * np.sqrt(chance * (1 - chance))[:, None]
            out[own, own] = scaled.T @ scaled
        out[-1] = -self._force(part, dense, chances)
        return out

    def _trial(self, x: Array, step: Array, part: slice, block: Array) -> Array:
        """The loss at each length, and the dual point: the chances, moved linearly by the step."""
        dense = self.design.dense(block)
        scores, moves = self._scores(dense, x), self._scores(dense, step)
        right = (np.arange(len(dense)), self.labels[part])
        losses = [-log_softmax(scores + t * moves, axis=1)[right].sum() for t in _LENGTHS]
        chances = softmax(scores, axis=1)
        chances *= 1 + moves - (chances * moves).sum(axis=1, keepdims=True)
        inside = np.clip(chances, 0, 1)
        dual = [entr(inside).sum(), abs(chances - inside).sum()]
        return np.concatenate([self._force(part, dense, chances), losses, dual])

    def _bound(self, force: Array, entropy: float, outside: float, x: Array) -> float:
        """The dual objective, where the chances are feasible up to rounding."""
        smooth, excess = self.l2 > 0, np.maximum(abs(force) - self.l1, 0)
        if max(outside, excess[~smooth] @ (abs(x[~smooth]) + 1e-3)) > ROUNDING * entropy:
            return 0.0
        return float(entropy - excess[smooth] ** 2 @ (0.5 / self.l2[smooth]))


def two_class_iterates(problem: Classification, x: Array) -> Iterator[Iterate]:
    """For an unpenalised logistic loss, which depends on the difference of two classes' rows."""
    for_each = np.tile([problem.l1, problem.l2, problem.design.squares()], 2)
    both = Multinomial(problem.design, (problem.signs > 0).view(np.int8), 2, *for_each)
    for iterate in both.iterates(np.append(-x, x) / 2):
        negative, positive = np.split(iterate.coefficients, 2)
        yield Iterate(positive - negative, iterate.objective, iterate.bound)
