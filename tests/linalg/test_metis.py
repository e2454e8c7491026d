import os
import signal
import threading

import numpy as np
import pymetis
import pytest
import scipy.sparse as sp

from ooc_precision.linalg import metis
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.run import Run

LINE = sp.diags_array([np.ones(19)] * 2, offsets=[-1, 1])
GRID = sp.csr_array(sp.kronsum(LINE, LINE))


def order():
    return metis.nested_dissection(GRID.indptr, GRID.indices).tolist()


def server():
    order()
    return metis._servers[os.getpid()]._process


def test_the_answers_are_those_of_metis_itself():
    graph = pymetis.CSRAdjacency(GRID.indptr.tolist(), GRID.indices.tolist())
    assert order() == list(pymetis.nested_dissection(graph)[0])
    weights = np.ones(GRID.nnz, int)
    parts = pymetis.part_graph(3, graph, eweights=weights.tolist())[1]
    assert metis.partition(3, GRID.indptr, GRID.indices, weights).tolist() == list(parts)


def test_signals_to_the_whole_job_do_not_reach_metis():
    process = server()
    for number in (signal.SIGTERM, signal.SIGINT, signal.SIGUSR1):
        process.send_signal(number)
    assert server() is process


@pytest.mark.parametrize("tasks", [1, 2])
def test_sigterm_ends_an_ordering_that_would_never_end(tasks, interruptible, monkeypatch):
    expected = order()
    server().send_signal(signal.SIGSTOP)
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt), Run(threads=2) as run:
        patch.setattr(metis, "_GRACE_SECONDS", 0)
        threading.Timer(0.05, os.kill, (os.getpid(), signal.SIGTERM)).start()
        with pytest.raises(Stopped, match="SIGTERM"):
            run.map(lambda _: order(), range(tasks))
    assert order() == expected


def test_a_server_that_is_killed_is_an_error_of_memory_and_is_replaced():
    (process := server()).send_signal(signal.SIGSTOP)
    threading.Timer(0.3, process.kill).start()
    with pytest.raises(MemoryError, match="METIS"):
        order()
    assert sorted(order()) == list(range(400))
