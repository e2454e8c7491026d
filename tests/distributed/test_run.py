import os
import signal
import time

import numpy as np
import pytest
from ooc_precision.distributed.run import RankRun
from ooc_precision.distributed.schedule import assign
from ooc_precision.distributed.session import connect

from ooc_precision import BudgetError, InputError
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.machine import usable_cores
from ooc_precision.runtime.memory import default_limit, resident_memory


def distributed_squares(comm, count):
    with connect(comm) as ranks, RankRun(ranks, threads=2) as run:

        def task(k):
            assert run.budget.free() > 0 and not run.stopping()  # Local inside a task.
            return sum(run.distribute(lambda j: k, range(k))), ranks.rank

        return run.distribute(task, range(count))


@pytest.mark.parametrize("count", [0, 2, 12])
def test_distribute_shares_tasks_evenly_and_gives_every_rank_all_results(cluster, count):
    first, *others = cluster.run(3, distributed_squares, count)
    assert [square for square, _ in first] == [k * k for k in range(count)]
    assert np.ptp(np.bincount([rank for _, rank in first], minlength=3)) <= 1
    assert others == [first, first]


def lone_task(comm):
    with connect(comm) as ranks, RankRun(ranks) as run:
        return run.distribute(lambda _: run.distribute(lambda _: ranks.rank, range(2)), [None])


def test_a_lone_task_distributes_its_own_work(cluster):
    assert cluster.run(2, lone_task) == [[[0, 1]]] * 2


def test_tasks_are_balanced_by_their_costs():
    costs = np.array([1.0] * 20 + [10, 9, 1])
    assert np.bincount(assign(len(costs), 4, costs), costs).tolist() == [10] * 4


def default_resources(comm):
    with connect(comm) as ranks, RankRun(ranks) as run:
        spare = default_limit() - resident_memory()
        return run.threads, run.budget.limit, (run.budget.limit - resident_memory()) / spare


def test_a_nodes_cores_and_memory_are_divided_among_its_ranks(cluster):
    threads, limits, shares = zip(*cluster.run(4, default_resources), strict=True)
    assert set(threads) == {max(usable_cores() // 4, 1)}
    assert len(set(limits)) == 1
    assert max(shares) < 0.45


def one_rank_is_full(comm):
    with connect(comm) as ranks:
        with RankRun(ranks, memory=int(ranks.max(resident_memory())) + 400e6) as run:
            ballast = np.ones(25_000_000 * (ranks.rank == 1))
            free = run.budget.free()
            with pytest.raises(BudgetError, match="a large step"):
                run.budget.require(200e6, "a large step")
        del ballast
    return free


def test_the_driver_sees_the_room_of_the_fullest_rank(cluster):
    (free,) = set(cluster.run(3, one_rank_is_full))
    assert free < 200e6


def interrupt_one_rank(comm):
    steps = []
    with pytest.raises(KeyboardInterrupt), connect(comm) as ranks, RankRun(ranks) as run:
        while not run.stopping():
            steps.append(run.stop_reason)
            if ranks.rank == 2 and len(steps) == 5:
                os.kill(os.getpid(), signal.SIGINT)
    return len(steps), run.stop_reason


def test_a_signal_to_one_rank_stops_all_at_the_same_step(cluster):
    assert cluster.run(3, interrupt_one_rank) == [(5, "SIGINT")] * 3


def stop_inside_a_task(comm):
    with connect(comm) as ranks, RankRun(ranks) as run:

        def task(k):
            if k == 1:
                run.stop_reason = "max_time"
            run.check()

        with pytest.raises(Stopped):
            run.distribute(task, range(3))
        return run.stop_reason


def test_a_stop_inside_one_task_reaches_every_driver(cluster):
    assert cluster.run(3, stop_inside_a_task) == ["max_time"] * 3


def fail_beside_endless_work(comm):
    with connect(comm) as ranks, RankRun(ranks) as run:

        def task(k):
            while k and not run.stopping():
                time.sleep(0.01)
            raise MemoryError("first task")

        run.distribute(task, range(3))


def test_a_failure_interrupts_the_tasks_of_other_ranks(cluster):
    for _, error in cluster.outcomes(3, fail_beside_endless_work):
        assert repr(error) == "MemoryError('first task')"


def count_in_checkpoint(comm, folder, alpha):
    # Only rank 0 needs to see the folder.
    folder = folder if comm.rank == 0 else folder / "absent" / "here"
    with connect(comm) as ranks, RankRun(ranks, checkpoint=folder) as run:
        run.checkpoint.claim({"alpha": alpha}, np.ones((1, 2)))
        count = int((run.checkpoint.load("state") or {"count": 0})["count"])
        run.checkpoint.save("state", count=count + 1 + ranks.rank)
        return count


def test_a_checkpoint_is_written_by_one_rank_and_read_by_any_number(cluster, tmp_path):
    assert cluster.run(2, count_in_checkpoint, tmp_path, 0.5) == [0] * 2
    assert cluster.run(3, count_in_checkpoint, tmp_path, 0.5) == [1] * 3
    assert not (tmp_path / "absent").exists()
    with pytest.raises(InputError, match=r"alpha=0\.5 \(now 0\.4\)"):
        cluster.run(2, count_in_checkpoint, tmp_path, 0.4)
