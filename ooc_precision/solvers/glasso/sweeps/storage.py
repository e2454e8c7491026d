"""Room for the blocks of W: memory as far as the budget goes, and then a scratch file."""

import contextlib
import tempfile
from typing import Any

import numpy as np

from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.memory import Budget
from ooc_precision.solvers.glasso.sweeps import blocks
from ooc_precision.solvers.glasso.sweeps.blocks import AREA


class OutOfRoom(Exception):
    """W needs more blocks than the budget and the disk hold."""


class Storage:
    """`spared` bytes of the budget are left to others."""

    def __init__(
        self, size: int, dtype: Any, spared: float, budget: Budget, cleanup: contextlib.ExitStack
    ) -> None:
        self._size, self._spared, self._budget, self._cleanup = size, spared, budget, cleanup
        bands = blocks.n_bands(size)
        self.w = blocks.identity(size, lanes.aligned(AREA * (bands + 1), dtype), -1, False)

    def make_room(self, whole: bool) -> None:
        """Begin again at the identity, which can now grow. A `whole` W has all its blocks."""
        values, file = self._reserve(self.w.values.dtype), -1
        if missing := AREA * blocks.most_slots(self._size) - len(values):
            with contextlib.suppress(OSError):  # Without a file, W has to fit in memory.
                scratch = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                scratch.truncate(missing * values.itemsize if whole else 0)
                file = scratch.fileno()
        self.w = blocks.identity(self._size, values, file, whole)

    @property
    def n_entries(self) -> int:
        """In one triangle."""
        return int(self.w.state[0]) * AREA

    @property
    def fill(self) -> float:
        """The share of W that is held."""
        return self.w.state[0] / blocks.most_slots(self._size)

    @property
    def has_room_for_all(self) -> bool:
        return len(self.w.values) == AREA * blocks.most_slots(self._size)

    def require_intact(self) -> None:
        """Refuse to go on if a block could not be written or read."""
        if self.w.state[1]:
            raise OutOfRoom

    def widen(self) -> None:
        """Go on in float64."""
        count = self.n_entries
        values = self._reserve(np.float64)
        if count > min(len(self.w.values), len(values)):
            raise OutOfRoom
        values[:count] = self.w.values[:count]
        self.w = self.w._replace(values=values)

    def release(self) -> None:
        del self.w

    def _reserve(self, dtype: Any) -> Array:
        """Its pages count only once they are written to."""
        room = int(self._budget.free() - self._spared) // (AREA * np.dtype(dtype).itemsize)
        least, most = blocks.n_bands(self._size) + 1, blocks.most_slots(self._size)
        return lanes.aligned(AREA * min(max(room, least), most), dtype)
