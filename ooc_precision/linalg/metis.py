"""METIS, in a process of its own.

While it runs, METIS takes over SIGTERM for its own errors, and it cannot be interrupted. In
another process it loses us no signal, and a request to stop can end it.
"""

import atexit
import contextlib
import os
import pickle
import subprocess
import sys
import threading
import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from pathlib import Path
from typing import Any

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import current_run
from ooc_precision.runtime.signals import stop_signals_blocked

# Shorter calls are finished even after a request to stop, since winding up may need them.
_GRACE_SECONDS = 1.0
_POLL_SECONDS = 0.1


def nested_dissection(starts: Array, neighbours: Array) -> Array:
    """The order in which to eliminate the vertices of a symmetric graph without loops."""
    return _ask(None, starts, neighbours)


def partition(
    n_parts: int, starts: Array, neighbours: Array, weights: Array, halving: bool = False
) -> Array:
    """The part of each vertex. With `halving`, parts with near numbers lie near each other."""
    return _ask((int(n_parts), halving), starts, neighbours, weights)


def _ask(parts: tuple[int, bool] | None, *arrays: Array) -> Array:
    run, began = current_run(), time.monotonic()

    def check() -> None:
        if run is not None and time.monotonic() - began > _GRACE_SECONDS:
            run.check()

    # A buffer of a memoryview crashes the collector while an exception is in flight.
    wide: list[Any] = [np.ascontiguousarray(each, np.int64) for each in arrays]
    buffers = map(pickle.PickleBuffer, wide)
    server = _servers.setdefault(os.getpid(), _Server())
    with contextlib.nullcontext() if run is None else run.apart():
        return np.frombuffer(server.ask((parts, *buffers), check), np.int64).copy()


class _Server:
    """Started by the first request, and kept for the next. It takes one request at a time."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._process: Any = None

    def ask(self, request: Any, check: Callable[[], None]) -> bytes:
        with self._lock, ThreadPoolExecutor(1) as messenger:
            check()
            if self._process is None or self._process.poll() is not None:
                self._start()
            try:
                pending = messenger.submit(_exchange, self._process, request)
                while not wait([pending], _POLL_SECONDS).done:
                    check()
            except BaseException:
                self._process.kill()
                self._process.wait()
                raise
        if isinstance(reply := pending.result(), Exception):
            raise reply
        return reply

    def _start(self) -> None:
        self.close()
        # Terminals and schedulers signal every process. The block is inherited.
        with stop_signals_blocked():
            self._process = subprocess.Popen(
                [sys.executable, "-P", str(Path(__file__).with_name("metis_server.py"))],
                stdin=subprocess.PIPE,
                stdout=subprocess.PIPE,
                stderr=subprocess.DEVNULL,
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
            )

    def close(self) -> None:
        if self._process is not None:
            with contextlib.suppress(OSError), self._process as process:
                process.kill()
            self._process = None


def _exchange(process: Any, request: Any) -> Any:
    try:
        pickle.dump(request, process.stdin, protocol=5)
        process.stdin.flush()
        return pickle.load(process.stdout)
    except (OSError, EOFError, pickle.UnpicklingError):
        process.kill()
        cause = f"METIS ended with status {process.wait()}, most likely for lack of memory."
        return MemoryError(cause)


# By process, so that a fork does not talk to the server of its parent.
_servers: dict[int, _Server] = {}
atexit.register(lambda: _servers.get(os.getpid(), _Server()).close())
