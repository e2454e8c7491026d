"""Inexact ADMM on one block of columns (Wang et al. 2013, Algorithm 1).

The paper fixes η ≥ ρ λmax(S)². Sparse iterates meet far less curvature than that, so here each
column adapts its own η and ρ, and restarts from its average (as in PDLP, Applegate et al. 2021).
"""

from typing import NamedTuple, Protocol

import numpy as np
import scipy.sparse as sp

from ooc_precision.runtime.arrays import Array
from ooc_precision.solvers.clime.admm_steps import accumulate, sparse, update_dual, update_primal
from ooc_precision.solvers.clime.columns import BY_ADMM, LEFT_BY_ADMM, OPEN
from ooc_precision.solvers.clime.problem import ROUNDING, Measures, Problem
from ooc_precision.solvers.fused import fused

#: For each entry of a block: the iterates, their trials, sums and anchors, and temporaries.
BYTES_PER_ENTRY = 22 * 8
STEPS_PER_ITERATION = 50
_SLOW_ITERATIONS = (
    100  # Iterations in which the residual must halve. An infeasible column's never does.
)
# Restart once the residual has fallen to the first share of what it was, or to the second and
# then risen, or after the third share of all iterations.
_AMPLE_FALL, _SOME_FALL, _LONGEST_STRETCH = 0.2, 0.8, 0.36


class Layout(Protocol):
    """Where a block lies. A process holds some of its columns, at the ascending `variables`."""

    variables: Array

    def multiply(self, vectors: Array) -> Array:
        """vectors @ S, at this process's variables. Most entries of the vectors are zero."""

    def sum(self, values: Array) -> Array:
        """Combine a value for each column over the processes that hold its other variables."""

    def max(self, values: Array) -> Array:
        """Like `sum`."""

    def proceeds(self, busy: bool) -> bool:
        """Whether any process of the block is busy, and none has been told to stop."""


class Outcome(NamedTuple):
    """`theta` has a row for each column, with entries at this process's variables only."""

    columns: Array
    theta: sp.csr_array
    residual: Array
    iterations: Array
    status: Array


def solve_block(problem: Problem, layout: Layout, columns: Array) -> Outcome:
    """Iterate until every column is certified, has stalled or has used up max_iter."""
    block, stopping = _Block(problem, layout, columns), problem.stopping
    pieces, iteration = [], 0
    while layout.proceeds(len(block.columns) > 0):
        for _ in range(STEPS_PER_ITERATION):
            block.step()
            if not layout.proceeds(True):
                break
        iteration += 1
        block.review(iteration)
        status = np.where(iteration > block.halved_at + _SLOW_ITERATIONS, LEFT_BY_ADMM, OPEN)
        status[(block.residual <= stopping.tol) | (iteration >= stopping.max_iter)] = BY_ADMM
        pieces.append(block.retire(status != OPEN, status, iteration))
    unfinished = np.ones(len(block.columns), bool)
    pieces.append(block.retire(unfinished, np.full(len(unfinished), OPEN), iteration))
    return merge(pieces)


def merge(pieces: list[Outcome]) -> Outcome:
    """The outcomes of distinct columns as one, in ascending order."""
    columns, thetas, *others = zip(*pieces, strict=True)
    order = np.argsort(np.concatenate(columns))
    theta = sp.vstack(thetas, format="csr")[order]
    return Outcome(
        np.concatenate(columns)[order], theta, *(np.concatenate(v)[order] for v in others)
    )


class _Block:
    """Every public attribute has a row or a value for each column that is still iterated."""

    def __init__(self, problem: Problem, layout: Layout, columns: Array) -> None:
        self._problem, self._layout = problem, layout
        count, variables = len(columns), layout.variables
        self.columns = columns
        self.own = np.where(np.isin(columns, variables), np.searchsorted(variables, columns), -1)
        self._weights = np.ones((1, len(variables)))
        if problem.surcharge.nnz:
            self._weights = 1 + problem.surcharge[columns][:, variables].toarray()
        shape = (count, len(variables))
        self.x, self.y, self.sx, self.sy = (np.zeros(shape) for _ in range(4))
        self.spare_x, self.spare_y = np.zeros(shape), np.zeros(shape)
        # Since the last restart: where it was, and the sum of the iterates weighted by stride.
        self.anchor_x, self.anchor_y, self.sum_x, self.sum_y = (np.zeros(shape) for _ in range(4))
        self.summed, self.restarted_at, self.halved_at = np.zeros((3, count))
        # ρ = stride × balance, and η = balance / stride.
        self.stride, self.balance = 1 / problem.covariance.diagonal[columns], np.ones(count)
        self.residual, self.at_restart, self.at_halving = np.full((3, count), np.inf)
        self._steps = 0

    def step(self) -> None:
        """One pass of the algorithm. A column whose stride was too long stays where it is."""
        layout, x, y = self._layout, self.spare_x, self.spare_y
        rho, eta = self.stride * self.balance, self.balance / self.stride
        sums = np.empty((3, len(x)))
        update_dual(self.y, self.sx, self.own, rho, self._problem.alpha, y, sums[2])
        sy = layout.multiply(y)
        update_primal(self.x, self.sy, sy, self._weights, eta, x, sums)
        moved_x, coupling, moved_y = layout.sum(sums)

        distance = self.balance * moved_x + moved_y / self.balance
        longest = np.divide(distance, 2 * abs(coupling), out=2 * self.stride, where=coupling != 0)
        if (refused := self.stride > longest).any():
            x[refused], y[refused], sy[refused] = self.x[refused], self.y[refused], self.sy[refused]
        self.x, self.spare_x, self.y, self.spare_y, self.sy = x, self.x, y, self.y, sy
        self.sx = layout.multiply(x)
        taken = np.where(refused, 0, self.stride)
        accumulate(self.sum_x, x, taken)
        accumulate(self.sum_y, y, taken)
        self.summed += taken
        self._steps += 1
        shrink, grow = 1 - (self._steps + 1) ** -0.3, 1 + (self._steps + 1) ** -0.6
        self.stride = np.minimum(shrink * longest, grow * self.stride)

    def review(self, iteration: int) -> None:
        """Certify the iterate and the average, and restart from the better where it is time."""
        summed = np.maximum(self.summed, 1e-300)[:, None]
        x, y = self.sum_x / summed, self.sum_y / summed
        average = (x, y, self._layout.multiply(x), self._layout.multiply(y))
        current = (self.x, self.y, self.sx, self.sy)
        of_average, of_current = self._residual(*average), self._residual(*current)
        best = np.minimum(of_average, of_current)
        restart = (
            (best <= np.maximum(_AMPLE_FALL * self.at_restart, self._problem.stopping.tol))
            | ((best <= _SOME_FALL * self.at_restart) & (best > self.residual))
            | (iteration - self.restarted_at >= _LONGEST_STRETCH * iteration)
        )
        jump = restart & (of_average < of_current)
        for held, averaged in zip(current, average, strict=True):
            held[jump] = averaged[jump]
        self.residual = np.where(jump, of_average, of_current)
        halved = best <= self.at_halving / 2
        self.at_halving[halved], self.halved_at[halved] = best[halved], iteration
        self._restart(restart, iteration)

    def _restart(self, which: Array, iteration: int) -> None:
        """Balance ρ against η by how far y and x have come since the last restart."""
        pairs = ((self.x, self.anchor_x), (self.y, self.anchor_y))
        squares = np.array([((now[which] - then[which]) ** 2).sum(axis=1) for now, then in pairs])
        moved_x, moved_y = np.sqrt(self._layout.sum(squares))
        balance = self.balance[which]
        ratio = np.divide(moved_y, moved_x, out=balance.copy(), where=moved_x * moved_y > 0)
        self.balance[which] = np.clip(np.sqrt(balance * ratio), 1e-3, 1e5)
        for now, then in pairs:
            then[which] = now[which]
        self.sum_x[which] = self.sum_y[which] = self.summed[which] = 0
        self.at_restart[which], self.restarted_at[which] = self.residual[which], iteration

    def _residual(self, x: Array, y: Array, sx: Array, sy: Array) -> Array:
        problem, std = self._problem, self._problem.std[self._layout.variables]
        rows = np.flatnonzero(self.own >= 0)
        slack, own_dual = abs(sx), np.zeros(len(x))
        slack[rows, self.own[rows]] = abs(sx[rows, self.own[rows]] - 1)
        own_dual[rows] = y[rows, self.own[rows]]
        radius = slack.max(axis=1, initial=problem.alpha)
        dual_excess = fused("abs(sy) - w", sy=sy, w=self._weights).max(axis=1, initial=0)
        objective = problem.objectives(self.columns, self._widened(x))
        reach = fused("abs(x) + abs(y)", x=x, y=y) @ std
        *sums, reach = self._layout.sum(np.array([objective, own_dual, abs(y).sum(axis=1), reach]))
        measures = Measures(
            *self._layout.max(np.array([radius - problem.alpha, dual_excess])), *sums
        )
        unseen = ROUNDING * problem.std.max() * reach
        return measures.residual(problem.alpha, problem.covariance.diagonal[self.columns]) + unseen

    def _widened(self, x: Array) -> sp.csr_array:
        """The same vectors, indexed by all variables."""
        local = sparse(x)
        parts = (local.data, self._layout.variables[local.indices], local.indptr)
        return sp.csr_array(parts, (len(x), self._problem.size))

    def retire(self, which: Array, status: Array, iteration: int) -> Outcome:
        """Hand over some columns, and go on without them."""
        theta, iterations = self._widened(self.x[which]), np.full(which.sum(), iteration)
        outcome = Outcome(
            self.columns[which], theta, self.residual[which], iterations, status[which]
        )
        if which.any():
            for name, values in vars(self).items():
                if not name.startswith("_"):
                    setattr(self, name, values[~which])
            if self._problem.surcharge.nnz:
                self._weights = self._weights[~which]
        return outcome
