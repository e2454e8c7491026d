"""Warm-started fits at one alpha after another, and the choice among them."""

import dataclasses
import itertools
import json
import math
import time
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.graph.network import count_edges
from ooc_precision.runtime.checkpoint import Checkpoint
from ooc_precision.runtime.errors import BudgetError, InputError, Stopped
from ooc_precision.selection.grid import rounded
from ooc_precision.selection.problem import Problem
from ooc_precision.selection.stability import Subsampling
from ooc_precision.solvers.solution import Solution

_KEPT_SHARE = 0.1  # of the free memory, for the matrices of all points
# A step to this many times the edges may have passed over the optimum. It is then halved until
# the steps on both sides of the best point are fine, within a number of further fits.
_JUMP, _FINE_STEP, _MOST_REFINED = 10, 1.5, 10
_FAILURES = (InputError, np.linalg.LinAlgError, ArithmeticError)
_SAVED_BY_PLACE = ("precision", "residual", "objective", "n_iter", "solvers")


@dataclass(frozen=True, kw_only=True)
class PathPoint:
    """The fit at one alpha of a path, before any refit."""

    alpha: float
    n_edges: int | None = None
    converged: bool = False
    kkt_residual: float = math.inf
    seconds: float = 0.0
    #: The selection criterion.
    score: float | None = None
    #: Why the point has no result, or no score.
    error: str | None = None
    #: None if the point failed, or if there was no room to keep it.
    precision: sp.csr_array | None = field(default=None, repr=False, compare=False)


class Choice(NamedTuple):
    """The outcome of a search for alpha. The solution's notes say why it was chosen."""

    alpha: float
    solution: Solution
    points: list[PathPoint]


class Verdict(NamedTuple):
    """Why a point was chosen, and why the choice may be a poor one."""

    reason: str = ""
    caution: str = ""


class Criterion:
    """How a path's points are judged. This one takes the last."""

    #: Whether `prefers` holds for points in any order, so that a path may be refined.
    compares = False

    def score(self, alpha: float, solution: Solution) -> float | None:
        return None

    def prefers(self, point: PathPoint, best: PathPoint) -> bool:
        return True

    def is_past(self, points: Sequence[PathPoint], best: PathPoint) -> bool:
        """Whether smaller penalties are clearly no better."""
        return False

    def verdict(self, points: Sequence[PathPoint], best: PathPoint) -> Verdict:
        return Verdict(f"The result is the last good point of the path, alpha {best.alpha:g}.")

    def subsampling(self, alpha: float) -> Subsampling | None:
        """The subsamples that judged this alpha, if stability can use them."""
        return None


class Path:
    """The points visited so far, and the best of them."""

    def __init__(self, problem: Problem, criterion: Criterion) -> None:
        self.points: list[PathPoint] = []
        self.best: PathPoint | None = None
        #: Why no smaller alpha can be fitted.
        self.ended: BaseException | None = None
        self._problem = problem
        self._criterion = criterion
        self._chosen: Solution | None = None
        self._start: sp.csr_array | None = None
        self._first_error: BaseException | None = None
        self._room = problem.run.budget.share(_KEPT_SHARE)

    def visit(self, alpha: float) -> PathPoint:
        """Fit and judge one alpha. A failure is recorded, not raised."""
        run, began = self._problem.run, time.monotonic()
        solution, score, message = None, None, None
        try:
            with run.checkpoint.scope(f"alpha-{alpha!r}"):
                if (saved := _load(run.checkpoint, self._problem.method.solution_type)) is not None:
                    solution, score = saved
                else:
                    run.check()
                    solution = self._problem.solve(alpha, self._start)
                    score = self._criterion.score(alpha, solution)
                    if run.checkpoint.enabled and self._converged(solution):
                        _save(run.checkpoint, solution, score)
        except (Stopped, *_FAILURES) as error:
            message = f"Stopped ({error})." if isinstance(error, Stopped) else str(error)
            self._first_error = self._first_error or error
            if isinstance(error, Stopped | BudgetError):
                self.ended = error
        seconds = time.monotonic() - began
        if solution is None:
            self.points.append(PathPoint(alpha=alpha, seconds=seconds, error=message))
            return self.points[-1]
        self._start = precision = solution.precision
        self._room -= precision.data.nbytes + precision.indices.nbytes + precision.indptr.nbytes
        point = PathPoint(
            alpha=alpha,
            n_edges=count_edges(precision) if solution.n_edges is None else solution.n_edges,
            converged=self._converged(solution),
            kkt_residual=float(solution.residual),
            seconds=seconds,
            score=score,
            error=message,
            precision=precision if self._room >= 0 else None,
        )
        self.points.append(point)
        if self._improves(point):
            self.best, self._chosen = point, solution
        return point

    def refine(self) -> None:
        """Visit penalties around the best point, if the path jumped from it to a dense graph."""
        if self.best is None or not jump_after(self.points, self.best):
            return
        for _ in range(_MOST_REFINED):
            alpha = _in_coarsest_step(self.points, self.best)
            if alpha is None or self._chosen is None or self._problem.run.stopping():
                return
            self._start = self._chosen.precision
            self.visit(alpha)

    def _converged(self, solution: Solution) -> bool:
        return bool(solution.residual <= self._problem.method.tol)

    def _improves(self, point: PathPoint) -> bool:
        if self.best is None:
            return True
        if point.error or point.converged < self.best.converged:
            return False
        if self.best.error or point.converged > self.best.converged:
            return True
        return self._criterion.prefers(point, self.best)

    def result(self) -> Choice:
        if self.best is None or self._chosen is None:
            raise self._first_error or Stopped(self._problem.run.stop_reason)
        points = sorted(self.points, key=lambda point: -point.alpha)
        notes, cautions = (
            [text] * bool(text) for text in self._criterion.verdict(points, self.best)
        )
        bad = [point for point in points if point.error or not point.converged]
        stopped = bool(bad and self._problem.run.stop_reason)
        if stopped:
            notes.append(f"The search was stopped at alpha {self.points[-1].alpha:g}.")
        elif bad:
            cautions.append(
                f"{len(bad)} of {len(points)} points failed, first at alpha {bad[0].alpha:g}: "
                f"{bad[0].error or 'it did not converge.'}"
            )
        if self._room < 0:
            notes.append("There was no room to keep the matrices of the path's last points.")
        solution = self._chosen.annotated(notes, cautions)
        if stopped:
            solution = dataclasses.replace(solution, unfinished="search")
        return Choice(self.best.alpha, solution, points)


def _growth(sparser: PathPoint, denser: PathPoint) -> float:
    if denser.n_edges is None:
        return math.inf
    return (denser.n_edges - 1) / max(sparser.n_edges or 0, 1)


def jump_after(points: Sequence[PathPoint], best: PathPoint) -> PathPoint | None:
    """The next point below `best`, if it has far more edges or has failed."""
    below = [point for point in points if point.alpha < best.alpha]
    following = max(below, key=lambda point: point.alpha, default=None)
    return following if following and _growth(best, following) > _JUMP else None


def _in_coarsest_step(points: Sequence[PathPoint], best: PathPoint) -> float | None:
    """A new alpha halfway to one of the neighbours of `best`, unless both are near enough."""
    ordered = sorted(points, key=lambda point: -point.alpha)
    steps = [step for step in itertools.pairwise(ordered) if any(end is best for end in step)]
    for sparser, denser in sorted(steps, key=lambda step: -_growth(*step)):
        middle = rounded(math.sqrt(sparser.alpha * denser.alpha))
        if _growth(sparser, denser) > _FINE_STEP and denser.alpha < middle < sparser.alpha:
            return middle
    return None


def follow_path(
    problem: Problem, alphas: Sequence[float], criterion: Criterion, adaptable: bool
) -> Choice:
    """Fit from the largest alpha down, offering each fit the solution before it as a start.

    An `adaptable` path ends once it is past the best point, and is refined if it jumped there.
    """
    path = Path(problem, criterion)
    problem.expect(alphas[-1])
    with problem.run.phase("Path", len(alphas), "points") as phase:
        for alpha in alphas:
            point = path.visit(alpha)
            phase.advance(status=f"alpha {alpha:g}, {point.n_edges or 0:,} edges")
            past = path.best is not None and criterion.is_past(path.points, path.best)
            if path.ended or (adaptable and past):
                break
        if adaptable and criterion.compares:
            path.refine()
    return path.result()


def _save(checkpoint: Checkpoint, solution: Solution, score: float | None) -> None:
    matrix = solution.precision
    scalars = [float(solution.residual), float(solution.objective), int(solution.n_iter)]
    solvers = {name: int(count) for name, count in solution.solvers.items()}
    further = {key: value for key, value in vars(solution).items() if key not in _SAVED_BY_PLACE}
    arrays = {key: value for key, value in further.items() if isinstance(value, np.ndarray)}
    rest = {key: value for key, value in further.items() if key not in arrays}
    checkpoint.save(
        "point",
        data=matrix.data,
        indices=matrix.indices,
        indptr=matrix.indptr,
        record=json.dumps([scalars, solvers, rest, score], default=float),
        **{f"extra_{key}": value for key, value in arrays.items()},
    )


def _load(checkpoint: Checkpoint, kind: type[Solution]) -> tuple[Solution, float | None] | None:
    if (state := checkpoint.load("point")) is None:
        return None
    (residual, objective, n_iter), solvers, further, score = json.loads(str(state["record"]))
    further |= {key[6:]: value for key, value in state.items() if key.startswith("extra_")}
    shape = (len(state["indptr"]) - 1,) * 2
    matrix = sp.csr_array((state["data"], state["indices"], state["indptr"]), shape)
    return kind(matrix, residual, objective, n_iter, solvers, **further), score
