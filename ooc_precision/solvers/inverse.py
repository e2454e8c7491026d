"""Without a penalty, the estimate is the inverse of S."""

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from ooc_precision.covariance.base import Covariance
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.solution import Solution

_LARGEST_DIAGONAL = 1e11  # t_ii is 1 / (1 - R²) of a variable on the others.


def invert(covariance: Covariance, run: Run) -> Solution:
    n, p = covariance.n_samples, covariance.n_variables
    if n <= p:
        raise InputError(
            f"alpha=0 asks for the inverse of S, which is singular for {n:,} samples of {p:,} "
            "variables: it needs more samples than variables. Give a positive alpha."
        )
    run.budget.require(56 * p * p, f"the dense inverse of {p:,} variables", "give a positive alpha")
    everything, std = np.arange(p), np.sqrt(covariance.diagonal)
    scale = np.outer(std, std)
    s = covariance.block(everything, everything, run) / scale
    with run.threaded_blas(p**3, p):
        t, log_det = _inverse(s)
        s -= _inverse(t)[0]
    residual = float(abs(s * scale).max())
    objective = p + log_det + 2 * float(np.log(std).sum())
    return Solution(sp.csr_array(t / scale), residual, objective, 1, {"dense": p})


def _inverse(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    factor, info = lapack.dpotrf(matrix)
    if info == 0:
        log_det = 2 * float(np.log(factor.diagonal()).sum())
        upper = lapack.dpotri(factor, overwrite_c=1)[0]
        if upper.diagonal().max() < _LARGEST_DIAGONAL:
            return upper + np.triu(upper, 1).T, log_det
    raise InputError(
        "alpha=0 asks for the inverse of S, which is singular or indefinite: some variables are "
        "combinations of others. Drop those, or give a positive alpha."
    )
