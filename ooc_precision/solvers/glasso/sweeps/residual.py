"""How far the sweeps' estimate T is from optimal on the pattern, judged by T's own inverse."""

import math

import numpy as np

from ooc_precision.linalg.cg import ConjugateGradients, NotDefinite
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.problem import smallest_subgradient
from ooc_precision.solvers.glasso.sweeps import inverse
from ooc_precision.solvers.glasso.sweeps.iterate import Iterate

_SAMPLED_COLUMNS = 2
_CORRECTED = 0.003  # Pairs this near to their bounds get their W to second order.


def of_sampled_columns(iterate: Iterate, accuracy: float, run: Run) -> float:
    """The largest violation in a few columns. It costs little, and proves nothing."""
    problem, x, p = iterate.problem, iterate.x, iterate.problem.size
    pattern, sample = problem.pattern, iterate.sample(1.0)
    columns = np.union1d(sample.longest[:_SAMPLED_COLUMNS], iterate.restless)
    w = np.zeros((p, len(columns)))
    try:
        solver = ConjugateGradients(pattern, x, run)
        for part, solved in solver.inverse_columns(columns, accuracy, lambda *both: both):
            w[solved.rows, part] = solved.values
    except NotDefinite:
        return math.inf
    worst = 0.0
    for lane, j in enumerate(columns):
        edges = np.flatnonzero((pattern.rows == j) | (pattern.columns == j))
        others = np.append(j, pattern.rows[edges] + pattern.columns[edges] - j)
        own = np.append(j, p + edges)
        gradient = problem.s[own] - w[others, lane]
        worst = max(worst, abs(smallest_subgradient(x[own], gradient, problem.penalty[own])).max())
    return worst


def compare_inverse(iterate: Iterate, run: Run) -> inverse.Inverse:
    graph = iterate.graph(iterate.slack() < _CORRECTED)
    return inverse.compare(iterate.w, graph, iterate.x, iterate.order, run)


def of_watched_pairs(iterate: Iterate, found: inverse.Inverse) -> float:
    """A bound on the violations on the pattern, which may have grown since the comparison."""
    problem, x, pattern = iterate.problem, iterate.x, iterate.problem.pattern
    w, errors = (
        np.append(np.ones(problem.size), iterate.w_on_edges()),
        np.full(len(x), found.distance),
    )
    corrected = pattern.entries(pattern.find(found.pairs.rows, found.pairs.columns))
    w[corrected] += np.append(found.diagonal, found.pairs.values)
    errors[corrected] = found.error
    at_zero = abs(problem.s - w) - problem.penalty
    violations = np.where(x == 0, at_zero, abs(problem.subgradient(x, w)))
    bound = float((violations + errors).max())
    return bound if bound < math.inf else math.inf
