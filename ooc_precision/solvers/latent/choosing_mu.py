"""μ by default, and the search for one that gives a wanted rank."""

import math
from dataclasses import dataclass

import numpy as np

from ooc_precision.runtime.arrays import Array

# A sparse graph's shrinkage leaves up to this many alphas in an eigenvalue of S - Θ⁻¹. Both were
# fitted to chains and random graphs of 20 to 800 variables, with 30 to 3,000 samples.
_BEYOND_NOISE, _SHRINKAGE = 1.2, 8
_MARGIN = 0.05  # above the first eigenvalue that is to be no factor
_NARROWEST = 1e-4  # Factors that enter within this share of μ count as tied.
_LEAST_MU = 1e-3  # of the mean variance


def noise_level(variances: Array, n_samples: float) -> float:
    """The largest eigenvalue of S less its diagonal, for independent variables.

    For unit variances that is (1 + √(p/n))² - 1, by the Marchenko-Pastur law.
    """
    spread = variances.sum() / max(n_samples - 1, 1)
    return float(spread + 2 * math.sqrt(spread * variances.max()))


def default_mu(variances: Array, n_samples: int, alpha: float) -> float:
    """Above noise, and above what the penalty's shrinkage of a sparse graph leaves of S."""
    shrinkage = alpha * min(_SHRINKAGE, len(variances) / 3)
    mu = _BEYOND_NOISE * noise_level(variances, n_samples) + shrinkage
    return float(f"{mu:.4g}")


@dataclass
class RankSearch:
    """A μ gives as many factors as S - Θ⁻¹ has eigenvalues above it. But Θ moves with μ."""

    rank: int
    variance: float
    #: These gave too many factors, and too few.
    too_low: float = 0.0
    too_high: float = math.inf

    def proposal(self, excesses: Array) -> float:
        """Near the low end of what would do, so that the factors are taken out fully."""
        padded = np.concatenate([[math.inf], excesses, np.zeros(self.rank + 1)])
        least = _LEAST_MU * self.variance
        high, low = padded[self.rank], max(padded[self.rank + 1], least)
        mu = low + min(_MARGIN * low, (high - low) / 2) if high > low else low
        if not self.too_low < mu < self.too_high:
            low, high = max(self.too_low, least), min(self.too_high, 2 * self.too_low or math.inf)
            low = low if self.too_low else high / 2
            mu = math.sqrt(low * high)
        elif self.too_low and self.too_high < math.inf:
            quarter = (self.too_high - self.too_low) / 4
            mu = float(np.clip(mu, self.too_low + quarter, self.too_high - quarter))
        rounded = (float(f"{mu:.{digits}g}") for digits in range(4, 18))
        return next(
            each for each in rounded if abs(each - mu) <= abs(high - low) / 20 or each == mu
        )

    def note(self, mu: float, rank: int) -> None:
        if rank > self.rank:
            self.too_low = mu
        else:
            self.too_high = mu

    @property
    def width(self) -> float:
        """Of the range that is left, as a share of μ."""
        return 1 - max(self.too_low, _LEAST_MU * self.variance) / self.too_high

    @property
    def is_exhausted(self) -> bool:
        return self.width < _NARROWEST
