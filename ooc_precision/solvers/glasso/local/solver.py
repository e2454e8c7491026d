"""Row updates with local solves, for problems in which W decays within a few hops."""

import functools
import math
import threading
from collections.abc import Callable, Iterator

import numpy as np

from ooc_precision.covariance.pairs import PairList, Pairs, join
from ooc_precision.linalg.spectrum import is_definite
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.certificate import Certificate
from ooc_precision.solvers.glasso.job import Control, Estimate, Job, Rival, Solver, stopped
from ooc_precision.solvers.glasso.local import pushes
from ooc_precision.solvers.glasso.problem import Problem

# Costs count the edges that pushes visit.
_TASK_COST, _LEAST_TASK_COST = 30_000_000, 50_000
_MOST_ROW_COST = 20_000_000
_LEAST_COLOURS = 4
_PROBED_ROWS = 64
_FIRST_EPS = 1e-3
# Shares of tol: the error of the certificate, which counts twice as it also blurs what is seen;
# that of a row update; and the drift that is let pass.
_CERTIFICATE_ERROR, _UPDATE_ERROR, _DRIFT = 0.42, 0.1, 0.1
_MOST_INSPECTIONS = 8
_MOST_COUPLING = 3.0
_PUSH_SECONDS, _ENTRY_BYTES = 6e-9, 70
# It goes on for this many times what another solver would take, and asks that only once a row has
# cost more than any other solver's could.
_OVERRUN, _FREE_COST = 1.5, 20_000


class TooCoupled(Exception):
    """W does not decay fast enough for local solves to be the cheapest way."""


def _seconds(job: Job, best: float) -> float:
    """From the cost of an accurate update of some rows."""
    if job.shape.coupling > _MOST_COUPLING or not job.control.run.budget.fits(_n_bytes(job)):
        return math.inf
    problem, tol = job.fixed_pattern[0], job.control.tol
    # Its own start has all the edges, which a start from a larger penalty lacks.
    start = job.fixed_pattern[1] if job.start is None else problem.forest_start()
    rows = np.random.default_rng(0).integers(problem.size, size=_PROBED_ROWS)
    passes = 2.2 + 2 * job.shape.coupling**2
    seconds_per_cost = _PUSH_SECONDS * passes * problem.size / len(rows)
    most = int(min(_MOST_ROW_COST, best / seconds_per_cost + 1))
    cost = Rows(problem, start, job.control.run).updates(rows, np.full(len(rows), tol), most)[1]
    return math.inf if cost >= most else cost * seconds_per_cost


def _n_bytes(job: Job) -> float:
    return _ENTRY_BYTES * job.n_entries


def _solve(job: Job, rival: Rival) -> Estimate:
    """Gives way once it has taken longer than another solver would, or cannot be certified."""
    problem, start = job.fixed_pattern
    allowance = functools.cache(lambda: _OVERRUN * rival(job) / _PUSH_SECONDS)
    rows = Rows(problem, start, job.control.run, allowance)
    try:
        return _converge(problem, rows, job.control)
    except TooCoupled:
        return Estimate(problem, rows.vector(), rows.n_sweeps, hand_over_advanced=False)
    except Stopped:
        return stopped(problem, rows.vector(), rows.n_sweeps)


LOCAL = Solver("local", _n_bytes, _seconds, _solve)


def _converge(problem: Problem, rows: "Rows", control: Control) -> Estimate:
    run, tol = control.run, control.tol
    level, limit, blur = _UPDATE_ERROR * tol, _DRIFT * tol, _CERTIFICATE_ERROR * tol
    finer = level
    for _ in range(_MOST_INSPECTIONS):
        with run.phase("Row updates", unit="rows") as phase:
            while (rows.drift > limit).any() and rows.n_sweeps < control.max_iter:
                for count in rows.sweep(finer if rows.n_sweeps else _FIRST_EPS, limit):
                    phase.advance(count, f"sweep {rows.n_sweeps + 1}")
                    if run.checkpoint.due():
                        control.offer(problem, rows.vector())
                rows.n_sweeps += 1
                if rows.n_sweeps == 1:
                    rows.drift[:] = np.inf
                # The last few rows could otherwise pass their errors round for ever.
                finer = max(level / 4, 0.8 * finer) if rows.n_sweeps > 2 else level
        seen, error, log_det, off_pattern = rows.inspect(blur)
        if seen.max() + error <= tol or rows.n_sweeps >= control.max_iter:
            break
        rows.drift[seen > tol / 4] = np.inf
        level, limit, blur = level / 2, limit / 2, 0.8 * blur
    else:
        raise TooCoupled
    x = rows.vector()
    if not (np.isfinite(log_det) and is_definite(problem.pattern, x)):
        raise TooCoupled

    def reveal(certificate: Certificate) -> float:
        for chunk in off_pattern.chunks():
            certificate.add_entries(chunk)
        return error

    residual, objective = float(seen.max()) + error, problem.objective(x, log_det)
    return Estimate(problem, x, rows.n_sweeps, residual, objective, reveal)


class Rows:
    """T by rows. Rows of one colour share no edge, so they are updated side by side."""

    def __init__(
        self,
        problem: Problem,
        x: Array,
        run: Run,
        allowance: Callable[[], float] = lambda: math.inf,
    ) -> None:
        p, (indptr, indices, edges) = problem.size, problem.pattern.adjacency
        self.drift = np.full(p, np.inf)
        self.n_sweeps = self._cost = 0
        self._problem, self._run, self._allowance = problem, run, allowance
        self._matrix = (indptr, indices.view(np.uint32), x[p:][edges], x[:p].copy())
        self._terms = (edges, problem.s[p:], problem.penalty[p:])
        self._degrees = np.diff(indptr)
        #: For each row, about the 1-norm of W - diag(T)⁻¹ there.
        self._masses = np.ones(p)
        self._row_cost = 30.0 * (1 + len(edges) / p) ** 2
        self._colours: Array | None = None
        self._local = threading.local()

    def vector(self) -> Array:
        p = self._problem.size
        x = np.empty(len(self._problem.s))
        x[:p], x[p:][self._terms[0]] = self._matrix[3], self._matrix[2]
        return x

    def updates(self, rows: Array, eps: Array, most: int) -> tuple[tuple[Array, ...], int]:
        new = (*np.empty((2, self._degrees[rows].sum())), *np.empty((2, len(rows))))
        return new, pushes.update_rows(
            self._matrix, self._terms, rows, eps, most, self._work(), new
        )

    def sweep(self, error: float, drift: float) -> Iterator[int]:
        """Update the rows that have drifted, to about this error in W. Yields as it goes."""
        if self._colours is None:
            self._colours = np.empty(self._problem.size, np.int64)
            pushes.colour_rows(*self._matrix[:2], _LEAST_COLOURS, self._colours)

        def work(rows: Array) -> tuple[tuple[Array, ...], int]:
            eps = error / np.maximum(self._masses[rows], 0.1)
            return self.updates(rows, eps, self._most(len(rows)))

        for colour in range(self._colours.max() + 1):
            due = np.flatnonzero((self._colours == colour) & (self.drift > drift))
            for wave in self._waves(len(due)):
                tasks = [due[part] for part in wave]
                results = self._run.distribute(work, tasks)
                self._spend(wave, [cost for _, cost in results])
                for rows, (new, _) in zip(tasks, results, strict=True):
                    if not ((new[2] > 0) & (new[2] < 1e6)).all():
                        raise TooCoupled
                    pushes.apply_rows(self._matrix, rows, new, self.drift)
                    self._masses[rows] = new[3]
                yield wave[-1].stop - wave[0].start

    def inspect(self, error: float) -> tuple[Array, float, float, PairList]:
        """Each row's violation as seen; a bound on the error in W; log det T; the off_pattern.

        With B_i the 1-norm of row i of W - diag(T)⁻¹, column j's residual r leaves an error of at
        most B_i ε_j in entry i. A pair is judged from the column with the smaller ε, so the largest
        B_i ε_i covers all pairs.
        """
        p, threshold, run = self._problem.size, self._problem.safe_w, self._run
        inverse_diagonal, masses = 1 / self._matrix[3].min(), 1.15 * self._masses + 1e-3
        eps = np.minimum(error / masses, (error + threshold) / (masses + inverse_diagonal))
        np.minimum(eps, _FIRST_EPS, out=eps)
        pieces, off_pattern = [], PairList(run)
        with run.phase("Checking", p, "variables") as phase:
            for wave in self._waves(p):
                results = run.distribute(lambda part: self._inspect(part, eps), wave)
                self._spend(wave, [cost for *_, cost in results])
                for figures, pairs, _ in results:
                    pieces.append(figures)
                    off_pattern.add(pairs)
                phase.advance(wave[-1].stop - wave[0].start)
        figures = np.concatenate(pieces).T
        mass, left, largest = figures[[pushes.MASS, pushes.LEFT, pushes.LARGEST_LEFT]]
        if not (np.isfinite(figures).all() and left.max() < 0.9 and (largest <= 1.001 * eps).all()):
            raise TooCoupled
        norm = (mass.max() + inverse_diagonal) / (1 - left.max())  # at least ‖W‖₁
        self._masses = mass + norm * left
        error = 1.001 * float((eps * self._masses).max())
        seen = np.maximum(figures[pushes.VIOLATION], largest * inverse_diagonal - threshold)
        return seen, error, float(figures[pushes.LOG_PIVOT].sum()), off_pattern

    def _inspect(self, rows: slice, eps: Array) -> tuple[Array, Pairs, int]:
        figures, pieces = np.empty((rows.stop - rows.start, 5)), []
        room, done, cost = self._problem.size + 2**16, 0, 0
        found = Pairs(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room))
        while done < len(figures):
            first, out = rows.start + done, (figures[done:], *found)
            asked = first, eps, self._problem.safe_w, self._most(len(figures))
            counts = pushes.inspect_rows(self._matrix, self._terms, *asked, self._work(), out)
            pieces.append(Pairs(*(part[: counts[1]].copy() for part in found)))
            done, cost = done + counts[0], cost + counts[2]
        return figures, join(pieces), cost

    def _waves(self, count: int) -> Iterator[list[slice]]:
        """Tasks for about a second at a time, sized by the cost of the last ones."""
        first, tasks = 0, max(16, 4 * self._run.threads)
        while first < count:
            self._run.check()
            size = max(-(-count // tasks), _LEAST_TASK_COST / self._row_cost)
            size = max(int(min(size, _TASK_COST / self._row_cost, 4096)), 1)
            wave = spans(min(first + tasks * size, count), size, first)
            first = wave[-1].stop
            yield wave

    def _most(self, n_rows: int) -> int:
        return int(min(_MOST_ROW_COST * n_rows, 20 * _TASK_COST))

    def _spend(self, wave: list[slice], costs: list[int]) -> None:
        self._cost += sum(costs)
        limits = [self._most(part.stop - part.start) for part in wave]
        # At this rate, half a pass is the least that is still to come.
        expected = self._cost + self._row_cost * self._problem.size / 2
        if any(np.greater_equal(costs, limits)) or (
            expected > _FREE_COST * self._problem.size and expected > self._allowance()
        ):
            raise TooCoupled
        self._row_cost = max(sum(costs) / (wave[-1].stop - wave[0].start), self._row_cost / 2)

    def _work(self) -> pushes.Workspace:
        if not hasattr(self._local, "work"):
            self._local.work = pushes.workspace(self._problem.size, int(self._degrees.max()))
        return self._local.work
