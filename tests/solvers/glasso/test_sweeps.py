import time
from pathlib import Path
from unittest import mock

import numpy as np
import pytest
from glasso_oracle import judge
from sklearn.exceptions import ConvergenceWarning

from harness.problems import factors_over_chain, smooth_voxels
from harness.targets.glasso import forced
from ooc_precision.linalg import lanes
from ooc_precision.runtime import kernel_cache
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.sweeps import (
    blocks,
    convergence,
    cost,
    groups,
    replay,
    residual,
    schedule,
    storage,
)

HUBS, GRID = factors_over_chain(400, 60), smooth_voxels(8)


@pytest.fixture
def states(monkeypatch):
    """Makes small problems take many groups, and records each comparison of the inverse."""
    seen, compare = [], residual.compare_inverse

    def record(state):
        w = np.empty((blocks.SIDE * len(state.w.slots),) * 2, state.w.values.dtype)
        blocks.unpack(state.w, *[np.arange(len(state.w.slots))] * 2, w)
        t, found = state.problem.pattern.dense(state.x), compare(state)
        facts = {
            "mirrored": state.w.mirrored,
            "fill": state.storage.fill,
            "on_disk": not state.storage.is_in_memory,
        }
        facts |= {"by_colour": state.by_colour is not None, "found": found}
        seen.append(facts | {"error": np.linalg.inv(t) - w[np.ix_(state.rank, state.rank)]})
        return found

    monkeypatch.setattr(schedule, "MOST_MEMBERS", 150)
    monkeypatch.setattr(residual, "compare_inverse", record)
    return seen


def certified(x, alpha, **options):
    model = forced("sweeps", alpha, **options).fit(x)
    violation, objective = judge(x, model)
    assert model.report_.converged
    assert model.report_.solvers.keys() <= {"sweeps", "isolated"}
    assert violation <= model.report_.kkt_residual + 1e-9
    assert model.report_.objective == pytest.approx(objective, rel=1e-9)
    return model


@pytest.mark.parametrize("by_colour", [False, True])
@pytest.mark.parametrize(("x", "alpha"), [(HUBS, 0.4), (GRID, 0.45)], ids=["hubs", "grid"])
def test_both_schedules_reach_the_optimum(states, monkeypatch, x, alpha, by_colour):
    monkeypatch.setattr(schedule, "_CLUSTERED_REACH", 0 if by_colour else np.inf)
    certified(x, alpha)
    assert states[-1]["by_colour"] == by_colour


@pytest.mark.parametrize("by_colour", [False, True])
def test_both_triangles_give_the_estimate_of_one(states, monkeypatch, by_colour):
    monkeypatch.setattr(schedule, "_CLUSTERED_REACH", 0 if by_colour else np.inf)
    expected = certified(HUBS, 0.4).precision_
    assert not states[-1]["mirrored"]
    monkeypatch.setattr(cost, "_LEAST_MIRRORED", 0)
    assert abs(certified(HUBS, 0.4).precision_ - expected).max() < 1e-9
    assert states[-1]["mirrored"]


def test_colours_that_do_not_settle_give_way_to_exact_batches(states, monkeypatch):
    monkeypatch.setattr(schedule, "_CLUSTERED_REACH", 0)
    monkeypatch.setattr(convergence.Relaxation, "is_slow", True)
    certified(HUBS, 0.4)
    assert not states[-1]["by_colour"]


@pytest.mark.parametrize("tol", [1e-2, 1e-4, 1e-8])
def test_the_bounds_on_the_inverse_hold_and_are_not_idle(states, tol):
    certified(HUBS, 0.4, tol=tol)
    for state in states:
        found, error = state["found"], state["error"]
        corrected = error[found.pairs.rows, found.pairs.columns] - found.pairs.values
        assert abs(corrected).max() <= found.error + 1e-14
        assert abs(error.diagonal() - found.diagonal).max() <= found.error + 1e-14
        assert abs(error).max() <= found.distance
    assert found.distance < 100 * abs(error).max()


def test_far_blocks_are_left_out(states):
    rng = np.random.default_rng(0)
    x = np.cumsum(rng.standard_normal((400, 906)), axis=1)
    certified(x[:, 6:] - x[:, :-6], 0.45)
    assert states[-1]["fill"] < 0.4
    assert abs(states[-1]["error"]).max() <= states[-1]["found"].distance


@pytest.mark.parametrize("by_colour", [False, True])
def test_blocks_on_disk_give_the_same_estimate(states, monkeypatch, by_colour):
    monkeypatch.setattr(schedule, "_CLUSTERED_REACH", 0 if by_colour else np.inf)
    expected = certified(HUBS, 0.4).precision_
    monkeypatch.setattr(
        storage.Storage, "_reserve", lambda self, dtype, _: lanes.aligned(30 * blocks.AREA, dtype)
    )
    assert abs(certified(HUBS, 0.4).precision_ - expected).max() < 1e-9
    assert states[-1]["on_disk"]


def test_without_a_scratch_file_another_solver_finishes(monkeypatch):
    monkeypatch.setattr(storage, "tempfile", mock.Mock(**{"TemporaryFile.side_effect": OSError}))
    monkeypatch.setattr(
        storage.Storage, "_reserve", lambda self, dtype, _: lanes.aligned(8 * blocks.AREA, dtype)
    )
    model = forced("sweeps", 0.4).fit(HUBS[:, :150])
    assert model.report_.solvers.keys() & {"dense", "local", "sparse"}
    assert judge(HUBS[:, :150], model)[0] <= model.report_.kkt_residual + 1e-9 < 1.01e-4


def test_threads_give_the_same_bits(states):
    one, two = (certified(GRID, 0.45, threads=count).precision_ for count in (1, 2))
    assert (one != two).nnz == 0


def test_a_kernel_is_cached_under_the_files_of_all_its_callees():
    files = {Path(file).name for file in kernel_cache._callee_files(replay.replay.py_func)}
    assert files == {"replay.py", "blocks.py", "parcels.py", "lanes.py", "file_calls.py"}


@pytest.mark.parametrize(
    ("rate", "change", "lifted"), [(0.6, 0.01, False), (0.87, 0.1, False), (0.87, 0.01, True)]
)
def test_colours_overshoot_more_only_where_their_limit_holds_them_back(rate, change, lifted):
    relaxation = convergence.Relaxation(coupling=10, exact=False)
    for sweep in range(20):
        relaxation.observe(rate**sweep)
        relaxation.dare(change)
    assert (relaxation.value > 1.7) == lifted


@pytest.mark.parametrize(("alpha", "waits"), [(0.02, True), (0.2, False)])
def test_narrow_bounds_are_not_added_to_while_w_strains_to_meet_them(monkeypatch, alpha, waits):
    rng = np.random.default_rng(0)
    x = rng.standard_normal((900, 150)) + rng.standard_normal((900, 1))
    watched, sweep = [], convergence.Iterate.sweep

    def record(iterate, *arguments):
        watched.append(iterate.problem.pattern.n_edges)
        return sweep(iterate, *arguments)

    monkeypatch.setattr(convergence.Iterate, "sweep", record)
    certified(x, alpha)
    assert (watched[1] == watched[0]) == waits


def test_a_long_batch_is_left_midway_on_a_stop(monkeypatch):
    monkeypatch.setattr(groups, "_WORTH_WATCHING", 0)
    monkeypatch.setattr(groups, "_POLL_SECONDS", 0)
    certified(HUBS, 0.4)
    solve, finished = groups._solve_groups, []

    def stop_and_wait(*given):
        run.stop_reason, tickets = "max_time", given[5]
        deadline = time.monotonic() + 30
        while not tickets[1] and time.monotonic() < deadline:
            time.sleep(0.001)
        finished.append(solve(*given))

    model, run = forced("sweeps", 0.4), Run()
    monkeypatch.setattr(type(model), "_new_run", lambda self: run)
    monkeypatch.setattr(groups, "_solve_groups", stop_and_wait)
    with pytest.warns(ConvergenceWarning, match="max_time"):
        model.fit(HUBS)
    assert finished == [False]
    assert np.linalg.eigvalsh(model.precision_.toarray())[0] > 0
