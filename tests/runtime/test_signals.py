import signal

import pytest

from ooc_precision.runtime.run import Run
from ooc_precision.runtime.signals import ADVANCE_SIGNALS, handling


@pytest.mark.parametrize("number", ADVANCE_SIGNALS)
def test_a_signal_sent_ahead_asks_to_stop_and_to_save(number, tmp_path):
    with (
        handling([number], signal.default_int_handler),
        pytest.raises(KeyboardInterrupt),
        Run(checkpoint=tmp_path) as run,
    ):
        run.checkpoint._next_write = float("inf")
        signal.raise_signal(number)
        seen = run.stopping(), run.stop_reason, run.checkpoint.due()
    assert seen == (True, number.name, True)


def test_a_signal_that_the_program_has_a_use_for_is_left_to_it():
    received = []
    with handling([signal.SIGUSR1], lambda *_: received.append(1)), Run() as run:
        signal.raise_signal(signal.SIGUSR1)
        assert received and not run.stopping()
