"""How far the sweeps' estimate T is from optimal on the pattern, judged by T's own inverse."""

import math

import numpy as np

from ooc_precision.solvers.glasso.sweeps import inverse
from ooc_precision.solvers.glasso.sweeps.iterate import Iterate

_CORRECTED = 0.003  # Pairs this near to their bounds get their W to second order.


def compare_inverse(iterate: Iterate) -> inverse.Inverse:
    graph = iterate.graph(iterate.slack() < _CORRECTED)
    return inverse.compare(iterate.w, graph, iterate.x, iterate.order, iterate.team)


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
