"""The graphical lasso: screen, split into components, solve each, and put them together."""

import collections
import dataclasses
import functools
import math
from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import Pairs, join
from ooc_precision.covariance.stored import DenseCovariance
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso import small
from ooc_precision.solvers.glasso.components import Screened, find_components, problems_of
from ooc_precision.solvers.glasso.forecast import announce_if_long
from ooc_precision.solvers.glasso.job import Control
from ooc_precision.solvers.glasso.limits import problem_bytes, refuse_early, require_room
from ooc_precision.solvers.glasso.problem import Problem
from ooc_precision.solvers.glasso.shape import Shape
from ooc_precision.solvers.glasso.working_set import Solved, Task, entries_of, solve_task
from ooc_precision.solvers.inverse import invert
from ooc_precision.solvers.solution import Penalty, Solution, Stopping

_STATE = "glasso"
_SMALL = {"auto": 64, "dense": 8}  # Components up to this size are batched in one kernel.
_MEDIUM = 600  # Up to this size they go to one thread or rank each.
_MEDIUM_BYTES = 250  # for each entry of the square
_WEAK = 0.5  # the coupling below which components are solved together, by rows
_LEAST_POOLED = 500
_WORTH_SPILLING = 2_000_000  # pairs, of which the problem is about to hold a second copy


@dataclass(frozen=True)
class Settings:
    #: "auto", or the solver to force: any name in `choice.SOLVERS`.
    solver: str
    penalize_diagonal: bool
    stopping: Stopping


def solve(
    covariance: Covariance,
    penalty: Penalty,
    settings: Settings,
    start: sp.csr_array | None,
    run: Run,
) -> Solution:
    if covariance.n_variables == 0:
        return Solution(sp.csr_array((0, 0)), 0.0, 0.0, 0, {})
    if penalty.alpha == 0 and not penalty.exceptions.size:
        return invert(covariance, run)
    refuse_early(covariance, penalty.alpha, run)
    screened = Screened(covariance, penalty, settings.penalize_diagonal, run)
    return _Fit(covariance, screened, settings, start, run).solution()


class _Fit:
    def __init__(
        self,
        covariance: Covariance,
        screened: Screened,
        settings: Settings,
        start: sp.csr_array | None,
        run: Run,
    ) -> None:
        self._covariance, self._screened = covariance, screened
        self._settings, self._run = settings, run
        self._components = find_components(screened, screened.alpha)
        self._solved: list[Solved] = []
        self._open = np.ones(screened.size, bool)
        saved = run.checkpoint.load(_STATE)
        self._start = None if start is None else sp.triu(start, format="csr")
        if saved is not None and float(saved["alpha"]) == screened.alpha:
            entries = (saved["values"], (saved["rows"], saved["columns"]))
            self._start = sp.csr_array(entries, (screened.size,) * 2)

    def solution(self) -> Solution:
        self._keep_diagonal(self._components.sizes[self._components.labels] == 1, checked=True)
        try:
            announce_if_long(self._screened, self._components, self._run)
            self._solve_components()
        except Stopped:
            self._keep_diagonal(self._open, checked=False)
        solved, p = self._solved, self._screened.size
        solvers: collections.Counter[str] = collections.Counter()
        for part in solved:
            solvers.update(dict.fromkeys(part.solvers, part.size))
        rows, columns, values = join(part.entries for part in solved)
        upper = sp.csr_array(
            (np.where(rows == columns, values / 2, values), (rows, columns)), (p, p)
        )
        del rows, columns, values
        return Solution(
            sp.csr_array(upper + upper.T),
            max(part.residual for part in solved),
            math.fsum(part.objective for part in solved),
            max(1, *(part.n_iter for part in solved)),
            {name: size for name, size in solvers.items() if size},
        )

    def _solve_components(self) -> None:
        parts, solver = self._components, self._settings.solver
        pooled = np.full(len(parts.sizes), solver not in _SMALL)
        if solver == "auto":
            pooled = parts.couplings < _WEAK
            pooled &= parts.sizes[pooled & (parts.sizes > 1)].sum() >= _LEAST_POOLED
        self._solve_small(~pooled & (parts.sizes <= _SMALL.get(solver, 0)))
        self._solve_medium(~pooled & (parts.sizes <= _MEDIUM))
        for members, _ in self._batches(pooled, self._needs(), 0.9):
            self._solve_large(np.sort(members))
        for members, _ in self._batches(~pooled, self._needs(), 0):
            self._solve_large(members)

    def _needs(self) -> Array:
        parts = self._components
        return problem_bytes(parts.sizes, np.bincount(parts.labels, parts.degrees) / 2)

    def _batches(self, chosen: Array, needs: Array, share: float) -> Iterator[tuple[Array, Array]]:
        """The members and sizes of open components, as many at once as a share of memory holds."""
        labels = self._components.labels
        members = np.flatnonzero(self._open & chosen[labels])
        members = members[np.argsort(labels[members], kind="stable")]
        todo = labels[members][np.flatnonzero(np.diff(labels[members], prepend=-1))]
        sizes, first = self._components.sizes[todo], 0
        bounds, totals = offsets(sizes), offsets(needs[todo].astype(np.int64))
        while first < len(todo):
            self._run.check()
            room = self._run.budget.share(share)
            last = max(int(np.searchsorted(totals, totals[first] + room, "right")) - 1, first + 1)
            yield members[bounds[first] : bounds[last]], sizes[first:last]
            first = last

    def _solve_small(self, chosen: Array) -> None:
        tol, needs = self._settings.stopping.tol, small.ENTRY_BYTES * self._components.sizes**2
        for members, sizes in self._batches(chosen, needs, 0.3):
            part, solved = small.solve_small(self._screened, members, sizes, tol, self._run)
            if part.n_iter <= self._settings.stopping.max_iter:
                self._keep([part], members[np.repeat(solved, sizes)])

    def _solve_medium(self, chosen: Array) -> None:
        """Each gets its own copy of S, so that any thread or rank can solve and check it."""
        run, n, squares = self._run, self._covariance.n_samples, self._components.sizes**2
        chosen = chosen & (_MEDIUM_BYTES * squares * run.threads < run.budget.share(0.6))
        control = Control(*self._limits, run)
        work = functools.partial(solve_task, solver=self._settings.solver, control=control)
        for members, sizes in self._batches(chosen, self._needs() + 8 * squares, 0.3):
            groups = sorted(np.split(members, np.cumsum(sizes)[:-1]), key=len, reverse=True)
            tasks = []
            for group, problem in zip(groups, problems_of(self._screened, groups), strict=True):
                run.check()
                own = DenseCovariance(self._covariance.block(group, group, run), n)
                alone = dataclasses.replace(problem, covariance=own, indices=np.arange(len(group)))
                tasks.append(self._task(alone, group))
            costs = [task.shape.likely_edges * len(task.variables) + 1e6 for task in tasks]
            self._keep(run.distribute(work, tasks, costs), members)

    def _solve_large(self, members: Array) -> None:
        n_pairs = self._components.degrees[members].sum() / 2
        if n_pairs > _WORTH_SPILLING:
            self._screened.move_to_disk()
        require_room(self._covariance, len(members), n_pairs, self._run)

        def offer(problem: Problem, x: Array) -> None:
            if self._run.checkpoint.due():
                self._save(entries_of(problem, x, members))

        problem = problems_of(self._screened, [members])[0]
        task = self._task(problem, members)
        part = solve_task(task, self._settings.solver, Control(*self._limits, self._run, offer))
        self._keep([part], members)

    @property
    def _limits(self) -> tuple[float, int]:
        return self._settings.stopping.tol, self._settings.stopping.max_iter

    def _task(self, problem: Problem, members: Array) -> Task:
        start = None
        if self._start is not None and (own := self._start[members][:, members].tocoo()).nnz:
            start = Pairs(own.row, own.col, own.data)
        found = self._components
        shape = Shape.of(problem, found.strengths[members], found.degrees[members])
        return Task(shape, members, start)

    def _keep_diagonal(self, which: Array, checked: bool) -> None:
        variables = np.flatnonzero(which).astype(np.int32)
        variances = self._screened.std[variables] ** 2
        entries, size = Pairs(variables, variables, 1 / variances), len(variables)
        residual = 0.0 if checked or not size else math.inf
        objective = size + float(np.log(variances).sum())
        name = "isolated" if checked else "unsolved"
        self._solved.append(Solved(entries, residual, objective, 0, (name,), size))
        self._open[variables] = False

    def _keep(self, solved: list[Solved], members: Array) -> None:
        self._solved += solved
        self._open[members] = False
        if self._run.checkpoint.enabled and (self._run.stopping() or self._run.checkpoint.due()):
            self._save()

    def _save(self, *unfinished: Pairs) -> None:
        """The estimate so far. A later run starts from it, and checks all of it again."""
        entries = join([*(part.entries for part in self._solved), *unfinished])
        self._run.checkpoint.save(_STATE, alpha=self._screened.alpha, **entries._asdict())
