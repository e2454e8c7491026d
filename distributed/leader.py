"""One rank decides, and tells the others what to compute.

Ranks that round alike all run the same driver, and need no word of what comes next. Unlike CPUs
or libraries would soon branch differently. Then rank 0 runs the driver alone, as a serial one, and
orders each collective step with its own arguments.
"""

import contextlib
import copy
import itertools
import platform
import weakref
from collections.abc import Callable, Mapping
from typing import Any

import numba
import numpy as np
import scipy
from numba.core.registry import cpu_target
from numpy.lib.introspect import opt_func_info

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import PairList
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError, Stopped
from ooc_precision.runtime.run import Run
from ooc_precision.runtime.threads import Result, serial_blas

from .covariance import DealtCovariance
from .run import RankRun


def round_alike(run: RankRun) -> bool:
    """Whether the same computation gives the same bits on every rank."""
    own = _arithmetic(run.threads)
    return not run.control.any(own != run.control.broadcast(own))


def _arithmetic(threads: int) -> list[Any]:
    return [
        cpu_target.target_context.codegen().magic_tuple(),
        serial_blas.describe(threads),
        opt_func_info(),
        (np.__version__, scipy.__version__, numba.__version__, platform.libc_ver()),
    ]


class Leader:
    """Made on every rank. `steps` are collective functions that rank 0 may order by name.

    Each takes first this rank's own part of a covariance that `share` has numbered.
    """

    def __init__(self, run: RankRun, steps: Mapping[str, Callable[..., Any]]) -> None:
        self._run = run
        run.alike = False
        self._steps = steps
        self._numbers = itertools.count()
        self._shared: dict[int, Covariance] = {}
        self._dropped: list[int] = []

    def decide(self, work: Callable[[], Result]) -> Result:
        """Run `work` on rank 0, while the others obey its orders. All get its result."""
        run, result = self._run, None
        if run.ranks.rank == 0:
            with run.leading():
                result = work()
            run.ranks.broadcast(None)
        else:
            while (order := run.ranks.broadcast(None)) is not None:
                # Rank 0 meets these too, and decides what follows.
                with contextlib.suppress(Stopped, InputError):
                    self._obey(*order)
        with run.apart():  # Its end tells every rank of a stop.
            pass
        return run.ranks.broadcast(result)

    def share(self, own: Covariance) -> Covariance:
        """Collective. Returns the covariance for rank 0's driver to use."""
        ticket = _Ticket(next(self._numbers))
        self._shared[ticket.number] = own
        weakref.finalize(ticket, self._dropped.append, ticket.number)
        led = _Ordered(own, self) if isinstance(own, DealtCovariance) else copy.copy(own)
        vars(led)["ticket"] = ticket  # So that copies have it too.
        return led

    def order(self, step: str, covariance: Covariance, *arguments: Any) -> Any:
        """On rank 0: make all ranks take a step, or call a method of the covariance."""
        dropped = [self._dropped.pop() for _ in range(len(self._dropped))]
        order = (step, vars(covariance)["ticket"].number, arguments, dropped)
        with self._run.leading(False):
            return self._obey(*self._run.ranks.broadcast(order))

    def _obey(self, step: str, number: int, arguments: Any, dropped: list[int]) -> Any:
        for unused in dropped:
            del self._shared[unused]
        own = self._shared[number]
        if step in self._steps:
            return self._steps[step](own, *arguments)
        return getattr(own, step)(*arguments, self._run)


class _Ticket:
    """When rank 0 no longer holds it, every rank can let go of that covariance."""

    def __init__(self, number: int) -> None:
        self.number = number


class _Ordered(Covariance):
    """A covariance that is dealt out, as rank 0 sees it when it leads."""

    def __init__(self, own: Covariance, leader: Leader) -> None:
        vars(self).update(vars(own))
        self._order = leader.order

    def screen(self, threshold: float, run: Run) -> PairList:
        return self._order("screen", self, threshold)

    def screen_product(self, weights: Any, threshold: float, run: Run) -> PairList:
        return self._order("screen_product", self, weights, threshold)

    def entries(self, rows: Array, columns: Array, run: Run) -> Array:
        return self._order("entries", self, rows, columns)

    def block(self, rows: Array, columns: Array, run: Run) -> Array:
        return self._order("block", self, rows, columns)

    def product(self, weights: Any, run: Run) -> Array:
        return self._order("product", self, weights)
