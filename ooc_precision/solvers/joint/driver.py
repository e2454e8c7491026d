"""Joint graphs: screen every group, split into components, solve each, and put them together."""

import collections
import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.grouped import GroupedCovariance, Layers, in_every_group
from ooc_precision.covariance.pairs import Pairs, join
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.errors import BudgetError, Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.limits import refuse_early
from ooc_precision.solvers.glasso.local.solver import TooCoupled
from ooc_precision.solvers.joint import local, sweeps
from ooc_precision.solvers.joint.components import Screened
from ooc_precision.solvers.joint.forecast import STRONG, VALUE_BYTES, VALUE_SECONDS, WEAK
from ooc_precision.solvers.joint.penalty import JointPenalty
from ooc_precision.solvers.joint.problem import Estimate, Problem, identity, no_solution
from ooc_precision.solvers.joint.squares import Squares, correlations
from ooc_precision.solvers.solution import Solution, Stopping

_STATE = "joint"
_MEDIUM = 600  # Components up to this size go to one thread or rank each, several at a time.
_BATCH_VALUES = 2**18
_LEAST_POOLED, _QUICK_BLOCKS = 1000, 10_000
_PATIENCE, _LEAST_PATIENCE = 10, 5.0  # Where W has no room: times the sweeps' cost, and seconds.
_FINEST_FLOAT32, _SINGULAR = 1e-5, 1e-10


def solve(
    covariance: GroupedCovariance,
    penalty: JointPenalty,
    stopping: Stopping,
    start: sp.csr_array | None,
    run: Run,
) -> Solution:
    """The estimates of the groups are the blocks of the solution, as those of S are."""
    if covariance.n_variables == 0:
        return Solution(sp.csr_array((0, 0)), 0.0, 0.0, 0, {})
    if penalty.alpha == 0 and (penalty.fused or penalty.beta == 0):
        _refuse_singular(covariance, penalty.beta > 0, run)
    refuse_early(covariance, penalty.level(covariance.numbering.n_groups), run)
    return _Fit(Screened(covariance, penalty, run), stopping, start, run).solution()


def _refuse_singular(covariance: GroupedCovariance, fused: bool, run: Run) -> None:
    """Nothing bounds an estimate along a null vector of its S; if `fused`, of all groups' S."""
    places, p = covariance.numbering.places, covariance.numbering.n_variables
    run.budget.require(32 * p * p, f"alpha=0 on {p:,} variables", "give a positive alpha")
    total = np.zeros((p, p))
    for k, own in enumerate(places):
        kept, s = np.flatnonzero(own >= 0), np.diag(own < 0) * 1.0
        s[np.ix_(kept, kept)] = covariance.block(own[kept], own[kept], run)
        total = total + s if fused else s
        if not fused or k == len(places) - 1:
            std = np.sqrt(total.diagonal())
            if np.linalg.eigvalsh(total / std / std[:, None])[0] < _SINGULAR:
                raise no_solution()


class _Fit:
    def __init__(
        self, screened: Screened, stopping: Stopping, start: sp.csr_array | None, run: Run
    ) -> None:
        self._screened, self._stopping, self._run = screened, stopping, run
        self._solved: list[tuple[Array, Estimate]] = []
        self._open = np.ones(len(screened.labels), bool)
        saved = run.checkpoint.load(_STATE)
        if saved is not None and float(saved["alpha"]) == screened.penalty.alpha:
            start = self._matrix(Pairs(saved["rows"], saved["columns"], saved["values"]))
        self._start = None if start is None else screened.numbering.layers(start)

    def solution(self) -> Solution:
        screened = self._screened
        self._keep_diagonal(screened.sizes[screened.labels] == 1, "isolated", 0.0)
        try:
            self._solve_components()
        except Stopped:
            self._keep_diagonal(self._open, "unsolved", math.inf)
        solvers: collections.Counter[str] = collections.Counter()
        for members, estimate in self._solved:
            solvers[estimate.solver] += len(members)
        estimates = [estimate for _, estimate in self._solved]
        precision = self._matrix(join(self._entries(members, e.t) for members, e in self._solved))
        return Solution(
            precision,
            max(estimate.residual for estimate in estimates),
            self._objective(precision, math.fsum(estimate.log_det for estimate in estimates)),
            max(1, *(estimate.n_iter for estimate in estimates)),
            dict(solvers),
        )

    def _solve_components(self) -> None:
        sizes, couplings = self._screened.sizes, self._screened.couplings
        weak = (couplings < WEAK) & (sizes > 1)
        if sizes[weak].sum() >= _LEAST_POOLED:
            self._try_local(self._members(weak), float(np.square(sizes[weak], dtype=float).sum()))
        count, run = len(self._screened.std), self._run
        each = 60.0 * count * np.square(sizes, dtype=float)
        self._solve_medium((sizes <= _MEDIUM) & (each * run.threads < run.budget.share(0.5)))
        for component in np.unique(self._screened.labels[self._open]):
            self._solve_large(self._members(np.arange(len(sizes)) == component))

    def _members(self, components: Array) -> Array:
        return np.flatnonzero(self._open & components[self._screened.labels])

    def _problem(self, members: Array, alone: bool = True) -> Problem:
        """One that is solved `alone` can write checkpoints."""
        screened, std = self._screened, np.ascontiguousarray(self._screened.std[:, members])
        coupling = float(screened.couplings[screened.labels[members]].max())
        start = None if self._start is None else self._start.among(members).scaled(std)
        problem = Problem(members, std, screened.penalty, self._stopping, coupling, start)
        if not alone:
            return problem
        return dataclasses.replace(problem, offer=lambda t: self._save(self._entries(members, t)))

    def _try_local(self, members: Array, n_values: float, has_room: bool = True) -> bool:
        """Local solves may take as long as the sweeps would, with this many entries in each W."""
        seconds = VALUE_SECONDS * n_values * len(self._screened.std)
        seconds = seconds if has_room else max(_PATIENCE * seconds, _LEAST_PATIENCE)
        with contextlib.suppress(TooCoupled):
            self._keep(
                members, local.solve(self._problem(members), self._screened, seconds, self._run)
            )
            return True
        return False

    def _batches(self, chosen: Array) -> Iterator[Array]:
        """Components of like sizes together, as they need like numbers of sweeps."""
        labels, sizes = self._screened.labels, self._screened.sizes
        members = self._members(chosen)
        members = members[np.lexsort((labels[members], -sizes[labels[members]]))]
        firsts = np.flatnonzero(np.diff(labels[members], prepend=-1))
        work = offsets(len(self._screened.std) * sizes[labels[members[firsts]]] ** 2)[:-1]
        cuts = firsts[np.flatnonzero(np.diff(work // _BATCH_VALUES)) + 1]
        yield from (np.sort(batch) for batch in np.split(members, cuts) if len(batch))

    def _solve_medium(self, chosen: Array) -> None:
        """Each batch gets its own copy of S, so that any thread or rank can solve and check it."""
        run, batches = self._run, list(self._batches(chosen))
        while batches:
            tasks: list[tuple[Problem, Squares, Array]] = []
            room = run.budget.share(0.3)
            while batches and (room > 0 or not tasks):
                run.check()
                squares = Squares.of(self._screened.blocks(members := batches.pop(0)))
                s = correlations(squares, self._screened.covariance, members, np.float64, run)
                tasks.append((self._problem(members, alone=False), squares, s))
                room -= s.nbytes
            costs = [len(s) for *_, s in tasks]
            found = run.distribute(lambda task: sweeps.solve(*task, run), tasks, costs)
            for (problem, *_), estimate in zip(tasks, found, strict=True):
                self._keep(problem.members, estimate)

    def _solve_large(self, members: Array) -> None:
        run, problem, size = self._run, self._problem(members), float(len(members))
        weak, count = problem.coupling <= STRONG and size >= _LEAST_POOLED, len(problem.std)
        # Finding the blocks takes a pass over S, which local solves may make needless.
        has_room = size <= _QUICK_BLOCKS or run.budget.fits(VALUE_BYTES * count * size**2)
        if weak and self._try_local(members, size**2, has_room):
            return
        squares, n_iter = Squares.of(self._screened.blocks(members)), 0
        rough = self._stopping.tol >= _FINEST_FLOAT32 * problem.scale
        dtypes: list[Any] = [np.float32, np.float64] if rough else [np.float64]
        if not run.budget.fits(needed := sweeps.n_bytes(squares, dtypes[0])):
            with contextlib.suppress(BudgetError):
                untried = has_room or not weak
                if untried and self._try_local(members, squares.n_values / count, False):
                    return
            purpose = f"{len(members):,} strongly coupled variables in {count} groups"
            run.budget.require(needed, purpose, "raise alpha")
        for dtype in dtypes:
            s = correlations(squares, self._screened.covariance, members, dtype, run)
            estimate = sweeps.solve(problem, squares, s, run)
            del s
            n_iter += estimate.n_iter
            left = Stopping(self._stopping.tol, self._stopping.max_iter - n_iter)
            ended = estimate.residual <= left.tol or left.max_iter <= 0 or run.stopping()
            if ended or not run.budget.fits(sweeps.n_bytes(squares, np.float64)):
                break
            problem = dataclasses.replace(problem, start=estimate.t, stopping=left)
        self._keep(members, dataclasses.replace(estimate, n_iter=n_iter))

    def _keep_diagonal(self, which: Array, name: str, residual: float) -> None:
        if len(members := np.flatnonzero(which)):
            t = identity(len(self._screened.std), len(members))
            self._solved.append((members, Estimate(t, 0, name, residual, 0.0)))
            self._open[members] = False

    def _keep(self, members: Array, estimate: Estimate) -> None:
        self._solved.append((members, estimate))
        self._open[members] = False
        if self._run.checkpoint.enabled and (self._run.stopping() or self._run.checkpoint.due()):
            self._save()

    def _save(self, *unfinished: Pairs) -> None:
        """The estimate so far. A later run starts from it, and checks all of it again."""
        entries = join([*(self._entries(members, e.t) for members, e in self._solved), *unfinished])
        self._run.checkpoint.save(_STATE, alpha=self._screened.penalty.alpha, **entries._asdict())

    def _entries(self, members: Array, t: Layers) -> Pairs:
        """Those of Θ with row <= column, at their places in the whole."""
        pattern, values = t.scaled(1 / self._screened.std[:, members])
        places, own = self._screened.numbering.places[:, members], np.arange(pattern.size)
        rows, columns = (places[:, np.append(own, end)] for end in (pattern.rows, pattern.columns))
        return Pairs(rows, columns, values).where((values != 0) & (rows >= 0))

    def _matrix(self, entries: Pairs) -> sp.csr_array:
        """Variables without an entry get the diagonal of an empty graph."""
        rows, columns, values = entries
        diagonal, edges = 1 / self._screened.covariance.diagonal, entries.where(rows != columns)
        diagonal[rows[rows == columns]] = values[rows == columns]
        upper = sp.csr_array((edges.values, edges[:2]), (len(diagonal),) * 2)
        return sp.csr_array(upper + upper.T + sp.diags_array(diagonal))

    def _objective(self, precision: sp.csr_array, log_det: float) -> float:
        """`log_det` is that of T."""
        covariance, theta = self._screened.covariance, self._screened.numbering.layers(precision)
        with contextlib.suppress(Stopped):
            if math.isfinite(log_det):
                s = in_every_group(covariance, theta.pattern.rows, theta.pattern.columns, self._run)
                trace = precision.diagonal() @ covariance.diagonal
                trace += 2 * np.nansum(s.T * theta.edge_values)
                log_det -= float(np.log(covariance.diagonal).sum())
                return float(trace - log_det) + self._screened.penalty.total(theta.edge_values)
        return math.inf
