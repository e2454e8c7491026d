"""The cores and the memory that the machine, its scheduler and its other users leave to us."""

import contextlib
import math
import os
import re
import sys
import tempfile
import time
from pathlib import Path

import psutil

_MIB = 2**20
# The kernel counts processor time in hundredths of a second.
_LEAST_LOAD_SECONDS = 0.2


def cgroup_folders(controller: str, root: Path = Path("/")) -> list[Path]:
    """This process's control groups and their ancestors, for cgroup v1 and v2."""
    try:
        lines = (root / "proc/self/cgroup").read_text().splitlines()
    except OSError:
        return []
    folders = []
    for line in lines:
        _, controllers, group = line.split(":", 2)
        if not controllers or controller in controllers.split(","):
            path = Path(group.lstrip("/"))
            folders += [root / "sys/fs/cgroup" / controllers / up for up in (path, *path.parents)]
    return folders


def allowed_cores() -> set[int]:
    affinity = getattr(os, "sched_getaffinity", None)
    return affinity(0) if affinity else set(range(os.cpu_count() or 1))


def usable_cores() -> int:
    """Cores that this process may run on, within any cgroup quota."""
    cores = len(allowed_cores())
    for folder in cgroup_folders("cpu"):
        for files in (["cpu.max"], ["cpu.cfs_quota_us", "cpu.cfs_period_us"]):
            with contextlib.suppress(OSError, ValueError):
                quota, period = map(int, " ".join((folder / f).read_text() for f in files).split())
                if quota > 0:
                    cores = min(cores, math.ceil(quota / period))
    return cores


class _Load:
    """What other processes took of our cores, between the last two readings."""

    def __init__(self) -> None:
        self._cores_taken = 0.0
        self._time, self._seconds_taken = time.monotonic(), _seconds_of_others()

    def idle_cores(self) -> int:
        """At least 1. A core of which others take over a quarter is not idle."""
        if (elapsed := time.monotonic() - self._time) >= _LEAST_LOAD_SECONDS:
            before, self._seconds_taken = self._seconds_taken, _seconds_of_others()
            self._time += elapsed
            self._cores_taken = max(self._seconds_taken - before, 0) / elapsed
        return max(int(len(allowed_cores()) - self._cores_taken + 0.25), 1)


def _seconds_of_others() -> float:
    try:
        cores, allowed = psutil.cpu_times(percpu=True), allowed_cores()
    except OSError:
        return 0.0
    ours = [core for number, core in enumerate(cores) if number in allowed]
    busy = sum(core.user + core.system + getattr(core, "nice", 0) for core in ours)
    return float(busy) - time.process_time()


idle_cores = _Load().idle_cores


def cgroup_headroom(root: Path = Path("/")) -> float:
    """Bytes that the tightest control group still allows.

    Page cache counts as free, but for files on tmpfs, which cannot be dropped.
    """
    headroom = math.inf
    for folder in cgroup_folders("memory", root):
        for limit_file, used_keys in (
            ("memory.max", "anon|shmem"),
            ("memory.high", "anon|shmem"),
            ("memory.limit_in_bytes", "total_rss|total_shmem"),
        ):
            with contextlib.suppress(OSError, ValueError):
                limit, usage = int((folder / limit_file).read_text()), folder / "memory.stat"
                used = re.findall(rf"^(?:{used_keys}) (\d+)", usage.read_text(), re.M)
                headroom = min(headroom, limit - sum(map(int, used)))
    return headroom


def slurm_memory() -> float:
    """Bytes that Slurm grants the job on this node. Many clusters enforce it without cgroups."""

    def setting(name: str) -> int:
        value = os.environ.get(f"SLURM_{name}", "")
        return int(value) if value.isdecimal() else 0

    cores = setting("CPUS_ON_NODE") or setting("CPUS_PER_TASK") or 1
    # Zero stands for all of the node's memory.
    return _MIB * (setting("MEM_PER_NODE") or cores * setting("MEM_PER_CPU")) or math.inf


def address_headroom() -> float:
    """Bytes of address space that `ulimit -v` and `ulimit -d` still allow this process."""
    if sys.platform != "linux":
        return math.inf
    import resource

    sizes = psutil.Process().memory_info()
    taken = {resource.RLIMIT_AS: sizes.vms, resource.RLIMIT_DATA: sizes.data}
    limits = ((resource.getrlimit(kind)[0], size) for kind, size in taken.items())
    left = (limit - size for limit, size in limits if limit != resource.RLIM_INFINITY)
    return min(left, default=math.inf)


def scratch_is_in_memory(mounts: Path = Path("/proc/self/mounts")) -> bool:
    """Whether TMPDIR is on tmpfs, where what a fit sets aside still takes memory."""
    try:
        folder, lines = Path(tempfile.gettempdir()).resolve(), mounts.read_bytes().splitlines()
    except OSError:
        return False
    kinds = {Path(os.fsdecode(place)): kind for _, place, kind, *_ in map(bytes.split, lines)}
    nearest = next((kinds[up] for up in (folder, *folder.parents) if up in kinds), None)
    return nearest in (b"tmpfs", b"ramfs")
