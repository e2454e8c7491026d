"""How z is distributed for pairs without an edge, where that is not as a standard normal."""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.special import ndtr, ndtri

from ooc_precision.covariance.pairs import Pairs
from ooc_precision.runtime.arrays import Array, spans

_BULK = 2.5  # Spreads, beyond which a pair may well be an edge.
_LEAST_PAIRS = 400  # With fewer, the bulk may consist of edges.
_NEGLIGIBLE = 0.03
_POWERS = 6
_BISECTIONS = 24
_BLOCK = 2**15


class Spread(NamedTuple):
    """The standard deviation of the bulk of z, which true edges hardly move."""

    value: float
    n_pairs: int

    @staticmethod
    def of(sample: Array) -> "Spread":
        """From the median of |z| below a cut, which follows the estimate down."""
        ascending, count = np.sort(abs(sample)), len(sample)
        median = ndtri(0.25 + ndtr(_BULK) / 2)
        while count:
            value = float(np.median(ascending[:count]) / median)
            if (within := int(np.searchsorted(ascending, _BULK * value, "right"))) >= count:
                return Spread(value, len(sample))
            count = within
        return Spread(1.0, 0)

    @property
    def is_wide(self) -> bool:
        """Whether it exceeds 1 by more than three times its own error."""
        return self.value > 1 + max(_NEGLIGIBLE, 4 / math.sqrt(max(self.n_pairs, 1)))

    @property
    def divisor(self) -> float:
        """What z is divided by. A narrow null is left alone, which errs on the safe side."""
        return self.value if self.is_wide and self.n_pairs >= _LEAST_PAIRS else 1.0


def power_sums(weights: sp.csr_array, blocks: Iterable[Array]) -> Array:
    """Row k sums the kth power of each combination, over (variables, samples) blocks."""
    sums = np.zeros((_POWERS + 1, weights.shape[0]))
    for block in blocks:
        values = weights @ block
        for part in spans(len(values), _BLOCK // values.shape[1]):
            power = np.ones_like(values[part])
            for total in sums:
                total[part] += np.einsum("ij->i", power)
                power *= values[part]
    return sums


class Shapes(NamedTuple):
    """How each residual departs from a Gaussian one.

    Two variables with a few large values each, such as sparse counts, can meet in one sample by
    chance. That gives z a tail which is far heavier than the normal one.
    """

    skewness: Array
    excess_kurtosis: Array
    #: The typical size of the values that make the kurtosis, in standard deviations.
    height: Array
    n_samples: int

    @staticmethod
    def of(sums: Array) -> "Shapes":
        """From the `power_sums` of residuals with mean zero."""
        n = max(int(sums[0].max(initial=0)), 1)
        second, third, fourth, sixth = sums[[2, 3, 4, 6]] / n
        second, fourth = np.maximum(second, 1e-100), np.maximum(fourth, 1e-200)
        height = np.sqrt(sixth / fourth / second)
        return Shapes(third / second**1.5, fourth / second**2 - 3, height, n)

    def look_gaussian(self) -> bool:
        """By the mean of the Jarque-Bera statistics, each of which would be about 2."""
        each = self.n_samples / 6 * (self.skewness**2 + self.excess_kurtosis.clip(0) ** 2 / 4)
        return bool(each.sum() <= 2.5 * len(each) + 12 * math.sqrt(len(each)))

    def tempered(self, z: Pairs) -> Array:
        """For each z, the normal score with the same tail probability, where that is smaller."""
        blocks = (self._tempered(z.where(part)) for part in spans(z.size, _BLOCK))
        return np.concatenate([np.empty(0), *blocks])

    def _tempered(self, z: Pairs) -> Array:
        """The null is a normal plus Poisson jumps up and down, with the third and fourth cumulants
        that shuffling the samples would give."""
        i, j, n = z.rows, z.columns, self.n_samples
        third = np.sign(z.values) * self.skewness[i] * self.skewness[j] / math.sqrt(n)
        fourth = self.excess_kurtosis[i].clip(0) * self.excess_kurtosis[j].clip(0) / n
        fourth = np.maximum(fourth, third**2 + 1e-8)
        largest = np.maximum(self.height[i] * self.height[j] / math.sqrt(n), np.sqrt(fourth))
        jump = np.minimum(fourth / np.maximum(abs(third), 1e-12), largest)
        up, down = ((fourth + sign * third * jump) / (2 * jump**4) for sign in (1, -1))
        return np.sign(z.values) * _normal_score(abs(z.values), jump, up.clip(0), down.clip(0))


def _normal_score(z: Array, jump: Array, up: Array, down: Array) -> Array:
    """The saddlepoint approximation r* (Barndorff-Nielsen 1986), capped at z.

    `up` and `down` are the mean numbers of jumps. The normal part brings the variance to 1.
    """
    rest = 1 - (up + down) * jump**2
    low, high = np.zeros(len(z)), np.minimum(z, 100 / jump)
    for _ in range(_BISECTIONS):
        t = (low + high) / 2
        rise, fall = np.expm1(jump * t), np.expm1(-jump * t)
        short = rest * t + jump * (up * rise - down * fall) < z
        low, high = np.where(short, t, low), np.where(short, high, t)
    cumulants = rest * t**2 / 2 + up * (rise - jump * t) + down * (fall + jump * t)
    curvature = rest + jump**2 * (up * (rise + 1) + down * (fall + 1))
    with np.errstate(divide="ignore", invalid="ignore"):
        root = np.sqrt(2 * (t * z - cumulants))
        score = root + np.log(t * np.sqrt(curvature) / root) / root
    return np.where(high < z, np.fmin(score, z).clip(0), z)
