"""What correlations chance alone gives."""

import bisect

import numpy as np

from ooc_precision.covariance.base import Covariance

#: By default, this share of the variables would have a neighbour if all were independent.
CHANCE_NEIGHBOURS = 0.1


def chance_correlation(n_samples: int, probability: float) -> float:
    """The level that |r| of two independent Gaussian variables exceeds with this probability.

    Their r² follows Beta(1/2, (n - 2)/2).
    """
    from scipy.special import betainccinv

    return float(np.sqrt(betainccinv(0.5, (max(n_samples, 3) - 2) / 2, probability)))


def effective_samples(covariance: Covariance) -> int:
    """How many complete, unadjusted samples would give chance correlations as large as those of S.

    Where pairs share different numbers of samples, those with few count most: it is they that
    exceed a penalty by chance.
    """
    from scipy.special import betaincc

    n = covariance.n_samples - covariance.degrees_used
    if covariance.shared_fractions is None:
        return n
    shared = np.round(covariance.shared_fractions * covariance.n_samples) - covariance.degrees_used
    counts, pairs = np.unique(shared.clip(3), return_counts=True)
    probability = CHANCE_NEIGHBOURS / max(covariance.n_variables - 1, 1)

    def too_many(samples: int) -> bool:
        exceeding = betaincc(0.5, (counts - 2) / 2, chance_correlation(samples, probability) ** 2)
        return bool(np.average(exceeding, weights=pairs) > probability * (1 + 1e-6))

    return min(3 + bisect.bisect_left(range(4, n + 1), True, key=too_many), n)
