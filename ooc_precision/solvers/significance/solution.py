"""What the tests return. It is apart from the driver, which loads kernels."""

from dataclasses import dataclass

from ooc_precision.runtime.arrays import Array
from ooc_precision.solvers.solution import Solution


@dataclass(frozen=True, kw_only=True)
class TestedSolution(Solution):
    #: The spread of z over a sample of pairs, and their histogram: the bins' centres and densities.
    spread: float | None
    histogram: Array
    #: Variables that others predict all but exactly.
    determined: Array
    #: Pairs that only their heavy tails kept from passing, and their variables, commonest first.
    n_withheld: int
    heavy_tailed: Array
