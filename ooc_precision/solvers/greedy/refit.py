"""The maximum of the likelihood on a fixed graph, by L-BFGS.

Without a penalty, strong correlations make the Hessian so ill-conditioned that all depends on the
guess at its inverse from which the method starts.
"""

import contextlib
from collections import deque
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from scipy.linalg.blas import daxpy

from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.sandwich import sparse_sandwich
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import BudgetError
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.greedy.curvature import forest_inverse
from ooc_precision.solvers.greedy.inverse import GroupedFactor
from ooc_precision.solvers.greedy.local_curvature import local_bytes, local_inverse
from ooc_precision.solvers.stalls import Stalls

HISTORY = 10
# Variances of the model are inflated if one is this far above 1, and all are by this much in sum.
_INFLATED, _INFLATED_IN_ALL, _LIFT = 0.7, 200, 20
_SUFFICIENT = 0.2  # The share of the slope's promise that a step must keep.
# t_ii is 1 / (1 - R²). Beyond this, float64 cannot tell a maximum from a likelihood without one.
_UNBOUNDED = 1e8
_MOST_STEPS, _MOST_STALLS, _MOST_HALVINGS = 5000, 200, 40
# A new guess at the Hessian costs about thirty steps. The first of them is made early.
_STEPS_PER_GUESS, _FIRST_NEW_GUESS = 50, 25
_LEAST_FALL = 1.0  # Over a smaller fall of the objective the Hessian hardly changes.
_GUESS_FLOPS, _STEP_FLOPS = 2e6, 3e6  # for each variable; for a step, beside its factor


class NoMaximum(Exception):
    """The likelihood grows without bound along T, whose `diagonal` shows where."""

    def __init__(self, diagonal: Array) -> None:
        self.diagonal = diagonal


def is_loopy(pattern: Pattern) -> bool:
    return pattern.n_edges > 1.1 * pattern.size


def refit(
    pattern: Pattern, s: Array, t: Array, factor: GroupedFactor, tol: float, rough: bool, run: Run
) -> Array:
    """Move T until W is within `tol` of S on the pattern, or as near as rounding allows.

    A `rough` refit does not make sure that there is a maximum.
    """

    def value(x: Array) -> float:
        run.check()
        log_det = factor.factor(x)
        return np.inf if log_det is None else pattern.inner(s, x) - log_det

    def has_maximum() -> bool:
        """This bounds the squared Newton decrement, which is at least 1 if there is none."""
        bound = pattern.inner(gradient, sparse_sandwich(pattern, t, gradient, run))
        return abs(bound) < 0.5 and t[: pattern.size].max() < _UNBOUNDED

    if (objective := value(t)) == np.inf:
        raise NoMaximum(t[: pattern.size])
    gradient = s - factor.selected_inverse()
    forest, lifted, guessed_at = forest_inverse(pattern, s), False, np.inf
    memory, stalls = _Memory(pattern, forest), Stalls(_MOST_STALLS, 0.5, len(t))
    # Where steps are cheap, those that a guess would pay for come first. They are worth the less,
    # the better its neighbours explain a variable.
    price = int(
        _GUESS_FLOPS * pattern.size / (factor.flops + _STEP_FLOPS) / np.median(t[: pattern.size])
    )
    price *= price > _FIRST_NEW_GUESS
    for step in range(_MOST_STEPS):
        residual = abs(gradient).max()
        if residual <= tol and (rough or has_maximum()):
            return t
        stalls.note(residual, objective)
        if stalls.too_many or t[: pattern.size].max() > _UNBOUNDED:
            break
        due = step == price and is_loopy(pattern)
        due |= step > price and (step - price) % _STEPS_PER_GUESS == _FIRST_NEW_GUESS
        if due and objective < guessed_at - _LEAST_FALL:
            guessed_at = objective
            with contextlib.suppress(BudgetError):
                memory.restart(forest)  # Two of them might not fit.
                run.budget.require(local_bytes(pattern), "a guess at the Hessian")
                factor.factor(t)
                memory.restart(local_inverse(pattern, s, factor, run))
        if not lifted and (lift := _lift(gradient[: pattern.size])) is not None:
            t, lifted = np.append(t[: pattern.size] + lift, t[pattern.size :]), True
            objective, gradient = value(t), s - factor.selected_inverse()
            continue
        move, lifted = memory.direction(gradient), False
        slope, noise = pattern.inner(gradient, move), 1e-15 * abs(t).sum()
        for _ in range(_MOST_HALVINGS if slope < 0 else 0):
            if (reached := value(t + move)) <= objective + _SUFFICIENT * slope + noise:
                break
            # Near the edge of definiteness W blows up, so stay well clear of it.
            shorter = 4 if reached == np.inf else 2
            move, slope = move / shorter, slope / shorter
        else:
            break
        previous, gradient = gradient, s - factor.selected_inverse()
        memory.learn(move, previous, gradient)
        t, objective = t + move, reached
    if not has_maximum():
        raise NoMaximum(t[: pattern.size])
    return t


def _lift(diagonal_gradient: Array) -> Array | None:
    """What to add to T's diagonal if a broad mode of W has blown up.

    That hardly shows in the objective, but leaves T so near to singular that steps become tiny.
    The inflation of all variances adds up to about the mode's eigenvalue.
    """
    inflation = np.maximum(-diagonal_gradient, 0)
    if inflation.max() < _INFLATED or inflation.sum() < _INFLATED_IN_ALL:
        return None
    return _LIFT * inflation / inflation.sum()


class _Step(NamedTuple):
    move: Array
    #: Of the gradient, and the guess times that.
    change: Array
    guessed: Array
    curvature: float


class _Memory:
    """The inverse Hessian, as the latest steps correct the guess, which a step applies once."""

    def __init__(self, pattern: Pattern, guess: Callable[[Array], Array]) -> None:
        self._inner, self._steps = pattern.inner, deque[_Step](maxlen=HISTORY)
        self.restart(guess)

    def restart(self, guess: Callable[[Array], Array]) -> None:
        self._guess, self._scale = guess, 1.0
        self._last: tuple[Array, Array] | None = None
        self._steps.clear()

    def _guessed(self, gradient: Array) -> Array:
        if self._last is None or self._last[0] is not gradient:
            self._last = gradient, self._guess(gradient)
        return self._last[1]

    def learn(self, move: Array, previous: Array, gradient: Array) -> None:
        change, before = gradient - previous, self._guessed(previous)
        guessed = self._guessed(gradient) - before
        curvature, length = self._inner(move, change), self._inner(change, guessed)
        if curvature > 0 and length > 0:
            self._steps.append(_Step(move, change, guessed, curvature))
            self._scale = curvature / length

    def direction(self, gradient: Array) -> Array:
        rest, direction, weights = -gradient, -self._guessed(gradient), []
        for step in reversed(self._steps):
            weights.append(self._inner(step.move, rest) / step.curvature)
            rest = daxpy(step.change, rest, a=-weights[-1])
            direction = daxpy(step.guessed, direction, a=-weights[-1])
        direction *= self._scale
        for step in self._steps:
            share = weights.pop() - self._inner(step.change, direction) / step.curvature
            direction = daxpy(step.move, direction, a=share)
        return direction
