import math
import resource
import tempfile
from types import SimpleNamespace

import psutil
import pytest

from ooc_precision.runtime import machine
from ooc_precision.runtime.memory import MB, Budget, default_limit, resident_memory

MIB = 2**20


@pytest.fixture(autouse=True)
def outside_slurm(monkeypatch):
    for name in ("MEM_PER_NODE", "MEM_PER_CPU", "CPUS_ON_NODE", "CPUS_PER_TASK"):
        monkeypatch.delenv(f"SLURM_{name}", raising=False)


@pytest.mark.parametrize(
    ("line", "folder", "limit", "used"),
    [
        ("0::/job/step", "job", "memory.max", "anon 300\nshmem 100\nshmem_thp 50"),
        ("0::/job/step", "job", "memory.high", "anon 300\nshmem 100"),
        ("4:memory:/job/step", "memory/job", "memory.limit_in_bytes", "total_rss 400"),
    ],
)
def test_a_parent_control_group_counts_with_its_tmpfs_files(tmp_path, line, folder, limit, used):
    group = tmp_path / "sys/fs/cgroup" / folder
    for each in (group / "step", tmp_path / "proc/self"):
        each.mkdir(parents=True)
    (tmp_path / "proc/self/cgroup").write_text(line + "\n")
    (group / "step" / limit).write_text("max\n")
    (group / limit).write_text("1000\n")
    (group / "memory.stat").write_text(f"file 500\n{used}\n")
    assert machine.cgroup_headroom(tmp_path) == 600


@pytest.mark.parametrize(
    ("settings", "granted"),
    [
        ({"MEM_PER_NODE": "3000"}, 3000 * MIB),
        ({"MEM_PER_CPU": "500", "CPUS_ON_NODE": "6", "CPUS_PER_TASK": "3"}, 3000 * MIB),
        ({"MEM_PER_CPU": "3000"}, 3000 * MIB),
        ({"MEM_PER_NODE": "0"}, math.inf),
        ({"MEM_PER_NODE": "lots"}, math.inf),
    ],
)
def test_the_ranks_of_a_node_stay_within_what_slurm_grants(settings, granted, monkeypatch):
    for name, value in settings.items():
        monkeypatch.setenv(f"SLURM_{name}", value)
    assert machine.slurm_memory() == granted
    assert default_limit() < granted
    assert 2 * default_limit(sharers=2) <= max(granted, 2 * resident_memory())


@pytest.mark.parametrize(("kind", "size"), [("RLIMIT_AS", "vms"), ("RLIMIT_DATA", "data")])
def test_the_default_budget_and_threads_fit_a_ulimit(kind, size, monkeypatch):
    allowed = getattr(psutil.Process().memory_info(), size) + 1500 * MB
    limits = {getattr(resource, kind): allowed}
    monkeypatch.setattr(resource, "getrlimit", lambda k: (limits.get(k, -1),) * 2)
    budget = Budget(None, 64)
    assert budget.threads == 2
    assert 500 * MB < budget.free() < 1000 * MB


@pytest.mark.parametrize(("kind", "expected"), [("tmpfs", True), ("ext4", False)])
def test_the_nearest_mount_says_whether_scratch_takes_memory(kind, expected, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    (mounts := tmp_path / "mounts").write_text(
        f"a / tmpfs rw 0 0\nb {tmp_path.resolve().parent} {kind} rw 0 0\nc /other tmpfs rw 0 0\n"
    )
    assert machine.scratch_is_in_memory(mounts) is expected


def test_the_default_budget_leaves_room_for_scratch_on_tmpfs(monkeypatch):
    monkeypatch.setattr(psutil, "virtual_memory", lambda: SimpleNamespace(available=1000 * MB))
    monkeypatch.setattr(machine, "scratch_is_in_memory", lambda: True)
    assert default_limit() - resident_memory() < 550 * MB


@pytest.mark.parametrize(("others", "idle"), [(0, 8), (0.2, 8), (2.5, 5), (12, 1)])
def test_cores_that_other_processes_take_are_not_idle(others, idle, monkeypatch):
    clock = SimpleNamespace(now=0.0)
    ours = SimpleNamespace(monotonic=lambda: clock.now, process_time=lambda: 3 * clock.now)

    def cpu_times(percpu):
        allowed = SimpleNamespace(user=(3 + others) * clock.now / 8, system=0)
        return [allowed] * 8 + [SimpleNamespace(user=clock.now, system=0)] * 8

    monkeypatch.setattr(machine, "time", ours)
    monkeypatch.setattr(machine, "allowed_cores", lambda: set(range(8)))
    monkeypatch.setattr(psutil, "cpu_times", cpu_times)
    load = machine._Load()
    clock.now = 10.0
    assert load.idle_cores() == idle
