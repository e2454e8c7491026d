"""The processes that share a computation."""

import functools
from contextlib import AbstractContextManager, nullcontext
from typing import TypeVar

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run

Value = TypeVar("Value")


class Team:
    """One process on its own. Every member of a larger team makes the same calls in turn."""

    rank = 0
    size = 1

    def __init__(self, run: Run) -> None:
        self.run = run

    def apart(self) -> AbstractContextManager[None]:
        """Work that may differ between members, and does not communicate."""
        return nullcontext()

    def sum(self, values: Array) -> Array:
        """The sum over the members of an array, which may be overwritten."""
        return values

    def gather(self, value: Value) -> list[Value]:
        """Every member's small value, in order of rank."""
        return [value]

    def trade(self, values: list[Value]) -> list[Value]:
        """Give each member its value, and return what each gave this one."""
        return values

    def agree(self, value: Value) -> Value:
        """The first member's value, where rounding could otherwise send members different ways."""
        return value

    def portion(self, count: int) -> slice:
        """This member's even part of range(count)."""
        return slice(count * self.rank // self.size, count * (self.rank + 1) // self.size)


@functools.singledispatch
def team_of(run: Run) -> Team:
    """All the processes that are at this point of the same driver, and round alike."""
    return Team(run)
