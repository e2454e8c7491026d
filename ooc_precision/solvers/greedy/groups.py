"""The sets of variables between which no edge can ever gain enough."""

import math
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ooc_precision.covariance.base import Covariance
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.run import Run

_WORTH_SCREENING = 512
# With a larger share of strong pairs nearly all variables form one group, and a screen is slow.
_MOST_STRONG = 0.004
_SAMPLE_SIDE = 400


@dataclass(frozen=True)
class Groups:
    """The solver names a variable by its position in `order`, where groups lie end to end.

    Variables that are alone are left out.
    """

    order: Array
    #: For each position, where its group starts and stops.
    start: Array
    stop: Array

    @property
    def size(self) -> int:
        return len(self.order)

    def around(self, first: int, last: int) -> slice:
        """The whole groups from that of one position to that of another."""
        return slice(int(self.start[first]), int(self.stop[last]))


def find_groups(covariance: Covariance, min_gain: float, run: Run) -> Groups:
    """Unconnected variables with correlation r gain -log(1 - r²), so a screen settles it."""
    labels = _labels(covariance, math.sqrt(-math.expm1(-min_gain)) * (1 - 1e-9), run)
    order = np.argsort(labels, kind="stable").astype(np.int32)
    sizes = np.bincount(labels)
    order, sizes = order[sizes[labels[order]] > 1], sizes[sizes > 1]
    bounds = offsets(sizes).astype(np.int32)
    return Groups(order, np.repeat(bounds[:-1], sizes), np.repeat(bounds[1:], sizes))


def _labels(covariance: Covariance, correlation: float, run: Run) -> Array:
    p, std = covariance.n_variables, np.sqrt(covariance.diagonal)
    if p <= _WORTH_SCREENING:
        return np.zeros(p, int)
    threshold = float(f"{correlation * std.min() ** 2 * 0.999:.4g}")
    if (covariance.sample_magnitudes(run, _SAMPLE_SIDE) > threshold).mean() > _MOST_STRONG:
        return np.zeros(p, int)
    first_member = np.arange(p)
    for rows, columns, values in covariance.screen(threshold, run).chunks():
        strong = abs(values) > correlation * std[rows] * std[columns]
        ends = first_member[rows[strong]], first_member[columns[strong]]
        links = sp.csr_array((np.ones(len(ends[0]), bool), ends), (p, p))
        merged = connected_components(links, directed=False)[1][first_member]
        _, firsts, which = np.unique(merged, return_index=True, return_inverse=True)
        first_member = firsts[which]
    return first_member
