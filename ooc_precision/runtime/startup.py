"""What a process does differently if it runs our command and nothing else."""

import contextlib
import gc
import os
from collections.abc import Iterator

_in_command = False


def begin_command() -> None:
    """Call before NumPy is imported."""
    global _in_command
    _in_command = True
    # Idle OpenBLAS threads spin for 2 to the power of this many cycles. The default is 28.
    os.environ.setdefault("OPENBLAS_THREAD_TIMEOUT", "18")


def in_command() -> bool:
    return _in_command


@contextlib.contextmanager
def importing() -> Iterator[None]:
    """Imports make many objects and no garbage: not collecting them saves a fifth of their time."""
    if not _in_command:
        yield
        return
    gc.disable()
    try:
        yield
    finally:
        gc.freeze()
        gc.enable()
