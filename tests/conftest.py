import signal

import pytest

from ooc_precision.runtime.run import Run


@pytest.fixture
def run():
    with Run(threads=2) as active:
        yield active


@pytest.fixture
def tight_run():
    """A run that claims to have 2 MB free, so that small data takes the out-of-core paths."""
    with Run(threads=2) as active:
        active.budget.free, active.budget._least_shared = lambda: 2_000_000, 0
        yield active


@pytest.fixture
def interruptible():
    """SIGINT and SIGTERM raise KeyboardInterrupt, even in a background job that ignores SIGINT."""
    numbers = (signal.SIGINT, signal.SIGTERM)
    before = [signal.signal(number, signal.default_int_handler) for number in numbers]
    yield
    for number, handler in zip(numbers, before, strict=True):
        signal.signal(number, handler)
