"""Rough solves with a sparse positive definite matrix, plus a multiple of I for each column."""

import numpy as np
import scipy.sparse as sp

from ooc_precision.runtime.arrays import Array

_GAIN, _MOST_STEPS = 0.05, 100


def solve_shifted(matrix: sp.csr_array, shifts: Array, rhs: Array) -> Array:
    """Conjugate gradients, until each residual is a twentieth of what it was."""
    inverse_diagonal = 1 / (matrix.diagonal()[:, None] + shifts)
    x, residual, direction = np.zeros(rhs.shape), rhs.copy(), rhs * inverse_diagonal
    first = size = _dots(residual, direction)
    for _ in range(_MOST_STEPS):
        image = matrix @ direction
        image += direction * shifts
        length = size / np.maximum(_dots(direction, image), 1e-300)
        x += length * direction
        residual -= length * image
        scaled = np.multiply(residual, inverse_diagonal, out=image)
        before, size = size, _dots(residual, scaled)
        if (size <= _GAIN**2 * first).all():
            break
        direction *= size / np.maximum(before, 1e-300)
        direction += scaled
    return x


def _dots(a: Array, b: Array) -> Array:
    return np.einsum("ij,ij->j", a, b)
