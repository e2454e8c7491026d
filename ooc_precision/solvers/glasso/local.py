"""Row updates with local solves, for problems in which W decays within a few hops."""

import math
import threading
from collections.abc import Iterator

import numpy as np

from ooc_precision.covariance.pairs import PairList, Pairs, join
from ooc_precision.linalg.spectrum import is_definite
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso import pushes
from ooc_precision.solvers.glasso.control import Control, Estimate
from ooc_precision.solvers.glasso.outside import Outside
from ooc_precision.solvers.glasso.problem import Problem, dominant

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


class TooCoupled(Exception):
    """W does not decay fast enough for local solves to be the cheapest way."""


def pass_cost(problem: Problem, start: Array, tol: float, run: Run) -> float:
    """The cost of one accurate update of every row, from a sample of rows."""
    rows = np.random.default_rng(0).integers(problem.size, size=_PROBED_ROWS)
    cost = _Rows(problem, start, run).updates(rows, np.full(len(rows), tol), _MOST_ROW_COST)[1]
    return math.inf if cost >= _MOST_ROW_COST else cost * problem.size / len(rows)


def solve(problem: Problem, start: Array, control: Control, most_cost: float) -> Estimate:
    """Raises `TooCoupled` if the cost passes `most_cost`, or the result cannot be certified."""
    run, tol = control.run, control.tol
    rows = _Rows(problem, start, run, most_cost)
    level, limit, blur = _UPDATE_ERROR * tol, _DRIFT * tol, _CERTIFICATE_ERROR * tol
    n_iter, finer = 0, level
    try:
        for _ in range(_MOST_INSPECTIONS):
            with run.phase("Row updates", unit="rows") as phase:
                while (rows.drift > limit).any() and n_iter < control.max_iter:
                    for count in rows.sweep(_FIRST_EPS if n_iter == 0 else finer, limit):
                        phase.advance(count, f"sweep {n_iter + 1}")
                        if run.checkpoint.due():
                            control.offer(problem, rows.vector())
                    n_iter += 1
                    if n_iter == 1:
                        rows.drift[:] = np.inf
                    # The last few rows could otherwise pass their errors round for ever.
                    finer = max(level / 4, 0.8 * finer) if n_iter > 2 else level
            seen, error, log_det, outsiders = rows.inspect(blur)
            if seen.max() + error <= tol or n_iter >= control.max_iter:
                break
            rows.drift[seen > tol / 4] = np.inf
            level, limit, blur = level / 2, limit / 2, 0.8 * blur
        else:
            raise TooCoupled
    except Stopped:
        x = rows.vector()
        x = x if is_definite(problem.pattern, x) else dominant(problem.pattern, x)
        return Estimate(x, math.inf, math.inf, n_iter, lambda outside: math.inf)
    x = rows.vector()
    del rows
    if not (np.isfinite(log_det) and is_definite(problem.pattern, x)):
        raise TooCoupled

    def show(outside: Outside) -> float:
        for chunk in outsiders.chunks():
            outside.see(chunk)
        return error

    return Estimate(x, float(seen.max()) + error, problem.objective(x, log_det), n_iter, show)


class _Rows:
    """T by rows. Rows of one colour share no edge, so they are updated side by side."""

    def __init__(self, problem: Problem, x: Array, run: Run, most_cost: float = math.inf) -> None:
        p, (indptr, indices, edges) = problem.size, problem.pattern.adjacency
        self.drift = np.full(p, np.inf)
        self._problem, self._run, self._cost_left = problem, run, most_cost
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
        """Each row's violation as seen; a bound on the error in W; log det T; the outsiders.

        With B_i the 1-norm of row i of W - diag(T)⁻¹, column j's residual r leaves an error of at
        most B_i ε_j in entry i. A pair is judged from the column with the smaller ε, so the largest
        B_i ε_i covers all pairs.
        """
        p, harmless, run = self._problem.size, self._problem.harmless, self._run
        inverse_diagonal, masses = 1 / self._matrix[3].min(), 1.15 * self._masses + 1e-3
        eps = np.minimum(error / masses, (error + harmless) / (masses + inverse_diagonal))
        np.minimum(eps, _FIRST_EPS, out=eps)
        pieces, outsiders = [], PairList(run)
        with run.phase("Checking", p, "variables") as phase:
            for wave in self._waves(p):
                results = run.distribute(lambda part: self._inspect(part, eps), wave)
                self._spend(wave, [cost for *_, cost in results])
                for figures, pairs, _ in results:
                    pieces.append(figures)
                    outsiders.add(pairs)
                phase.advance(wave[-1].stop - wave[0].start)
        figures = np.concatenate(pieces).T
        mass, left, largest = figures[[pushes.MASS, pushes.LEFT, pushes.LARGEST_LEFT]]
        if not (np.isfinite(figures).all() and left.max() < 0.9 and (largest <= 1.001 * eps).all()):
            raise TooCoupled
        norm = (mass.max() + inverse_diagonal) / (1 - left.max())  # at least ‖W‖₁
        self._masses = mass + norm * left
        error = 1.001 * float((eps * self._masses).max())
        seen = np.maximum(figures[pushes.VIOLATION], largest * inverse_diagonal - harmless)
        return seen, error, float(figures[pushes.LOG_PIVOT].sum()), outsiders

    def _inspect(self, rows: slice, eps: Array) -> tuple[Array, Pairs, int]:
        figures, pieces = np.empty((rows.stop - rows.start, 5)), []
        room, done, cost = self._problem.size + 2**16, 0, 0
        found = Pairs(np.empty(room, np.int32), np.empty(room, np.int32), np.empty(room))
        while done < len(figures):
            first, out = rows.start + done, (figures[done:], *found)
            asked = first, eps, self._problem.harmless, self._most(len(figures))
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
        self._cost_left -= sum(costs)
        limits = [self._most(part.stop - part.start) for part in wave]
        if self._cost_left < 0 or any(np.greater_equal(costs, limits)):
            raise TooCoupled
        self._row_cost = max(sum(costs) / (wave[-1].stop - wave[0].start), self._row_cost / 2)

    def _work(self) -> pushes.Workspace:
        if not hasattr(self._local, "work"):
            self._local.work = pushes.workspace(self._problem.size, int(self._degrees.max()))
        return self._local.work
