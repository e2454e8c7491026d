"""What every estimator may ask of the covariance."""

from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.pairs import PairList
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run

ROUGH_DEPTH = 512  # samples for each product in float32, which bounds its rounding


def rounding_error(n_samples: int, depth: int) -> float:
    """Of a float32 product of unit vectors: a sum of k terms is off by k half-units at most."""
    return (min(n_samples, depth) + n_samples // depth + 4) * float(np.finfo(np.float32).eps)


class Covariance(ABC):
    """S over the variables that are not constant. Every answer is accurate to float64."""

    #: The degrees of freedom that covariates and factors took.
    degrees_used = 0
    #: If S was formed pairwise: for some random pairs, the fraction of the samples that they share.
    shared_fractions: Array | None = None

    def __init__(self, n_samples: int, diagonal: Array) -> None:
        self.n_samples = n_samples
        self.n_variables = len(diagonal)
        self.diagonal = diagonal

    @abstractmethod
    def screen(self, threshold: float, run: Run) -> PairList:
        """Every S_ij with i < j and |S_ij| > threshold. Resumes from the run's checkpoint."""

    @abstractmethod
    def screen_product(self, weights: Any, threshold: float, run: Run) -> PairList:
        """Every entry of weights @ S above the threshold in magnitude, for CSR weights."""

    @abstractmethod
    def entries(self, rows: Array, columns: Array, run: Run) -> Array:
        """S[rows[k], columns[k]] for each k. Data on disk is read again for each call."""

    @abstractmethod
    def block(self, rows: Array, columns: Array, run: Run) -> Array:
        """The dense submatrix. The caller budgets for it."""

    @abstractmethod
    def product(self, weights: Any, run: Run) -> Array:
        """The dense weights @ S, for CSR weights. The caller budgets for it."""

    def times(self, vectors: Array, run: Run) -> Array:
        """S @ vectors, for a few dense columns."""
        return np.ascontiguousarray(self.product(sp.csr_array(vectors.T), run).T)

    def screen_less(self, loadings: Array, threshold: float, run: Run) -> PairList | None:
        """The `screen` of S - loadings @ loadings.T, unless there is no quicker way than blocks."""
        return None

    def rough_correlations(self, rows: Array, columns: Array, run: Run) -> Array:
        """A block of S over the roots of its diagonal, in float32 and to within `rough_error`."""
        block, std = self.block(rows, columns, run), np.sqrt(self.diagonal)
        block /= std[rows, None]
        return np.divide(block, std[columns], out=np.empty(block.shape, np.float32))

    def own_correlations(self, rows: Array, columns: Array, mine: Array, run: Run) -> Array:
        """The rough correlations in the columns that are `mine`. Only that differs among ranks."""
        block = self.rough_correlations(rows, columns, run)
        return block if mine.all() else block[:, mine]

    @property
    def rough_error(self) -> float:
        return rounding_error(self.n_samples, ROUGH_DEPTH)

    def sample_magnitudes(
        self, run: Run, side: int = 1000, rng: np.random.Generator | None = None
    ) -> Array:
        """|S_ij| for about side² pairs drawn at random, in ascending order."""
        rng = rng or np.random.default_rng(0)
        p = self.n_variables
        rows, columns = (np.sort(rng.choice(p, min(side, p), replace=False)) for _ in range(2))
        return np.sort(abs(self.block(rows, columns, run)[rows[:, None] != columns]))
