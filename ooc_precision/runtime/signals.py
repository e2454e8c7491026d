"""The signals that ask a fit to stop."""

import contextlib
import signal
import threading
from collections.abc import Iterable, Iterator
from typing import Any

#: For schedulers to send ahead. Open MPI passes these on, and ends the job soon after SIGTERM.
ADVANCE_SIGNALS = tuple(getattr(signal, n) for n in ("SIGUSR1", "SIGUSR2") if hasattr(signal, n))
SCHEDULER_SIGNALS = (signal.SIGTERM, *ADVANCE_SIGNALS)


def stop_signals() -> list[int]:
    """Those that a fit takes over: none that is ignored, nor a SIGUSR with another use."""
    usual = [n for n in (signal.SIGINT, signal.SIGTERM) if signal.getsignal(n) != signal.SIG_IGN]
    fatal = (signal.SIG_DFL, signal.default_int_handler)
    return [*usual, *(n for n in ADVANCE_SIGNALS if signal.getsignal(n) in fatal)]


@contextlib.contextmanager
def handling(numbers: Iterable[int], handler: Any) -> Iterator[None]:
    """Only the main thread can have handlers, and one that C code set could not be put back."""
    with contextlib.ExitStack() as restore:
        if threading.current_thread() is threading.main_thread():
            for number in numbers:
                if signal.getsignal(number) is not None:
                    restore.callback(signal.signal, number, signal.signal(number, handler))
        yield


@contextlib.contextmanager
def stop_signals_blocked() -> Iterator[None]:
    """In this thread, and for good in the processes that it starts meanwhile."""
    if not hasattr(signal, "pthread_sigmask"):
        yield
        return
    before = signal.pthread_sigmask(signal.SIG_BLOCK, (signal.SIGINT, *SCHEDULER_SIGNALS))
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, before)
