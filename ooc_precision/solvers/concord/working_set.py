"""The `auto` solver: screen, solve on a working set, and certify all pairs."""

import contextlib
import math

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.concord.boundedness import check_curvature, check_iterate
from ooc_precision.solvers.concord.combined import Combiner
from ooc_precision.solvers.concord.descent import descend, multiply
from ooc_precision.solvers.concord.neighbourhoods import Neighbourhoods
from ooc_precision.solvers.concord.problem import Entries, Problem, union, violations
from ooc_precision.solvers.concord.watchlist import MARGIN, Watchlist
from ooc_precision.solvers.solution import Solution, Stopping
from ooc_precision.solvers.stalls import Stalls

# Each solve cuts the largest violation to this share.
_REDUCTION = 0.05
# Rows are screened once violations are this share of the margin, so that they then move little.
_SETTLED = 0.3
_LEAST_ENTRANTS = 4
_MOST_STALLS = 5


# On an indefinite S the iterate overflows, which `check_curvature` then reports.
@np.errstate(over="ignore", invalid="ignore")
def solve_by_working_set(
    problem: Problem, start: Entries, stopping: Stopping, combiner: Combiner, run: Run
) -> Solution:
    state, tol = _State(problem, start, combiner, run), stopping.tol
    watchlist, residual = state.watchlist, math.inf
    with contextlib.suppress(Stopped), run.phase("Solving", unit="iterations") as phase:
        state.measure()
        while True:
            violators = watchlist.violators(state.iterate)
            known = max(state.residual, violators.values.max(initial=0))
            residual = max(known, watchlist.unwatched_violation())
            if residual <= tol or state.n_iter >= stopping.max_iter:
                break
            if run.checkpoint.due():
                state.save()
            stale = watchlist.stale_rows(tol)
            settled = max(tol, _SETTLED * (MARGIN * problem.alpha + watchlist.shortfall / 2))
            if len(stale) and (known <= settled or state.stalled or state.never_screened):
                state.screen(stale)
            elif state.stalled:
                break
            else:
                residual = math.inf
                entrants = _entrants(violators, state.iterate, problem.size)
                state.improve(entrants, max(_REDUCTION * known, tol / 2))
                phase.advance(status=f"violation {known:.1e}")
    if residual > tol:
        state.save()
    precision = state.iterate.symmetric_matrix(problem.size)
    return Solution(precision, residual, state.objective, state.n_iter, {"auto": problem.size})


def _entrants(violators: Entries, iterate: Entries, p: int) -> Array:
    """The worst violators of each variable: so few that its neighbours about double at most."""
    degrees = np.bincount(np.append(*np.divmod(iterate.keys[iterate.values != 0], p)), minlength=p)
    quota = np.maximum(degrees - 2, _LEAST_ENTRANTS)
    ends = np.stack(np.divmod(violators.keys, p), axis=1)
    crowded = np.bincount(ends.ravel(), minlength=p) > 2 * quota
    admitted = ~crowded[ends].any(axis=1)
    contested = np.flatnonzero(~admitted)
    contested = contested[np.argsort(-violators.values[contested])]
    variables = ends[contested].ravel()
    # One sort of (variable, end number) puts each variable's violators side by side, worst first.
    variables, end_numbers = np.divmod(
        np.sort(variables * len(variables) + np.arange(len(variables))), max(len(variables), 1)
    )
    counts = np.bincount(variables, minlength=p)
    ranks = np.arange(len(variables)) - (np.cumsum(counts) - counts)[variables]
    admitted[contested[end_numbers[(ranks < quota[variables]) & crowded[variables]] // 2]] = True
    return violators.keys[admitted]


class _State:
    """The iterate on its working set, and what is known about it."""

    def __init__(self, problem: Problem, start: Entries, combiner: Combiner, run: Run) -> None:
        self._problem, self._run = problem, run
        self._neighbourhoods = Neighbourhoods(problem.covariance, run)
        self.iterate, self.n_iter = start, 0
        self.watchlist = Watchlist(problem, start, combiner, run)
        self.residual = self.objective = math.inf
        self._stalls = Stalls(_MOST_STALLS, n_terms=problem.size)
        if saved := run.checkpoint.load(problem.state_name("auto")):
            self.iterate = Entries(saved["keys"], saved["values"])
            self.n_iter = int(saved["n_iter"])
            self.watchlist.bounds = Entries(saved["watched"], saved["bounds"])
            self.watchlist.ceilings = saved["ceilings"]
            self.watchlist.listed_each = int(saved["listed_each"])
            self.watchlist.shortfall = float(saved["shortfall"])
            self.watchlist.one_sided = bool(saved.get("one_sided", False))

    @property
    def stalled(self) -> bool:
        return self._stalls.too_many

    @property
    def never_screened(self) -> bool:
        return bool(np.isinf(self.watchlist.ceilings).all())

    def measure(self) -> None:
        """Take the iterate's own entries as the working set."""
        self._neighbourhoods.cover(self.iterate.keys)
        self._move(self.iterate, self.iterate)

    def screen(self, stale: Array) -> None:
        def squared_lengths(values: Array) -> Array:
            terms = np.multiply(*multiply(self._neighbourhoods, values))
            return np.add.reduceat(terms, self._neighbourhoods.pattern.indptr[:-1])

        self._run.check()
        self.watchlist.screen(self.iterate, stale, squared_lengths)
        self._stalls.reset()

    def improve(self, entrants: Array, tol: float) -> None:
        """Solve on the support and the entrants."""
        self._run.check()
        keys = union(self.iterate.keys[self.iterate.values != 0], entrants)
        before = Entries(keys, self.iterate.at(keys))
        self._neighbourhoods.cover(keys)
        self._move(before, descend(self._problem, self._neighbourhoods, before, tol, self._run))
        self.n_iter += 1
        check_iterate(self._problem, self.iterate, self._run)

    def _move(self, before: Entries, after: Entries) -> None:
        problem, pattern = self._problem, self._neighbourhoods.pattern
        # Afresh, without the rounding errors of the descent's updates.
        _, by_slot = multiply(self._neighbourhoods, after.values)
        product = (by_slot[pattern.upper] + by_slot[pattern.lower]) / 2
        twins = 2.0 - (pattern.rows == pattern.columns)
        check_curvature(float((twins * after.values) @ (product + problem.ridge * after.values)))
        self.watchlist.follow(before, after, product)
        gradient, penalties = problem.gradient(after, product), problem.penalties(after.keys)
        self.iterate = after
        self.residual = float(violations(gradient, after.values, penalties).max())
        self.objective = float(twins @ problem.objective_terms(after, product))
        self._stalls.note(self.residual, self.objective)

    def save(self) -> None:
        self._run.checkpoint.save(
            self._problem.state_name("auto"),
            **self.iterate._asdict(),
            n_iter=self.n_iter,
            watched=self.watchlist.bounds.keys,
            bounds=self.watchlist.bounds.values,
            ceilings=self.watchlist.ceilings,
            listed_each=self.watchlist.listed_each,
            shortfall=self.watchlist.shortfall,
            one_sided=self.watchlist.one_sided,
        )
