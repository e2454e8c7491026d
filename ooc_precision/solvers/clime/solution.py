"""What CLIME returns."""

from dataclasses import dataclass

from ooc_precision.runtime.arrays import Array
from ooc_precision.solvers.solution import Solution


@dataclass(frozen=True)
class ClimeSolution(Solution):
    #: The alpha at which each column was solved.
    column_alpha: Array
