"""Rough solves with a sparse positive definite matrix, plus a multiple of I for each column."""

import numpy as np
import scipy.sparse as sp

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run

_GAIN, _MOST_STEPS = 0.05, 100


def solve_shifted(matrix: sp.csr_array, shifts: Array, rhs: Array, run: Run) -> Array:
    """Rows without an edge are solved outright, and the others by conjugate gradients."""
    diagonal = matrix.diagonal()
    out, linked = rhs / (diagonal[:, None] + shifts), np.flatnonzero(np.diff(matrix.indptr) > 1)
    if len(linked):
        # On the scale of a unit diagonal, float32 holds any data.
        unit = sp.diags_array(diagonal[linked] ** -0.5)
        scaled, own = (
            (unit @ matrix[linked][:, linked] @ unit).astype(np.float32),
            unit @ rhs[linked],
        )
        norms = np.sqrt(np.maximum(_dots(own, own), 1e-300))
        own_shifts = (shifts / diagonal[linked, None]).astype(np.float32)
        solved = _iterate(scaled, own_shifts, (own / norms).astype(np.float32), run)
        out[linked] = unit @ solved * norms
    return out


def _iterate(matrix: sp.csr_array, shifts: Array, residual: Array, run: Run) -> Array:
    inverse_diagonal = 1 / (1 + shifts)
    x, direction, spare = np.zeros_like(residual), residual * inverse_diagonal, residual.copy()
    first = size = _dots(residual, direction)
    for _ in range(_MOST_STEPS):
        run.check()
        image = matrix @ direction
        image += np.multiply(direction, shifts, out=spare)
        length = size / np.maximum(_dots(direction, image), 1e-35)
        x += np.multiply(length, direction, out=spare)
        residual -= np.multiply(length, image, out=spare)
        before, size = size, _dots(residual, np.multiply(residual, inverse_diagonal, out=spare))
        if (size <= _GAIN**2 * first).all():
            break
        direction *= size / np.maximum(before, 1e-35)
        direction += spare
    return x


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)
