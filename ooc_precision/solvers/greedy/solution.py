"""What greedy selection returns."""

from dataclasses import dataclass

from ooc_precision.runtime.arrays import Array
from ooc_precision.solvers.solution import Solution


@dataclass(frozen=True)
class GreedySolution(Solution):
    #: Variables that were denied an edge to their duplicates.
    duplicates: Array
    #: Variables that were denied edges, with which the likelihood would have no maximum.
    closed: Array
