"""Everything that a fit may use up: memory, threads, time and scratch space."""

import contextlib
import math
import signal
import tempfile
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from pathlib import Path
from typing import Any, Self

from ooc_precision.runtime.checkpoint import Checkpoint
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.files import PathLike
from ooc_precision.runtime.jit import on_compile
from ooc_precision.runtime.memory import Budget
from ooc_precision.runtime.progress import Phase, Progress
from ooc_precision.runtime.threads import Result, Task, Workers, serial_blas, usable_cores

_COMPILE_NOTICE = "Compiling kernels for this machine. They are cached, so later runs skip this."
_WORTH_THREADS = 3e8
# OpenBLAS's threaded SYRK, and so its Cholesky, gives one thread side / √threads columns. It
# crashes if they outgrow that thread's buffer, which holds about 11,000.
_WIDEST_SHARE = 10_000


class Run:
    """A context inside which BLAS has one thread, and SIGINT and SIGTERM only ask to stop."""

    def __init__(
        self,
        memory: str | float | None = None,
        threads: int | None = None,
        checkpoint: PathLike | None = None,
        max_time: float | None = None,
        progress: bool = False,
    ) -> None:
        self.started = time.monotonic()
        self.threads = threads or usable_cores()
        self.budget = Budget(memory, self.threads)
        self.checkpoint = Checkpoint(checkpoint)
        self.progress = Progress(progress)
        self.screen_kernel: str | None = None
        self.stop_reason: str | None = None
        self._deadline = self.started + (math.inf if max_time is None else max_time)
        self._signal: int | None = None
        self._workers = Workers(self.threads)
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._cleanup.enter_context(serial_blas)
        self._cleanup.callback(self._workers.close)
        self._cleanup.enter_context(on_compile(lambda: self.progress.say(_COMPILE_NOTICE)))
        if threading.current_thread() is threading.main_thread():
            for number in (signal.SIGINT, signal.SIGTERM):
                if signal.getsignal(number) not in (None, signal.SIG_IGN):
                    previous = signal.signal(number, self._on_signal)
                    self._cleanup.callback(signal.signal, number, previous)
        return self

    def __exit__(self, *error: Any) -> None:
        """Clean up, then pass on a signal that arrived: keep results before leaving the context."""
        self._cleanup.close()
        if self._signal is not None:
            signal.raise_signal(self._signal)

    def _on_signal(self, number: int, frame: object) -> None:
        if self._signal == number == signal.SIGINT:
            raise KeyboardInterrupt
        self._signal = number
        self.stop_reason = signal.Signals(number).name

    def stopping(self) -> bool:
        """Whether to wind up. Long loops ask about once a second."""
        if self.stop_reason is None and time.monotonic() > self._deadline:
            self.stop_reason = "max_time"
        return self.stop_reason is not None

    def check(self) -> None:
        """Raise `Stopped` if it is time to wind up."""
        if self.stopping():
            raise Stopped(self.stop_reason)

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        """Run tasks on this process's threads. Results keep their order; nested maps are serial."""
        return self._workers.map(function, tasks)

    def distribute(
        self, function: Callable[[Task], Result], tasks: Iterable[Task], costs: Any = None
    ) -> list[Result]:
        """A `map` that MPI ranks may share, so `function` must hand back all that it computes.

        Ranks balance the tasks by their `costs`; threads take them in turn.
        """
        return self.map(function, tasks)

    @property
    def free_threads(self) -> int:
        """Threads that a `map` from here would use."""
        return self._workers.available

    @contextlib.contextmanager
    def threaded_blas(self, operations: float = math.inf, side: float = 0) -> Iterator[None]:
        """Give the threads to BLAS, for a large dense product or factorisation.

        Its threads spin while they wait, which on a busy machine costs more than small jobs gain.
        `side` is that of the largest symmetric matrix to be formed or factorised.
        """
        too_wide = side > _WIDEST_SHARE * math.sqrt(self.threads)
        if self.free_threads == 1 or operations < _WORTH_THREADS or too_wide:
            yield
        else:
            with serial_blas.lifted(self.threads):
                yield

    def phase(
        self, name: str, total: float | None = None, unit: str = "steps"
    ) -> AbstractContextManager[Phase]:
        return self.progress.phase(name, total, unit)

    def own(self, resource: AbstractContextManager[Result]) -> Result:
        """Enter a context that ends with the run."""
        return self._cleanup.enter_context(resource)

    def scratch_folder(self) -> Path:
        """A new folder under TMPDIR that is removed when the run ends."""
        return Path(self.own(tempfile.TemporaryDirectory(prefix="ooc-precision-")))
