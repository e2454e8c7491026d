"""At one μ: fit the graphical lasso to S - UUᵀ, and find the factors that its Θ implies.

The result is optimal if those are U again. A short step toward them lowers the objective, but a
full one overshoots, so `Secants` chooses the next U.
"""

import dataclasses
import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.deflated import Deflated
from ooc_precision.linalg.low_rank import largest_change, positive_part, row_squares
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import NoSolutionError
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso import driver as glasso
from ooc_precision.solvers.latent.modes import Aim, Modes, find_modes
from ooc_precision.solvers.latent.secants import Point, Secants
from ooc_precision.solvers.latent.start import FirstGuess
from ooc_precision.solvers.solution import Penalty, Solution, Stopping
from ooc_precision.solvers.stalls import Stalls

_ACCURACY, _ROUGHEST = 0.03, 1e-2  # of a step's parts: as a share of the last change, and at worst
_FIT_SHARE = 0.4  # of the tolerance
_KEPT_VARIANCE = 0.4  # of what a variable has left, in one step
_RETREAT, _MOST_RETREATS, _MOST_TRIAL_ITERATIONS = 0.3, 6, 100
_MOST_IDLE_STEPS = 50
_USEFUL_START = 3  # alphas, by which S - UUᵀ may have moved


@dataclass(frozen=True)
class Step:
    #: The U that the fit was given, and the factors that it implies.
    given: Array
    fit: Solution
    modes: Modes
    #: A bound on the difference of their UUᵀ, on the scale of S and on that of correlations.
    change: float
    #: Whether the fit was asked for its final accuracy.
    is_fine: bool

    @property
    def residual(self) -> float:
        return max(self.fit.residual + self.change, self.modes.residual)

    @property
    def objective(self) -> float:
        taken_out = float(np.vdot(self.given, self.fit.precision @ self.given))
        return self.fit.objective + taken_out + self.modes.gain()


class Alternation:
    def __init__(
        self, guess: FirstGuess, penalty: Penalty, stopping: Stopping, rank: int, run: Run
    ) -> None:
        """`rank` is the one that a search wants, or 0."""
        self._penalty, self._stopping, self._rank, self._run = penalty, stopping, rank, run
        self._whole, self._near = guess.whole, guess.modes
        #: Changes are this much larger on the scale of S than on that of correlations.
        self.scale = max(float(guess.whole.diagonal.max()), 1.0)
        #: What the next fit is given, and starts from; and about how far that is from optimal.
        self.left: Deflated = guess
        self.theta: sp.csr_array | None = None
        self.change = math.inf if guess.modes.rank else 0.0
        #: A U that leaves a problem with a solution.
        self._safe, self._retreats = guess.loadings, 0
        self.set_mu(guess.modes.mu)

    def set_mu(self, mu: float) -> None:
        self.mu, self._secants, self._stalls = mu, Secants(), Stalls(_MOST_IDLE_STEPS)

    @property
    def is_stalled(self) -> bool:
        return self._stalls.too_many

    def start_from(self, theta: sp.csr_array) -> None:
        """Go toward the factors that the estimate of a nearby problem implies."""
        self.theta, self.change = theta, math.inf
        self._move_toward(self._modes(theta, self._near).of_covariance())

    def fit(self) -> Solution | None:
        """None if the trial went so far that there is no solution. The next one is then shorter."""
        (tol, max_iter), run = dataclasses.astuple(self._stopping), self._run
        is_trial, roughest = self.left.loadings is not self._safe, _ROUGHEST * self.scale
        self._asked = max(min(self._accuracy, roughest), tol * (_FIT_SHARE if self.change else 1))
        limits = Stopping(
            self._asked, min(max_iter, _MOST_TRIAL_ITERATIONS if is_trial else max_iter)
        )
        try:
            settings = glasso.Settings("auto", False, limits)
            fit = glasso.solve(self.left, self._penalty, settings, self._start(), run)
            if not is_trial or fit.residual <= max(roughest, tol) or run.stopping():
                self._retreats = 0
                return fit
        except NoSolutionError:
            if not is_trial:
                raise
        self._secants.note_setback()
        self._retreats += 1
        back = self._from_safe(self.left.loadings, _RETREAT)
        self.left = self.left.moved_to(back if self._retreats < _MOST_RETREATS else self._safe)
        return None

    def _start(self) -> sp.csr_array | None:
        """A W that lies far outside its new bounds makes the first sweeps crawl."""
        reach = _USEFUL_START * self._penalty.alpha
        if reach >= self._whole.diagonal.max():
            return self.theta
        return self.theta if largest_change(self._safe, self.left.loadings) <= reach else None

    def judge(self, fit: Solution) -> Step:
        self.theta, given = fit.precision, self.left.loadings
        modes = self._modes(fit.precision, self._near)
        return Step(
            given, fit, modes, self._change(given, modes), self._asked <= self._stopping.tol
        )

    def verified(self, step: Step) -> Step:
        """Look for further factors again from random vectors, which the steps do not."""
        modes = self._modes(step.fit.precision, step.modes.factors_alone(), sure=True)
        return dataclasses.replace(step, modes=modes, change=self._change(step.given, modes))

    def advance(self, step: Step) -> None:
        point = Point(step.fit.precision, step.objective, step.given, step.modes.of_covariance())
        proposal = self._secants.proposal(point, self._run)
        self._stalls.note(step.change, step.objective if self._secants.best is point else math.inf)
        if self._secants.best is point:
            self._safe, self._safe_theta, self.change = step.given, point.theta, step.change
        self.theta = self._safe_theta
        self._move_toward(proposal)

    def _move_toward(self, loadings: Array) -> None:
        """As far as leaves every variable a share of its variance."""
        left = self._whole.diagonal - row_squares(self._safe)
        loss = float((1 - (self._whole.diagonal - row_squares(loadings)) / left).max())
        if loss > 1 - _KEPT_VARIANCE:
            loadings = self._from_safe(loadings, (1 - _KEPT_VARIANCE) / loss)
        self.left = self.left.moved_to(loadings)

    @property
    def _accuracy(self) -> float:
        """Setbacks may come from the errors of the parts, so each one asks more of them."""
        return _ACCURACY * self.change / 2**self._secants.setbacks

    def _modes(self, theta: sp.csr_array, near: Modes, sure: bool = False) -> Modes:
        accuracy = max(self._accuracy, _ACCURACY * self._stopping.tol) / self.scale
        aim = Aim(lambda _: self.mu, self._rank, float(np.clip(accuracy, 1e-13, _ROUGHEST)), sure)
        self._near = find_modes(self._whole, theta, aim, near, self._run)
        return self._near

    def _change(self, given: Array, modes: Modes) -> float:
        # A variable with a small variance is held to the tolerance on the scale of correlations.
        unit = np.sqrt(np.minimum(self._whole.diagonal, 1))[:, None]
        return largest_change(given / unit, modes.of_covariance() / unit)

    def _from_safe(self, loadings: Array, share: float) -> Array:
        rank, weights = max(self._safe.shape[1], loadings.shape[1]), np.array([1 - share, share])
        return positive_part([self._safe, loadings], weights, rank, self._run)
