"""What a sample of S says about the size of the answer."""

import math

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.memory import format_size
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.concord.problem import Problem
from ooc_precision.solvers.concord.watchlist import MARGIN

_BYTES_PER_PAIR = 500
# Two generations of blocks are alive at once, and hubs make them larger than the mean degree says.
_BLOCK_COPIES, _HUB_FACTOR = 2, 2
_LEAST_SAMPLED = 3


def _entry_alphas(problem: Problem, side: int, run: Run) -> Array:
    """For pairs drawn at random, the alpha below which a first step lets each in, ascending."""
    diagonal = float(np.median(problem.without_edges().values))
    return diagonal * problem.covariance.sample_magnitudes(run, side)


def mean_degree(problem: Problem, run: Run) -> float:
    """Nonzeros in a row of an iterate. A row of the answer seldom has more than n."""
    share = float(np.mean(np.append(_entry_alphas(problem, 200, run) > problem.alpha, False)))
    return 1 + min(share * (problem.size - 1), problem.covariance.n_samples)


def advice(problem: Problem, room: int, run: Run) -> str:
    """A budget and an alpha with which the whole fit should do. Both err on the large side.

    `room` is the memory that was free when the solver started.
    """
    p, alphas = problem.size, _entry_alphas(problem, 700, run) / (1 - MARGIN)
    above = np.maximum(np.arange(len(alphas), 0, -1), _LEAST_SAMPLED)
    degrees = 1 + np.minimum(above / len(alphas) * p, 2 * problem.covariance.n_samples)
    blocks = 8 * _BLOCK_COPIES * p * np.minimum(_HUB_FACTOR * degrees**2, p)
    needs = _BYTES_PER_PAIR * p * (1 + degrees / 2) + blocks
    here = min(int(np.searchsorted(alphas, problem.alpha)), len(alphas) - 1)
    if not len(alphas) or needs[here] <= room:
        return ""
    remedy = f"memory={format_size(run.budget.limit - room + needs[here])}"
    if len(fitting := alphas[needs <= room]):
        step = 10.0 ** (math.floor(math.log10(fitting[0])) - 1)
        remedy += f", or this budget with alpha={math.ceil(fitting[0] / step) * step:g},"
    return f" Later steps may need more: {remedy} should do for the whole fit."
