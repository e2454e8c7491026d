"""What goes into every solver, and what comes out."""

import dataclasses
from collections.abc import Mapping, Sequence
from dataclasses import KW_ONLY, dataclass, field
from typing import Literal, Self

import scipy.sparse as sp

from ooc_precision.covariance.pairs import NO_PAIRS, Pairs


@dataclass(frozen=True)
class Penalty:
    """`alpha` for every pair but the `exceptions`, which have row < column and their own value.

    Zero leaves a pair unpenalised. Infinity, there or as `alpha`, holds a pair at zero.
    """

    alpha: float
    exceptions: Pairs = NO_PAIRS


@dataclass(frozen=True)
class Stopping:
    tol: float
    max_iter: int


@dataclass(frozen=True)
class Solution:
    """An estimate on the scale of S, over the variables that are not constant.

    A method with more to return subclasses this. A path's checkpoint keeps the added fields,
    which may be arrays or JSON values.
    """

    precision: sp.csr_array
    #: Never below the largest violation of the optimality conditions over all pairs; infinite if
    #: the run stopped before they were checked.
    residual: float
    objective: float
    n_iter: int
    #: How many variables each solver took.
    solvers: dict[str, int]
    _: KW_ONLY
    #: For the report.
    notes: Sequence[str] = ()
    #: Notes that are also raised as warnings.
    cautions: Sequence[str] = ()
    #: The step around the solver that did not end.
    unfinished: Literal["search", "refit", "stability"] | None = None
    #: Where that is not the number of pairs in `precision`.
    n_edges: int | None = None
    #: Further columns of the table of edges, as for `Network.values`.
    edge_values: Mapping[str, sp.csr_array] = field(default_factory=dict)

    def annotated(self, notes: Sequence[str] = (), cautions: Sequence[str] = ()) -> Self:
        return dataclasses.replace(
            self, notes=[*self.notes, *notes], cautions=[*self.cautions, *cautions]
        )
