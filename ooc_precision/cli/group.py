"""What the serial and the MPI command share: exit statuses, messages and signals."""

import contextlib
import errno
import signal
import sys
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import click

from ooc_precision._version import __version__
from ooc_precision.runtime.errors import InputError, NoteWarning
from ooc_precision.runtime.signals import SCHEDULER_SIGNALS, handling

BAD_INPUT = 2
STOPPED_SHORT = 3
INTERRUPTED = 130


class Group(click.Group):
    """Errors and warnings become one line each, and a scheduler's signal an orderly exit."""

    def invoke(self, context: click.Context) -> Any:
        with _plain_messages(), handling(SCHEDULER_SIGNALS, signal.default_int_handler):
            return super().invoke(context)


def command_group(cls: type[Group] = Group, **options: Any) -> Callable[[Any], click.Group]:
    """Make a function into a group with --help and --version."""

    def decorate(function: Callable[[], None]) -> click.Group:
        versioned = click.version_option(__version__, prog_name="ooc-precision")(function)
        settings = {"help_option_names": ["-h", "--help"]}
        return click.group(cls=cls, context_settings=settings, **options)(versioned)

    return decorate


@contextlib.contextmanager
def fitted(model: Any, fit: Callable[[], object]) -> Iterator[None]:
    """Fit, and let the caller write the result, also after a signal.

    Only Ctrl-C interrupts the writing: schedulers send one signal ahead, and then another.
    """
    try:
        fit()
    except KeyboardInterrupt:
        if not hasattr(model, "report_"):
            raise
    with handling(SCHEDULER_SIGNALS, signal.SIG_IGN):
        yield


def exit_after(model: Any) -> None:
    sys.exit(0 if model.report_.converged else STOPPED_SHORT)


def _show_warning(message: Warning | str, *details: Any, **more: Any) -> None:
    click.echo(f"Warning: {message}", err=True)


@contextlib.contextmanager
def _plain_messages() -> Iterator[None]:
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("default", UserWarning)
            warnings.simplefilter("ignore", NoteWarning)
            warnings.showwarning = _show_warning
            yield
    except InputError as error:
        click.echo(f"Error: {error}", err=True)
        sys.exit(BAD_INPUT)
    except OSError as error:
        if error.filename is None or error.errno == errno.EPIPE:
            raise
        click.echo(f"Error: Cannot use {error.filename}: {error.strerror}.", err=True)
        sys.exit(BAD_INPUT)
    except MemoryError:
        click.echo("Error: The system refused more memory. Give a lower --memory.", err=True)
        sys.exit(BAD_INPUT)
    except KeyboardInterrupt:
        click.echo("Interrupted before there was a result.", err=True)
        sys.exit(INTERRUPTED)
