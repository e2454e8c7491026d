"""One estimator on one data set, as a function of alpha."""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import NO_PAIRS, Pairs, join
from ooc_precision.covariance.prepare import Prepared
from ooc_precision.graph.gaussian import Gaussian
from ooc_precision.graph.network import Edges, Network
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError, Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.selection.screens import SharedScreen
from ooc_precision.solvers.solution import Penalty, Solution

_DUPLICATE = 1 - 1e-10  # as a correlation
_ROUNDING = 1e-11  # as a partial correlation
_OF_THE_CHOICE = ("notes", "cautions", "unfinished", "edge_values")  # A refit leaves these.

Solver = Callable[[Covariance, Penalty, sp.csr_array | None, Run], Solution]
#: The alpha below which a lone pair is an edge, from its |S_ij| and the typical variance.
EntryAlpha = Callable[[float, float], float]


@dataclass(frozen=True)
class Method:
    """What an estimator does at one alpha."""

    solve: Solver
    entry_alpha: EntryAlpha
    tol: float
    #: Whether results maximise a Gaussian likelihood, and so are positive definite.
    gaussian: bool
    #: Over all variables, constant ones included.
    weights: Pairs = NO_PAIRS
    listed_only: bool = False
    adaptive: bool = False
    #: Solves without a penalty on a given support, if that is wanted.
    refit: Solver | None = None
    #: What `solve` returns, so that a checkpoint can restore it.
    solution_type: type[Solution] = Solution
    #: Gives what `solve` takes in place of S.
    view: Callable[[Covariance, Run], Covariance] = lambda covariance, run: covariance
    #: What a `gaussian` result says of the samples.
    distribution: Callable[[Solution], Gaussian] = lambda solution: Gaussian(solution.precision)


def typical_variance(covariance: Covariance) -> float:
    return float(np.exp(np.log(covariance.diagonal).sum() / max(len(covariance.diagonal), 1)))


def entry_magnitude(entry_alpha: EntryAlpha, alpha: float, covariance: Covariance) -> float:
    """The |S_ij| above which a lone pair is an edge at this alpha."""
    low, high = 0.0, float(covariance.diagonal.max(initial=0.0))
    variance = typical_variance(covariance)
    for _ in range(60):
        middle = (low + high) / 2
        low, high = (middle, high) if entry_alpha(middle, variance) <= alpha else (low, middle)
    return low


def edges_of(precision: sp.csr_array) -> Edges:
    return Network(precision, symmetric=False).edges()


def on_support(edges: Edges, penalties: Array) -> Penalty:
    """The penalty that allows no pairs but these."""
    ends = (edges.source.astype(np.int32), edges.target.astype(np.int32))
    return Penalty(math.inf, Pairs(*ends, penalties))


class Problem:
    def __init__(self, method: Method, prepared: Prepared, run: Run, many_fits: bool) -> None:
        self.method = method
        self.prepared = prepared
        self.run = run
        covariance = method.view(prepared.covariance, run)
        self.screen = SharedScreen(covariance, run)
        shared = many_fits or method.adaptive
        self.covariance = self.screen.covariance() if shared else covariance
        self.variance = typical_variance(covariance)
        self.weights = _among_kept(method.weights, prepared.scale)

    def entry_alpha(self, magnitude: float) -> float:
        return self.method.entry_alpha(magnitude, self.variance)

    def expect(self, alpha: float) -> None:
        """Make one screen for every penalty down to `alpha`."""
        if not self.method.listed_only:
            self.screen.expect(entry_magnitude(self.method.entry_alpha, alpha, self.covariance))

    def listed_magnitudes(self) -> Array:
        """|S_ij| over the weight, for each listed pair with a penalty, in falling order."""
        pairs = self.weights.where((self.weights.values > 0) & np.isfinite(self.weights.values))
        if not pairs.size:
            return pairs.values
        entries = self.covariance.entries(pairs.rows, pairs.columns, self.run)
        return np.sort(abs(entries) / pairs.values)[::-1]

    def solve(self, alpha: float, start: sp.csr_array | None = None) -> Solution:
        """The penalised estimate, reweighted if the method is adaptive."""
        method, run = self.method, self.run
        first = self._solve(self._penalty(alpha, self.weights), start)
        if not method.adaptive or not len((edges := edges_of(first.precision)).source):
            return first
        penalty = self._penalty(alpha, self._adapted(edges))
        try:
            run.check()
            with run.checkpoint.scope("adaptive"):
                return self._solve(penalty, first.precision)
        except Stopped:
            return dataclasses.replace(first, residual=math.inf)

    def _solve(self, penalty: Penalty, start: sp.csr_array | None) -> Solution:
        solution = self.method.solve(self.covariance, penalty, start, self.run)
        return dataclasses.replace(solution, precision=_without_rounding(solution.precision))

    def finish(self, solution: Solution) -> Solution:
        """Refit without the penalty, if that is wanted. If it fails, the estimate is not lost."""
        if self.method.refit is None:
            return solution
        edges = edges_of(solution.precision)
        penalty = on_support(edges, np.zeros(len(edges.source)))
        try:
            self.run.check()
            # Without a penalty their precision grows for ever, while the gradient falls below tol.
            if self.between_duplicates(edges).any():
                raise InputError("An edge joins duplicated variables. Drop one of them.")
            with self.run.checkpoint.scope("refit"):
                refitted = self.method.refit(self.covariance, penalty, solution.precision, self.run)
            if not refitted.residual <= self.method.tol:
                self.run.check()
                raise InputError("It did not converge; the graph may be too dense for the samples.")
        except (Stopped, InputError) as error:
            caution = f"The refit did not end, so the values are still shrunk: {error}"
            return dataclasses.replace(solution.annotated(cautions=[caution]), unfinished="refit")
        # The support is only as good as the fit that chose it.
        residual = max(refitted.residual, solution.residual)
        kept = {name: getattr(solution, name) for name in _OF_THE_CHOICE}
        return dataclasses.replace(
            solution, **vars(dataclasses.replace(refitted, residual=residual, **kept))
        )

    def between_duplicates(self, edges: Edges) -> Array:
        """For each edge, whether its ends are one variable but for scale and sign."""
        if not len(edges.source):
            return np.zeros(0, bool)
        std = np.sqrt(self.covariance.diagonal)
        entries = self.covariance.entries(edges.source, edges.target, self.run)
        return abs(entries) > _DUPLICATE * std[edges.source] * std[edges.target]

    def _penalty(self, alpha: float, weights: Pairs) -> Penalty:
        finite = np.isfinite(weights.values)
        values = np.multiply(alpha, weights.values, out=weights.values.copy(), where=finite)
        default = math.inf if self.method.listed_only else alpha
        return Penalty(default, weights._replace(values=values))

    def _adapted(self, edges: Edges) -> Pairs:
        """Scale each edge's weight by 1 / (1 + its strength over the mean strength).

        This is one step of reweighted l1 (Candès, Wakin and Boyd 2008) toward a log penalty.
        """
        # It is undefined where CLIME's diagonal is not positive, and such edges keep their weight.
        strength = np.nan_to_num(abs(edges.partial_correlation))
        factors = on_support(edges, 1 / (1 + strength / (strength.mean() or 1))).exceptions
        both, p = join([self.weights, factors]), self.covariance.n_variables
        keys, which = np.unique(both.rows.astype(np.int64) * p + both.columns, return_inverse=True)
        products = np.ones(len(keys))
        np.multiply.at(products, which, both.values)
        return Pairs((keys // p).astype(np.int32), (keys % p).astype(np.int32), products)


def _without_rounding(precision: sp.csr_array) -> sp.csr_array:
    """Where |S_ij| equals the penalty, as for duplicates at alpha 1, its last bit makes an edge."""
    root = np.sqrt(abs(precision.diagonal()))
    bound = _ROUNDING * root.max(initial=0.0) ** 2
    places = np.flatnonzero((-bound < precision.data) & (precision.data < bound))
    rows = np.searchsorted(precision.indptr, places, "right") - 1
    noise = abs(precision.data[places]) < _ROUNDING * root[rows] * root[precision.indices[places]]
    if noise.any():
        precision = precision.copy()
        precision.data[places[noise]] = 0
        precision.eliminate_zeros()
    return precision


def _among_kept(weights: Pairs, scale: Array) -> Pairs:
    """The same pairs, numbered as S is: without the constant variables."""
    if not weights.size:
        return weights
    kept = scale != 0
    place = (np.cumsum(kept) - 1).astype(np.int32)
    pairs = weights.where(kept[weights.rows] & kept[weights.columns])
    return Pairs(place[pairs.rows], place[pairs.columns], pairs.values)
