"""Means and standard deviations from one numerically stable pass over blocks."""

import numpy as np

from ooc_precision.data.source import Source
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.jit import kernel

# Beyond these, variances and precisions leave the range of float64.
SMALLEST_SCALE, LARGEST_SCALE = 1e-140, 1e140


@kernel
def _block_moments(block: Array, origin: Array, mean: Array, squares: Array, reach: Array) -> None:
    """For each row less its origin: the mean, the squared deviations and the absolute sum."""
    for i in range(block.shape[0]):
        row = block[i]
        total = absolute = 0.0
        for k in range(len(row)):
            offset = row[k] - origin[i]
            total += offset
            absolute += abs(offset)
        mean[i] = total / len(row)
        centre = origin[i] + mean[i]
        deviations = 0.0
        for k in range(len(row)):
            deviations += (row[k] - centre) ** 2
        squares[i] = deviations
        reach[i] += absolute


def refuse_non_finite(
    source: Source, block: Array, samples: slice, variables: slice, allow_missing: bool = False
) -> None:
    """Name the first NaN or infinity in a (samples, variables) block, if there is one."""
    bad = np.isinf(block) if allow_missing else ~np.isfinite(block)
    if not bad.any():
        return
    row, column = map(int, np.unravel_index(np.argmax(bad), bad.shape))
    place = source.describe_place(samples.start + row, variables.start + column)
    if np.isnan(block[row, column]):
        raise InputError(
            f"{source.label} has a missing value (NaN) at {place}. Fill it in, or use "
            '--missing drop, --missing mean or --missing pairwise (missing="drop" in Python).'
        )
    raise InputError(
        f"{source.label} has an infinity at {place}. Replace it, or drop that sample or variable."
    )


class Moments:
    """Merges blocks by the formula of Chan, Golub and LeVeque."""

    def __init__(self, source: Source) -> None:
        self._source = source
        # Sums are taken about each variable's first value, so a large mean costs no digits.
        self._origin, self._offset, self._squares, self._reach = np.zeros((4, source.n_variables))

    def add(self, block: Array, samples: slice, variables: slice) -> None:
        """Take in a contiguous (variables, samples) block. A variable's samples come in order."""
        seen, count = samples.start, block.shape[1]
        if seen == 0:
            self._origin[variables] = block[:, 0]
        mean, squares = np.empty((2, len(block)))
        _block_moments(block, self._origin[variables], mean, squares, self._reach[variables])
        if not np.isfinite(mean).all():
            refuse_non_finite(self._source, block.T, samples, variables)
        with np.errstate(over="ignore", invalid="ignore"):
            step = mean - self._offset[variables]
            self._offset[variables] += step * (count / (seen + count))
            self._squares[variables] += squares + step**2 * (seen * count / (seen + count))

    def replace(self, origin: Array, offset: Array, squares: Array, varies: Array) -> None:
        """Take the sums of all samples from another pass, in which the mean is origin + offset."""
        self._origin, self._offset, self._squares, self._reach = origin, offset, squares, varies

    def mean(self) -> Array:
        return self._origin + self._offset

    def scale(self) -> Array:
        """Standard deviations, dividing by n; exactly zero for a constant variable."""
        scale = np.sqrt(self._squares / self._source.n_samples)
        usable = (scale >= SMALLEST_SCALE) & (scale <= LARGEST_SCALE)
        if (extreme := np.flatnonzero(~usable & (self._reach != 0))).size:
            raise InputError(
                f"{self._source.label}: the spread of {self._source.describe_variable(extreme[0])} "
                f"is outside {SMALLEST_SCALE:g} to {LARGEST_SCALE:g}. Change its unit."
            )
        return np.where(usable, scale, 0.0)
