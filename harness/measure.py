"""The unit of time G, and the time and memory of a command as seen from outside."""

import os
import subprocess
import sys
import tempfile
import time
from collections.abc import Sequence
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass

import numpy as np
from threadpoolctl import threadpool_limits

from ooc_precision.runtime.machine import usable_cores


def _flop_rate(depth: int, side: int) -> float:
    left, right = np.random.default_rng(side).random((2, side, depth), np.float32)
    product = left @ right.T
    began, flops = time.perf_counter(), 0
    while time.perf_counter() - began < 0.5:
        np.matmul(left, right.T, out=product)
        flops += 2 * depth * side * side
    return flops / (time.perf_counter() - began)


def g_seconds(n_samples: int, n_variables: int) -> float:
    """G: the time of n p² float32 operations at BLAS's best rate, with a tile on every core."""
    cores, depth, best = usable_cores(), min(n_samples, 2000), 0.0
    with threadpool_limits(1), ThreadPoolExecutor(cores) as pool:
        for side in (256, 512, 1024):
            best = max(best, sum(pool.map(_flop_rate, [depth] * cores, [side] * cores)))
    return n_samples * n_variables**2 / best


@dataclass(frozen=True)
class Measured:
    status: int
    seconds: float
    peak_memory: int
    stdout: str
    stderr: str


def measure(command: Sequence[str]) -> Measured:
    """Run a command. The peak is the kernel's figure, which is at least this process's size."""
    with tempfile.TemporaryFile("w+") as stdout, tempfile.TemporaryFile("w+") as stderr:
        began = time.perf_counter()
        child = subprocess.Popen(command, stdout=stdout, stderr=stderr)
        _, status, usage = os.wait4(child.pid, 0)
        seconds = time.perf_counter() - began
        child.returncode = os.waitstatus_to_exitcode(status)
        stdout.seek(0)
        stderr.seek(0)
        peak = usage.ru_maxrss * (1 if sys.platform == "darwin" else 1024)
        return Measured(child.returncode, seconds, peak, stdout.read(), stderr.read())
