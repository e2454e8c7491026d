"""Real MPI ranks for the tests.

`cluster.run(3, function, *arguments)` calls `function(comm, *arguments)` on three ranks, and
returns their results. The function stands at the top level of a test file. The ranks start once
and sleep between calls. `mpirun(2, "fit", ...)` launches the command afresh, which is slow.
MPIRUN names another launcher than that of the environment.
"""

import contextlib
import inspect
import os
import platform
import shutil
import socket
import subprocess
import sys
import tempfile
from multiprocessing.connection import Connection
from pathlib import Path

import pytest

POOL_SIZES = (4, 8, 16)
PATIENCE = 600
OLDER_CPU = {"x86_64": "Sandybridge", "aarch64": "ARMV8"}.get(platform.machine())
# Open MPI refuses more ranks than cores, and root.
for setting, value in {
    "PRTE_MCA_rmaps_default_mapping_policy": ":oversubscribe",
    "OMPI_MCA_rmaps_base_oversubscribe": "1",
    "OMPI_ALLOW_RUN_AS_ROOT": "1",
    "OMPI_ALLOW_RUN_AS_ROOT_CONFIRM": "1",
}.items():
    os.environ.setdefault(setting, value)


def launcher(size):
    folders = os.pathsep.join([str(Path(sys.executable).parent), os.environ["PATH"]])
    if (mpirun := os.environ.get("MPIRUN") or shutil.which("mpirun", path=folders)) is None:
        pytest.fail("These tests need mpirun: pip install mpich.")
    return [mpirun, "-n", str(size), sys.executable]


class Pool:
    def __init__(self, size, on_odd_ranks):
        with tempfile.TemporaryDirectory() as folder, socket.socket(socket.AF_UNIX) as door:
            door.bind(address := f"{folder}/ranks")
            door.listen(size)
            server = Path(__file__).with_name("rank_server.py")
            folders = [*map(str, server.parents[1:3]), os.environ.get("PYTHONPATH", "")]
            path = os.pathsep.join(folders)
            self.process = subprocess.Popen(
                [*launcher(size), str(server), address, *on_odd_ranks],
                env=os.environ | {"PYTHONPATH": path.rstrip(os.pathsep)},
                stdin=subprocess.DEVNULL,
            )
            door.settimeout(1)
            connections = []
            while len(connections) < size:
                assert self.process.poll() is None, "mpirun ended before its ranks had started"
                try:
                    connections.append(Connection(door.accept()[0].detach()))
                except TimeoutError:
                    continue
        self.connections = sorted(connections, key=lambda connection: connection.recv())

    def call(self, size, function, arguments, keywords):
        request = (size, inspect.getfile(function), function.__name__, arguments, keywords)
        for connection in self.connections[:size]:
            connection.send(request)
        for connection in self.connections[:size]:
            assert connection.poll(PATIENCE), f"A rank hangs in {function.__name__}"
        return [connection.recv() for connection in self.connections[:size]]

    def close(self):
        for connection in self.connections:
            connection.send(None)
        assert self.process.wait(PATIENCE) == 0


class Cluster:
    def __init__(self, sizes, *on_odd_ranks):
        self.pools, self.sizes, self.on_odd_ranks = {}, sizes, on_odd_ranks

    def outcomes(self, size, function, *arguments, **keywords):
        """(result, error) for each rank."""
        enough = [n for n in self.pools if n >= size] or [n for n in self.sizes if n >= size]
        if (capacity := min(enough)) not in self.pools:
            self.pools[capacity] = Pool(capacity, self.on_odd_ranks)
        try:
            return self.pools[capacity].call(size, function, arguments, keywords)
        except BaseException:
            self.pools.pop(capacity).process.kill()
            raise

    def run(self, size, function, *arguments, **keywords):
        """The result of each rank. Raises the first error."""
        outcomes = self.outcomes(size, function, *arguments, **keywords)
        for _, error in outcomes:
            if error is not None:
                raise error
        return [result for result, _ in outcomes]

    def close(self):
        for pool in self.pools.values():
            pool.close()


@pytest.fixture(scope="session")
def cluster():
    with contextlib.closing(Cluster(POOL_SIZES)) as ranks:
        yield ranks


@pytest.fixture(scope="session")
def unlike_cluster():
    """Two ranks, of which the second has the BLAS of an older CPU, and any UNLIKE_SETTINGS."""
    if OLDER_CPU is None:
        pytest.skip("No other kernels of OpenBLAS are known for this CPU.")
    settings = [f"OPENBLAS_CORETYPE={OLDER_CPU}", *os.environ.get("UNLIKE_SETTINGS", "").split()]
    with contextlib.closing(Cluster([2], *settings)) as ranks:
        yield ranks


@pytest.fixture(scope="session")
def mpi_command():
    def command(size, *arguments):
        return [*launcher(size), "-m", "ooc_precision.distributed", *map(str, arguments)]

    return command


@pytest.fixture(scope="session")
def mpirun(mpi_command):
    def launch(size, *arguments):
        return subprocess.run(
            mpi_command(size, *arguments),
            stdin=subprocess.DEVNULL,
            capture_output=True,
            text=True,
            timeout=PATIENCE,
        )

    return launch
