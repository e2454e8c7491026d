import contextlib
import json
import os
import signal
import subprocess
import sys
import time

import numpy as np
import psutil
import pytest
import scipy.sparse as sp
from ooc_precision.distributed.cli import commands
from ooc_precision.distributed.launch import load_mpi

import ooc_precision
from ooc_precision import GraphicalLasso, InputError, datasets, distributed
from ooc_precision.cli.main import main as serial_commands

# The command, which saves the first quarter of its screen, does the second, makes a file, and
# waits to be stopped.
HELD_UP = """
import sys, time
from ooc_precision.runtime.startup import begin_command
begin_command()
from ooc_precision.distributed import cli, variables
gate, shared = sys.argv.pop(1), variables.DealtVariables.shared
def held_up(self, indices, run):
    run.checkpoint.due = lambda: len(indices) == 300 and indices[0] == 0
    if len(indices) == 300 and indices[0] == 600:
        open(gate, "w").close()
        while not run.stopping():
            time.sleep(0.05)
    return shared(self, indices, run)
variables.DealtVariables.shared = held_up
cli.main()
"""


@pytest.fixture(scope="module")
def data(tmp_path_factory):
    path = tmp_path_factory.mktemp("data") / "chain.npy"
    datasets.write_samples(path, datasets.chain_precision(1200), 60)
    return path


@contextlib.contextmanager
def held_up(mpi_command, tmp_path, *arguments):
    """Two ranks in the middle of a screen."""
    launcher = mpi_command(2)[:-2]
    command = [*launcher, "-c", HELD_UP, tmp_path / "gate", "fit", *arguments]
    pipes = {"stdin": subprocess.DEVNULL, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen(list(map(str, command)), text=True, **pipes) as job:
        try:
            while not (tmp_path / "gate").exists():
                assert job.poll() is None, job.stderr.read()
                time.sleep(0.05)
            yield job
        finally:
            job.kill()


def serial_fit(comm, data):
    return GraphicalLasso(0.5).fit(data).precision_


def test_a_killed_rank_ends_the_job_which_then_resumes(
    cluster, mpi_command, mpirun, data, tmp_path
):
    flags = [data, "--alpha", 0.5, "--checkpoint", tmp_path / "saved", "--json"]
    with held_up(mpi_command, tmp_path, *flags) as job:
        [p for p in psutil.Process(job.pid).children(True) if not p.children()][-1].kill()
        assert job.wait(600) != 0
    saved = {path: path.stat().st_mtime_ns for path in (tmp_path / "saved").glob("*screen*")}
    assert saved

    done = mpirun(3, "fit", *flags, "-o", tmp_path / "theta.npz", "-o", tmp_path / "model.h5")
    assert done.returncode == 0, done.stderr
    assert json.loads(done.stdout)["converged"]
    assert done.stderr.count("Wrote") == 1
    assert all(path.stat().st_mtime_ns == written for path, written in saved.items())
    assert type(ooc_precision.load(tmp_path / "model.h5")) is GraphicalLasso
    (expected,) = cluster.run(1, serial_fit, data)
    assert abs(sp.load_npz(tmp_path / "theta.npz") - expected).max() < 1e-4


@pytest.mark.parametrize("number", [signal.SIGUSR1, signal.SIGTERM])
def test_a_signal_to_the_launcher_saves_the_work(number, mpi_command, data, tmp_path):
    flags = ["--alpha", 0.5, "-o", tmp_path / "m.h5", "--checkpoint", tmp_path / "saved"]
    with held_up(mpi_command, tmp_path, data, *flags) as job:
        job.send_signal(number)
        _, stderr = job.communicate(timeout=600)
    assert list((tmp_path / "saved").glob("*screen*-300.npz"))
    if number == signal.SIGTERM and "Open MPI" in subprocess.getoutput(f"{job.args[0]} --version"):
        return  # It kills the ranks before they are sure to have written more.
    assert job.returncode == 3, stderr
    assert ooc_precision.load(tmp_path / "m.h5").report_.stop_reason == number.name


def test_an_error_on_one_rank_is_one_message_and_status_2(mpirun, tmp_path):
    np.save(tmp_path / "part-0.npy", np.eye(3))
    done = mpirun(2, "fit", tmp_path / "part-{rank}.npy")
    assert done.returncode == 2
    (line,) = (done.stdout + done.stderr).partition("-" * 70)[0].splitlines()  # Open MPI's banner
    assert line.startswith("Error: ") and "part-1.npy" in line


def test_a_launcher_from_another_mpi_is_named(data):
    done = subprocess.run(
        [sys.executable, "-m", "ooc_precision.distributed", "fit", data],
        env=os.environ | {"SLURM_STEP_NUM_TASKS": "4"},
        capture_output=True,
        text=True,
    )
    assert done.returncode == 2
    assert "started 4 processes" in done.stderr and "another MPI" in done.stderr


def test_without_mpi4py_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "mpi4py", None)
    for call in (load_mpi, lambda: distributed.fit(GraphicalLasso(), np.eye(3), comm=None)):
        with pytest.raises(InputError, match="pip install mpi4py"):
            call()


@pytest.mark.parametrize("name", ["fit", "regress"])
def test_the_command_takes_every_serial_flag(name):
    def flags(group):
        return {flag for param in group.commands[name].params for flag in param.opts}

    assert flags(serial_commands) < flags(commands)
