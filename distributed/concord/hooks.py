"""The two steps of the serial driver that depend on where the data lies."""

import contextlib
from collections.abc import Iterator
from typing import cast

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.concord.combined import stored, strips
from ooc_precision.solvers.concord.forecast import mean_degree
from ooc_precision.solvers.concord.problem import Problem
from ooc_precision.solvers.concord.proximal import Products

from ..covariance import DealtCovariance
from ..run import RankRun
from ..variables import DealtVariables
from .cost import Plan, Sizes, choose
from .layout import Layout
from .products import Cov, Obs

_DENSE_SHARE = 0.7  # of the free memory; the rest is for the sparse entries


@contextlib.contextmanager
def dealt_combined(
    covariance: Covariance, weights: sp.csr_array, run: Run
) -> Iterator[Covariance | None]:
    """Combination i is summed on the rank that owns variable i."""
    if not isinstance(covariance, DealtCovariance):
        yield None
        return
    data, together = covariance.variables, cast(RankRun, run)

    def own_block(strip: slice) -> Array:
        with together.apart():
            partial = data.local.combine(weights[strip][:, data.mine], run)
        positions = data.by_owner(np.arange(strip.start, strip.stop), together)
        return together.ranks.sum_scatter([partial[some] for some in positions])

    blocks = map(own_block, strips(data.n_variables, data.local, run))
    with stored(blocks, data.local, run) as local:
        yield DealtCovariance(DealtVariables(local, data.owners, together), covariance.diagonal)


def tiled_products(
    problem: Problem, solver: str, run: Run, pairs: list[tuple[int, int]]
) -> Products:
    """HP-CONCORD with the best of these replication pairs."""
    run, covariance = cast(RankRun, run), problem.covariance
    sizes = Sizes(run.ranks.size, covariance.n_samples, problem.size, mean_degree(problem, run))
    if not isinstance(covariance, DealtCovariance):
        solver = "cov"
    room = run.budget.share(_DENSE_SHARE)
    cov, obs = (choose([Plan(v, *pair) for pair in pairs], sizes, room) for v in ("cov", "obs"))
    faster = cov.memory(sizes) <= room and cov.seconds(sizes) < obs.seconds(sizes)
    plan = cov if solver == "cov" or (solver != "obs" and faster) else obs
    run.budget.require(
        plan.memory(sizes) / _DENSE_SHARE,
        f"a rank's part of the {sizes.p:,} × {sizes.p:,} products",
        'use more ranks, less replication or solver="auto"',
    )
    run.progress.say(
        f"HP-CONCORD: {plan.variant}, --replicate-data {plan.data_copies} "
        f"--replicate-precision {plan.precision_copies}"
    )
    layout = Layout(run.ranks, sizes.p, *plan.copies)
    if plan is cov:
        return Cov(covariance, layout, run)
    return Obs(cast(DealtCovariance, covariance), layout, run)
