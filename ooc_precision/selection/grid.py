"""The penalties of a path."""

import math
import numbers
from typing import Any

import numpy as np

from ooc_precision.runtime.errors import InputError
from ooc_precision.selection.chance import chance_correlation, effective_samples
from ooc_precision.selection.problem import Problem

# A path ends where chance or real correlations make the graph too dense to be of use: at whichever
# of these counts of pairs above alpha is met first. Each is (at least, for each variable).
_CHANCE_PAIRS = (20_000, 1.5)
_ALL_PAIRS = (250_000, 80)
_MOST_CHANCE = 0.8
_MOST_POINTS = 1000
_WIDEST, _NARROWEST = 0.01, 0.8  # The last alpha over the first.


def rounded(alpha: float, digits: int = 4) -> float:
    """An alpha that can be typed again, and that the last bits of S do not change."""
    return float(f"{alpha:.{digits}g}")


def default_grid(problem: Problem, count: int) -> list[float]:
    """Penalties at equal ratios, from the empty graph down."""
    p, screen = problem.covariance.n_variables, problem.screen
    top, low = float(problem.listed_magnitudes().max(initial=0.0)), 0.0
    if p > 1 and not problem.method.listed_only:
        chance, total = (max(least, each * p) for least, each in (_CHANCE_PAIRS, _ALL_PAIRS))
        probability = min(chance / screen.n_pairs, _MOST_CHANCE)
        noise = (
            chance_correlation(effective_samples(problem.covariance), probability)
            * problem.variance
        )
        low = max(noise, screen.estimate(total))
        screen.expect(low)
        top = max(top, screen.largest(low))
    top = top or problem.variance
    low = float(np.clip(low, _WIDEST * top, _NARROWEST * top))
    first, last = 1.001 * problem.entry_alpha(top), problem.entry_alpha(low)
    return sorted({rounded(alpha) for alpha in np.geomspace(first, last, count)}, reverse=True)


def read_alphas(alphas: Any) -> int | list[float]:
    """A number of points, or penalties in falling order. Text is read as on the command line."""
    try:
        if isinstance(alphas, str):
            alphas = int(alphas) if alphas.strip().isdigit() else alphas.strip(", ").split(",")
        if isinstance(alphas, numbers.Integral) and 2 <= int(alphas) <= _MOST_POINTS:
            return int(alphas)
        values = sorted({float(alpha) for alpha in alphas}, reverse=True)
        if values and all(0 <= alpha < math.inf for alpha in values):
            return values
    except (TypeError, ValueError):
        pass
    raise InputError(
        f"alphas must be a number of points from 2 to {_MOST_POINTS}, or a list of penalties of "
        f"at least 0, such as 0.6,0.5,0.4; got {alphas!r}."
    )
