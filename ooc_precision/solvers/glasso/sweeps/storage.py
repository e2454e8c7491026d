"""Room for the blocks of W: memory as far as the budget goes, and then a scratch file."""

import contextlib
import tempfile
from typing import Any

import numpy as np

from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.team import Team
from ooc_precision.solvers.glasso.sweeps import blocks
from ooc_precision.solvers.glasso.sweeps.blocks import AREA, Blocks

# With a part of W on disk, this much does more good in buffers, as larger ones read W less often.
_BUFFER_BYTES = 2**26


class OutOfRoom(Exception):
    """W needs more blocks than the budget and the disk hold."""


class Storage:
    """`spared` bytes of the budget are left to others. Every member gets the same answers."""

    w: Blocks

    def __init__(
        self, size: int, dtype: Any, spared: float, team: Team, cleanup: contextlib.ExitStack
    ) -> None:
        self._size, self._spared, self._team, self._cleanup = size, spared, team, cleanup
        self._bands = blocks.n_bands(size)
        self._most_columns = -(-self._bands // team.size)
        values = lanes.aligned(AREA * (self._most_columns + 1), dtype)
        self._begin(values, -1, team.size > 1, whole=False)

    def make_room(self, whole: bool, to_mirror: float) -> None:
        """Begin again at the identity, which can now grow. A `whole` W has all its blocks.

        A team holds both triangles, and so does a process that has room for `to_mirror` entries.
        """
        dtype, file, mirrored = self.w.values.dtype, -1, self._team.size > 1
        mirrored |= AREA * self._room(dtype) > to_mirror
        values = self._reserve(dtype, mirrored)
        if missing := AREA * self._most_slots(mirrored) - len(values):
            with contextlib.suppress(OSError):  # Without a file, W has to fit in memory.
                scratch = self._cleanup.enter_context(tempfile.TemporaryFile())  # noqa: SIM115
                scratch.truncate(missing * values.itemsize if whole else 0)
                file = scratch.fileno()
        self._begin(values, file, mirrored, whole)

    @property
    def fill(self) -> float:
        """The share of W that is held."""
        bands = self._bands
        whole = bands * bands if self.w.mirrored else bands * (bands + 1) // 2
        return int(self._used.sum() - len(self._used)) / whole

    @property
    def has_room_for_all(self) -> bool:
        return len(self.w.values) == AREA * self._most_slots(self.w.mirrored)

    @property
    def is_in_memory(self) -> bool:
        return bool(AREA * self._used.max() <= len(self.w.values))

    def require_intact(self) -> None:
        """Count the blocks, and refuse to go on if one could not be written or read."""
        self._used, failed = np.array(self._team.gather(self.w.state)).T
        if failed.any():
            raise OutOfRoom

    def widen(self) -> None:
        """Go on in float64."""
        values = self._reserve(np.float64, self.w.mirrored)
        if not self.is_in_memory or AREA * self._used.max() > len(values):
            raise OutOfRoom
        count = self.w.state[0] * AREA
        values[:count] = self.w.values[:count]
        self.w = self.w._replace(values=values)

    def release(self) -> None:
        del self.w

    def _begin(self, values: Array, file: int, mirrored: bool, whole: bool) -> None:
        slots, state = np.zeros((self._bands, self._bands), np.int32), np.zeros(2, np.int64)
        holders = np.arange(self._bands) % self._team.size
        self.w = Blocks(slots, values, file, state, mirrored, holders, self._team.rank)
        blocks.to_identity(self.w, self._size, whole, self._team.run)
        self.require_intact()

    def _most_slots(self, mirrored: bool) -> int:
        bands = self._bands
        return (self._most_columns * bands if mirrored else bands * (bands + 1) // 2) + 1

    def _room(self, dtype: Any) -> int:
        free = self._team.run.budget.free()
        return int(free - self._spared) // (AREA * np.dtype(dtype).itemsize)

    def _reserve(self, dtype: Any, mirrored: bool) -> Array:
        """Its pages count only once they are written to."""
        room, most = self._room(dtype), self._most_slots(mirrored)
        if room < most:
            room -= min(room // 3, _BUFFER_BYTES // (AREA * np.dtype(dtype).itemsize))
        return lanes.aligned(AREA * min(max(room, self._most_columns + 1), most), dtype)
