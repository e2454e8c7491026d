"""The few numbers of a problem that tell what each solver would cost."""

import functools
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ooc_precision.runtime.arrays import Array
from ooc_precision.solvers.glasso.problem import Problem

_MOST_EDGES = 60  # Few variables keep more of their candidates.
_SAMPLED, _FIRST_BALL, _LARGEST_BALL = 5, 150, 20_000
# The blocks that a row of W needs hold this many times the variables of its ball.
_BLOCK_WASTE = 3.0
_WIDEST_LOCAL = 40  # candidates for each variable, beyond which W is taken to be dense


def coupling(strengths: Array, labels: Array) -> Array:
    """For each label, about the spectral radius of edges whose sums by variable are `strengths`.

    Well below 1, W decays within a few hops.
    """
    return np.bincount(labels, strengths**2) / np.maximum(np.bincount(labels, strengths), 1e-300)


def likely_edges(degrees: Array) -> float:
    """Of the solution, from each variable's candidates. With few, it keeps nearly all."""
    return float((degrees / (1 + degrees / _MOST_EDGES)).sum()) / 2


@dataclass(frozen=True)
class Shape:
    problem: Problem
    coupling: float
    likely_edges: float

    @staticmethod
    def of(problem: Problem, strengths: Array, degrees: Array) -> "Shape":
        strength = float(coupling(strengths, np.zeros(problem.size, int))[0])
        return Shape(problem, strength, likely_edges(degrees))

    @functools.cached_property
    def width(self) -> float:
        """About the entries in a row of W that blocks would hold.

        A ball of twice the radius is eight times as large in a volume, and nearly all of an
        expander.
        """
        problem, p = self.problem, self.problem.size
        known, listed = problem.candidates, problem.pattern
        if p < _BLOCK_WASTE * 8 * _FIRST_BALL or len(known.s) > _WIDEST_LOCAL * p:
            return p
        upper = sp.csr_array((np.ones(len(known.s), bool), known.columns, known.starts), (p, p))
        if listed.n_edges:
            own = (np.ones(listed.n_edges, bool), (listed.rows, listed.columns))
            upper = upper + sp.csr_array(own, (p, p))
        graph = sp.csr_array(upper + upper.T)
        # Variables are drawn by their edges, so that they lie where the work is.
        centres = np.random.default_rng(0).choice(upper.indices, _SAMPLED) if upper.nnz else [0]
        ball = float(np.median([_double_ball(graph, centre) for centre in centres]))
        reach = _BLOCK_WASTE * ball * max(self.coupling, 1)
        return p if ball >= _LARGEST_BALL / 4 else min(reach, p)


def _double_ball(graph: sp.csr_array, centre: int) -> float:
    """The variables within twice the hops that reach `_FIRST_BALL` of them."""
    seen, front, sizes = np.zeros(graph.shape[0], bool), np.array([centre]), [1]
    seen[centre], hops = True, np.inf
    while len(front) and len(sizes) <= 2 * hops and sizes[-1] < _LARGEST_BALL:
        front = _neighbours(graph, front)
        front = np.unique(front[~seen[front]])
        seen[front] = True
        sizes.append(sizes[-1] + len(front))
        if sizes[-2] < _FIRST_BALL <= sizes[-1] or len(sizes) == 12:
            hops = min(hops, np.interp(_FIRST_BALL, sizes[-2:], [len(sizes) - 2, len(sizes) - 1]))
    return float(np.interp(2 * min(hops, len(sizes)), np.arange(len(sizes)), sizes))


def _neighbours(graph: sp.csr_array, variables: Array) -> Array:
    """With repeats. On a few rows, SciPy's indexing takes ten times as long."""
    ends = graph.indptr[variables + 1]
    counts = ends - graph.indptr[variables]
    totals = counts.cumsum()
    return np.asarray(graph.indices[(ends - totals).repeat(counts) + np.arange(totals[-1])])
