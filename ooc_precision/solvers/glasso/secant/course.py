"""Stepping until all pairs are certified: when to look at them, change the pattern, or give way."""

import math

from ooc_precision.covariance.pairs import Pairs
from ooc_precision.linalg.symbolic import plan_elimination
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.progress import Phase
from ooc_precision.solvers.glasso.certificate import Certificate, Verdict
from ooc_precision.solvers.glasso.factor_check import reveal_inverse
from ooc_precision.solvers.glasso.job import GiveWay, Job, Rival, plan_if_room
from ooc_precision.solvers.glasso.secant import cost
from ooc_precision.solvers.glasso.secant.descent import Descent
from ooc_precision.solvers.glasso.secant.looks import worst_candidates
from ooc_precision.solvers.stalls import Stalls

STEPS_PER_ITERATION = 3  # They do about as much as a Newton step.
# Typical violations at which the candidates, and then all pairs, are worth a look.
_ROUGH, _FAIR = 0.03, 1e-3
#: Distances from the bound, within which a pair is admitted, and kept on the pattern.
ADMITTED, _KEPT = 0.004, 0.01
_MOST_LOOKS, _MOST_IDLE_STEPS, _MOST_EARLY_FACTORS = 8, 10, 45
_WORTH_REORDERING, _UNFORESEEN = 1.2, 8  # times the factor's entries, and its first cost


class Course:
    def __init__(self, descent: Descent, job: Job, rival: Rival, phase: Phase) -> None:
        self._descent, self._job, self._rival, self._phase = descent, job, rival, phase
        self._run, self._aim = job.control.run, 0.9 * job.control.tol
        self._first_flops = descent.plan.flops

    @property
    def exhausted(self) -> bool:
        return self._descent.n_steps >= STEPS_PER_ITERATION * max(self._job.control.max_iter, 1)

    def certify(self) -> float:
        """Step until the pattern is solved. Returns a bound on the violations off it."""
        descent, typical = self._descent, _FAIR if self._admit_candidates() else 0.0
        for _ in range(_MOST_LOOKS):
            self._until(typical)
            verdict, typical = self._look(), 0.0
            if self.exhausted or max(verdict.worst, descent.worst) <= self._aim:
                return verdict.worst
            self._revise(verdict.pairs, remember=verdict.worst < 2 * _KEPT)
            if descent.worst < ADMITTED:
                seen, seen_w = descent.x, descent.w
                self._until(0)
                if self._stays_within(seen, seen_w, -verdict.rest):
                    return 0.0
        raise GiveWay

    def _admit_candidates(self) -> bool:
        """True if some are still left out."""
        descent, known, listed = self._descent, self._job.problem.candidates, self._descent.problem
        if len(known.s) > cost.FEW_MORE * listed.pattern.n_edges:
            self._until(_ROUGH)
            descent.factor.release_inverse()
            self._revise(worst_candidates(descent.problem, descent.factor, ADMITTED, self._run))
            return True
        rest = Pairs(known.all_rows(), known.columns, known.s)
        if (rest := rest.where(listed.pattern.find(*rest[:2]) < 0)).size:
            self._until(_ROUGH / 3)
            self._revise(rest)
        return False

    def _until(self, typical: float) -> None:
        descent, stalls = self._descent, Stalls(_MOST_IDLE_STEPS, 0.5)
        while descent.typical > typical and descent.worst > self._aim and not self.exhausted:
            crawls = descent.n_factors > _MOST_EARLY_FACTORS and descent.typical > ADMITTED
            if crawls or stalls.too_many or not descent.step():
                raise GiveWay
            stalls.note(descent.typical)
            self._phase.advance(1, f"residual {descent.worst:.1e}")
            self._job.control.offer(descent.problem, descent.x)

    def _look(self) -> Verdict:
        descent, problem = self._descent, self._descent.problem
        descent.factor.release_inverse()
        is_local = self._job.shape.width < problem.size
        threshold = problem.safe_w / 2 if is_local else -math.inf
        certificate = Certificate(problem, ADMITTED, threshold, self._run)
        state = descent.factor, problem.pattern, descent.x, descent.w
        reveal_inverse(*state, certificate, self._run)
        return certificate.verdict()

    def _revise(self, pairs: Pairs, remember: bool = False) -> None:
        """Admit pairs, and drop those that are far within their bounds."""
        descent, problem, job = self._descent, self._descent.problem, self._job
        kept = (descent.x != 0) | (abs(problem.s - descent.w) > problem.penalty - _KEPT)
        problem, x = problem.restricted(kept[problem.size :], descent.x)
        problem, x = problem.extended(pairs, x)
        del descent.factor
        most = _WORTH_REORDERING * descent.plan.entries
        plan = plan_elimination(problem.pattern, most, descent.plan.order)
        plan = plan or plan_if_room(problem.pattern, self._run)
        if plan is None or not self._run.budget.fits(cost.factor_bytes(job, plan, len(x))):
            raise GiveWay
        if plan.flops > _UNFORESEEN * self._first_flops + 1e9:
            left = cost.remaining_seconds(job, plan.flops, plan.entries, len(x))
            if left > 2 * self._rival(job):
                raise GiveWay
        if not descent.move_to(problem, x, plan, remember):
            raise GiveWay

    def _stays_within(self, seen: Array, seen_w: Array, distance: float) -> bool:
        """Whether no entry of W is that far from the W of `seen`. If not, the factor is restored.

        If T lies between (1 ± δ) T₀, then |W - W₀|_ij <= √(W₀_ii W₀_jj) δ / (1 - δ).
        """
        descent = self._descent
        share = distance / (distance + float(seen_w[: descent.problem.size].max()))
        if distance > 0 and all(
            descent.factor.factor(seen + (descent.x - seen) / signed, self._run) is not None
            for signed in (share, -share)
        ):
            return True
        if not descent.refresh():
            raise GiveWay
        return False
