"""Worker threads for kernels that release the GIL, and the BLAS threads that they replace."""

import contextlib
import functools
import threading
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from typing import Any, TypeVar

import numexpr
from threadpoolctl import ThreadpoolController

Task = TypeVar("Task")
Result = TypeVar("Result")


@functools.cache
def _blas() -> ThreadpoolController:
    import scipy.linalg  # noqa: F401  (SciPy brings a BLAS of its own, which must be loaded)

    return ThreadpoolController().select(user_api="blas")


def _release_blas() -> None:
    """From threadpoolctl 3.8, other threads' limits are ignored until the last setter lets go."""
    for library in _blas().lib_controllers:
        getattr(library, "clear_controlling_thread", lambda: None)()


class _SerialBlas:
    """Holds BLAS and numexpr to one thread until the last of the concurrent fits has ended."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._holders = 0
        self._before = self._numexpr_before = 1
        self._limiter: Any = None

    def __enter__(self) -> None:
        with self._lock:
            if self._holders == 0:
                self._before = max((pool["num_threads"] for pool in _blas().info()), default=1)
                self._limiter = _blas().limit(limits=1)
                _release_blas()
                self._numexpr_before = numexpr.set_num_threads(1)
            self._holders += 1

    def __exit__(self, *error: object) -> None:
        with self._lock:
            self._holders -= 1
            if self._holders == 0:
                self._limiter.restore_original_limits()
                _release_blas()
                numexpr.set_num_threads(self._numexpr_before)

    def describe(self, threads: int) -> list[Any]:
        """What decides how BLAS rounds when it may use `threads`."""
        keys = ("internal_api", "version", "architecture")
        libraries = sorted(str([pool.get(key) for key in keys]) for pool in _blas().info())
        return [*libraries, min(threads, self._before)]

    @contextlib.contextmanager
    def lifted(self, threads: int) -> Iterator[None]:
        """Allow `threads`, unless another fit relies on the limit, or BLAS had fewer before."""
        with _blas().limit(limits=min(threads, self._before) if self._holders == 1 else 1):
            yield


serial_blas = _SerialBlas()


class Workers:
    """The calling thread and `count - 1` others, which start when there is work for them."""

    def __init__(self, count: int, on_start: Callable[[], object]) -> None:
        self.count = count
        self._pool = ThreadPoolExecutor(max(count - 1, 1), "ooc-precision", on_start)
        self._state = threading.local()

    @property
    def available(self) -> int:
        """Threads that the caller can use: one, if it is itself running a task."""
        return 1 if getattr(self._state, "busy", False) else self.count

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        """Results in the order of the tasks. The first error ends the rest and is raised."""
        todo = list(tasks)
        if len(todo) < 2 or self.available == 1:
            return [function(task) for task in todo]
        results: list[Any] = [None] * len(todo)
        queue = enumerate(todo)
        lock, failed = threading.Lock(), threading.Event()

        def drain() -> None:
            self._state.busy = True
            try:
                while not failed.is_set():
                    with lock:
                        item = next(queue, None)
                    if item is None:
                        return
                    results[item[0]] = function(item[1])
            except BaseException:
                failed.set()
                raise
            finally:
                self._state.busy = False

        others = [self._pool.submit(drain) for _ in range(min(self.count, len(todo)) - 1)]
        try:
            drain()
        finally:
            wait(others)
        for other in others:
            other.result()
        return results

    def close(self) -> None:
        self._pool.shutdown()


def prefetched(load: Callable[[Task], Result], tasks: Iterable[Task]) -> Iterator[Result]:
    """Yield load(task) for each task, loading the next while the caller works on this one.

    Up to three results are alive at once.
    """
    with ThreadPoolExecutor(1, thread_name_prefix="ooc-precision-reader") as reader:
        pending = None
        for task in tasks:
            ready, pending = pending, reader.submit(load, task)
            if ready is not None:
                yield ready.result()
        if pending is not None:
            yield pending.result()
