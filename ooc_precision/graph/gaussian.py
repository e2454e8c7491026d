"""The Gaussian distribution that a sparse precision matrix defines."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np
import scipy.sparse as sp

from ooc_precision.data.source import Source
from ooc_precision.runtime.arrays import Array, mirror_lower, spans
from ooc_precision.runtime.memory import MB
from ooc_precision.runtime.run import Run

_BYTES_PER_VALUE = 40  # A block as read, centred, and multiplied.


def centred_blocks(source: Source, mean: Array, run: Run) -> Iterator[Array]:
    """Contiguous (variables, samples) blocks of deviations from the mean."""
    p = source.n_variables
    run.budget.require(_BYTES_PER_VALUE * p, f"a sample of {p:,} variables")
    height = run.budget.share(0.5, at_most=400 * MB) // (_BYTES_PER_VALUE * p)
    for samples in spans(source.n_samples, height):
        run.check()
        yield np.subtract(source.read(samples, slice(0, p)).T, mean[:, None], order="C")


@dataclass(frozen=True)
class Gaussian:
    """What needs a positive definite `precision` raises LinAlgError without one."""

    precision: sp.csr_array
    known_definite: bool = False

    def squared_distances(self, source: Source, mean: Array, run: Run) -> Array:
        blocks = centred_blocks(source, mean, run)
        return np.concatenate([self.distances(block) for block in blocks])

    def distances(self, deviations: Array) -> Array:
        """The squared distance of each column."""
        return np.einsum("ij,ij->j", deviations, self.precision @ deviations)

    def log_likelihood(self, mean_distance: float, run: Run) -> float:
        """The mean log density of samples."""
        from ooc_precision.linalg.logdet import log_determinant

        if not (self.precision.diagonal() > 0).all():
            raise np.linalg.LinAlgError("The diagonal is not positive.")
        constant = self.precision.shape[0] * math.log(2 * math.pi)
        return float(log_determinant(self.precision, run) - mean_distance - constant) / 2

    def covariance_columns(self, columns: Array, run: Run) -> Array:
        from ooc_precision.linalg.cg import solve

        if not self.known_definite:
            self.log_likelihood(0.0, run)
        p, count = self.precision.shape[0], len(columns)
        needed = 16 * p * count + 48 * self.precision.nnz
        run.budget.require(needed, f"{count:,} columns of the covariance", "ask for fewer")
        units = np.zeros((p, count))
        units[columns, np.arange(count)] = 1
        return solve(self.precision, units, run)

    def dense_covariance(self, run: Run) -> Array:
        from scipy.linalg import lapack

        p, remedy = self.precision.shape[0], "ask covariance_columns for the columns that you need"
        run.budget.require(8 * p * (p + 1024), f"the dense covariance of {p:,} variables", remedy)
        with run.threaded_blas(p**3, p):
            matrix = self.precision.toarray(order="F")
            factor, failed = lapack.dpotrf(matrix, lower=True, overwrite_a=True)
            if failed:
                raise np.linalg.LinAlgError("The matrix is not positive definite.")
            inverse = lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
        mirror_lower(inverse)
        return inverse.T


@dataclass(frozen=True)
class LatentGaussian(Gaussian):
    """Its precision is Θ - FFᵀ, for the `loadings` F, and so its covariance is Θ⁻¹ + UUᵀ."""

    loadings: Array = field(kw_only=True)

    def distances(self, deviations: Array) -> Array:
        return super().distances(deviations) - np.square(self.loadings.T @ deviations).sum(axis=0)

    def log_likelihood(self, mean_distance: float, run: Run) -> float:
        of_graph = super().log_likelihood(mean_distance, run)
        return of_graph + float(np.log(self._schur_root(run)[1].diagonal()).sum())

    def covariance_columns(self, columns: Array, run: Run) -> Array:
        return self._with_factors(super().covariance_columns(columns, run), columns, run)

    def dense_covariance(self, run: Run) -> Array:
        return self._with_factors(super().dense_covariance(run), slice(None), run)

    def _with_factors(self, inverse: Array, columns: Array | slice, run: Run) -> Array:
        solved, root = self._schur_root(run)
        u = solved @ np.linalg.inv(root).T
        for part in spans(len(u), 256):
            inverse[part] += u[part] @ u[columns].T
        return inverse

    def _schur_root(self, run: Run) -> tuple[Array, Array]:
        """Θ⁻¹F, and the Cholesky factor of I - FᵀΘ⁻¹F."""
        from ooc_precision.linalg.cg import solve

        solved = solve(self.precision, self.loadings, run, 1e-12)
        return solved, np.linalg.cholesky(np.eye(solved.shape[1]) - self.loadings.T @ solved)
