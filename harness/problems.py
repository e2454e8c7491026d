"""Data between the weakly coupled graphs of `ooc_precision.datasets` and real data with hubs."""

import numpy as np
from scipy.ndimage import gaussian_filter

from ooc_precision import datasets
from ooc_precision.runtime.arrays import Array


def smooth_voxels(side: int, n_samples: int = 200, width: float = 0.8, seed: int = 0) -> Array:
    """A cube of noise, blurred by a Gaussian whose deviation is `width` voxels."""
    noise = np.random.default_rng(seed).standard_normal((n_samples, side, side, side), np.float32)
    return gaussian_filter(noise, (0, width, width, width)).reshape(n_samples, -1)


def factors_over_chain(
    n_variables: int, n_samples: int = 200, n_factors: int = 3, seed: int = 0
) -> Array:
    """A chain, plus a few factors on which some variables load strongly."""
    rng = np.random.default_rng(seed)
    loadings = 0.3 * rng.standard_t(4, (n_factors, n_variables))
    chain = datasets.sample(datasets.chain_precision(n_variables), n_samples, seed=seed + 1)
    return (chain + rng.standard_normal((n_samples, n_factors)) @ loadings).astype(np.float32)


def with_hidden_factors(x: Array, n_factors: int, strength: float, seed: int = 0) -> Array:
    """Add factors of unit variance, with normal loadings whose deviation is `strength`."""
    rng = np.random.default_rng(seed + 1000)
    loadings = strength * rng.standard_normal((n_factors, x.shape[1]), np.float32)
    return x + rng.standard_normal((len(x), n_factors), np.float32) @ loadings
