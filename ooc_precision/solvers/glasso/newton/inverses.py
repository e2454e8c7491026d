"""What Newton's method needs of W = T⁻¹, from a dense or from a sparse factor."""

from typing import Protocol

import numpy as np
from scipy.linalg import lapack

from ooc_precision.linalg.cholesky import SparseCholesky
from ooc_precision.linalg.logdet import dense_log_determinant
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.sandwich import dense_sandwich
from ooc_precision.linalg.symbolic import Elimination
from ooc_precision.runtime.arrays import Array, mirror_lower, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.certificate import Certificate
from ooc_precision.solvers.glasso.factor_check import reveal_inverse

_COLUMNS = 192  # of W at a time: enough for BLAS to reach its speed
_DIFFERENCE_STEP = 1e-6  # in the Hessian's own norm, within 1 of which T stays definite


class Inverse(Protocol):
    def log_determinant(self, x: Array) -> float | None:
        """Factor a trial point. None if it is not positive definite."""

    def accept(self) -> Array:
        """Move to the last trial point, and return W on the pattern."""

    def curvature(self, active: Pattern, entries: Array, direction: Array) -> Array:
        """W D W on a part of the pattern, whose vector takes these `entries` of the whole."""

    def reveal(self, certificate: Certificate) -> float:
        """Hand over the entries of W above its threshold. Their error is zero."""


class DenseInverse:
    @staticmethod
    def n_bytes(size: int) -> int:
        return 8 * size * (4 * size + 4 * _COLUMNS)

    def __init__(self, pattern: Pattern, run: Run) -> None:
        self._pattern = pattern
        self._run = run

    def log_determinant(self, x: Array) -> float | None:
        with self._run.threaded_blas(self._pattern.size**3 / 3, self._pattern.size):
            factored = lapack.dpotrf(self._pattern.dense(x).T, clean=0, overwrite_a=1)
        self._trial = factored[0]
        return dense_log_determinant(factored)

    def accept(self) -> Array:
        with self._run.threaded_blas(self._pattern.size**3 / 3, self._pattern.size):
            w = self._w = lapack.dpotri(self._trial, overwrite_c=1)[0].T
        mirror_lower(w)
        return self._pattern.gather(w)

    def curvature(self, active: Pattern, entries: Array, direction: Array) -> Array:
        return dense_sandwich(active, self._w, direction, self._run)

    def reveal(self, certificate: Certificate) -> float:
        everything = np.arange(len(self._w))
        for part in spans(len(everything), _COLUMNS):
            self._run.check()
            certificate.add_block(
                everything[: part.stop], everything[part], self._w[: part.stop, part]
            )
        return 0.0


class SparseInverse:
    @staticmethod
    def n_bytes(plan: Elimination) -> int:
        return plan.n_bytes + 8 * len(plan.order) * 64

    def __init__(self, pattern: Pattern, plan: Elimination, run: Run) -> None:
        self._pattern = pattern
        self._factor = SparseCholesky(pattern, plan)
        self._run = run

    def log_determinant(self, x: Array) -> float | None:
        self._trial = x
        return self._factor.factor(x, self._run)

    def accept(self) -> Array:
        self._x, self._w = self._trial, self._factor.selected_inverse(self._run)
        return self._w

    def curvature(self, active: Pattern, entries: Array, direction: Array) -> Array:
        """By a difference of inverses: half the work of the derivative, and it only steers."""
        p = active.size
        # This norm is the Hessian's, were W diagonal; hubs can make the true one far larger.
        root = np.sqrt(self._w[:p])
        weighted = direction * np.append(root * root, root[active.rows] * root[active.columns])
        step = _DIFFERENCE_STEP / max(np.sqrt(active.inner(weighted, weighted)), 1e-300)
        while True:
            moved = self._x.copy()
            moved[entries] += step * direction
            if self._factor.factor(moved, self._run) is not None:
                return (self._w - self._factor.selected_inverse(self._run))[entries] / step
            self._run.check()
            step /= 100

    def reveal(self, certificate: Certificate) -> float:
        self.log_determinant(self._x)
        reveal_inverse(self._factor, self._pattern, self._x, self._w, certificate, self._run)
        return 0.0
