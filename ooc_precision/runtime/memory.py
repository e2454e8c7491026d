"""The cap on the process's resident memory."""

import contextlib
import ctypes
import math
import mmap
import numbers
import re
import sys
from pathlib import Path

import psutil

from ooc_precision.runtime import machine
from ooc_precision.runtime.errors import BudgetError, InputError

MB = 10**6
# Never handed out: kernels that are yet to be loaded or compiled, BLAS buffers, small arrays.
_RESERVE = 90 * MB
_RESERVE_PER_THREAD = 8 * MB
_LEAST_WORKSPACE = 64 * MB
_THREADS_SHARE = 0.25  # of the room, at most, goes to what threads reserve
# Address space that is mapped and hardly touched: by libraries that are yet to be loaded, and by
# a thread's stack, malloc arena and BLAS buffers.
_ADDRESS_RESERVE = 300 * MB
_ADDRESS_PER_THREAD = 150 * MB
_SIZE = re.compile(r"\s*(\d+\.?\d*(?:e\d+)?|\.\d+)\s*(?:([kmgt])(i?))?b?\s*", re.IGNORECASE)


def parse_size(size: str | float) -> int:
    """Bytes in "800MB" (powers of 1000), "4GiB" (powers of 1024) or a plain number."""
    value = math.nan
    if isinstance(size, str) and (match := _SIZE.fullmatch(size)):
        number, prefix, binary = match.groups()
        power = "kmgt".index(prefix.lower()) + 1 if prefix else 0
        value = float(number) * (1024 if binary else 1000) ** power
    elif isinstance(size, numbers.Real) and not isinstance(size, bool):
        value = float(size)
    if not 1 <= value < math.inf:
        raise InputError(f'memory must be a size such as "800MB" or "4GB", or bytes; got {size!r}.')
    return int(value)


def format_size(size: float) -> str:
    """A size that `parse_size` reads, rounded up."""
    if size < 1000 * MB:
        return f"{math.ceil(size / MB)}MB"
    return f"{math.ceil(size / (100 * MB)) / 10:g}GB"


def resident_memory() -> int:
    # A small fit asks a hundred times, and psutil takes five times as long.
    with contextlib.suppress(OSError), open("/proc/self/statm", "rb", buffering=0) as file:  # noqa: PTH123
        return int(file.read(128).split()[1]) * mmap.PAGESIZE
    return int(psutil.Process().memory_info().rss)


def peak_memory() -> int:
    """The process's largest resident size so far."""
    if sys.platform == "win32":
        return int(psutil.Process().memory_info().peak_wset)
    # On Linux, getrusage also counts the parent's size at the fork.
    with contextlib.suppress(OSError):
        if match := re.search(r"VmHWM:\s*(\d+)", Path("/proc/self/status").read_text()):
            return int(match[1]) * 1024
    import resource

    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return peak if sys.platform == "darwin" else peak * 1024


def default_limit(sharers: int = 1, threads: int = 1) -> int:
    """What the process holds, plus most of its part of the memory that the node has free."""
    held = resident_memory()
    granted = machine.slurm_memory() - sharers * held
    free = min(psutil.virtual_memory().available, machine.cgroup_headroom(), granted)
    share = 0.5 if machine.scratch_is_in_memory() else 0.8
    mapped = _ADDRESS_RESERVE + _ADDRESS_PER_THREAD * min(threads, _addressable_threads())
    return held + int(max(min(share * free / sharers, machine.address_headroom() - mapped), 0))


def _addressable_threads() -> float:
    return max(_THREADS_SHARE * machine.address_headroom() / _ADDRESS_PER_THREAD, 1)


def _affordable_threads(wanted: int, limit: int) -> int:
    room = limit - _RESERVE - resident_memory()
    pair = min(room - _LEAST_WORKSPACE, 2 * _RESERVE_PER_THREAD)
    most = min(max(_THREADS_SHARE * room, pair) / _RESERVE_PER_THREAD, _addressable_threads())
    # A power of two, so that noise in the resident size seldom changes it.
    return wanted if wanted <= most else 2 ** int(math.log2(max(most, 1)))


def _trim_heap() -> None:
    """Hand freed memory back to the system, where the C library keeps it."""
    if sys.platform == "linux":
        with contextlib.suppress(AttributeError):
            ctypes.CDLL(None).malloc_trim(0)


class Budget:
    """Answers from the measured resident size, so an array counts once it has been written to."""

    # Buffers may use this much of the reserve. With tiny ones, work would all but stop.
    _least_shared = 20 * MB

    def __init__(self, memory: str | float | None = None, threads: int = 1) -> None:
        self.limit = default_limit(threads=threads) if memory is None else parse_size(memory)
        #: As many of the wanted threads as leave most of the room to the work.
        self.threads = _affordable_threads(threads, self.limit)
        self._reserve = _RESERVE + self.threads * _RESERVE_PER_THREAD
        remedy = "ask for more in the job's request or in ulimit" if memory is None else ""
        self.require(_LEAST_WORKSPACE, "starting", remedy)

    def free(self) -> int:
        """Bytes that may still be allocated."""
        if 2 * (held := resident_memory()) > self.limit - self._reserve:
            _trim_heap()
            held = resident_memory()
        return max(self.limit - self._reserve - held, 0)

    def share(self, fraction: float, at_most: float = math.inf) -> int:
        """Bytes for a buffer whose size is a choice.

        Rounded down to a power of √2, so that noise in the resident size seldom changes a block
        size, and with it the last bits of a result.
        """
        allowed = max(max(self.free(), self._least_shared) * fraction, 1)
        return int(min(2 ** (math.floor(2 * math.log2(allowed)) / 2), at_most))

    def fits(self, size: float) -> bool:
        return size <= self.free()

    def require(self, size: float, purpose: str, alternative: str = "") -> None:
        """Refuse, naming the budget that would do, unless `size` more bytes fit."""
        if not self.fits(size):
            # The extra covers the difference in resident size from one run to the next.
            least = 1.02 * (resident_memory() + self._reserve + size)
            raise BudgetError(
                f"memory={format_size(self.limit)} is too small for {purpose}. Raise it to at "
                f"least {format_size(least)}{', or ' + alternative if alternative else ''}."
            )
