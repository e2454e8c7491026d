"""The estimates of all groups, as the blocks of one matrix."""

from dataclasses import dataclass, field

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.solvers.solution import Solution


@dataclass(frozen=True)
class JointSolution(Solution):
    #: The `Pattern.key`s of the edges that differ. A refit would unfuse them all, so they are kept.
    differing: Array = field(default_factory=lambda: np.empty(0, np.int64), kw_only=True)
