"""Limited-memory BFGS steps within an orthant, each for one factor and its selected inverse."""

import collections
import math
from typing import Any, NamedTuple

import numpy as np

from ooc_precision.linalg import lanes
from ooc_precision.linalg.cholesky import SparseCholesky
from ooc_precision.linalg.factor_solves import solve
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.symbolic import Elimination
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.newton.steps import definite_start
from ooc_precision.solvers.glasso.problem import Problem
from ooc_precision.solvers.glasso.secant.preconditioner import Preconditioner

_MEMORY = 3  # steps
_FIRST_SCALE, _LEAST_SCALE, _MOST_SCALE = 0.4, 0.08, 0.7  # of the preconditioner
_MOST_SHRINKAGE = 0.7  # of a probe in one step, as far as the correction follows it
_FAR = 0.5  # A step that changes the probes by this share says little about the Hessian after it.
_MOST_TRIALS, _TRIALS_WITH_HISTORY = 9, 2
_NOISE = 3  # roundings of each pivot, within which two objectives count as equal


class _Secant(NamedTuple):
    step: Array
    #: The change of the gradient, and its product with the step.
    change: Array
    curvature: float


class Descent:
    """An iterate `x` with its factor, and `w`, which is W on the pattern."""

    def __init__(self, problem: Problem, x: Array, plan: Elimination, dtype: Any, run: Run) -> None:
        self._run, self._scale, self._dtype = run, _FIRST_SCALE, dtype
        self._history: collections.deque[_Secant] = collections.deque(maxlen=_MEMORY)
        rng = np.random.default_rng(0)
        self._signs = rng.integers(2, size=(problem.size, lanes.WIDTH), dtype=np.int8) * 2 - 1
        self.n_factors, self.n_steps = 0, 0
        self.problem, self.plan = problem, plan
        self.factor = SparseCholesky(problem.pattern, plan, dtype)
        self.x, log_det = definite_start(problem, x, self._log_determinant)
        self._arrive(log_det)

    def move_to(self, problem: Problem, x: Array, plan: Elimination, remember: bool) -> bool:
        """The same matrix on another pattern. False if rounding made it indefinite."""
        old, history = self.problem.pattern, list(self._history) if remember else []
        self._history.clear()
        if history:
            found = old.find(problem.pattern.rows, problem.pattern.columns)
            entries, known = old.entries(found), np.append(np.ones(old.size, bool), found >= 0)
            for step, change, curvature in history:
                carried = step[entries] * known, change[entries] * known
                self._history.append(_Secant(*carried, curvature))
        self.problem, self.x, self.plan = problem, x, plan
        self.factor = SparseCholesky(problem.pattern, plan, self._dtype)
        return self.refresh()

    def refresh(self) -> bool:
        """Factor the iterate again."""
        if (log_det := self._log_determinant(self.x)) is not None:
            self._arrive(log_det)
        return log_det is not None

    def step(self) -> bool:
        """False if no step descends. The factor is then no longer that of `x`."""
        problem, x, run = self.problem, self.x, self._run
        probes = solve(self.factor, self._signs, run)
        inverse = Preconditioner(problem.pattern, x, self.w, self._signs, probes, run)
        signs, gradient = self._orthant(inverse)
        noise = _NOISE * problem.size * float(np.finfo(self._dtype).eps)
        direction, length = self._direction(inverse, gradient, signs != 0), 1.0
        bend, reach = self._bend(self._within(inverse, signs, direction), probes)
        for trials in range(_MOST_TRIALS):
            if trials == _TRIALS_WITH_HISTORY and self._history:
                self._history.clear()
                direction, length = self._direction(inverse, gradient, signs != 0), 0.5
                bend = np.maximum(bend, 0)
            step = self._within(inverse, signs, length * direction)
            slope = problem.pattern.inner(gradient, step)
            step[: problem.size] += length**2 * bend
            log_det = self._log_determinant(moved := x + step) if slope < 0 else None
            enough = self.objective + 1e-4 * slope + noise
            if log_det is not None and problem.objective(moved, log_det) <= enough:
                before, self.x, self.n_steps = self.w, moved, self.n_steps + 1
                self._arrive(log_det)
                self._learn(step, before - self.w, gradient, length, reach * length)
                return True
            length /= 2
        return False

    def _log_determinant(self, x: Array) -> float | None:
        self._run.check()
        self.n_factors += 1
        return self.factor.factor(x, self._run)

    def _arrive(self, log_det: float) -> None:
        self.objective = self.problem.objective(self.x, log_det)
        self.w = self.factor.selected_inverse(self._run, keep=True)
        violations = self.problem.subgradient(self.x, self.w)
        #: The largest violation on the pattern, and their root mean square.
        self.worst = float(abs(violations).max())
        self.typical = math.sqrt(violations @ violations / max(np.count_nonzero(violations), 1))

    def _orthant(self, inverse: Preconditioner) -> tuple[Array, Array]:
        """The sign that each entry may take, and the gradient there.

        Wrong masses lift or lower whole rows of W. A zero enters only if it violates without that.
        """
        problem, x = self.problem, self.x
        signs, smooth = np.sign(x), problem.s - self.w
        gradient = np.empty(len(x))
        _signed_gradient(smooth, problem.penalty, signs, gradient)
        rest = inverse.less_masses(smooth, inverse.to_masses(gradient))
        _admit(rest, problem.penalty, signs)
        _signed_gradient(smooth, problem.penalty, signs, gradient)
        return signs, gradient

    def _direction(self, inverse: Preconditioner, gradient: Array, free: Array) -> Array:
        inner, rest, shares = self.problem.pattern.inner, gradient.copy(), []
        for step, change, curvature in reversed(self._history):
            shares.append(inner(step, rest) / curvature)
            rest -= shares[-1] * change
        direction = inverse.apply(rest, free)
        direction *= -self._scale
        for step, change, curvature in self._history:
            direction -= (shares.pop() + inner(change, direction) / curvature) * step
        direction *= free
        return direction

    def _within(self, inverse: Preconditioner, signs: Array, step: Array) -> Array:
        """The step with the edges that would change sign ending at zero, and the same masses."""
        p, x = self.problem.size, self.x
        cut = np.zeros(len(x))
        step = step.copy()
        _cut(x[p:], signs[p:], step[p:], cut[p:])
        step[:p] += inverse.masses(cut)
        return step

    def _bend(self, step: Array, probes: Array) -> tuple[Array, float]:
        """A second-order term for the diagonal, and by what share the step changes the probes.

        The probes lie along the soft modes of T. A step turns those, which lowers their eigenvalues
        and soon makes T indefinite. With this term, W moves on a line instead.
        """
        pattern, run = self.problem.pattern, self._run
        turn = solve(self.factor, _times(pattern, -step, probes, run), run)
        sizes = np.einsum("ik,ik->i", probes, probes)
        growth = np.einsum("ik,ik->i", probes, turn) / sizes
        turned = probes + turn * (_MOST_SHRINKAGE / np.maximum(-growth, _MOST_SHRINKAGE))[:, None]
        loss = np.einsum("ik,ik->i", turned, _times(pattern, step, turn, run))
        return -loss / np.einsum("ik,ik->i", turned, turned), float(np.quantile(abs(growth), 0.95))

    def _learn(
        self, step: Array, change: Array, gradient: Array, length: float, reach: float
    ) -> None:
        inner = self.problem.pattern.inner
        curvature = inner(step, change)
        if reach > _FAR or not curvature > 0:
            self._history.clear()
            return
        self._history.append(_Secant(step, change, curvature))
        best_length = max(-length * inner(gradient, step) / curvature, 0.1)
        self._scale = min(max(self._scale * math.sqrt(best_length), _LEAST_SCALE), _MOST_SCALE)


def _times(pattern: Pattern, values: Array, columns: Array, run: Run) -> Array:
    """A matrix on the pattern times `lanes.WIDTH` dense columns."""
    out, graph = np.empty_like(columns), pattern.adjacency
    rows = spans(pattern.size, pattern.size // (run.free_threads if len(values) > 1e5 else 1) + 1)
    run.map(lambda part: _multiply(graph, values, columns, part.start, part.stop, out), rows)
    return out


@bare_kernel
def _multiply(graph: Any, values: Array, columns: Array, first: int, last: int, out: Array) -> None:
    for i in range(first, last):
        total = lanes.add_product(lanes.zeros(out), values[i], lanes.load(columns, i * lanes.WIDTH))
        for entry in range(np.uint64(graph.indptr[i]), np.uint64(graph.indptr[i + 1])):
            other = lanes.load(columns, graph.indices[entry] * lanes.WIDTH)
            value = values[np.uint64(len(out) + graph.edges[entry])]
            total = lanes.add_product(total, value, other)
        lanes.store(out, i * lanes.WIDTH, total)


@bare_kernel
def _signed_gradient(smooth: Array, penalty: Array, signs: Array, out: Array) -> None:
    for k in range(len(out)):
        out[k] = smooth[k] + signs[k] * penalty[k] if signs[k] != 0 else 0.0


@bare_kernel
def _admit(gradient: Array, penalty: Array, signs: Array) -> None:
    for k in range(len(signs)):
        if signs[k] == 0 and abs(gradient[k]) > penalty[k]:
            signs[k] = -1.0 if gradient[k] > 0 else 1.0


@bare_kernel
def _cut(x: Array, signs: Array, step: Array, cut: Array) -> None:
    for k in range(len(x)):
        crosses = (x[k] + step[k]) * signs[k] < 0
        cut[k] = x[k] + step[k] if crosses else 0.0
        step[k] = -x[k] if crosses else step[k]
