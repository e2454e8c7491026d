"""A giant component, whose W the ranks divide."""

import contextlib
from unittest import mock

import numpy as np
import pytest
from glasso_oracle import judge
from sklearn.exceptions import ConvergenceWarning

from harness.problems import factors_over_chain, smooth_voxels
from ooc_precision import GraphicalLasso, distributed
from ooc_precision.linalg import lanes
from ooc_precision.solvers.glasso import choice, driver
from ooc_precision.solvers.glasso.sweeps import blocks, cost, groups, parcels, residual, schedule
from ooc_precision.solvers.glasso.sweeps.storage import Storage

WALK = np.cumsum(np.random.default_rng(0).standard_normal((400, 906)), axis=1)
PROBLEMS = {
    "hubs": (factors_over_chain(400, 60), 0.4, 0),
    "tall": (factors_over_chain(260, 1100), 0.12, 0),
    "grid": (smooth_voxels(8), 0.45, np.inf),
    "band": (WALK[:, 6:] - WALK[:, :-6], 0.45, np.inf),
}


def fitted(comm, name, on_disk=False, **options):
    """The model, and the blocks of W that this rank held. Sizes are cut to suit a small problem."""
    x, alpha, reach = PROBLEMS[name]
    held, compare = [], residual.compare_inverse

    def record(iterate):
        held.append(int(iterate.w.state[0]) - 1)
        return compare(iterate)

    changes = [
        (cost, "_LEAST_SHARED", 0),
        (cost, "_LEAST_MIRRORED", 0),
        (driver, "_MEDIUM", 100),
        (schedule, "MOST_MEMBERS", 150),
        (schedule, "_CLUSTERED_REACH", reach),
        (groups, "_LENT_AT_ONCE", 3000),
        (parcels, "_BLOCKS_PER_TRADE", 4),
        (parcels, "_LEAST_PER_MEMBER", 2),
        (residual, "compare_inverse", record),
        (choice, "cheapest", lambda job, solvers: (choice.SWEEPS, np.inf)),
    ]
    if on_disk:
        changes += [
            (Storage, "_reserve", lambda _, kind, __: lanes.aligned(20 * blocks.AREA, kind))
        ]
    with contextlib.ExitStack() as stack:
        for change in changes:
            stack.enter_context(mock.patch.object(*change))
        return distributed.fit(GraphicalLasso(alpha, **options), x, comm=comm), held[-1]


def certified(cluster, size, name, **options):
    (model, *others), held = zip(*cluster.run(size, fitted, name, **options), strict=True)
    assert model.report_.converged
    assert judge(PROBLEMS[name][0], model)[0] <= model.report_.kkt_residual + 1e-9
    assert all((other.precision_ != model.precision_).nnz == 0 for other in others)
    return model.precision_, held


@pytest.mark.parametrize(("name", "size"), [("hubs", 2), ("tall", 4), ("grid", 3), ("band", 2)])
def test_ranks_divide_w_and_reach_the_optimum(cluster, name, size):
    expected, (alone,) = certified(cluster, 1, name, threads=1)
    found, held = certified(cluster, size, name, threads=1)
    assert abs(found - expected).max() < 1e-6
    assert sum(held) == alone
    assert max(held) <= 1.4 * alone / size


def test_ranks_with_threads_scratch_files_or_float64(cluster):
    certified(cluster, 2, "hubs", threads=2, on_disk=True)
    certified(cluster, 3, "hubs", threads=1, tol=1e-8)


def test_all_ranks_end_together_at_max_iter(cluster):
    outcomes = cluster.outcomes(2, fitted, "grid", threads=1, max_iter=1)
    assert all(isinstance(error, ConvergenceWarning) for _, error in outcomes)
