"""Tall data is still read once: covariates and factors are taken out of its Gram matrix."""

import numpy as np

from ooc_precision.covariance.residuals.factors import principal_axes
from ooc_precision.data.adjustment import Adjustment, Removal, reciprocal, unexplained
from ooc_precision.data.source import Source, View
from ooc_precision.runtime.arrays import Array, mirror_lower, spans
from ooc_precision.runtime.team import Team

_STRIP = 256


class _Widened(View):
    def __init__(self, inner: Source, further: Array) -> None:
        super().__init__(inner, np.float64)
        self.n_variables, self._further = inner.n_variables + further.shape[1], further

    def read(self, samples: slice, variables: slice) -> Array:
        own = self.inner.read(samples, slice(0, self.inner.n_variables))
        return np.hstack([own, self._further[samples]])[:, variables]


def with_basis(source: Source, vectors: Array) -> Source:
    """The variables and then the covariates' basis, whose Gram matrix `adjust_gram` takes."""
    return _Widened(source, vectors) if vectors.shape[1] else source


def adjust_gram(
    gram: Array, mean: Array, source: Source, removal: Removal, team: Team
) -> tuple[Array, Array, Array, Adjustment]:
    """Leave the residuals' Gram matrix in the upper left corner of a centred one.

    Returns the mean, and the standard deviations of the variables and of their residuals.
    """
    n, p = source.n_samples, source.n_variables
    corner, coefficients, mean = gram[:p, :p], gram[:p, p:], mean[:p]
    if not removal.centre:
        _subtract(corner, -n * mean[:, None], mean[:, None])
        mean = np.zeros(p)

    def std() -> Array:
        return np.sqrt(np.maximum(corner.diagonal(), 0) / n)

    raw = std()
    _subtract(corner, coefficients, coefficients)
    scale, axes = unexplained(std(), raw, mean, source.float_type), np.empty((p, 0))
    if removal.factors:
        unit = reciprocal(scale * np.sqrt(n))[:, None]
        variances, axes = principal_axes(
            lambda block: unit * (corner @ (unit * block)), p, removal.factors, np.float64, team
        )
        loadings = axes * scale[:, None] * np.sqrt(n * variances)
        _subtract(corner, loadings, loadings)
    slopes = removal.basis.mixture @ coefficients.T
    found = Adjustment(removal.basis.centre, slopes, np.ascontiguousarray(axes.T), scale)
    return mean, raw, unexplained(std(), raw, mean, source.float_type), found


def _subtract(matrix: Array, left: Array, right: Array) -> None:
    """matrix -= left @ right.T, which stays exactly symmetric and needs no second matrix."""
    if left.size:
        for rows in spans(len(matrix), _STRIP):
            matrix[rows, : rows.stop] -= left[rows] @ right[: rows.stop].T
        mirror_lower(matrix)
