"""What the solvers would cost."""

from typing import NamedTuple

import numpy as np

from ooc_precision.covariance.grouped import GroupedCovariance
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.joint.components import Screened
from ooc_precision.solvers.joint.penalty import JointPenalty

#: Below the first coupling, components are solved together by rows. Above the second, W is dense.
WEAK, STRONG = 0.5, 3.0
#: Of the sweeps, for each entry of W. Fitted to gene expression; hubs take several times more.
VALUE_SECONDS = 7e-8
#: For each entry of a dense S and W; and for each pair in each group, under local solves.
VALUE_BYTES, PAIR_BYTES = 10, 130


class Outlook(NamedTuple):
    pairs: float
    #: The least that strongly coupled variables would take.
    seconds: float
    n_bytes: float


def foresee(
    sample: GroupedCovariance, penalty: JointPenalty, n_variables: int, run: Run
) -> Outlook:
    """For all the variables, from a random sample of them."""
    screened, (count, width) = Screened(sample, penalty, run), sample.numbering.places.shape
    growth = n_variables / width
    pairs = screened.n_pairs * growth**2
    # A lone pair's coupling is below 1, and does not grow with the variables.
    coupled = (screened.couplings > 1) & (screened.couplings * growth > STRONG)
    if not coupled.any():
        return Outlook(pairs, 0.0, PAIR_BYTES * pairs * (count if penalty.fused else 1))
    members = np.flatnonzero(
        coupled[screened.labels] if growth == 1 else screened.sizes[screened.labels] > 1
    )
    linked = screened.degrees[:, members] > 0
    sizes = np.full(count, len(members)) if penalty.fused else linked.sum(axis=1)
    values = float(np.square(growth * sizes).sum())
    return Outlook(pairs, VALUE_SECONDS * values, VALUE_BYTES * values)
