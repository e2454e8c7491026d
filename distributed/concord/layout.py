"""The 1.5D layout (Koanantakool et al. 2018, Algorithm 3) and its transpose.

A product has a fixed operand, copied c_F times, and a rotated one, copied c_R times. Rank (f, r, k)
holds part (r, k) of the first and starts with part (f, k) of the second, where k counts the
m = P / (c_F c_R) places of a ring. One turn of the ring shows it the parts (f, ·), which make up
the f-th of c_F bands. So its tile of the product is its fixed part by that band, and the P tiles
cover the p × p matrix once.
"""

import math
from collections.abc import Iterator
from typing import TypeVar

import numpy as np

from ooc_precision.runtime.arrays import Array

from ..ranks import Ranks, even_parts

Value = TypeVar("Value")


class Layout:
    def __init__(self, ranks: Ranks, p: int, fixed_copies: int, rotated_copies: int) -> None:
        ring_size = ranks.size // (fixed_copies * rotated_copies)
        f, part = divmod(ranks.rank, rotated_copies * ring_size)
        r, k = divmod(part, ring_size)
        self.ring = ranks.split((f, r))
        #: The ranks with the same fixed part, and those that start with the same rotated part.
        self.fixed_team, self.rotated_team = ranks.split(part), ranks.split((f, k))
        #: The ranks that hold one whole copy of the fixed operand.
        self.layer = ranks.split(f)
        self.fixed_parts = even_parts(p, self.layer.size)
        self.rows, self.columns = self.fixed_parts[part], even_parts(p, fixed_copies)[f]
        self.rotated_part = even_parts(p, fixed_copies * ring_size)[f * ring_size + k]
        # A tile lies within one cell of this grid, so it meets only its own and the mirrored cell.
        side = math.gcd(fixed_copies, self.layer.size)
        cell = (part * side // self.layer.size, f * side // fixed_copies)
        self._partners = ranks.split(tuple(sorted(cell)))
        self._tiles = self._partners.uncounted().allgather((self.rows, self.columns))

    def rotate(self, part: Value) -> Iterator[Value]:
        """This rank's part of the rotated operand, then each of the others in its ring."""
        yield part
        for _ in range(self.ring.size - 1):
            yield (part := self.ring.shift(part, label="rotate"))

    def plus_transpose(self, tile: Array) -> Array:
        """This rank's tile of W + Wᵀ, in log₂(partners) messages by Bruck's algorithm."""
        partners, parcels = self._partners, []
        for rank, (rows, columns) in enumerate(self._tiles):
            block = tile[_within(columns, self.rows), _within(rows, self.columns)]
            if block.size:
                parcels.append((partners.rank, rank, block))
        for distance in (1 << step for step in range((partners.size - 1).bit_length())):
            leaves = [(to - partners.rank) % partners.size & distance for _, to, _ in parcels]
            outgoing = [
                (source, to, np.ascontiguousarray(block))
                for (source, to, block), leaving in zip(parcels, leaves, strict=True)
                if leaving
            ]
            parcels = [parcel for parcel, gone in zip(parcels, leaves, strict=True) if not gone]
            parcels += partners.shift(outgoing, distance, "transpose")
            del outgoing
        out = tile.copy()
        for source, _, block in parcels:
            rows, columns = self._tiles[source]
            out[_within(columns, self.rows), _within(rows, self.columns)] += block.T
        return out


def _within(wanted: slice, held: slice) -> slice:
    """Where the part of `wanted` that is held lies, counted from the start of `held`."""
    first = max(wanted.start, held.start)
    return slice(first - held.start, max(min(wanted.stop, held.stop), first) - held.start)
