"""The penalty on one pair's entries in all groups. NaN marks an entry that is held at zero."""

import math
from typing import NamedTuple

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel

_MOST_NEWTON_STEPS = 30
#: The rows of a kernel's `pair`: the entry's gradient or pull, its curvature, and the result.
PULL, CURVATURE, BEST = range(3)
_SHIFTED, _LOW, _HIGH, _KNOTS, _SLOPES, _OFFSETS = range(3, 9)


class JointPenalty(NamedTuple):
    """alpha Σ |θ_k|, plus beta times ‖θ‖₂, or if `fused` times Σ |θ_k - θ_(k-1)|."""

    alpha: float
    beta: float
    fused: bool

    def level(self, n_groups: int) -> float:
        """A pair stays at zero unless some group's gradient exceeds this (Danaher et al. 2014)."""
        return self.alpha + (0.0 if self.fused else self.beta / math.sqrt(n_groups))

    def total(self, edges: Array) -> float:
        """Over the columns of a (groups, pairs) array, each of which counts twice."""
        ties = abs(np.diff(edges, axis=0)) if self.fused else np.linalg.norm(edges, axis=0)
        return 2 * float(self.alpha * abs(edges).sum() + self.beta * ties.sum())

    def moves(self, gradients: Array, margin: float = 0.0) -> Array:
        """For each row of (pairs, groups), whether it leaves zero, or would within a margin."""
        out = np.empty(len(gradients))
        _excesses(gradients, self._replace(alpha=self.alpha - margin), out)
        return out > 0


def pair_space(n_groups: int) -> Array:
    return np.empty((9, 2 * n_groups + 2))


@bare_kernel
def excess(gradient: Array, count: int, penalty: JointPenalty) -> float:
    """How far the gradient at zero lies beyond what the penalty can balance."""
    alpha, beta, fused = penalty
    if not fused:
        total = 0.0
        for k in range(count):
            if abs(gradient[k]) > alpha:
                total += (abs(gradient[k]) - alpha) ** 2
        return np.sqrt(total) - beta
    # The best run of groups to move together, which pays beta at each of its inner ends.
    best = up = down = -np.inf
    for k in range(count):
        if np.isnan(gradient[k]):
            up = down = -np.inf
            continue
        opening = -beta if k else 0.0
        up, down = max(up, opening) + gradient[k] - alpha, max(down, opening) - gradient[k] - alpha
        best = max(best, max(up, down) - (beta if k < count - 1 else 0.0))
    return best


@bare_kernel
def _excesses(gradients: Array, penalty: JointPenalty, out: Array) -> None:
    for pair in range(len(out)):
        out[pair] = excess(gradients[pair], gradients.shape[1], penalty)


@bare_kernel
def minimise(pair: Array, count: int, penalty: JointPenalty) -> None:
    """Set pair[BEST] to the θ with the least Σ (curvature θ² / 2 - pull θ) plus the penalty."""
    alpha, beta, fused = penalty
    if not (fused and beta > 0):
        _shrink(pair, count, alpha, beta)
        return
    for k in range(count):
        pair[BEST, k] = 0
    # The sets {θ > t} are cuts that do not depend on each other, so each sign is solved alone.
    for side in range(2):
        sign, any_beyond = 1.0 - 2 * side, False
        for k in range(count):
            pull = pair[PULL, k]
            pair[_SHIFTED, k] = -3 * beta if np.isnan(pull) else sign * pull - alpha
            any_beyond |= pair[_SHIFTED, k] > 0
        if any_beyond:
            value = _fuse(pair, count, beta)
            for k in range(count - 1, -1, -1):
                if k < count - 1:
                    value = min(max(value, pair[_LOW, k]), pair[_HIGH, k])
                if value > 0:
                    pair[BEST, k] = sign * value


@bare_kernel
def _shrink(pair: Array, count: int, alpha: float, beta: float) -> None:
    """The norm t of the result solves Σ (c / (curvature t + beta))² = 1, for the shrunk pulls c."""
    total, steepest, flattest = 0.0, 0.0, np.inf
    for k in range(count):
        pair[BEST, k] = 0
        if abs(pair[PULL, k]) > alpha:
            pair[BEST, k] = pair[PULL, k] - np.copysign(alpha, pair[PULL, k])
            total += pair[BEST, k] ** 2
            steepest, flattest = (
                max(steepest, pair[CURVATURE, k]),
                min(flattest, pair[CURVATURE, k]),
            )
    if total <= beta * beta:
        for k in range(count):
            pair[BEST, k] = 0
        return
    norm = (np.sqrt(total) - beta) / steepest
    for _ in range(_MOST_NEWTON_STEPS if beta > 0 and flattest < steepest else 0):
        total = slope = 0.0
        for k in range(count):
            inverse = 1 / (pair[CURVATURE, k] * norm + beta)
            square = (pair[BEST, k] * inverse) ** 2
            total, slope = total + square, slope + square * pair[CURVATURE, k] * inverse
        step = total * (np.sqrt(total) - 1) / slope
        norm += step
        if abs(step) <= 1e-5 * norm:
            break
    for k in range(count):
        pair[BEST, k] *= norm / (pair[CURVATURE, k] * norm + beta)


@bare_kernel
def _fuse(pair: Array, count: int, beta: float) -> float:
    """Total variation by dynamic programming (Johnson 2013). Returns the last entry.

    Each other is its successor, clipped to [low, high]. The derivative of the cost so far is
    piecewise linear, and each knot holds what its slope and offset gain there.
    """
    left, right = count, count - 1
    for k in range(count):
        last, carried = k == count - 1, beta if k else 0.0
        slope, offset, goal = pair[CURVATURE, k], -pair[_SHIFTED, k] - carried, -beta * (not last)
        while left <= right and slope * pair[_KNOTS, left] + offset < goal:
            slope, offset = slope + pair[_SLOPES, left], offset + pair[_OFFSETS, left]
            left += 1
        if last:
            return -offset / slope
        top_slope, top_offset = pair[CURVATURE, k], carried - pair[_SHIFTED, k]
        while left <= right and top_slope * pair[_KNOTS, right] + top_offset > beta:
            top_slope -= pair[_SLOPES, right]
            top_offset -= pair[_OFFSETS, right]
            right -= 1
        left, right = left - 1, right + 1
        pair[_LOW, k] = pair[_KNOTS, left] = (-beta - offset) / slope
        pair[_SLOPES, left], pair[_OFFSETS, left] = slope, offset + beta
        pair[_HIGH, k] = pair[_KNOTS, right] = (beta - top_offset) / top_slope
        pair[_SLOPES, right], pair[_OFFSETS, right] = -top_slope, beta - top_offset
    return 0.0
