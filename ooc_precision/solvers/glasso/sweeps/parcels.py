"""Blocks for the columns of other members, which wait until the team trades them."""

from typing import Any, NamedTuple

import numpy as np

from ooc_precision.linalg import lanes
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.team import Team
from ooc_precision.solvers.glasso.sweeps import blocks
from ooc_precision.solvers.glasso.sweeps.blocks import ALL_ROWS, AREA, Blocks

_BLOCKS_PER_TRADE = 2048  # So few stay in the cache until they are sent.
_LEAST_PER_MEMBER, _BLOCKS_PER_TASK = 256, 512


class Outbox(NamedTuple):
    """For each member: the count of its blocks; their bands of rows and of columns; and values."""

    counts: Array
    bands: Array
    values: Array
    #: From this count on, no more work should be begun.
    enough: int


def outbox(team: Team, spare: int, dtype: Any, buffers: lanes.Buffers) -> Outbox:
    """Work that is under way may add `spare` blocks for each member."""
    enough = max(_BLOCKS_PER_TRADE // max(team.size - 1, 1), _LEAST_PER_MEMBER)
    room = enough + spare if team.size > 1 else 0
    values = buffers.take("outbox", team.size * room * AREA, dtype)
    bands = np.empty((team.size, room, 2), np.int64)
    return Outbox(np.zeros(team.size, np.int64), bands, values, enough)


@bare_kernel
def is_full(box: Outbox) -> bool:
    full = False
    for count in box.counts:
        full |= count >= box.enough
    return full


@bare_kernel
def post(box: Outbox, member: int, row_band: int, column_band: int, block: Array) -> None:
    number = lanes.take_number(box.counts[member:])
    box.bands[member, number, 0], box.bands[member, number, 1] = row_band, column_band
    at = (member * box.bands.shape[1] + number) * AREA
    blocks.copy(block, np.int64(0), box.values, at, ALL_ROWS)


def trade(w: Blocks, box: Outbox, finished: bool, team: Team) -> bool:
    """Store what the others have for this member. Returns whether all have `finished`."""
    if team.size == 1:
        return finished
    values = box.values.reshape(team.size, -1, AREA)
    parcels = [(finished, box.bands[k, :n], values[k, :n]) for k, n in enumerate(box.counts)]
    received = team.trade(parcels)
    box.counts[:] = 0
    tasks = [
        (bands[part], held[part])
        for _, bands, held in received
        for part in spans(len(bands), _BLOCKS_PER_TASK)
    ]
    team.run.map(lambda task: _store_all(w, *task), tasks)
    return all(parcel[0] for parcel in received)


@bare_kernel
def _store_all(w: Blocks, bands: Array, values: Array) -> None:
    for number in range(len(bands)):
        blocks.store(w, bands[number, 0], bands[number, 1], values[number], False)
    lanes.end_streams()
