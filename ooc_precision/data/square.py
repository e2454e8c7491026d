"""Inputs that are S itself, whole or as one triangle."""

import numpy as np

from ooc_precision.data.source import Source, View
from ooc_precision.runtime.arrays import Array

AS_PRECOMPUTED = (
    "If it is a correlation or covariance matrix, give --precomputed and --n-samples, the number "
    "of samples that it came from."
)
_CORNER = 256


def _is_square(source: Source) -> bool:
    return source.n_samples == source.n_variables > 2


def _corner(source: Source) -> Array:
    part = slice(0, min(source.n_samples, source.n_variables, _CORNER))
    return source.read(part, part).astype(np.float64)


def _one_sided(absent: Array) -> bool | None:
    """Whether the values lie below the diagonal, or None unless they lie on one side only."""
    above = np.triu_indices(len(absent), 1)
    no_upper, no_lower = absent[above].all(), absent.T[above].all()
    return None if no_upper == no_lower else bool(no_upper)


def is_triangle(source: Source) -> bool:
    """Whether a square has gaps all over one side of its diagonal, and none on the other."""
    if not _is_square(source):
        return False
    gaps = np.isnan(_corner(source))
    return _one_sided(gaps) is not None and not np.triu(gaps & gaps.T, 1).any()


def looks_like_s(source: Source) -> bool:
    if not _is_square(source):
        return False
    corner = _corner(source)
    varied = len(np.unique(corner[np.triu_indices(len(corner), 1)])) > 1
    symmetric = np.allclose(corner, corner.T, rtol=1e-3, atol=0, equal_nan=True)
    return bool(varied and symmetric) or is_triangle(source)


class _Mirrored(View):
    def __init__(self, inner: Source, lower: bool, unit_diagonal: bool) -> None:
        super().__init__(inner, inner.float_type)
        self._lower, self._unit_diagonal = lower, unit_diagonal

    def read(self, samples: slice, variables: slice) -> Array:
        block = self.inner.read(samples, variables).astype(self.dtype)
        rows, columns = np.ogrid[samples, variables]
        other_side = rows < columns if self._lower else rows > columns
        # A value that stands on the other side after all is kept, to be checked against its mirror.
        if (absent := other_side & (np.isnan(block) | (block == 0))).any():
            np.copyto(block, self.inner.read(variables, samples).T, where=absent)
        if self._unit_diagonal:
            block[(rows == columns) & np.isnan(block)] = 1
        return block


def whole_matrix(source: Source) -> Source:
    """S with both triangles. Papers leave out the diagonal's ones, and NumPy fills in zeros."""
    if not _is_square(source):
        return source
    corner = _corner(source)
    diagonal, gaps = corner.diagonal(), np.isnan(corner)
    no_diagonal = np.isnan(diagonal).all() and not (abs(corner) > 1).any() and not gaps.all()
    lower = _one_sided(gaps)
    if lower is None and (diagonal == 1).all():
        lower = _one_sided(corner == 0)
    if no_diagonal:
        source.notes.append("S has no diagonal, so it was read as correlations.")
    if lower is not None:
        source.notes.append(f"Mirrored the {'lower' if lower else 'upper'} triangle of S.")
    elif not no_diagonal:
        return source
    return _Mirrored(source, bool(lower), bool(no_diagonal))
