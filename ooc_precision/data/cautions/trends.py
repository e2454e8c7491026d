"""What moves all variables at once: the depth of counts, and drift in time."""

import math

import numpy as np

from ooc_precision.data.cautions.excerpt import centre, sums_of_squares
from ooc_precision.runtime.arrays import Array

_FEWEST_STEPS = 30
# n times the mean squared step over the variance. A random walk has about 13, and seldom over 40,
# whatever its length; independent samples have 2n.
_WALK = 40
_STAGES = 10


def drifting_share(values: Array) -> float:
    """The share of the variables that wander like a random walk, or follow a steady trend."""
    n = len(values)
    if n < _FEWEST_STEPS:
        return 0.0
    centred, counts = centre(values)[0], np.isfinite(values).sum(axis=0)
    variance = sums_of_squares(centred) / counts
    usable = (variance > 0) & (counts >= _FEWEST_STEPS)

    def mean_square_step(lag: int, which: Array | slice) -> Array:
        steps = values[lag:, which] - values[:-lag, which]
        steps[gaps := np.isnan(steps)] = 0
        return sums_of_squares(steps) / (len(steps) - gaps.sum(axis=0))

    step = mean_square_step(1, slice(None))
    walks = usable & (step < np.minimum(_WALK / counts, 0.6) * variance)
    # Sorted groups differ in jumps, between which a longer step goes no further than a short one.
    # A smooth but stationary series has forgotten its place after a twentieth of its length.
    walks[walks] &= (mean_square_step(4, walks) > 2 * step[walks]) & (
        mean_square_step(max(n // 20, 1), walks) < 1.2 * variance[walks]
    )
    stages = np.array([part.mean(axis=0) for part in np.array_split(centred, _STAGES)])
    rises = np.diff(stages, axis=0)
    steady = (rises / rises.mean(axis=0) > 0.2).all(axis=0)
    drifting = walks | (usable & steady & (stages.var(axis=0) > 0.4 * variance))
    count = np.count_nonzero(drifting)
    return count / np.count_nonzero(usable) if count > 1 else 0.0


def depth_ratio(values: Array) -> float | None:
    """For raw counts that share a factor in each sample: that of a deep sample over a shallow one.

    The totals of two halves of the variables agree only through such a factor.
    """
    n, p = values.shape
    if n < 5 or p < 8 or np.fmin.reduce(values, axis=None) < 0:
        return None
    filled = np.where(np.isnan(values), centre(values)[1], values)
    positive = values[values > 0]
    if not len(positive) or np.mean(positive == np.rint(positive)) < 0.6:
        return None
    # Ratings and marks have a ceiling, and other measurements stay away from zero.
    largest, mean = positive.max(), filled.mean()
    unbounded = largest > 100 or (10 < largest < 100 and largest > 5 * mean)
    if not unbounded or filled.min() > 0.3 * mean:
        return None
    shared = math.inf
    for half in (np.arange(p) < p // 2, np.arange(p) % 2 == 0):
        totals = np.log1p([filled[:, half].sum(axis=1), filled[:, ~half].sum(axis=1)])
        (one, both), (_, other) = np.cov(totals)
        if not both > max(0.5, math.tanh(3 / math.sqrt(n - 3))) * math.sqrt(one * other):
            return None
        shared = min(shared, both)
    # Between the first and the last decile.
    return math.exp(2.56 * math.sqrt(shared)) if shared > 0.1**2 else None
