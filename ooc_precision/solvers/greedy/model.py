"""A graph with its precision T on the correlation scale, and its maximum-likelihood refit."""

from dataclasses import dataclass

import numpy as np

from ooc_precision.covariance.pairs import Pairs
from ooc_precision.linalg.ordering import metis_bytes
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.symbolic import Elimination, plan_elimination
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import BudgetError
from ooc_precision.runtime.memory import format_size
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.greedy.correlations import Correlations
from ooc_precision.solvers.greedy.inverse import GroupedFactor
from ooc_precision.solvers.greedy.local_curvature import local_bytes
from ooc_precision.solvers.greedy.refit import HISTORY, NoMaximum, is_loopy, refit

# The refit's vectors, the adjacency lists and the result.
_BYTES_PER_ENTRY = 24 * HISTORY + 200
_MOST_HALVINGS = 10
_DEARER = 1.25


@dataclass(frozen=True)
class Model:
    """S and T as vectors on the pattern. T is positive definite."""

    pattern: Pattern
    s: Array
    t: Array

    @staticmethod
    def empty(size: int) -> "Model":
        none = np.empty(0, np.int32)
        return Model(Pattern(size, none, none), np.ones(size), np.ones(size))

    def changed(self, diagonal: Array, kept: Array, added: Pairs, added_s: Array) -> "Model":
        """With a new diagonal, only the `kept` edges, and others that have row < column."""
        old, p = self.pattern, self.pattern.size
        rows = np.append(old.rows[kept], added.rows).astype(np.int32)
        columns = np.append(old.columns[kept], added.columns).astype(np.int32)
        order = np.argsort(old.key(rows, columns))
        s, t = np.append(self.s[p:][kept], added_s), np.append(self.t[p:][kept], added.values)
        pattern = Pattern(p, rows[order], columns[order])
        return Model(pattern, np.append(self.s[:p], s[order]), np.append(diagonal, t[order]))

    def new_edges(self, earlier: "Model") -> Pattern:
        return self.pattern.where(earlier.pattern.find(self.pattern.rows, self.pattern.columns) < 0)


class Factored:
    """A model with the factor from which its covariance W follows.

    BLAS keeps to one thread: its last bits change with the count, and could tip a choice of edge.
    """

    def __init__(
        self, model: Model, earlier: Elimination | None, correlations: Correlations, run: Run
    ) -> None:
        """The order of an `earlier` plan is kept if that makes the factor hardly dearer."""
        self.model, self._run = model, run
        plan, self.ordered = _plan(model.pattern, earlier, correlations, run)
        self.borrowed = plan is not self.ordered
        self.factor = GroupedFactor(model.pattern, plan, correlations.groups)
        self._factorise()

    def _factorise(self) -> None:
        log_det = self.factor.factor(self.model.t)
        if log_det is None:
            raise NoMaximum(self.model.t[: self.model.pattern.size])
        self.objective = self.model.pattern.inner(self.model.s, self.model.t) - log_det

    def covariance(self) -> Array:
        """W as a vector on the pattern."""
        w = self.factor.selected_inverse()
        self._factorise()
        return w

    def advance(self, move: Array) -> Model:
        """Take the share of a move of T, out of 1, 1/2, 1/4..., that lowers the objective most."""
        start, lowest, best = self.model, self.objective, self.model
        for halvings in range(_MOST_HALVINGS):
            self._run.check()
            t = start.t + move / 2**halvings
            log_det = self.factor.factor(t)
            objective = np.inf if log_det is None else start.pattern.inner(start.s, t) - log_det
            if objective < lowest:
                lowest, best = objective, Model(start.pattern, start.s, t)
            elif best is not start:
                break
        self.model = best
        self._factorise()
        return best

    def refit(self, tol: float, rough: bool = False) -> tuple[Model, float]:
        """Maximise the likelihood on the graph, to `tol`. Returns the model and its objective."""
        pattern, s, t = self.model.pattern, self.model.s, self.model.t
        self.model = Model(pattern, s, refit(pattern, s, t, self.factor, tol, rough, self._run))
        self._factorise()
        return self.model, self.objective


def _plan(
    pattern: Pattern, earlier: Elimination | None, correlations: Correlations, run: Run
) -> tuple[Elimination, Elimination]:
    """The plan, and the one for which its order was found."""
    purpose = f"the factor of a graph of {pattern.size:,} variables and {pattern.n_edges:,} edges"

    def reserve(size: float) -> None:
        correlations.forget(size + correlations.working_bytes)
        run.budget.require(size, purpose, "raise min_gain, or set max_edges")

    vectors = _BYTES_PER_ENTRY * (pattern.size + pattern.n_edges)
    reserve(max(metis_bytes(pattern), vectors))
    plan = earlier and plan_elimination(pattern, 2 * earlier.entries, earlier.order)
    if not (plan and earlier and plan.flops <= _DEARER * earlier.flops):
        plan = earlier = plan_elimination(pattern, run.budget.limit / 8)
    if plan is None or earlier is None:
        raise BudgetError(
            f"memory={format_size(run.budget.limit)} is far too small for {purpose}. "
            "Raise min_gain, or set max_edges."
        )
    correlations.forget(plan.n_bytes + vectors + local_bytes(pattern) * is_loopy(pattern))
    reserve(plan.n_bytes + vectors)
    return plan, earlier
