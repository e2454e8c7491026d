"""Bounds on the eigenvalues of a large symmetric matrix."""

import math
from collections.abc import Callable

import numpy as np
from scipy.linalg import eigvalsh_tridiagonal

from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array

_RISK = 1e-9
_DOMINANCE_STEPS, _LANCZOS_STEPS = 6, 600
_QUICK_ENTRIES = 10**8  # times steps, which take about a second


def eigenvalue_bounds(
    multiply: Callable[[Array], Array], size: int, most_steps: int
) -> tuple[float, float]:
    """An interval that holds the spectrum, but for a chance of 1e-9 in the random start.

    After k Lanczos steps, an extreme Ritz value is off by more than ε times the spread with
    probability at most 1.648 √size exp(-√ε (2k - 1)) (Kuczyński and Woźniakowski, 1992).
    Steps end once the lower bound is within half of the smallest Ritz value, or that is negative.
    """
    vector = np.random.default_rng(0).standard_normal(size)
    vector /= np.linalg.norm(vector)
    previous, diagonal, beside = np.zeros(size), [], [0.0]
    exponent = math.log(2 * 1.648 * math.sqrt(size) / _RISK)
    low, high = -math.inf, math.inf
    for step in range(1, most_steps + 1):
        image = multiply(vector)
        diagonal.append(float(vector @ image))
        image -= diagonal[-1] * vector + beside[-1] * previous
        beside.append(float(np.linalg.norm(image)))
        exhausted = beside[-1] <= 1e-12 * abs(diagonal[-1])
        miss = 0.0 if exhausted else (exponent / (2 * step - 1)) ** 2
        if miss < 0.25 and (exhausted or step % 8 == 0):
            ritz = eigvalsh_tridiagonal(diagonal, beside[1:-1])
            slack = miss * (ritz[-1] - ritz[0]) / (1 - 2 * miss)
            low, high = float(ritz[0] - slack), float(ritz[-1] + slack)
            if exhausted or ritz[0] <= 0 or low >= ritz[0] / 2:
                break
        previous, vector = vector, image / beside[-1]
    return low, high


def is_definite(pattern: Pattern, x: Array) -> bool:
    """Whether a well-conditioned matrix is shown to be positive definite without a factor."""
    if not (np.isfinite(x).all() and (x[: pattern.size] > 0).all()):
        return False
    edges = pattern.normalised(x)
    # Any positive v with |N| v < v makes I + N diagonally dominant after a scaling.
    sizes = abs(edges)
    v: Array = np.ones(pattern.size)
    for _ in range(_DOMINANCE_STEPS):
        image: Array = np.bincount(pattern.rows, sizes * v[pattern.columns], pattern.size)
        image += np.bincount(pattern.columns, sizes * v[pattern.rows], pattern.size)
        if (image < 0.999 * v).all():
            return True
        v = 1 + image
    matrix = pattern.off_diagonal(edges)
    return eigenvalue_bounds(lambda u: u + matrix @ u, pattern.size, _LANCZOS_STEPS)[0] > 0


def shift_to_definite(pattern: Pattern, x: Array) -> float:
    """A share by which to raise the diagonal, so that the matrix is shown to be definite."""
    matrix = pattern.off_diagonal(pattern.normalised(x))
    steps = int(np.clip(_QUICK_ENTRIES // len(x), 30, _LANCZOS_STEPS))
    lowest = eigenvalue_bounds(lambda u: u + matrix @ u, pattern.size, steps)[0]
    return 0.0 if lowest > 0 else 1e-3 - 1.1 * lowest
