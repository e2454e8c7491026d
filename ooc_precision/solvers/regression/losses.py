"""Classification losses f of the margin m. A sample's dual variable is its pull, -f'(m)."""

import math
from abc import ABC, abstractmethod

import numpy as np
from scipy.special import expit

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import kernel


class Loss(ABC):
    #: ADMM's step size τ for all samples at the start, tuned on the paper's synthetic problem.
    first_step: float
    #: Iterations before and between new step sizes, while a Gram matrix costs only a few passes.
    first_refit: int
    refit_interval: int

    @abstractmethod
    def value(self, margins: Array) -> float:
        """Σ f(m)."""

    @abstractmethod
    def pull(self, margins: Array) -> Array: ...

    @abstractmethod
    def dual_value(self, pulls: Array) -> float:
        """-Σ f*(-pull), where f* is the conjugate."""

    @abstractmethod
    def prox_pull(self, points: Array, steps: Array, guess: Array) -> Array:
        """The pull at argmin_m f(m) + τ/2 (m - point)², which is at point + pull / τ."""

    @abstractmethod
    def steps(self, margins: Array, pulls: Array, typical_pull: float, slack: float) -> Array:
        """Step sizes near the curvature of f, smoothed over `slack`, the gap for each sample."""


class Logistic(Loss):
    first_step = 0.1
    first_refit, refit_interval = 1, 5

    def value(self, margins: Array) -> float:
        return float((np.log1p(np.exp(-abs(margins))) - np.minimum(margins, 0)).sum())

    def pull(self, margins: Array) -> Array:
        return expit(-margins)

    def dual_value(self, pulls: Array) -> float:
        inside = np.clip(pulls, 1e-300, 1 - 1e-16)
        return -float(inside @ np.log(inside) + (1 - inside) @ np.log1p(-inside))

    def prox_pull(self, points: Array, steps: Array, guess: Array) -> Array:
        pulls = np.empty(len(points))
        _logistic_pulls(points, steps, guess, pulls)
        return pulls

    def steps(self, margins: Array, pulls: Array, typical_pull: float, slack: float) -> Array:
        return np.maximum(pulls * (1 - pulls), max(1e-4 * slack, 1e-15))


class Hinge(Loss):
    first_step = 0.3
    first_refit, refit_interval = 10, 10

    def value(self, margins: Array) -> float:
        return float(np.maximum(1 - margins, 0).sum())

    def pull(self, margins: Array) -> Array:
        return (margins < 1) * 1.0

    def dual_value(self, pulls: Array) -> float:
        return float(pulls.sum())

    def prox_pull(self, points: Array, steps: Array, guess: Array) -> Array:
        return np.clip(steps * (1 - points), 0, 1)

    def steps(self, margins: Array, pulls: Array, typical_pull: float, slack: float) -> Array:
        # Stiff on the kink and loose away from it, as under an interior-point barrier.
        room, blur = np.minimum(pulls, 1 - pulls), slack / 2
        return (room**2 + blur * typical_pull) / ((1 - margins) ** 2 * typical_pull + blur)


class SquaredHinge(Loss):
    first_step = 0.6
    first_refit, refit_interval = 1, 5

    def value(self, margins: Array) -> float:
        return float((np.maximum(1 - margins, 0) ** 2).sum())

    def pull(self, margins: Array) -> Array:
        return 2 * np.maximum(1 - margins, 0)

    def dual_value(self, pulls: Array) -> float:
        return float(pulls.sum() - pulls @ pulls / 4)

    def prox_pull(self, points: Array, steps: Array, guess: Array) -> Array:
        return self.pull(points) * steps / (steps + 2)

    def steps(self, margins: Array, pulls: Array, typical_pull: float, slack: float) -> Array:
        blur = slack / 2
        return (pulls**2 / 2 + blur * min(typical_pull, 1)) / ((1 - margins) ** 2 + blur)


@kernel
def _logistic_pulls(points: Array, steps: Array, guess: Array, out: Array) -> None:
    """Solve τ (m - point) = 1 / (1 + exp(m)) by Newton's method, and keep the right side."""
    for i in range(len(points)):
        point, step, margin = points[i], steps[i], guess[i]
        # The equation has one curvature on the root's side of zero, so Newton converges there.
        side = 1.0 if step * point > -0.5 else -1.0
        pull = 0.0
        for _ in range(100):
            margin = side * max(side * margin, 0.0)
            pull = 1 / (1 + math.exp(min(margin, 700.0)))
            curvature = pull * (1 - pull)
            move = (pull - step * (margin - point)) / (step + curvature)
            margin += move
            if abs(move) < 1e-3:
                pull -= curvature * move * (1 - move * (0.5 - pull))
                break
        out[i] = pull
