"""A run whose decisions are the same on every rank.

All ranks execute the same driver. Whenever it asks about memory, stopping or checkpoints, they
agree on the answer, so they go on to make the same collective calls. That takes ranks that round
alike; `leader` is for those that do not.
"""

import contextlib
import pickle
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from typing import Any

import numpy as np

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.checkpoint import Checkpoint
from ooc_precision.runtime.errors import InputError, Stopped
from ooc_precision.runtime.files import PathLike
from ooc_precision.runtime.machine import allowed_cores, usable_cores
from ooc_precision.runtime.memory import Budget, default_limit
from ooc_precision.runtime.run import Run
from ooc_precision.runtime.threads import Result, Task

from .ranks import Ranks
from .schedule import assign
from .session import OnOneRank, portable


class RankRun(Run):
    """`memory` and `threads` are for each rank. Only rank 0 shows progress."""

    def __init__(
        self,
        ranks: Ranks,
        memory: str | float | None = None,
        threads: int | None = None,
        checkpoint: PathLike | None = None,
        max_time: float | None = None,
        progress: bool = False,
    ) -> None:
        self.ranks = ranks
        self.control = ranks.uncounted()
        self._driver = threading.get_ident()
        self._depth = 0
        self._apart = self._leading = False
        #: Whether the ranks round alike. `leader` finds out.
        self.alike = True
        self._agreed_stop: str | None = None
        cores, neighbours = _share_of_node(self.control)
        threads = threads or cores
        if memory is None:
            memory = int(self.control.min(default_limit(neighbours, threads)))
        super().__init__(memory, threads, None, max_time, progress and ranks.rank == 0)
        self.threads = self._workers.count = int(self.control.min(self.threads))
        self.budget = _AgreedBudget(self)
        self.checkpoint = _SharedCheckpoint(checkpoint, self)

    def __exit__(self, *error: Any) -> None:
        try:
            if error[0] is None:  # A signal that reached one rank is passed on by all.
                self._signal = int(self.control.max(self._signal or 0)) or None
        finally:
            super().__exit__(*error)

    @property
    def stop_reason(self) -> str | None:
        """A signal or the clock reaches one rank first. The driver learns of it when all have."""
        return self._own_stop if self._apart or self._leading else self._agreed_stop

    @stop_reason.setter
    def stop_reason(self, reason: str | None) -> None:
        self._own_stop = reason

    @property
    def together(self) -> bool:
        """Whether every rank is at this point of the driver, so that they may communicate."""
        return self.driving and not self._leading

    @property
    def driving(self) -> bool:
        """Whether the caller is the driver, outside any task."""
        return self._depth == 0 and threading.get_ident() == self._driver

    @contextlib.contextmanager
    def leading(self, alone: bool = True) -> Iterator[None]:
        """Rank 0 drives alone, as in a serial run, while the others wait for orders."""
        if not self.driving:
            raise RuntimeError("A task cannot give orders to other ranks.")
        before, self._leading = self._leading, alone
        try:
            yield
        finally:
            self._leading = before

    @contextlib.contextmanager
    def apart(self) -> Iterator[None]:
        """Work that differs between ranks and does not communicate. They meet at its end.

        Inside, the run behaves as a serial one without a checkpoint. If one rank raises `Stopped`
        or `InputError`, all do.
        """
        if not self.together:
            yield
            return
        failure: Exception | None = None
        self._depth, self._apart = 1, True
        try:
            yield
        except (Stopped, InputError) as error:
            failure = error
        finally:
            self._depth, self._apart = 0, False
        notice = b"" if failure is None else portable(failure, self.ranks.rank)
        stop, notice = self.control.reduce((self._own_stop, notice), _first_of_each, "apart")
        self._agree_to_stop(stop)
        if notice:
            raise pickle.loads(notice) from failure

    def stopping(self) -> bool:
        """A `map` of the driver runs on every rank and must end alike, so it sees no new stop."""
        super().stopping()
        if self.together:
            self._agree_to_stop(self.control.reduce(self._own_stop, _first, "stopping"))
        elif threading.get_ident() == self._driver:
            self.control.link.watch()
        return self.stop_reason is not None

    def map(self, function: Callable[[Task], Result], tasks: Iterable[Task]) -> list[Result]:
        if not self.driving:
            return super().map(function, tasks)
        todo = list(tasks)
        self._depth = 1
        try:
            return super().map(function, todo)
        finally:
            self._depth = 0

    def distribute(
        self,
        function: Callable[[Task], Result],
        tasks: Iterable[Task],
        costs: Sequence[float] | Array | None = None,
    ) -> list[Result]:
        """Each task runs on one rank, and every rank gets all the results.

        Alike ranks all run a lone task, as part of the driver, so that it can share out its work.
        """
        todo = list(tasks)
        if len(todo) < 2 and (self.alike or not self.together):
            return [function(task) for task in todo]
        if not self.together:
            return self.map(function, todo)
        owners = assign(len(todo), self.ranks.size, costs)
        with self.apart():
            mine = self.map(function, [todo[k] for k in np.flatnonzero(owners == self.ranks.rank)])
        shares = [iter(share) for share in self.ranks.allgather(mine, "distribute")]
        return [next(shares[owner]) for owner in owners]

    def _idle_cores(self) -> int:
        """Repeated work must round alike on every rank, and so have the same threads."""
        own = super()._idle_cores()
        return self.control.reduce(own, min, "cores") if self.together else own

    def _agree_to_stop(self, reason: str | None) -> None:
        if reason is not None:
            self._agreed_stop = self._own_stop = reason


def _first(one: Any, other: Any) -> Any:
    return one or other


def _first_of_each(one: Any, other: Any) -> Any:
    return tuple(map(_first, one, other))


def _share_of_node(ranks: Ranks) -> tuple[int, int]:
    """This rank's cores, and the ranks on its node. A launcher may have bound each to its own."""
    node = ranks.split(ranks.link.node)
    allowed = allowed_cores()
    rivals = sum(bool(allowed & theirs) for theirs in node.allgather(allowed))
    return max(usable_cores() // rivals, 1), node.size


class _AgreedBudget(Budget):
    """The driver sees the room of the rank that has least."""

    def __init__(self, run: RankRun) -> None:
        vars(self).update(vars(run.budget))
        self._run = run

    def free(self) -> int:
        own = super().free()
        return self._run.control.reduce(own, min, "budget") if self._run.together else own

    def require(self, size: float, purpose: str, alternative: str = "") -> None:
        """Ranks may name different sizes. If one refuses, all do, with that rank's figure."""
        with self._run.apart():
            super().require(size, purpose, alternative)


class _SharedCheckpoint(Checkpoint):
    """Rank 0 alone touches the folder, so the state has to be whole there. Tasks see none."""

    def __init__(self, folder: PathLike | None, run: RankRun) -> None:
        self._run = run
        self._writes = run.ranks.rank == 0
        super().__init__(folder if self._writes else None)
        self.folder = run.control.broadcast(self.folder)

    def claim(self, parameters: Mapping[str, Any], signature: Array) -> None:
        with self._run.apart():
            if self._writes:
                Checkpoint(self.folder).claim(parameters, signature)

    def due(self) -> bool:
        if not (self.enabled and self._run.driving):
            return False
        own = self._writes and super().due()
        return self._run.control.any(own) if self._run.together else own

    def save(self, name: str, **state: Any) -> None:
        if self._writes and self._run.driving:
            try:
                super().save(name, **state)
            except InputError as error:
                raise OnOneRank(error) from None

    def load(self, name: str) -> dict[str, Array] | None:
        if not (self.enabled and self._run.driving):
            return None
        with self._run.apart():
            state = super().load(name) if self._writes else None
        return self._run.control.broadcast(state) if self._run.together else state
