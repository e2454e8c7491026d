"""Everything that a fit may use up: memory, threads and time."""

import contextlib
import math
import signal
import threading
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import AbstractContextManager
from typing import Any, Self

from ooc_precision.runtime.checkpoint import Checkpoint
from ooc_precision.runtime.errors import Stopped
from ooc_precision.runtime.files import PathLike
from ooc_precision.runtime.jit import on_compile
from ooc_precision.runtime.machine import idle_cores, usable_cores
from ooc_precision.runtime.memory import Budget
from ooc_precision.runtime.progress import Phase, Progress
from ooc_precision.runtime.signals import handling, stop_signals
from ooc_precision.runtime.threads import Result, Task, Workers, serial_blas

_COMPILE_NOTICE = "Compiling kernels for this machine. They are cached, so later runs skip this."
_WORTH_THREADS = 3e8
# OpenBLAS's threaded SYRK, and so its Cholesky, gives one thread side / √threads columns. It
# crashes if they outgrow that thread's buffer, which holds about 11,000.
_WIDEST_SHARE = 10_000

_of_thread = threading.local()


def current_run() -> "Run | None":
    """The run for which this thread works."""
    return getattr(_of_thread, "run", None)


def _work_for(run: "Run | None") -> None:
    _of_thread.run = run


class Run:
    """A context inside which BLAS has one thread, and signals only ask to stop."""

    def __init__(
        self,
        memory: str | float | None = None,
        threads: int | None = None,
        checkpoint: PathLike | None = None,
        max_time: float | None = None,
        progress: bool = False,
    ) -> None:
        self.started = time.monotonic()
        self.budget = Budget(memory, threads or usable_cores())
        self.threads = self.budget.threads
        self.checkpoint = Checkpoint(checkpoint)
        self.progress = Progress(progress)
        self.screen_kernel: str | None = None
        self.stop_reason: str | None = None
        self._deadline = self.started + (math.inf if max_time is None else max_time)
        self._signal: int | None = None
        self._workers = Workers(self.threads, lambda: _work_for(self))
        self._cleanup = contextlib.ExitStack()

    def __enter__(self) -> Self:
        self._cleanup.enter_context(serial_blas)
        self._cleanup.callback(self._workers.close)
        self._cleanup.enter_context(on_compile(lambda: self.progress.say(_COMPILE_NOTICE)))
        self._cleanup.enter_context(handling(stop_signals(), self._on_signal))
        self._cleanup.callback(_work_for, current_run())
        _work_for(self)
        idle_cores()  # The next reading then covers this run alone.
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
        self.checkpoint.make_due()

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

    def apart(self) -> AbstractContextManager[None]:
        """Surrounds work that may go differently on each MPI rank, and sends no messages."""
        return contextlib.nullcontext()

    @property
    def free_threads(self) -> int:
        """Threads that a `map` from here would use."""
        return self._workers.available

    @contextlib.contextmanager
    def threaded_blas(self, operations: float = math.inf, side: float = 0) -> Iterator[None]:
        """Give BLAS the threads that have an idle core, for a large product or factorisation.

        Its threads spin while they wait, so one that shares its core holds up all the others.
        `side` is that of the largest symmetric matrix to be formed or factorised.
        """
        worthwhile = self.free_threads > 1 and operations >= _WORTH_THREADS
        threads = min(self.threads, self._idle_cores()) if worthwhile else 1
        if threads == 1 or side > _WIDEST_SHARE * math.sqrt(threads):
            yield
        else:
            with serial_blas.lifted(threads):
                yield

    def _idle_cores(self) -> int:
        return min(idle_cores(), usable_cores())

    def phase(
        self, name: str, total: float | None = None, unit: str = "steps"
    ) -> AbstractContextManager[Phase]:
        return self.progress.phase(name, total, unit)

    def own(self, resource: AbstractContextManager[Result]) -> Result:
        """Enter a context that ends with the run."""
        return self._cleanup.enter_context(resource)
