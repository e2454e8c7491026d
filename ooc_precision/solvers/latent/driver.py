"""Minimise -log det(Θ - L) + tr S(Θ - L) + Σ λ_ij |θ_ij| + μ tr L, over L ⪰ 0."""

import dataclasses
import math

import numpy as np
import scipy.sparse as sp

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.progress import Phase
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.inverse import invert
from ooc_precision.solvers.latent.alternation import Alternation, Step
from ooc_precision.solvers.latent.choosing_mu import RankSearch
from ooc_precision.solvers.latent.solution import LatentSolution
from ooc_precision.solvers.latent.start import FirstGuess
from ooc_precision.solvers.solution import Penalty, Solution, Stopping

_STATE = "latent"
_SETTLED = 0.02  # the change at which a rank is believed, over the range of μ that is left


@dataclasses.dataclass(frozen=True)
class Settings:
    #: With a `rank`, this is where the search for one that gives it begins.
    mu: float
    rank: int | None
    stopping: Stopping


def solve(
    guess: FirstGuess, penalty: Penalty, settings: Settings, start: sp.csr_array | None, run: Run
) -> LatentSolution:
    if penalty.alpha == 0 and not penalty.exceptions.size:
        return _with_factors(invert(guess.whole, run), guess.loadings[:, :0], settings.mu)
    fit = _Fit(guess, penalty, settings, run)
    try:
        if not fit.resume() and start is not None:
            fit.steps.start_from(start)
        with run.phase("Factors and edges", unit="fits") as phase:
            return fit.solution(phase)
    except Stopped:
        if fit.unchecked is None:
            raise
        return fit.unchecked


class _Fit:
    def __init__(self, guess: FirstGuess, penalty: Penalty, settings: Settings, run: Run) -> None:
        rank, stopping = settings.rank, settings.stopping
        self.steps = Alternation(guess, penalty, stopping, rank or 0, run)
        self.steps.set_mu(settings.mu)
        #: What a stop returns.
        self.unchecked: LatentSolution | None = None
        variance = float(guess.whole.diagonal.mean())
        self._search = None if rank is None else RankSearch(rank, variance)
        self._alpha, self._stopping, self._run, self._n_iter = penalty.alpha, stopping, run, 0

    def solution(self, phase: Phase) -> LatentSolution:
        steps, tol = self.steps, self._stopping.tol
        while True:
            if (step := self._step()) is None:
                continue
            phase.advance(1, f"rank {step.modes.rank}, residual {step.residual:.1e}")
            exhausted = self._n_iter >= self._stopping.max_iter or steps.is_stalled
            if exhausted or (step.is_fine and step.residual <= tol and not self._is_off(step)):
                step = steps.verified(step)
                if exhausted or (step.residual <= tol and not self._is_off(step)):
                    self._save()
                    return self._result(step)
            if self._search is not None and self._is_off(step):
                self._search.note(steps.mu, step.modes.rank)
                steps.set_mu(self._search.proposal(step.modes.excesses))
                steps.change = math.inf
                step = steps.judge(step.fit)
            steps.advance(step)
            self._save()

    def _step(self) -> Step | None:
        steps, run = self.steps, self._run
        with run.checkpoint.scope("step"):
            fit = steps.fit()
            if fit is not None and (self.unchecked is None or math.isfinite(fit.residual)):
                loadings = _of_precision(fit.precision, steps.left.loadings)
                unchecked = Solution(fit.precision, math.inf, math.inf, self._n_iter, fit.solvers)
                self.unchecked = _with_factors(unchecked, loadings, steps.mu)
            run.check()
            run.checkpoint.clear_scope()
        self._n_iter += 1
        return None if fit is None else steps.judge(fit)

    def _is_off(self, step: Step) -> bool:
        """Whether the step shows that μ gives another rank than the wanted one."""
        search = self._search
        if search is None or search.is_exhausted or step.modes.rank == search.rank:
            return False
        return step.change <= max(_SETTLED * search.width * self.steps.scale, self._stopping.tol)

    def _result(self, step: Step) -> LatentSolution:
        whole = Solution(
            step.fit.precision, step.residual, step.objective, self._n_iter, step.fit.solvers
        )
        return _with_factors(whole, step.modes.of_precision(), step.modes.mu)

    def _save(self) -> None:
        """The next fit's problem. That fit keeps its own state until it has ended."""
        steps, search = self.steps, self._search
        if self._run.checkpoint.enabled and steps.theta is not None:
            self._run.checkpoint.save(
                _STATE,
                numbers=[self._alpha, steps.mu, steps.change],
                bounds=[search.too_low, search.too_high] if search else [],
                loadings=steps.left.loadings,
                **{name: getattr(steps.theta, name) for name in ("data", "indices", "indptr")},
            )

    def resume(self) -> bool:
        saved, steps = self._run.checkpoint.load(_STATE), self.steps
        if saved is None or saved["numbers"][0] != self._alpha:
            return False
        _, mu, steps.change = saved["numbers"].tolist()
        steps.set_mu(mu)
        steps.left, shape = steps.left.moved_to(saved["loadings"]), (len(saved["loadings"]),) * 2
        steps.theta = sp.csr_array((saved["data"], saved["indices"], saved["indptr"]), shape)
        if self._search is not None:
            self._search.too_low, self._search.too_high = saved["bounds"].tolist()
        return True


def _of_precision(theta: sp.csr_array, loadings: Array) -> Array:
    """The F for which (Θ - FFᵀ)⁻¹ = Θ⁻¹ + UUᵀ."""
    image = theta @ loadings
    values, vectors = np.linalg.eigh(loadings.T @ image)
    return image @ (vectors / np.sqrt(1 + values))[:, ::-1]


def _with_factors(solution: Solution, loadings: Array, mu: float) -> LatentSolution:
    """Each factor gets the sign of its largest loading."""
    largest = loadings[abs(loadings).argmax(axis=0), np.arange(loadings.shape[1])]
    fields = {field.name: getattr(solution, field.name) for field in dataclasses.fields(Solution)}
    return LatentSolution(**fields, loadings=loadings * np.sign(largest), mu=mu)
