"""Where to try next, from a quadratic model of the objective between the last few estimates.

With L at its best, the objective is convex in Θ. If Θ is the graphical lasso of S - UUᵀ and implies
the factors V, then UUᵀ - VVᵀ is a subgradient there. So the last fits give the curvature along
their differences, and the same combination of their UUᵀ leads to the model's minimum. Unlike
Anderson mixing, this goes downhill in the flat valleys where edges can stand in for a factor.
"""

import functools
import operator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ooc_precision.data.panel import Panel
from ooc_precision.linalg.low_rank import positive_part, row_squares
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run

# All tuned on factors over chains, stocks and genes. Older fits mislead more than they help.
_DEPTH, _DEPENDENT = 5, 1e-3
_FIRST_SHARE, _FIRST_FLOOR, _LOWEST_FLOOR = 0.5, 0.3, 1e-4
_PATIENCE = 10


@dataclass(frozen=True, eq=False)
class Point:
    theta: sp.csr_array
    objective: float
    given: Array
    implied: Array


class Secants:
    def __init__(self) -> None:
        self.best: Point | None = None
        #: Trials in a row that were no better.
        self.setbacks = 0
        self._points: list[Point] = []
        #: The least curvature that is believed, as a share of the graphical lasso's own.
        self._floor, self._boldness = _FIRST_FLOOR, 1.0

    def note_setback(self) -> None:
        self.setbacks += 1
        self._floor, self._boldness = min(3 * self._floor, 1), 0.7 * self._boldness

    def proposal(self, new: Point, run: Run) -> Array:
        """The U to try after this fit."""
        if self.best is None or self.setbacks >= _PATIENCE:  # The best one was lucky in its errors.
            self.best, self._points, self.setbacks = new, [], 0
        points = self._points = [*self._points[1 - _DEPTH :], new]
        if self.best not in points:
            points[0] = self.best
        theta, given, slope = _on_common_pattern(points)
        if len(points) > 1:
            old = points.index(self.best)
            self._compare(new, *(slope[[old, -1]] @ (theta[-1] - theta[old])))
        base = points.index(self.best)
        moves, share = self._newton_step(theta, given, slope, base)
        weights = np.eye(len(points))[base] + np.diff(np.eye(len(points)), axis=0).T @ moves
        # From the model's minimum, go some way down its slope, to learn of a new direction.
        share *= self._boldness
        factors = [factor for point in points for factor in (point.given, point.implied)]
        rank = max(self.best.given.shape[1], self.best.implied.shape[1])
        return positive_part(factors, np.kron(weights, [1 - share, share]), rank, run)

    def _compare(self, new: Point, least: float, most: float) -> None:
        """By convexity the objective has risen by between these. If not, that is its own error."""
        assert self.best is not None
        rise = new.objective - self.best.objective
        if (rise if least < rise < most else least + most) > 0:
            return self.note_setback()
        self.best, self.setbacks = new, 0
        self._floor = max(self._floor / np.sqrt(3), _LOWEST_FLOOR)
        self._boldness = min(2 * self._boldness, 1)

    def _newton_step(
        self, theta: Array, given: Array, slope: Array, base: int
    ) -> tuple[Array, float]:
        """Multiples of the differences between successive points; and a safe share of a slope."""
        steps = np.diff(theta, axis=0)
        metric, curvature = (steps @ np.diff(each, axis=0).T for each in (given, slope))
        unit = np.where(metric.diagonal() > 0, metric.diagonal(), np.inf) ** -0.5
        if not unit.any():
            return np.zeros(len(steps)), _FIRST_SHARE
        metric, curvature = (
            (each + each.T) / 2 * unit * unit[:, None] for each in (metric, curvature)
        )
        squares, axes = np.linalg.eigh(metric)
        axes = axes[:, squares > _DEPENDENT] / np.sqrt(squares[squares > _DEPENDENT])
        values, vectors = np.linalg.eigh(axes.T @ curvature @ axes)
        axes = unit[:, None] * (axes @ vectors)
        lengths = axes.T @ (steps @ slope[base]) / np.maximum(abs(values), self._floor)
        return -axes @ lengths, 1 / max(curvature.diagonal().max(), 1)


def _on_common_pattern(points: list[Point]) -> tuple[Array, Array, Array]:
    """Each point's Θ, UUᵀ and subgradient, as rows whose products are traces."""
    pattern = Pattern.of(functools.reduce(operator.add, (abs(each.theta) for each in points)))[0]

    def of_sparse(matrix: sp.csr_array) -> Array:
        (own, x), out = Pattern.of(matrix), np.zeros(pattern.size + pattern.n_edges)
        own, x = own.support(x)
        out[pattern.entries(pattern.find(own.rows, own.columns))] = x
        out[pattern.size :] *= 2
        return out

    def of_factor(factor: Array) -> Array:
        panel = Panel.of(factor)
        return np.append(row_squares(factor), panel.dots(panel, pattern.rows, pattern.columns))

    given = np.array([of_factor(each.given) for each in points])
    implied = np.array([of_factor(each.implied) for each in points])
    return np.array([of_sparse(each.theta) for each in points]), given, given - implied
