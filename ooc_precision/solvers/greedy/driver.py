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
from ooc_precision.solvers.greedy.steps import bridge, components, layers, step_blocks
from ooc_precision.solvers.greedy.sweep import Sweep
from ooc_precision.solvers.greedy.team import Team
from ooc_precision.solvers.solution import Solution, Stopping

# An edge goes when it is worth less than this share of min_gain: the paper's ε_b.
_BACKWARD_SHARE = 0.5
_BYTES_PER_VARIABLE = 200
_FINEST_TOL = 1e-13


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
        self._settings, self._run = settings, run
        self._leave = _BACKWARD_SHARE * settings.min_gain
        # A gain is about a squared misfit, so the refit must also be fine against min_gain.
        wanted = settings.stopping.tol / max(correlations.std.max() ** 2, 1) / 2
        self._tol = max(min(wanted, math.sqrt(settings.min_gain) / 100), _FINEST_TOL)
        self._factored: Factored | None = None

    def finish(self) -> None:
        state, run = self._state, self._run
        with run.phase("Selecting", unit="rounds") as phase:
            while True:
                w = self._factor(state.model).covariance()
                strong, weak = self._worth_adding(w), self._worth_removing(w)
                last = state.rounds >= self._settings.stopping.max_iter
                if last or not (strong.size or weak.size) or not self._step(w, strong, weak):
                    state.residual = self._residual(w, strong, weak)
                    return
                state.rounds += 1
                if run.checkpoint.due():
                    state.save(run)
                phase.advance(1, f"{state.model.pattern.n_edges:,} edges")

    def _factor(self, model: Model) -> Factored:
        if self._factored is None or self._factored.model is not model:
            self._factored = None  # Two factors might not fit.
            self._factored = Factored(model, self._correlations, self._run)
        return self._factored

    @property
    def _room(self) -> float:
        return self._settings.max_edges - self._state.model.pattern.n_edges

    def _worth_adding(self, w: Array) -> Pairs:
        if self._room <= 0:
            return NO_PAIRS
        state = self._state
        sweep = Sweep(self._factor(state.model), w, state.closed, self._correlations, self._run)
        strong, state.duplicates = sweep.candidates(self._settings.min_gain, state.rounds)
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
        state, correlations, before = self._state, self._correlations, self._state.model
        limits = Limits(self._settings.min_gain, self._leave, 0)
        if strong.size > self._room / 2:  # The rest of the room is for pairs that gain later.
            strong = strong.where(slice(math.ceil(self._room / 2)))
            limits = limits._replace(enter=max(limits.enter, 0.999 * float(strong.values[-1])))
        labels = components(before)
        crossing = labels[strong.rows] != labels[strong.columns]
        model = bridge(before, w, strong.where(crossing), labels, correlations)
        wanted = join([weak, _best_of_each_variable(strong.where(~crossing))])
        try:
            for layer in layers(wanted, limits, correlations.groups):
                model = step_blocks(
                    self._factor(model), layer, state.closed, correlations, self._run
                )
            if (
                model.pattern.n_edges == before.pattern.n_edges
                and not model.new_edges(before).n_edges
            ):
                return False
            state.model, state.objective = self._factor(model).refit(self._tol)
        except NoMaximum as failure:
            self._factored = None
            return self._close(model, failure.diagonal)
        return True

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
