"""Criteria that fit subsets of the samples: cross-validation and stability selection."""

import dataclasses
import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.prepare import Prepared
from ooc_precision.data.source import Source
from ooc_precision.data.views import SampleSubset
from ooc_precision.graph.gaussian import centred_blocks
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.threads import Result
from ooc_precision.selection.criteria import LowestScore, position_caution
from ooc_precision.selection.path import Criterion, PathPoint, Verdict
from ooc_precision.selection.problem import Problem
from ooc_precision.selection.stability import COLUMN, LEAST_SAMPLES, Subsampling, edge_keys
from ooc_precision.solvers.solution import Solution

_HELD_SHARE = 0.4  # of the free memory, for the data and screens of subsets between their fits


@dataclass(frozen=True)
class Data:
    """The samples, how some of them become S, and how others get onto the scale of that S."""

    source: Source
    prepare: Callable[[Source], Prepared]
    held_out: Callable[[Source, Prepared], Source]
    standardize: bool


class _Subsets:
    """Fits of the same method to subsets, each warm-started from its own last fit.

    Subsets for which there is no room are read and screened again at each alpha.
    """

    def __init__(self, whole: Problem, data: Data, subsets: list[Array], last: float) -> None:
        self._whole = whole
        self._data = data
        self._subsets = subsets
        self._last_alpha = last
        self._starts: list[sp.csr_array | None] = [None] * len(subsets)
        self._held: dict[int, Problem] = {}
        self._kept_free = (1 - _HELD_SHARE) * whole.run.budget.free()

    def map(self, alpha: float, judge: Callable[[int, Problem, Solution], Result]) -> list[Result]:
        run, results = self._whole.run, []
        with run.phase("Subsets", len(self._subsets), "fits") as phase:
            for number in range(len(self._subsets)):
                with run.checkpoint.scope(f"subset-{number}"):
                    problem = self._problem(number)
                    solution = _checked(problem, problem.solve(alpha, self._starts[number]))
                    self._starts[number] = solution.precision
                    results.append(judge(number, problem, solution))
                phase.advance()
        return results

    def _problem(self, number: int) -> Problem:
        if number in self._held:
            return self._held[number]
        prepared = self._data.prepare(SampleSubset(self._data.source, self._subsets[number]))
        hold = self._whole.run.budget.fits(self._kept_free)
        problem = Problem(self._whole.method, prepared, self._whole.run, many_fits=hold)
        if hold:
            self._held[number] = problem
            problem.expect(self._last_alpha)
        return problem


def _checked(problem: Problem, solution: Solution) -> Solution:
    problem.run.check()
    if not solution.residual <= problem.method.tol or solution.unfinished:
        raise InputError("The fit to a subset of the samples did not converge.")
    return solution


class CrossValidation(LowestScore):
    """The mean loss on held-out samples, over shuffled folds.

    The loss is the negative log-likelihood for the graphical lasso. Other estimates need not be
    positive definite, so theirs is the error in predicting each variable from its neighbours.
    """

    def __init__(self, whole: Problem, data: Data, folds: int, seed: int, last: float) -> None:
        n = data.source.n_samples
        if n < folds or n - math.ceil(n / folds) < 2:
            raise InputError(
                f"{n} samples are too few for {folds} folds. Lower --folds, or use --select ebic."
            )
        loss = "negative log-likelihood" if whole.method.gaussian else "prediction error"
        self.description = f"{folds}-fold cross-validated {loss}"
        shuffled = np.random.default_rng(seed).permutation(n)
        self._data = data
        self._folds = [np.sort(fold) for fold in np.array_split(shuffled, folds)]
        training = [np.setdiff1d(shuffled, fold) for fold in self._folds]
        self._training = _Subsets(whole, data, training, last)

    def score(self, alpha: float, solution: Solution) -> float:
        total = sum(self._training.map(alpha, self._loss))
        return float(total / self._data.source.n_samples / self._data.source.n_variables)

    def _loss(self, number: int, problem: Problem, fit: Solution) -> float:
        """Summed over a fold's samples and variables, on the scale of S."""
        fit = _checked(problem, problem.finish(fit))
        train, fold, run = problem.prepared, self._folds[number], problem.run
        if not len(kept := np.flatnonzero(train.scale)):
            return 0.0
        test = self._data.held_out(SampleSubset(self._data.source, fold), train)
        unit = train.scale[kept, None] if self._data.standardize else 1.0
        blocks = (block[kept] / unit for block in centred_blocks(test, train.mean, run))
        if problem.method.gaussian:
            distribution = problem.method.distribution(fit)
            distances = sum(distribution.distances(block).sum() for block in blocks)
            return -distribution.log_likelihood(distances / len(fold), run) * len(fold)
        residuals = _residual_operator(fit.precision, problem.covariance.diagonal)
        return float(sum(np.square(residuals @ block).sum() for block in blocks))


def _residual_operator(precision: sp.csr_array, variances: Array) -> sp.csr_array:
    """Row j turns a sample into the error in predicting variable j, in standard deviations."""
    diagonal = precision.diagonal()
    inverse = np.divide(1, diagonal, out=np.zeros(len(diagonal)), where=diagonal > 0)
    slopes = sp.diags_array(inverse) @ (precision.T - sp.diags_array(diagonal))
    return sp.csr_array(sp.diags_array(variances**-0.5) @ (slopes + sp.eye_array(len(diagonal))))


class Stability(Criterion):
    """StARS (Liu, Roeder and Wasserman 2010): the densest graph on which subsamples still agree.

    The instability is the chance that two subsamples disagree about a pair, averaged over pairs.
    """

    compares = True

    def __init__(
        self, whole: Problem, data: Data, count: int, limit: float, seed: int, last: float
    ) -> None:
        if (n := data.source.n_samples) < LEAST_SAMPLES:
            raise InputError(f"StARS needs at least 4 samples, and there are {n}. Give --alpha.")
        self._size = int(min(10 * math.sqrt(n), 0.8 * n))
        self._subsampling = Subsampling(n, self._size, seed)
        self._subsets = _Subsets(whole, data, list(self._subsampling.draw(count)), last)
        self._scale = whole.prepared.scale
        #: For each alpha: the edges of the whole fit, and a row of bits for each subsample.
        self._kept: dict[float, tuple[Array, Array]] = {}
        self._count, self._limit = count, limit
        self._shape = (data.source.n_variables,) * 2
        self._n_pairs = max(whole.screen.n_pairs, 1)
        self._first_unstable = -math.inf

    def score(self, alpha: float, solution: Solution) -> float:
        votes, edges = sp.csr_array(self._shape), edge_keys(solution.precision, self._scale)

        def vote(number: int, problem: Problem, fit: Solution) -> Array:
            nonlocal votes
            keys = edge_keys(fit.precision, problem.prepared.scale)
            ends = np.divmod(keys, len(self._scale))
            votes += sp.csr_array((np.ones(len(keys)), ends), self._shape)
            return np.packbits(np.isin(edges, keys, assume_unique=True))

        self._kept[alpha] = edges, np.array(self._subsets.map(alpha, vote))
        shares = votes.data / self._count
        return float(2 * shares @ (1 - shares) / self._n_pairs)

    def subsampling(self, alpha: float) -> Subsampling:
        """A point that came from a checkpoint has no fits to offer, so they are made again."""
        if alpha not in self._kept:
            return self._subsampling
        edges, bits = self._kept[alpha]
        known = [{COLUMN: edges[np.unpackbits(row, count=len(edges)) == 1]} for row in bits]
        return dataclasses.replace(self._subsampling, known=known)

    def prefers(self, point: PathPoint, best: PathPoint) -> bool:
        # Near the complete graph subsamples agree again, which is no sign of a good alpha.
        unstable = [each.alpha for each in (point, best) if (each.score or 0.0) > self._limit]
        self._first_unstable = max([self._first_unstable, *unstable])
        return self._first_unstable < point.alpha < best.alpha

    def is_past(self, points: Sequence[PathPoint], best: PathPoint) -> bool:
        return (points[-1].score or 0.0) > self._limit

    def verdict(self, points: Sequence[PathPoint], best: PathPoint) -> Verdict:
        if best.score is None or best.score > self._limit:
            return Verdict(
                caution=f"No alpha on the path is stable enough, so the result is its sparse end, "
                f"alpha {best.alpha:g}. Give larger --alphas, or raise --instability."
            )
        reason = (
            f"Chose alpha {best.alpha:g} by StARS: the smallest at which {self._count} subsamples "
            f"of {self._size:,} keep the instability ({best.score:.3g}) within {self._limit:g}."
        )
        return Verdict(reason, position_caution(points, best))
