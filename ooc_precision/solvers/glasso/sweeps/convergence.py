"""Sweeping until the estimate looks converged: when to add pairs, hold more of W, or give way."""

import contextlib
import dataclasses
import math
from typing import Any

import numpy as np

from ooc_precision.runtime.progress import Phase
from ooc_precision.solvers.glasso.job import GiveWay, Job, Rival
from ooc_precision.solvers.glasso.sweeps import all_pairs
from ooc_precision.solvers.glasso.sweeps.cost import MANY_SAMPLES, sweep_seconds
from ooc_precision.solvers.glasso.sweeps.iterate import Change, Iterate
from ooc_precision.solvers.glasso.sweeps.relaxation import Relaxation
from ooc_precision.solvers.glasso.sweeps.rows import Pace
from ooc_precision.solvers.stalls import Stalls

_SWEEPS_PER_ITERATION = 5  # They do about as much as a Newton step.
# Distances from the bound, within which a pair is: worked on; admitted; and kept on the pattern.
_WORKED, _ADMITTED, _KEPT = 0.001, 0.005, 0.02
_FARTHEST_WATCHED = 0.025
# If W still moves far by then, pairs that sit out a sweep are thrown past their bounds and back.
_SWEEPS_TO_SWING, _WORKED_LATE = 12, 0.01
_STRAINED, _NARROW, _SWEEPS_TO_EASE = 0.5, 0.2, 3
_SWEEPS_BETWEEN_LOOKS, _SWEEPS_BETWEEN_IDLE_LOOKS = 4, 14
# Where one entry of W makes this share of a change that hardly falls, its rows leave their colours.
_LONE_SHARE, _MOST_APART = 0.02, 144
# The changes still to come add up to the error. Where they fall fast, they mostly swing to and fro,
# and settling takes them out. Fitted to scans and genes.
_SETTLING_GAIN = 5.5
#: The error at which rounding takes over.
FINEST_FLOAT32 = 1e-6
_LEAST_SWEEPS_TO_JUDGE, _MOST_IDLE_SWEEPS, _SWEEPS_TO_KNOW_EDGES = 60, 15, 6
_LARGEST_DIAGONAL = 1e7  # Beyond this, it takes Newton's method to tell whether a minimum exists.
# A block that is left out spoils the estimate by about its size, and more so around hubs.
_NEGLIGIBLE_PER_TOL, _LOCAL_NORM = 1.5, 20
_WORTH_FILLING = 0.6  # With more of W held than this, the rest costs less than its absence.


class Sweeps:
    def __init__(self, job: Job, rival: Rival, dtype: Any, cleanup: contextlib.ExitStack) -> None:
        self.iterate, self.count = Iterate(job, dtype, cleanup), 0
        self.change = Change(math.inf, math.inf, math.inf)
        #: A bound on |S - W| - λ for all pairs that are not on the pattern.
        self.unwatched = math.inf
        self._job, self._rival, self._control = job, rival, job.control
        self._relaxation = Relaxation(job.shape.coupling, exact=self.iterate.by_colour is None)
        #: Blocks of W with no larger entry are left out.
        self._negligible, self._fineness = math.inf, _NEGLIGIBLE_PER_TOL * job.control.tol
        #: The change of W below which the candidates are due for another look.
        self._admit_below = math.inf
        self._is_lone, self._look_again_at = False, math.inf
        self._penalty = job.problem.alpha / float(np.median(job.problem.std)) ** 2
        self._known_s: all_pairs.KnownS = {}
        self._stalls = Stalls(_MOST_IDLE_SWEEPS)

    @property
    def n_iter(self) -> int:
        return min(-(-self.count // _SWEEPS_PER_ITERATION), max(self._control.max_iter, 1))

    @property
    def exhausted(self) -> bool:
        return self.count >= _SWEEPS_PER_ITERATION * max(self._control.max_iter, 1)

    @property
    def truncation_shows(self) -> bool:
        """Whether what is left out of W now makes most of its changes."""
        return self.iterate.storage.fill < 1 and self.change.of_w < 5 * self._negligible

    def release(self) -> None:
        self.iterate.release()
        self._known_s.clear()

    def hold_more(self) -> None:
        self._fineness, self._negligible = self._fineness / 3, self._negligible / 3
        self._stalls.reset()

    def until(self, aim: float, phase: Phase, most: float = math.inf) -> None:
        """Sweep at least once, until the estimate should be within `aim` once it has settled."""
        while not self.exhausted and self.count < most:
            # After a disturbance, changes grow for a while, and longer with more overshoot.
            idle = self._stalls.count > _MOST_IDLE_SWEEPS / 5 + 2 / (2 - self._relaxation.value)
            stuck = idle and self.change.of_w < 1e-4
            if self.iterate.w.values.dtype == np.float32 and (stuck or aim < FINEST_FLOAT32):
                self.iterate.storage.widen()
                self._stalls.reset()
            # An overshoot across the whole width of the bounds only sets the edges swinging.
            self._relaxation.limit(1 + self._penalty / 2 / max(self.change.of_w, 1e-300))
            self._sweep(self._relaxation.value, aim, phase)
            if self.truncation_shows or (self._is_lone and self.iterate.by_colour is not None):
                self._relaxation.hold()
            self._relaxation.observe(self.change.norm_of_w)
            rate = float(np.clip(self._relaxation.rate(), 0.4, 0.97))
            goal = aim * (1 - rate) / rate * max(_SETTLING_GAIN * (1 - rate), 1)
            # The changes of T are smaller than those of W, for which they have to stand in.
            of_w = 3 * self.change.of_t if self.truncation_shows else self.change.of_w
            change = max(self.change.of_t, of_w)
            if max(change, self._admit(change <= goal)) <= goal:
                return
            self._judge_progress(goal)

    def settle(self, phase: Phase) -> None:
        """Overshooting leaves W rough, and T's inverse then far worse. Plain sweeps smooth it."""
        for relaxation in self._relaxation.descent():
            self._sweep(relaxation, self._control.tol, phase)
        self._relaxation.disturb()
        self._stalls.reset()

    def look_at_all_pairs(self) -> float:
        """Watch every pair that is near its bound. Returns the largest violation among the new."""
        if self.iterate.problem.alpha == math.inf:
            self.unwatched = -math.inf
            return 0.0
        rate = float(np.clip(self._relaxation.rate(), 0.3, 0.9))
        still_to_move = 3 * self.change.of_w * rate / (1 - rate)
        near = min(_ADMITTED + still_to_move, _FARTHEST_WATCHED)
        verdict = all_pairs.look_at_all_pairs(self.iterate, near, self._known_s, self._control.run)
        self.iterate.watch(verdict.pairs)
        self.unwatched, self._admit_below = verdict.rest, 0
        # New edges bring others after them.
        cheap = self._known_s or self._job.problem.covariance.n_samples <= MANY_SAMPLES
        wait = _SWEEPS_BETWEEN_LOOKS if verdict.worst > _ADMITTED else _SWEEPS_BETWEEN_IDLE_LOOKS
        self._look_again_at = self.count + wait if cheap else math.inf
        if verdict.worst > self.change.of_w:
            self._relaxation.disturb()
            self._stalls.reset()
        return verdict.worst

    def _sweep(self, relaxation: float, aim: float, phase: Phase) -> None:
        iterate, last, p = self.iterate, self.change, self.iterate.problem.size
        self._choose_negligible()
        accuracy = max(min(last.of_t, 0.1) / 100, min(aim, self._control.tol) / 100)
        pace = Pace(accuracy, relaxation, self._relaxation.caution(last.of_w))
        status = f"change {last.of_t:.1e}"
        near = min(last.of_w / 2, _WORKED if self.count <= _SWEEPS_TO_SWING else _WORKED_LATE)
        change = iterate.sweep(pace, near, self._negligible, lambda: phase.advance(0, status))
        phase.advance()
        if change is None or iterate.x[:p].max() > _LARGEST_DIAGONAL:
            raise GiveWay
        self.count, self.change = self.count + 1, change
        lasting = 0.7 * last.of_w < change.of_w < 1.5 * last.of_w
        self._is_lone = lasting and change.of_w > max(_LONE_SHARE, 30 / p) * change.norm_of_w
        # An entry moves with its row, and again with its column.
        self.unwatched += 2 * change.of_w
        self._stalls.note(change.of_t if self.truncation_shows else change.norm_of_w)
        self._control.offer(iterate.problem, iterate.x)

    def _choose_negligible(self) -> None:
        iterate, storage = self.iterate, self.iterate.storage
        if self.count % 4 == 0 and storage.fill < 1:
            reach = math.sqrt(max(iterate.sample(1.0).norm / _LOCAL_NORM, 1))
            diagonal = float(np.median(iterate.x[: iterate.problem.size]))
            self._negligible = min(self._negligible, self._fineness / (reach * diagonal))
        if storage.fill > _WORTH_FILLING and storage.has_room_for_all:
            self._negligible = min(self._negligible, self._fineness / 1000)

    def _admit(self, ending: bool) -> float:
        """Look at the candidates when that is due. Returns the largest violation among them."""
        iterate, change = self.iterate, self.change
        # Until W can meet narrow bounds, more of them only drive it toward a singular matrix.
        straining = change.of_t > _STRAINED and self._penalty < _NARROW * change.of_w
        if straining and self.count % _SWEEPS_TO_EASE:
            return math.inf
        if self.count >= self._look_again_at and self.unwatched > 0:
            return self.look_at_all_pairs()
        due = change.of_w < self._admit_below or (self._admit_below and ending)
        if not (due and len(iterate.problem.candidates.s)):
            return 0.0
        # Later, a pair that has left its bound may well be back.
        if self.unwatched > 0 and self.count <= _SWEEPS_TO_KNOW_EDGES:
            iterate.forget_beyond(_KEPT)
            self.unwatched = math.inf
        violation, complete = iterate.admit_candidates(_ADMITTED)
        if complete and (change.of_w < _ADMITTED / 4 or violation < -_ADMITTED / 2):
            self._admit_below = 0
        else:
            self._admit_below = math.inf if violation > change.of_w / 3 else change.of_w / 3
        return violation

    def _judge_colours(self) -> None:
        """The edges within a colour can keep a few rows from settling."""
        iterate = self.iterate
        if self.count == _SWEEPS_TO_KNOW_EDGES and self.change.of_w > _ADMITTED:
            self._known_s.clear()
            iterate.recolour()
            self._relaxation.disturb()
        elif self._is_lone and self.count > _SWEEPS_TO_KNOW_EDGES and iterate.n_apart < _MOST_APART:
            iterate.set_apart(iterate.restless(_MOST_APART // 6))
        elif not self._relaxation.dare(self.change.of_w) and self._relaxation.is_slow:
            iterate.by_colour = None
            self._stalls.reset()
            self._relaxation.become_exact()

    def _judge_progress(self, goal: float) -> None:
        if self.iterate.by_colour is not None:
            self._judge_colours()
        if self._stalls.count > _MOST_IDLE_SWEEPS / (2 - self._relaxation.value):
            raise GiveWay
        if self.count < _LEAST_SWEEPS_TO_JUDGE or self.count % 20 or self.truncation_shows:
            return
        iterate, p = self.iterate, self.iterate.problem.size
        rate = float(np.clip(self._relaxation.rate(20), 0.1, 0.999))
        left = math.log(goal / max(self.change.of_w, goal)) / math.log(rate)
        n_edges = int(np.count_nonzero(iterate.x[p:]))
        each = sweep_seconds(p, n_edges, iterate.storage.fill * p)
        state = dataclasses.replace(
            self._job, problem=iterate.problem, start=iterate.x, advanced=True
        )
        # What slows the sweeps slows Newton's method more, but for a graph that is nearly a tree.
        handicap = 30 if n_edges < 2 * p else self.count**2
        if left * each > handicap * self._rival(state):
            raise GiveWay
