"""Rounds of forward and backward steps, until no edge is worth adding or removing."""

import contextlib
import math
from dataclasses import dataclass, field

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import NO_PAIRS, Pairs, join
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.greedy.correlations import Correlations
from ooc_precision.solvers.greedy.gains import Limits, worths
from ooc_precision.solvers.greedy.groups import find_groups
from ooc_precision.solvers.greedy.model import Factored, Model
from ooc_precision.solvers.greedy.refit import NoMaximum
from ooc_precision.solvers.greedy.state import State
from ooc_precision.solvers.greedy.steps import (
    bridge,
    cluster_blocks,
    components,
    layers,
    step_at_once,
    step_blocks,
)
from ooc_precision.solvers.greedy.sweep import Sweep
from ooc_precision.solvers.greedy.team import Team
from ooc_precision.solvers.solution import Solution, Stopping

# An edge goes when it is worth less than this share of min_gain: the paper's ε_b.
_BACKWARD_SHARE = 0.5
_BYTES_PER_VARIABLE = 200
_FINEST_TOL = 1e-13
# With room for this many edges beyond a forest, rounds that sweep and refit would fill it too
# slowly. They then close only the best loops, until bridges are few, and clusters fill the rest.
_AMPLE_ROOM = 2000
# Each is a number of pairs in one round, for each variable.
_BEST_LOOPS, _FEW_BRIDGES, _FILLED_SHARE = 0.2, 0.05, 1 / 3
_ROUGH_TOL, _FILLING_TOL = 0.03, 0.25


@dataclass(frozen=True)
class Settings:
    min_gain: float
    max_edges: float
    stopping: Stopping
    team: Team = field(default_factory=Team)


def solve(covariance: Covariance, settings: Settings, run: Run) -> Solution:
    p = covariance.n_variables
    run.budget.require(_BYTES_PER_VARIABLE * p, f"greedy selection on {p:,} variables")
    groups = find_groups(covariance, settings.min_gain, run)
    state = State.restore(groups.size, run)
    if groups.size:
        correlations = Correlations(covariance, groups, settings.team, run)
        with contextlib.suppress(Stopped):
            _Selection(state, correlations, settings, run).finish()
        state.save(run)
    else:
        state.residual = 0.0
    return state.solution(groups, covariance.diagonal)


class _Selection:
    def __init__(self, state: State, correlations: Correlations, settings: Settings, run: Run):
        self._state, self._correlations = state, correlations
        self._settings, self._stopping, self._run = settings, settings.stopping, run
        self._leave = _BACKWARD_SHARE * settings.min_gain
        # A gain is about a squared misfit, so the refit must also be fine against min_gain.
        wanted = settings.stopping.tol / max(correlations.std.max() ** 2, 1) / 2
        self._tol = max(min(wanted, math.sqrt(settings.min_gain) / 100), _FINEST_TOL)
        self._factored: Factored | None = None
        size = correlations.groups.size
        self._last_exact = Model.empty(size), float(size)
        self._may_hurry = settings.max_edges > size + _AMPLE_ROOM

    def finish(self) -> None:
        state, run = self._state, self._run
        with run.phase("Selecting", unit="rounds") as phase:
            while self._round():
                if run.checkpoint.due():
                    state.save(run)
                phase.advance(1, f"{state.model.pattern.n_edges:,} edges")

    def _round(self) -> bool:
        """False once there is nothing more to do."""
        state = self._state
        if not state.rough:
            self._last_exact = state.model, state.objective
        w, last = self._factor(state.model).covariance(), state.rounds >= self._stopping.max_iter
        filling = state.level > 0 and self._room > 0 and not last
        strong = NO_PAIRS if filling or (last and state.rough) else self._worth_adding(w)
        weak = NO_PAIRS if filling else self._worth_removing(w)
        if not last and (filling or strong.size or weak.size) and self._step(w, strong, weak):
            state.rounds += 1
        elif state.rough:
            try:
                self._refit(state.model, 0)
            except NoMaximum:
                self._retreat()
        else:
            state.residual = self._residual(w, strong, weak)
            return False
        return True

    def _factor(self, model: Model, afresh: bool = False) -> Factored:
        """Refits order the variables `afresh`, so that a resumed fit finds the same order."""
        held = self._factored
        if held is None or held.model is not model or (afresh and held.borrowed):
            earlier = None if afresh or held is None else held.ordered
            held = self._factored = None  # Two factors might not fit.
            held = self._factored = Factored(model, earlier, self._correlations, self._run)
        return held

    @property
    def _room(self) -> float:
        return self._settings.max_edges - self._state.model.pattern.n_edges

    def _worth_adding(self, w: Array) -> Pairs:
        if self._room <= 0:
            return NO_PAIRS
        state = self._state
        sweep = Sweep(self._factor(state.model), w, state.closed, self._correlations, self._run)
        # An exact refit counts as no round, and must not resume the sweep of the rough model.
        turn = -1 - state.rounds if state.rough else state.rounds
        strong, state.duplicates = sweep.candidates(self._settings.min_gain, turn)
        return strong

    def _worth_removing(self, w: Array) -> Pairs:
        """Each with its worth less the least that is allowed."""
        model, pattern = self._state.model, self._state.model.pattern
        worth = np.empty(pattern.n_edges)
        worths(pattern.rows, pattern.columns, model.s, model.t, w, worth)
        return Pairs(pattern.rows, pattern.columns, worth - self._leave).where(worth < self._leave)

    def _residual(self, w: Array, strong: Pairs, weak: Pairs) -> float:
        model, std = self._state.model, self._correlations.std
        scales = np.append(std**2, std[model.pattern.rows] * std[model.pattern.columns])
        excess = strong.values.max(initial=0) - self._settings.min_gain
        return float(max((abs(model.s - w) * scales).max(), excess, -weak.values.min(initial=0)))

    def _step(self, w: Array, strong: Pairs, weak: Pairs) -> bool:
        """Change the graph and refit. False if only rounding made a change look worthwhile."""
        state, before, correlations = self._state, self._state.model, self._correlations
        limits, labels = Limits(self._settings.min_gain, self._leave, 0), components(before)
        hurried = self._may_hurry and strong.size > self._room / 2 > _AMPLE_ROOM / 2
        if strong.size > self._room / 2:  # The rest of the room is for pairs that gain later.
            strong = strong.where(slice(math.ceil(self._room / 2)))
            limits = limits._replace(enter=max(limits.enter, 0.999 * float(strong.values[-1])))
        crossing = labels[strong.rows] != labels[strong.columns]
        model = bridge(before, w, strong.where(crossing), labels, correlations)
        loops = _best_of_each_variable(strong.where(~crossing))
        if hurried:
            loops = loops.where(slice(math.ceil(_BEST_LOOPS * before.pattern.size)))
            if model.pattern.n_edges - before.pattern.n_edges < _FEW_BRIDGES * before.pattern.size:
                state.level = limits.enter
        try:
            for layer in layers(join([weak, loops]), limits, correlations.groups):
                model = step_blocks(
                    self._factor(model), layer, state.closed, correlations, self._run
                )
            if filled := state.level > 0:
                model = self._fill(model)
            elif (
                model.pattern.n_edges == before.pattern.n_edges
                and not model.new_edges(before).n_edges
            ):
                return False
            if state.level > 0 and model.pattern.n_edges < self._settings.max_edges:
                self._refit(model, _FILLING_TOL)
            else:
                self._refit(model, _ROUGH_TOL if hurried or (filled and state.rough) else 0)
        except NoMaximum as failure:
            if not (state.rough or hurried or state.level):
                self._factored = None
                return self._close(model, failure.diagonal)
            self._retreat()
        return True

    def _fill(self, model: Model) -> Model:
        """Add edges within clusters of the graph, which needs no sweep and keeps the factor sparse.

        The least gain halves whenever too few pairs reach it. Below min_gain, filling ends.
        """
        state, p, before = self._state, model.pattern.size, model.pattern.n_edges
        n_wanted = int(min(self._settings.max_edges - before, math.ceil(_FILLED_SHARE * p)))
        if not n_wanted:
            return model
        blocks = cluster_blocks(model, state.level, n_wanted, state.rounds)
        model, move = step_at_once(
            self._factor(model), blocks, state.closed, self._correlations, self._run
        )
        model = self._factor(model).advance(move)
        if model.pattern.n_edges - before < 0.9 * n_wanted:
            least = self._settings.min_gain
            self._may_hurry &= state.level > least
            state.level = max(state.level / 2, least) if state.level > least else 0.0
        return model

    def _refit(self, model: Model, tol: float) -> None:
        state, rough = self._state, tol > self._tol
        state.model, state.objective = self._factor(model, True).refit(max(tol, self._tol), rough)
        state.rough = rough

    def _retreat(self) -> None:
        """Undo the rough rounds, of which any may have lost the maximum, and take no more."""
        state, self._factored, self._may_hurry = self._state, None, False
        state.model, state.objective = self._last_exact
        state.rough, state.level = False, 0.0

    def _close(self, failed: Model, diagonal: Array) -> bool:
        """Bar the new edges along which the likelihood ran off. At least one is to blame."""
        state = self._state
        new = failed.new_edges(state.model)
        growth = np.nan_to_num(abs(diagonal), nan=np.inf) / state.model.t[: new.size]
        blame = np.minimum(growth[new.rows], growth[new.columns])
        guilty = new.where(blame >= blame.max(initial=0) / 100)
        state.closed[guilty.rows] = state.closed[guilty.columns] = True
        return guilty.n_edges > 0


def _best_of_each_variable(pairs: Pairs) -> Pairs:
    firsts = np.unique(np.column_stack(pairs[:2]), return_index=True)[1]
    return pairs.where(np.unique(firsts // 2))
