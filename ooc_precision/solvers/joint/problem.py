"""Some whole components, and what a solver makes of them.

Solvers work on T_k = D_k Θ_k D_k, with D_k² the diagonal of S_k, so that W_k has a unit diagonal.
"""

import math
from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from ooc_precision.covariance.grouped import Layers
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.spectrum import shift_to_definite
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import NoSolutionError
from ooc_precision.solvers.glasso.problem import dominant
from ooc_precision.solvers.joint.penalty import JointPenalty
from ooc_precision.solvers.solution import Stopping


@dataclass(frozen=True)
class Problem:
    #: The variables, ascending; and the diagonal of D as (groups, members).
    members: Array
    std: Array
    penalty: JointPenalty
    stopping: Stopping
    #: As in `glasso.shape`.
    coupling: float
    #: An earlier estimate of T.
    start: Layers | None
    #: Is given iterates when a checkpoint is due.
    offer: Callable[[Layers], None] = lambda t: None

    @property
    def scale(self) -> float:
        """An error in W, times this, bounds those on both the scale of S and of correlations."""
        return max(float(self.std.max()) ** 2, 1.0)


@dataclass(frozen=True)
class Estimate:
    """Positive definite T."""

    t: Layers
    n_iter: int
    solver: str
    #: Infinite, and NaN, unless all pairs were checked.
    residual: float = math.inf
    log_det: float = math.nan


def no_solution() -> NoSolutionError:
    return NoSolutionError(
        "The problem has no solution: a group's S is singular or indefinite where the penalty does "
        "not reach, so its precision grows without bound. Raise alpha."
    )


def made_definite(t: Layers) -> Layers:
    pattern, values = t.pattern, t.values.copy()
    for x in values:
        if (shift := shift_to_definite(*pattern.support(x))) < 1:
            x[: pattern.size] *= 1 + shift
        else:
            x[:] = dominant(pattern, x)
    return Layers(pattern, values)


def identity(n_groups: int, size: int) -> Layers:
    return Layers(Pattern(size, *np.empty((2, 0), np.int32)), np.ones((n_groups, size)))
