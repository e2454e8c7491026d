"""The Newton direction within an orthant, by preconditioned conjugate gradients."""

import math
from collections.abc import Callable

import numpy as np

from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.sandwich import sparse_sandwich
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.problem import smallest_subgradient

#: W D W on a part of the pattern, given that part, its entries in the whole, and D.
Hessian = Callable[[Pattern, Array, Array], Array]

_MOST_PINNINGS = 6
_MOST_CG_STEPS = 100


class Orthant:
    """The quadratic model on the active entries, each of which keeps its sign or becomes zero."""

    def __init__(
        self,
        pattern: Pattern,
        penalty: Array,
        x: Array,
        gradient: Array,
        hessian: Hessian,
        run: Run,
    ) -> None:
        p, subgradient = pattern.size, smallest_subgradient(x, gradient, penalty)
        edges = _active_edges(pattern, x[p:], subgradient[p:])
        self._hessian, self._whole, self._run = hessian, x, run
        self._active, self._entries = pattern.where(edges), pattern.entries(edges)
        self._x, self._gradient = x[self._entries], subgradient[self._entries]
        self._sign = np.sign(np.where(self._x == 0, -self._gradient, self._x))
        self._sign[penalty[self._entries] == 0] = 0

    def decrement_bound(self) -> float:
        """At least the squared Newton decrement. Below 1, a minimum exists."""
        return self._active.inner(self._gradient, self._precondition(self._gradient))

    def directions(self, accuracy: float) -> list[Array]:
        """Moves of the active entries, the most promising first and the safest last."""
        return [*self._newton_directions(accuracy), -self._gradient]

    def trial(self, direction: Array, length: float) -> tuple[Array, float]:
        """The point after a move, and the change in the objective to first order."""
        move, x = self._clipped(length * direction), self._whole.copy()
        x[self._entries] += move
        return x, self._active.inner(self._gradient, move)

    def _clipped(self, move: Array) -> Array:
        return np.where((self._x + move) * self._sign < 0, -self._x, move)

    def _curvature(self, direction: Array) -> Array:
        self._run.check()
        return self._hessian(self._active, self._entries, direction)

    def _precondition(self, residual: Array) -> Array:
        """T R T, which inverts the Hessian exactly when every pair is active."""
        return sparse_sandwich(self._active, self._x, residual, self._run)

    def _newton_directions(self, accuracy: float) -> list[Array]:
        """The minimiser with entries that would change sign pinned at zero, then the plain one.

        Clipping alone spoils an ill-conditioned step, as the other entries counted on those.
        """
        inner = self._active.inner
        goal = accuracy**2 * self.decrement_bound()
        free, move, residual = np.ones(len(self._x), bool), np.zeros(len(self._x)), -self._gradient
        plain = None
        for _ in range(_MOST_PINNINGS):
            move, residual = self._minimise(move, residual, free, goal)
            plain = move if plain is None else plain
            clipped = self._clipped(move)
            if not (crossed := clipped != move).any():
                break
            free &= ~crossed
            move, residual = clipped, residual - self._curvature(clipped - move)
        assert plain is not None
        model_falls = inner(move, self._gradient - residual) < 0
        return [move, plain] if model_falls and move is not plain else [plain]

    def _minimise(
        self, move: Array, residual: Array, free: Array, goal: float
    ) -> tuple[Array, Array]:
        """Preconditioned CG over the free entries; the residual is kept for all."""
        inner, direction, previous = self._active.inner, np.zeros(len(move)), math.inf
        for _ in range(_MOST_CG_STEPS):
            guess = self._precondition(residual * free) * free
            size = inner(residual, guess)
            if size <= goal:
                break
            direction = guess + (size / previous) * direction
            image, previous = self._curvature(direction), size
            curvature = inner(direction, image)
            if not curvature > 0:
                break
            move, residual = (
                move + size / curvature * direction,
                residual - size / curvature * image,
            )
        return move, residual


def _active_edges(pattern: Pattern, x: Array, subgradient: Array) -> Array:
    """The nonzero edges, and the worst violators among the others.

    Around a hub most violators end at zero once a few have entered, so few are let in at a time.
    """
    active, excess = x != 0, np.where(x == 0, abs(subgradient), 0)
    most = max(int(active.sum()) // 2, pattern.size)
    cut = np.partition(excess, -most - 1)[-most - 1] if len(excess) > most else 0
    return np.flatnonzero(active | ((excess > 0) & (excess >= cut)))
