"""Handing the inverse of a sparse factor to the certificate."""

import numpy as np

from ooc_precision.linalg.cholesky import SparseCholesky
from ooc_precision.linalg.factor_solves import inverse_blocks
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.certificate import Certificate

_COLUMNS, _STRIP_ENTRIES = 512, 2**22


def reveal_inverse(
    factor: SparseCholesky, pattern: Pattern, x: Array, w: Array, to: Certificate, run: Run
) -> None:
    """`factor` is that of x, and `w` its inverse on the pattern."""
    p = pattern.size
    # Behind a separator Σ, |W_ij| <= √(W_ii λ_max(T)) ‖W_Σj‖, and Gershgorin bounds λ_max.
    largest = (x[:p] + pattern.row_sums(abs(x[p:]))).max()
    negligible = to.threshold / float(np.sqrt(w[:p].max() * largest))
    for rows, columns, block in inverse_blocks(factor, negligible, _COLUMNS, lambda *b: b, run):
        for strip in spans(len(rows), _STRIP_ENTRIES // len(columns)):
            to.add_block(rows[strip], columns, block[strip])
