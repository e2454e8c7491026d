"""Proximal gradient's products in one process: Cov on S, and Obs on the data."""

import math

import numpy as np

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.sample import SampleCovariance
from ooc_precision.covariance.stored import DenseCovariance
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.concord.combined import strips
from ooc_precision.solvers.concord.forecast import mean_degree
from ooc_precision.solvers.concord.problem import Entries, Problem, union
from ooc_precision.solvers.concord.products import symmetric_product
from ooc_precision.solvers.concord.screens import screen_sides

#: Trial steps in an iteration, the paper's t, as measured on real data and on chains.
TRIALS = 2.0
#: Iterations over which Cov spreads the cost of forming S.
ITERATIONS = 50
# Nanoseconds on one AVX2 core. Cov: to look at a pair, for each term of its product, and to look up
# an entry of S. For each sample: to screen a pair, to form it, and to combine or multiply vectors.
_PAIR, _TERM, _LOOKUP = 3.0, 0.5, 25.0
_SCREENED, _FORMED, _VECTOR = 0.035, 0.13, 0.3


def cov_is_faster(n: int, p: int, degree: float, threads: int) -> bool:
    """By the time of an iteration for one variable.

    The paper's Lemma 3.1 counts operations. That favours Cov, whose sparse products run on one
    thread at a fifteenth of the speed of the screen that Obs uses.
    """
    lookups = 2 * degree**2 * (1 + TRIALS / 2)
    cov = p * (_PAIR + _TERM * degree + n * _FORMED / (threads * ITERATIONS)) + _LOOKUP * lookups
    obs = n * (p * _SCREENED + _VECTOR * degree * (4 + TRIALS)) / threads
    return cov < obs


def serial_products(problem: Problem, solver: str, run: Run) -> "_Serial":
    covariance, p = problem.covariance, problem.size
    if isinstance(covariance, DenseCovariance):
        return _Cov(covariance, run)
    if isinstance(covariance, SampleCovariance) and solver != "cov":
        n, free = covariance.n_samples, solver != "obs" and run.budget.fits(16 * p * p)
        if not (free and cov_is_faster(n, p, mean_degree(problem, run), run.threads)):
            return _Obs(covariance, run)
    if not isinstance(covariance, SampleCovariance) and not run.budget.fits(16 * p * p):
        return _Cov(covariance, run)  # S comes block by block.
    run.budget.require(1.2 * 8 * p * p, 'all of S, which solver="cov" holds', 'use solver="obs"')
    everything = np.arange(p)
    matrix = covariance.block(everything, everything, run)
    return _Cov(DenseCovariance(matrix, covariance.n_samples), run)


class _Serial:
    """The share is the upper triangle."""

    name: str
    rounds_alike = True

    def __init__(self, covariance: Covariance, run: Run) -> None:
        self._covariance, self._run, self._size = covariance, run, covariance.n_variables

    def share(self, upper: Entries) -> Entries:
        return upper

    def whole(self, share: Entries) -> Entries:
        return share

    def total(self, keys: Array, *terms: Array) -> Array:
        twins = 2.0 - (keys % (self._size + 1) == 0)
        return np.array([twins @ values for values in terms])

    def largest(self, value: float) -> float:
        return value

    def curvature(self, step: Entries) -> float:
        matrix = step.symmetric_matrix(self._size)
        product = symmetric_product(self._covariance, matrix, step.keys, self._run)
        return float(self.total(step.keys, step.values * product)[0])

    def accept(self) -> None:
        """ΩS is never held, so there is nothing to update."""

    def gradient(self, iterate: Entries, needed: Array, threshold: float) -> Entries:
        covariance, matrix = self._covariance, iterate.symmetric_matrix(self._size)
        if threshold < math.inf:
            listed, _ = screen_sides(covariance, matrix, threshold, self._size, self._run)
            needed = union(needed, listed.keys)
        return Entries(needed, symmetric_product(covariance, matrix, needed, self._run))


class _Cov(_Serial):
    name = "cov"


class _Obs(_Serial):
    name = "obs"

    def __init__(self, covariance: SampleCovariance, run: Run) -> None:
        super().__init__(covariance, run)
        self._data = covariance.variables

    def curvature(self, step: Entries) -> float:
        """‖ΔZ‖², which needs no product with S."""
        matrix, data, run = step.symmetric_matrix(self._size), self._data, self._run
        rows = (data.combine(matrix[strip], run) for strip in strips(self._size, data, run))
        return float(sum(np.vdot(block, block) for block in rows))
