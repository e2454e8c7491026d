"""The linear programs, and how far a pair of primal and dual vectors is from solving one.

Column j:  minimise Σ_i w_ij |θ_i|   subject to ‖Sθ - e_j‖∞ ≤ α.
Its dual:  maximise y_j - α ‖y‖₁     subject to |Sy|_i ≤ w_ij.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.solvers.solution import Penalty, Stopping

#: The error of a float64 sum, as a share of the sum of its terms' magnitudes.
ROUNDING = 4 * float(np.finfo(float).eps)


@dataclass(frozen=True)
class Problem:
    covariance: Covariance
    alpha: float
    #: w - 1, which is zero for most pairs and infinite for a known zero.
    surcharge: sp.csr_array
    stopping: Stopping
    #: The square roots of the diagonal of S.
    std: Array
    #: How many processes share the work.
    processes: int

    @property
    def size(self) -> int:
        return self.covariance.n_variables

    def weights(self, columns: Array, variables: Array) -> Array:
        """The weight of variables[k] in the objective of columns[k]."""
        if not self.surcharge.nnz or not len(columns):
            return np.ones(len(columns))
        return 1 + self.surcharge[columns, variables]

    def objectives(self, columns: Array, theta: sp.csr_array) -> Array:
        rows = row_of_each(theta)
        terms = abs(theta.data) * self.weights(columns[rows], theta.indices)
        return np.bincount(rows, terms, len(columns))


def pose(
    covariance: Covariance, penalty: Penalty, stopping: Stopping, processes: int = 1
) -> Problem:
    """A pair's own penalty becomes the weight value / alpha on both of its entries."""
    alpha, (rows, columns, values) = penalty.alpha, penalty.exceptions
    if math.isinf(alpha):
        raise InputError(
            "CLIME's alpha bounds a constraint, so it cannot be infinite and cannot confine the "
            "fit to given edges. Use a finite alpha, or the graphical lasso."
        )
    if alpha == 0 and np.isinf(values).any():
        raise InputError(
            "At alpha=0 CLIME admits only the inverse of S, so no pair can be held at zero. "
            "Raise alpha."
        )
    std = np.sqrt(covariance.diagonal)
    if alpha < 1 and len(std) and ROUNDING * std.max() > stopping.tol * std.min() / 10:
        raise InputError(
            f"The standard deviations run from {std.min():.3g} to {std.max():.3g}, so "
            f"CLIME's constraints cannot be met to tol={stopping.tol:g} in double precision. "
            "Use standardize=True, or raise tol."
        )
    extra = values / alpha - 1 if alpha else np.zeros(len(values))
    upper = sp.csr_array((extra, (rows, columns)), (len(std),) * 2)
    return Problem(covariance, alpha, sp.csr_array(upper + upper.T), stopping, std, processes)


class Measures(NamedTuple):
    """What decides optimality, with a value for each column."""

    #: How far ‖Sθ - e_j‖∞ exceeds α, and how far |Sy| exceeds the weights.
    primal_excess: Array
    dual_excess: Array
    objective: Array
    own_dual: Array
    dual_norm: Array

    def residual(self, alpha: Array | float, variances: Array) -> Array:
        """The larger of the infeasibility and a bound on the objective's relative excess.

        The bound is taken at the radius that θ attains, so infeasibility cannot hide a gap.
        """
        bound = self.own_dual - (alpha + self.primal_excess) * self.dual_norm
        bound = bound / (1 + self.dual_excess)  # Shrunk by this much, y is feasible.
        scale = np.maximum(np.minimum(self.objective, bound), 1 / variances)
        faults = (self.primal_excess, self.dual_excess, abs(self.objective - bound) / scale)
        return np.nan_to_num(np.max(faults, axis=0), nan=np.inf)


def row_of_each(matrix: Any) -> Array:
    """The row of each stored entry of a CSR matrix."""
    return np.repeat(np.arange(len(matrix.indptr) - 1, dtype=np.int32), np.diff(matrix.indptr))


def row_sums(matrix: sp.csr_array, terms: Array) -> Array:
    """Of a term for each stored entry. SciPy takes longer over a small matrix."""
    return np.bincount(row_of_each(matrix), terms, matrix.shape[0]).astype(float, copy=False)
