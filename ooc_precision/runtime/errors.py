"""The errors that reach users. Each message names the cause and the remedy."""


class InputError(ValueError):
    """The data, a file or a parameter cannot be used."""


class BudgetError(InputError):
    """The work does not fit in `memory`."""


class NoSolutionError(InputError):
    """S is indefinite, or singular, where the penalty does not make up for it."""


class Stopped(Exception):
    """A signal or the time limit ended a step that has no partial result."""


class NoteWarning(UserWarning):
    """Repeats a note of the report, so the command line, which prints those, leaves it out."""
