"""A subspace in which S and W = Θ⁻¹ are known, though W is never applied.

It grows by vectors that count as Wv, from which v is one product with Θ away.
"""

from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.linalg.low_rank import row_squares
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run

_DEPENDENT = 1e-12  # of a square


class Vectors(NamedTuple):
    """Columns v, with Wv and Sv."""

    v: Array
    w: Array
    s: Array


class Basis:
    """Its vectors are nearly orthonormal under W."""

    def __init__(self, covariance: Covariance, theta: sp.csr_array, run: Run) -> None:
        self._covariance, self._theta, self._run = covariance, theta, run
        self._blocks: list[Vectors] = []
        #: I, W and S, between the vectors.
        self.projections = np.empty((3, 0, 0))

    @property
    def size(self) -> int:
        return self.projections.shape[1]

    def extend(self, w: Array) -> bool:
        """Returns whether anything in these columns was new."""
        lengths = np.einsum("ij,ij,i->j", w, w, self._theta.diagonal())
        w = w / np.sqrt(np.maximum(lengths, 1e-300))
        for block in self._blocks:
            w -= block.w @ (block.v.T @ w)
        w = w @ _whitening((self._theta @ w).T @ w)
        if not w.size:
            return False
        v, known = self._theta @ w, self.size
        self._blocks.append(new := Vectors(v, w, self._covariance.times(v, self._run)))
        self.projections = np.pad(self.projections, ((0, 0), *[(0, w.shape[1])] * 2))
        for square, part in zip(self.projections, new, strict=True):
            products = np.vstack([block.v.T @ part for block in self._blocks])
            square[:, known:], square[known:] = products, products.T
        return True

    def restart(self, mix: Array) -> None:
        """Keep only these combinations."""
        mix = mix / np.sqrt(row_squares(mix.T))
        mix = mix @ _whitening(mix.T @ self.projections[1] @ mix, 1e-6)
        self._blocks, self.projections = [self.mixed(mix)], mix.T @ self.projections @ mix

    def mixed(self, mix: Array) -> Vectors:
        ends = np.cumsum([block.v.shape[1] for block in self._blocks])[:-1]
        (first, rows), *rest = zip(self._blocks, np.split(mix, ends), strict=True)
        out = Vectors(*(part @ rows for part in first))
        for block, rows in rest:
            for total, part in zip(out, block, strict=True):
                total += part @ rows
        return out


def _whitening(gram: Array, dependent: float = _DEPENDENT) -> Array:
    """Combinations that are orthonormal, of vectors of about unit length with these products."""
    squares, axes = np.linalg.eigh(gram)
    return axes[:, squares > dependent] / np.sqrt(squares[squares > dependent])
