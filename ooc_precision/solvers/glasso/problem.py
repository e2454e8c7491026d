"""One connected component's problem, on the correlation scale and on a pattern of pairs.

With D² the diagonal of S plus its penalty, the solvers work on T = DΘD. At the optimum W = T⁻¹
then has a unit diagonal, and the penalty of a pair is divided by the D of both its variables.
"""

import dataclasses
import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import Pairs
from ooc_precision.linalg.pattern import Pattern, find_in_rows
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run

_DOMINANCE = 0.95


class Candidates(NamedTuple):
    """The pairs that passed the screen and have the default penalty, by rows of one triangle."""

    starts: Array
    columns: Array
    s: Array

    def find(self, rows: Array, columns: Array) -> Array:
        return find_in_rows(self.starts, self.columns, rows, columns)

    def pairs(self, which: Array) -> Pairs:
        rows = np.searchsorted(self.starts, which, "right") - 1
        return Pairs(rows.astype(np.int32), self.columns[which], self.s[which])

    def all_rows(self) -> Array:
        return np.repeat(np.arange(len(self.starts) - 1, dtype=np.int32), np.diff(self.starts))


@dataclass(frozen=True)
class Problem:
    """Minimise -log det T + tr(ST) + Σ λ_ij |t_ij| over the T that lie on `pattern`.

    The pattern is a solver's choice. The candidates never change, and the certificate accounts
    for each of them, so no pair is forgotten by being left off the pattern.
    """

    pattern: Pattern
    #: S as a vector on the pattern. The diagonal includes its own penalty, as t_ii is positive.
    s: Array
    #: λ as a vector on the pattern, zero on the diagonal.
    penalty: Array
    #: The diagonal of D.
    std: Array
    #: On the scale of the original S: the penalty of the pairs off the pattern...
    alpha: float
    #: ...and how far below it |S_ij| lies, unless the pair is a candidate.
    margin: float
    candidates: Candidates
    #: Where the rest of S comes from, and the problem's variables there.
    covariance: Covariance
    indices: Array

    @property
    def size(self) -> int:
        return self.pattern.size

    def default_penalty(self, rows: Array, columns: Array) -> Array:
        return self.alpha / (self.std[rows] * self.std[columns])

    def fetch_s(self, rows: Array, columns: Array, run: Run) -> Pairs:
        s = self.covariance.entries(self.indices[rows], self.indices[columns], run)
        return Pairs(rows, columns, s / (self.std[rows] * self.std[columns]))

    def rough_correlations(self, rows: Array, columns: Array, run: Run) -> Array:
        return self.covariance.rough_correlations(self.indices[rows], self.indices[columns], run)

    def own_correlations(self, rows: Array, columns: Array, mine: Array, run: Run) -> Array:
        ends = self.indices[rows], self.indices[columns]
        return self.covariance.own_correlations(*ends, mine, run)

    @functools.cached_property
    def safe_w(self) -> float:
        """A pair that is no candidate cannot break optimality while |W_ij| is at most this."""
        return self.margin / float(self.std.max()) ** 2

    def objective(self, x: Array, log_det: float) -> float:
        penalty = np.where(x == 0, 0, self.penalty)
        return self.pattern.inner(self.s, x) + self.pattern.inner(penalty, abs(x)) - log_det

    def subgradient(self, x: Array, w: Array) -> Array:
        """The smallest subgradient at x, given W on the pattern: zero at the optimum."""
        return smallest_subgradient(x, self.s - w, self.penalty)

    def restricted(self, wanted: Array, x: Array) -> tuple["Problem", Array]:
        """The problem on the wanted edges and on those with a penalty of their own; and x there."""
        default = self.default_penalty(self.pattern.rows, self.pattern.columns)
        own = (
            ~(abs(self.penalty[self.size :] / default - 1) < 1e-9) if self.alpha < np.inf else True
        )
        edges = np.flatnonzero(wanted | own)
        return self._on(self.pattern.where(edges), self.s, self.penalty, x, edges)

    def extended(self, pairs: Pairs, x: Array) -> tuple["Problem", Array]:
        """The problem with more pairs, given with their S; and x on its pattern."""
        old = self.pattern
        rows, columns = np.append(old.rows, pairs.rows), np.append(old.columns, pairs.columns)
        order = np.argsort(old.key(rows, columns), kind="stable")
        penalty = np.append(self.penalty, self.default_penalty(pairs.rows, pairs.columns))
        s, x = np.append(self.s, pairs.values), np.append(x, np.zeros(pairs.size))
        return self._on(Pattern(self.size, rows[order], columns[order]), s, penalty, x, order)

    def with_all_candidates(self, x: Array) -> tuple["Problem", Array]:
        known, p = self.candidates, self.size
        rows = known.all_rows()
        if self.pattern.n_edges:
            absent = self.pattern.find(rows, known.columns) < 0
            return self.extended(Pairs(rows, known.columns, known.s).where(absent), x)
        s = np.append(self.s, known.s)
        whole = dataclasses.replace(
            self,
            pattern=Pattern(p, rows, known.columns),
            s=s,
            penalty=np.append(self.penalty, self.default_penalty(rows, known.columns)),
        )
        return whole, np.append(x, np.zeros(len(rows)))

    def _on(
        self, pattern: Pattern, s: Array, penalty: Array, x: Array, edges: Array
    ) -> tuple["Problem", Array]:
        entries = pattern.entries(edges)
        changed = dataclasses.replace(self, pattern=pattern, s=s[entries], penalty=penalty[entries])
        return changed, x[entries]

    def identity(self) -> Array:
        return np.append(np.ones(self.size), np.zeros(self.pattern.n_edges))

    def excess(self) -> Array:
        """S soft-thresholded on the edges: what W is there, if the graph is a forest."""
        s, penalty = self.s[self.size :], self.penalty[self.size :]
        return s - np.clip(s, -penalty, penalty)

    def forest_start(self) -> Array:
        """A positive definite start that is the solution if the graph is a weakly coupled forest.

        On a forest, T is a sum of 2 x 2 inverses.
        """
        w = np.clip(self.excess(), -0.999, 0.999)
        slope = w / (w * w - 1)
        w *= slope
        return dominant(self.pattern, np.append(1 - self.pattern.row_sums(w), slope))


def smallest_subgradient(x: Array, gradient: Array, penalty: Array) -> Array:
    at_zero = gradient - np.clip(gradient, -penalty, penalty)
    return np.where(x == 0, at_zero, gradient + np.copysign(penalty, x))


def dominant(pattern: Pattern, x: Array) -> Array:
    """x with edges shrunk where that is needed to make it diagonally dominant, so definite."""
    p = pattern.size
    room = _DOMINANCE / np.maximum(pattern.row_sums(abs(pattern.normalised(x))), _DOMINANCE)
    shrunk = x.copy()
    shrunk[p:] *= np.minimum(room[pattern.rows], room[pattern.columns])
    return shrunk
