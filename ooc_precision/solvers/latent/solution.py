"""An estimate with hidden factors."""

from dataclasses import dataclass

from ooc_precision.runtime.arrays import Array
from ooc_precision.solvers.solution import Solution


@dataclass(frozen=True, kw_only=True)
class LatentSolution(Solution):
    """`precision` is Θ."""

    #: F, with L = FFᵀ.
    loadings: Array
    mu: float
