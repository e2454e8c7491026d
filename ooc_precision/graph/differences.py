"""Which edges differ between groups."""

import numpy as np

from ooc_precision.covariance.grouped import Layers
from ooc_precision.runtime.arrays import Array

# Beyond this many standard errors, a gap between two partial correlations counts.
_ERRORS = 3.0


def partial_correlations(theta: Layers) -> Array:
    """As (groups, edges)."""
    return 0.0 - theta.scaled(theta.values[:, : theta.pattern.size] ** -0.5).edge_values


def unfused(theta: Layers, tol: float) -> Array:
    """Under the fused penalty, entries are equal unless the data pulls them apart."""
    unit = theta.values[:, : theta.pattern.size].mean(axis=0) ** -0.5
    edges = theta.edge_values * unit[theta.pattern.rows] * unit[theta.pattern.columns]
    return (np.ptp(edges, axis=0) > tol) | (np.ptp(np.sign(edges), axis=0) > 0)


def unlike(theta: Layers, sizes: Array) -> Array:
    """Under the group penalty no two entries are equal, so a gap must be more than noise.

    An edge also differs if a group lacks it, or has it with the other sign.
    """
    values = partial_correlations(theta)
    error = np.sqrt(1 / sizes[values.argmax(axis=0)] + 1 / sizes[values.argmin(axis=0)])
    return (np.ptp(np.sign(values), axis=0) > 0) | (np.ptp(values, axis=0) > _ERRORS * error)


def mean_of(theta: Layers) -> Array:
    """A vector on the pattern. Entries that cancel stay an edge, of the least weight."""
    mean = theta.values.mean(axis=0)
    return np.where(mean == 0, 1e-100, mean)
