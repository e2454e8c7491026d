"""The certificate: an upper bound on |G| = |(ΩS + SΩ)/2| at every pair, kept true as Ω moves.

A screen lists the pairs above a threshold a little under alpha. Those are watched one by one; any
other pair is bounded by the mean of its two variables' ceilings. When row i of Ω moves by d, entry
j of that row of ΩS moves by at most Σ_k |d_k| √(S_kk S_jj). Bounds are raised by that much, and
only a pair or a row whose bound passes its penalty is looked at again.
"""

import math
from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.concord import screens
from ooc_precision.solvers.concord.combined import Combiner
from ooc_precision.solvers.concord.problem import Entries, Problem, in_order, union
from ooc_precision.solvers.concord.products import symmetric_product

# How far under alpha a screen reaches. Tuned on chains of 100 samples: a narrower margin leaves
# more rows to screen again, and a wider one more pairs to watch.
MARGIN = 0.06
# The first solve moves most rows beyond any margin, so a wide one would be wasted on it.
_FIRST_MARGIN = 0.03
# Far from the solution most pairs may violate. So a screen first lists about this many for each
# variable, and twice as many each time that this was too few.
_FIRST_LISTED = 32
_SAMPLED_ROWS, _SAMPLED_VALUES = 64, 2**19
# This share of the rows of G, computed whole in float64, costs about as much as a screen of all.
_FEW_ROWS = 0.02
# Up to this share of the rows of ΩS cost less than a triangle.
_MOST_ROWS = 0.5
# Above this mean skew, the screen of one triangle lists too many pairs that do not violate.
_MEAN_SKEW = 0.1
_BYTES_PER_WATCHED = 80
_LEAST_SEEN = 50


class Watchlist:
    def __init__(self, problem: Problem, iterate: Entries, combiner: Combiner, run: Run) -> None:
        self._problem, self._combiner, self._run = problem, combiner, run
        self._std = np.sqrt(problem.covariance.diagonal)
        keys = union(iterate.keys, problem.exceptions.keys)
        #: Bounds on the watched pairs, which include the diagonal, the support and the exceptions.
        self.bounds = Entries(keys, np.full(len(keys), math.inf))
        self.ceilings = np.full(problem.size, math.inf if problem.alpha < math.inf else 0.0)
        self.listed_each = _FIRST_LISTED
        #: How far above its aim the last screen of all rows had to stop.
        self.shortfall = 0.0
        #: Whether each ceiling bounds the unwatched entries in its own row of ΩS.
        self.one_sided = True
        # Whether the finite bounds above their penalties are the values themselves.
        self._exact = False

    def stale_rows(self, tol: float) -> Array:
        return np.flatnonzero(self.ceilings > self._problem.alpha + tol)

    def unwatched_violation(self) -> float:
        return max(float(self.ceilings.max()) - self._problem.alpha, 0.0)

    def follow(self, before: Entries, after: Entries, product: Array) -> None:
        """Account for a move within one working set, where G is now `product`."""
        p, std = self._problem.size, self._std
        keys, bounds = self.bounds
        if (change := abs(after.values - before.values)).any():
            rows, columns = np.divmod(after.keys, p)
            moved = np.bincount(rows, change * std[columns], p)
            moved += np.bincount(columns, change * std[rows] * (rows != columns), p)
            self._exact = False
            self.ceilings += moved * std.max()
            rows, columns = np.divmod(keys, p)
            bounds += (moved[rows] * std[columns] + moved[columns] * std[rows]) / 2
        bounds[np.searchsorted(keys, after.keys)] = abs(product)

    def violators(self, iterate: Entries) -> Entries:
        """The watched pairs outside the iterate that violate the conditions, and by how much."""
        problem, (keys, bounds) = self._problem, self.bounds
        penalties = problem.penalties(keys)
        above = bounds > penalties
        above[np.searchsorted(keys, iterate.keys)] = False
        doubtful = np.flatnonzero(above)
        unknown = doubtful[np.isinf(bounds[doubtful])] if self._exact else doubtful
        if len(unknown):
            matrix = iterate.symmetric_matrix(problem.size)
            exact = symmetric_product(problem.covariance, matrix, keys[unknown], self._run)
            bounds[unknown] = abs(exact)
        self._exact = True
        excess = Entries(keys[doubtful], bounds[doubtful] - penalties[doubtful])
        return excess.where(excess.values > 0)

    def screen(
        self, iterate: Entries, stale: Array, squared_lengths: Callable[[Array], Array]
    ) -> None:
        """Bring the stale ceilings down. `squared_lengths` gives diag(MSM) from M's values."""
        problem, p = self._problem, self._problem.size
        matrix, lowest = iterate.symmetric_matrix(p), (1 - MARGIN) * problem.alpha
        if self.one_sided and not self.shortfall and len(stale) <= _MOST_ROWS * p:
            listed = screens.screen_one_side(problem.covariance, matrix, stale, lowest, self._run)
            self.ceilings[stale] = lowest
            self._watch(listed, self.bounds.keys)
            return
        if len(stale) <= _FEW_ROWS * p:
            self.one_sided = False
            listed = screens.screen_rows(problem.covariance, matrix, stale, lowest, self._run)
            self.ceilings[stale] = lowest
            self._watch(listed, self.bounds.keys)
            return
        if matrix.nnz == p:
            lowest = (1 - _FIRST_MARGIN) * problem.alpha
        threshold = self._threshold(matrix, lowest)
        listed, threshold, unseen = self._screen_all(iterate, matrix, threshold, squared_lengths)
        self.ceilings = np.where(unseen, math.inf, threshold)
        self._watch(listed, union(iterate.keys, problem.exceptions.keys))
        self.shortfall = threshold - lowest
        if self.shortfall:
            self.listed_each *= 2

    def _screen_all(
        self,
        iterate: Entries,
        matrix: sp.csr_array,
        threshold: float,
        squared_lengths: Callable[[Array], Array],
    ) -> tuple[Entries, float, Array]:
        """The listed pairs, their threshold and the rows not covered, by the cheapest screen."""
        problem, covariance, run = self._problem, self._problem.covariance, self._run
        most, none, self.one_sided = self.listed_each, np.zeros(problem.size, bool), True
        if matrix.nnz == problem.size and np.ptp(matrix.data) == 0:
            return *screens.screen_multiple(covariance, matrix.data[0], threshold, most, run), none
        self._exact = False
        centre = float(np.median(problem.without_edges().values))
        lengths = squared_lengths(iterate.values - centre * problem.on_diagonal(iterate.keys))
        if np.mean(lengths) < _MEAN_SKEW * 4 * centre * threshold:
            skews = np.maximum(lengths, 0) / (4 * centre * threshold)
            if (outliers := skews > screens.MOST_SKEW).mean() <= _FEW_ROWS / 2:
                form = (covariance, matrix, centre, skews, threshold, most, self._combiner)
                if (listed := screens.screen_halves(*form, run)) is not None:
                    self.one_sided = False
                    return *listed, outliers
        return *screens.screen_sides(covariance, matrix, threshold, most, run), none

    def _threshold(self, matrix: sp.csr_array, lowest: float) -> float:
        """`lowest`, unless a sample of the rows shows that this would list too many."""
        p = self._problem.size
        if self.listed_each >= p:
            return lowest
        count = min(p, _SAMPLED_ROWS, max(_SAMPLED_VALUES // p, 4))
        sample = np.sort(np.random.default_rng(0).choice(p, count, replace=False))
        self._run.budget.require(24 * count * p, "a sample of the gradient")
        magnitudes = abs(self._problem.covariance.product(matrix[sample], self._run))
        magnitudes[np.arange(count), sample] = 0
        passing, allowed = magnitudes[magnitudes > lowest], self.listed_each * count
        if (seen := min(len(passing), allowed)) >= _LEAST_SEEN:  # Refuse before a long screen.
            expected = seen * p // (2 * count)
            self._run.budget.require(_BYTES_PER_WATCHED * expected, f"about {expected:,} pairs")
        return lowest if len(passing) <= allowed else float(np.sort(passing)[-allowed - 1])

    def _watch(self, listed: Entries, kept: Array) -> None:
        """Watch the listed pairs, and those of the watched ones that are to be kept."""
        size = len(listed.keys) + len(kept)
        self._run.budget.require(_BYTES_PER_WATCHED * size, f"{size:,} candidate pairs")
        keys = np.append(listed.keys, kept)
        merged = in_order(keys, np.append(listed.values, np.full(len(kept), math.inf)))
        known = self.bounds.at(merged.keys, math.inf)
        self.bounds = Entries(merged.keys, np.minimum(merged.values, known))
