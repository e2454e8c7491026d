"""A subspace in which S and W = Θ⁻¹ are known, though W is never applied.

It grows by vectors that count as Wv, from which v is one product with Θ away.
"""

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.linalg.low_rank import row_squares
from ooc_precision.linalg.tall import combination, products
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run

_DEPENDENT = 1e-12  # of a square


class Basis:
    """Its vectors are nearly orthonormal under W."""

    def __init__(self, covariance: Covariance, theta: sp.csr_array, run: Run) -> None:
        self._covariance, self._theta, self.run = covariance, theta, run
        #: Blocks of columns v, with their Wv and Sv.
        self.v: list[Array] = []
        self.w: list[Array] = []
        self.s: list[Array] = []
        #: I, W and S, between the vectors.
        self.projections = np.empty((3, 0, 0))

    @property
    def size(self) -> int:
        return self.projections.shape[1]

    def extend(self, w: Array) -> bool:
        """Returns whether anything in these columns was new."""
        run, known = self.run, self.size
        lengths = np.sqrt(np.maximum(self._theta.diagonal() @ (w * w), 1e-300))
        overlaps = products(self.v, [w], run) if known else np.empty((0, len(lengths)))
        w = combination([*self.w, w], np.vstack([-overlaps, np.eye(len(lengths))]) / lengths, run)
        w = combination([w], _whitening(products([self._theta @ w], [w], run)), run)
        if not w.size:
            return False
        self.w.append(w)
        self.v.append(v := self._theta @ w)
        self.s.append(s := self._covariance.times(v, run))
        self.projections = np.pad(self.projections, ((0, 0), *[(0, w.shape[1])] * 2))
        new = np.split(products(self.v, [v, w, s], run), 3, axis=1)
        for square, part in zip(self.projections, new, strict=True):
            square[:, known:], square[known:] = part, part.T
        return True

    def restart(self, mix: Array) -> None:
        """Keep only these combinations."""
        mix = mix / np.sqrt(row_squares(mix.T))
        mix = mix @ _whitening(mix.T @ self.projections[1] @ mix, 1e-6)
        for blocks in (self.v, self.w, self.s):
            blocks[:] = [combination(blocks, mix, self.run)]
        self.projections = mix.T @ self.projections @ mix

    def residuals(self, mix: Array, of_v: Array, of_w: Array) -> Array:
        """S, I and W times three combinations: the first less the others."""
        return combination([*self.s, *self.v, *self.w], np.vstack([mix, -of_v, -of_w]), self.run)


def _whitening(gram: Array, dependent: float = _DEPENDENT) -> Array:
    """Combinations that are orthonormal, of vectors of about unit length with these products."""
    squares, axes = np.linalg.eigh(gram)
    return axes[:, squares > dependent] / np.sqrt(squares[squares > dependent])
