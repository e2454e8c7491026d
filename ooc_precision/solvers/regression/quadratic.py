"""The central node's problem: a quadratic with an l1 penalty, by forward-backward splitting."""

import math

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.team import Team

_SPLITTING_STEPS = 25
_FACE_STEPS = 12
_MOST_ROUNDS = 20
# Added to a unit diagonal before factoring. Steps are increments, so it does not move the optimum.
_JITTERS = (1e-12, 1e-9, 1e-6, 1.0)


def soft_threshold(values: Array, threshold: Array | float) -> Array:
    return values - np.clip(values, -threshold, threshold)


class Quadratic:
    """Steps δ that lower ½ δᵀHδ + gradientᵀδ + Σ l1_j |x_j + δ_j|. H is overwritten."""

    def __init__(self, hessian: Array, l1: Array, team: Team) -> None:
        diagonal = hessian.diagonal()
        self._unit = np.sqrt(np.where(diagonal > 0, diagonal, 1.0))
        hessian /= self._unit
        hessian /= self._unit[:, None]
        self._hessian, self._l1, self._team = hessian, l1 / self._unit, team
        self._lipschitz = 1.0
        self._face: Array | None = None
        self._factor: tuple[Array, bool] | None = None

    def times(self, vector: Array) -> Array:
        return self._unit * (self._hessian @ (self._unit * vector))

    def minimise(self, x: Array, gradient: Array, rounds: int = _MOST_ROUNDS) -> Array:
        """x + δ. Splitting finds the signs, and a linear solve then finishes on them."""
        x, gradient = x * self._unit, gradient / self._unit
        with self._team.apart():
            for _ in range(rounds):
                if self._l1.any():
                    x, gradient = self._forward_backward(x, gradient)
                x, gradient, settled = self._descend_face(x, gradient)
                entering = (x == 0) & (self._l1 > 0) & (abs(gradient) > self._l1 * (1 + 1e-9))
                if (settled and not entering.any()) or self._team.run.stopping():
                    break
        return self._team.agree(x / self._unit)

    def _forward_backward(self, x: Array, gradient: Array) -> tuple[Array, Array]:
        """Accelerated proximal gradient steps, with backtracking and restarts."""
        ahead, slope, momentum = x, gradient, 1.0
        for _ in range(_SPLITTING_STEPS):
            while True:
                new = soft_threshold(ahead - slope / self._lipschitz, self._l1 / self._lipschitz)
                step = new - ahead
                change = self._hessian @ step
                if not step @ change > self._lipschitz * (step @ step):
                    break
                self._lipschitz *= 1.5
            if step @ (new - x) < 0:
                momentum = 1.0
            previous, momentum = momentum, (1 + math.sqrt(1 + 4 * momentum**2)) / 2
            push, new_gradient = (previous - 1) / momentum, slope + change
            ahead, slope = new + push * (new - x), new_gradient + push * (new_gradient - gradient)
            x, gradient = new, new_gradient
        return x, gradient

    def _descend_face(self, x: Array, gradient: Array) -> tuple[Array, Array, bool]:
        """Newton steps that keep the signs, dropping the coefficients that reach zero."""
        for _ in range(_FACE_STEPS):
            face = np.flatnonzero((x != 0) | (self._l1 == 0))
            slope = gradient + self._l1 * np.sign(x)
            direction = np.zeros(len(x))
            direction[face] = -self._solve(face, slope[face])
            crossing = (self._l1 > 0) & (x * (x + direction) < 0)
            if not crossing.any():
                return x + direction, gradient + self._hessian @ direction, True
            reach = np.full(len(x), np.inf)
            reach[crossing] = -x[crossing] / direction[crossing]
            # The first crossing always descends; a later one drops more at once.
            lengths = np.append(np.quantile(reach[crossing], [0, 0.1, 0.3, 0.6]), 1.0)[:, None]
            steps = np.where(reach <= lengths, -x, lengths * direction)
            changes = steps @ self._hessian
            best = np.argmin(((slope + changes / 2) * steps).sum(axis=1))
            x, gradient = x + steps[best], gradient + changes[best]
            if self._team.run.stopping():
                break
        return x, gradient, False

    def _solve(self, face: Array, right: Array) -> Array:
        if not len(face):
            return right
        if self._face is None or not np.array_equal(face, self._face):
            self._face, self._factor = face, None
            for jitter in (*_JITTERS, 2.0 * len(face)):
                matrix = self._hessian[np.ix_(face, face)].T
                matrix[np.diag_indices(len(face))] += jitter
                try:
                    with self._team.run.threaded_blas(len(face) ** 3 / 3, len(face)):
                        self._factor = cho_factor(matrix, overwrite_a=True, check_finite=False)
                    break
                except np.linalg.LinAlgError:
                    continue
        return cho_solve(self._factor, right, check_finite=False)
