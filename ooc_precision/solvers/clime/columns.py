"""What is known of every column so far: the state that is saved, resumed and returned."""

import numpy as np
import scipy.sparse as sp

from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.clime.problem import Problem
from ooc_precision.solvers.clime.restricted import as_candidates

#: The values of `Columns.status`.
LEFT_BY_ADMM, OPEN, BY_SIMPLEX, BY_ADMM = range(-1, 3)
_NAME = "clime"
_VECTORS = ("alpha", "residual", "iterations", "status")
_MATRICES = ("theta", "working")
_CSR_PARTS = ("data", "indices", "indptr")
# An entry of the result, with the copies that symmetrising and a change of units make.
_BYTES_PER_ENTRY = 72
_BYTES_PER_COLUMN = 160


class Columns:
    """Row j of `theta` is column j's latest iterate, and row j of `working` its working set.

    `restricted` says how working sets are laid out.
    """

    def __init__(self, problem: Problem, run: Run) -> None:
        p = problem.size
        run.budget.require(_BYTES_PER_COLUMN * p, f"CLIME on {p:,} variables")
        self._run = run
        self.alpha = np.full(p, problem.alpha)
        self.residual = np.full(p, np.inf)
        self.iterations = np.zeros(p, np.int32)
        self.status = np.full(p, OPEN, np.int8)
        start = max(1 - problem.alpha, 0) / problem.covariance.diagonal
        self.theta = sp.csr_array((start, np.arange(p), np.arange(p + 1)), (p, p))
        self.working = sp.csr_array((p, 2 * p), dtype=np.int8)
        if (saved := run.checkpoint.load(_NAME)) is not None:
            for name in _VECTORS:
                setattr(self, name, saved[name])
            for name in _MATRICES:
                parts = tuple(saved[f"{name}_{part}"] for part in _CSR_PARTS)
                setattr(self, name, sp.csr_array(parts, getattr(self, name).shape))
            if self.working.dtype == bool:  # An older checkpoint has one set for both roles.
                self.working = as_candidates(self.working[:, :p])
            # max_iter may have been raised since.
            self.status[(self.status > OPEN) & (self.residual > problem.stopping.tol)] = OPEN

    def unfinished(self) -> Array:
        return np.flatnonzero(self.status <= OPEN)

    def record(self, which: Array, theta: sp.csr_array, residual: Array) -> None:
        """Take new iterates for the ascending columns `which`, if the result would still fit."""
        self.residual[which] = residual
        self.theta = with_rows(self.theta, which, theta)
        self._check_room()

    def _check_room(self) -> None:
        """The columns tried so far tell how large the whole result will be."""
        tried = np.isfinite(self.residual)
        if tried.any():
            expected = np.diff(self.theta.indptr)[tried].mean() * len(tried)
            self._run.budget.require(
                _BYTES_PER_ENTRY * expected - 12 * self.theta.nnz,
                f"a CLIME result of about {expected:,.0f} entries",
                "raise alpha",
            )

    def save(self) -> None:
        state = {name: getattr(self, name) for name in _VECTORS}
        for name in _MATRICES:
            state |= {f"{name}_{part}": getattr(getattr(self, name), part) for part in _CSR_PARTS}
        self._run.checkpoint.save(_NAME, **state)


def with_rows(matrix: sp.csr_array, which: Array, rows: sp.csr_array) -> sp.csr_array:
    """A copy in which the ascending rows `which` are replaced."""
    counts, replaced = np.diff(matrix.indptr), np.zeros(matrix.shape[0], bool)
    replaced[which] = True
    kept = ~np.repeat(replaced, counts)
    counts[which] = np.diff(rows.indptr)
    new = np.repeat(replaced, counts)
    old = ~new
    data, indices = np.empty(len(new), matrix.dtype), np.empty(len(new), np.int32)
    data[new], indices[new] = rows.data, rows.indices
    data[old], indices[old] = matrix.data[kept], matrix.indices[kept]
    indptr = offsets(counts)
    return sp.csr_array(
        (data, indices, indptr.astype(np.int32) if len(new) < 2**31 else indptr), matrix.shape
    )
