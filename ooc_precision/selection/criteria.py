"""The extended BIC, and what all criteria with a lowest score share."""

import math
from collections.abc import Sequence

import numpy as np

from ooc_precision.graph.network import Edges
from ooc_precision.runtime.errors import InputError
from ooc_precision.selection.chance import effective_samples
from ooc_precision.selection.likelihood import least_deviance
from ooc_precision.selection.path import Criterion, PathPoint, Verdict, jump_after
from ooc_precision.selection.problem import Problem, edges_of
from ooc_precision.solvers.solution import Solution

# A path is past its optimum once the score has risen twice running, with this many times the best
# point's edges. Smaller graphs cost nothing, and their scores are noisy.
_PAST_GROWTH, _PAST_EDGES = 1.3, 300


def position_caution(points: Sequence[PathPoint], best: PathPoint) -> str:
    scored = [point for point in points if point.score is not None]
    if best.n_edges == 0 and (denser := jump_after(points, best)):
        reached = "a fit that failed" if denser.n_edges is None else f"{denser.n_edges:,} edges"
        return (
            f"The choice is the empty graph, but the path jumps from it to {reached} at alpha "
            f"{denser.alpha:g}, so a graph in between may be better. Try --edges, or --alphas."
        )
    if best.n_edges == 0:
        return "The choice is the empty graph: by this criterion, the data supports no edge."
    if best is scored[-1]:
        return (
            "The choice is the dense end of the path, so a smaller alpha may be better still. "
            "Give --alphas to go lower."
        )
    if best is scored[0]:
        return (
            "The choice is the sparse end of the path, so a larger alpha may be better still. "
            "Give --alphas to go higher."
        )
    return ""


def refuse_dense(edges: Edges, n_samples: int) -> None:
    linked = len(np.union1d(edges.source, edges.target))
    if len(edges.source) > linked * max(n_samples - 1, 2) / 2:
        raise InputError(f"The graph is too dense for a likelihood from {n_samples} samples.")


class LowestScore(Criterion):
    description: str
    compares = True

    def prefers(self, point: PathPoint, best: PathPoint) -> bool:
        return point.score is not None and (best.score is None or point.score < best.score)

    def is_past(self, points: Sequence[PathPoint], best: PathPoint) -> bool:
        scores = [math.inf if point.score is None else point.score for point in points[-3:]]
        rising = len(scores) == 3 and scores[0] <= scores[1] <= scores[2] and best is not points[-1]
        enough = max(_PAST_GROWTH * (best.n_edges or 0), _PAST_EDGES)
        return rising and (points[-1].n_edges or 0) >= enough

    def verdict(self, points: Sequence[PathPoint], best: PathPoint) -> Verdict:
        if best.score is None:
            return Verdict(caution=f"No point was scored, so alpha {best.alpha:g} is not a choice.")
        reason = (
            f"Chose alpha {best.alpha:g} for the lowest {self.description}, {best.score:.7g}, "
            f"among {len(points)} penalties from {points[0].alpha:g} to {points[-1].alpha:g}."
        )
        return Verdict(reason, position_caution(points, best))


class ExtendedBic(LowestScore):
    """-2 log L + edges × (log n + 4 gamma log p), of Foygel and Drton (2010).

    L is the largest Gaussian likelihood on a point's graph. The penalised estimate's own
    likelihood would mostly measure its shrinkage, and choose far too few edges when n is small.
    """

    def __init__(self, problem: Problem, gamma: float) -> None:
        self.description = f"EBIC (gamma {gamma:g})"
        self._problem = problem
        self._n_samples, p = effective_samples(problem.covariance), problem.covariance.n_variables
        self._edge_cost = math.log(self._n_samples) + 4 * gamma * math.log(max(p, 1))

    def score(self, alpha: float, solution: Solution) -> float:
        covariance, run = self._problem.covariance, self._problem.run
        edges, n = edges_of(solution.precision), self._n_samples
        refuse_dense(edges, n)
        return least_deviance(covariance, edges, run) + self._edge_cost * len(edges.source)
