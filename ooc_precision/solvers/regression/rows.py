"""Passes over the rows of a matrix, in blocks that stay in memory as far as they fit."""

from collections.abc import Callable

import numpy as np

from ooc_precision.data.source import Source
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.team import Team

_BLOCK_VALUES = 2**18  # A block stays in the cache between its two products.
_MOST_BLOCK_ROWS = 2**15
_LEAST_BLOCK_ROWS = 256  # Fewer leave a Gram product waiting for memory.
_WAVE = 16  # Blocks for each thread, while their terms are small.
_SMALL_TERM = 2**21
_HELD_SHARE = 0.8
_LARGEST_SQUARE = 1e290


def frozen(block: Array) -> Array:
    """A read-only view. Some inputs are read-only, and the two kinds would each be compiled for."""
    block = block.view()
    block.flags.writeable = False
    return block


class Rows:
    """The rows of `source` in `span`, which are this member's part of the team's matrix."""

    def __init__(self, source: Source, span: slice, team: Team) -> None:
        self.source, self.span, self.run, self.team = source, span, team.run, team
        self.width = source.n_variables
        self.n_local = span.stop - span.start
        counts = team.gather(self.n_local)
        self.n_total, first = sum(counts), sum(counts[: team.rank])
        #: Where these rows lie in the team's matrix.
        self.in_team = slice(first, first + self.n_local)
        height = min(max(_BLOCK_VALUES // (self.width + 1), _LEAST_BLOCK_ROWS), _MOST_BLOCK_ROWS)
        self.parts = spans(self.n_local, height)
        #: A block as read, as converted, and twice in float64.
        self.task_bytes = 32 * min(height, self.n_local) * (self.width + 2)
        #: How many times the matrix has been gone through.
        self.passes = 0
        self._held: dict[int, Array] = {}
        self._held_rows = 0

    def hold(self, spare: int) -> None:
        """From now on keep the blocks that fit beside `spare` bytes of other work."""
        room = _HELD_SHARE * (self.run.budget.free() - spare - self.run.threads * self.task_bytes)
        self._held_rows = int(room // (self.width * self.source.float_type.itemsize))

    def in_source(self, part: slice) -> slice:
        return slice(self.span.start + part.start, self.span.start + part.stop)

    def read(self, part: slice) -> Array:
        """Local rows as a contiguous float32 or float64 block."""
        block = self.source.read(self.in_source(part), slice(0, self.width))
        return frozen(np.ascontiguousarray(block, self.source.float_type))

    def block(self, part: slice) -> Array:
        """`read`, for one of `parts`."""
        if (block := self._held.get(part.start)) is None:
            block = self.read(part)
            if part.stop <= self._held_rows:
                self._held[part.start] = block
        return block

    def total(self, work: Callable[[slice, Array], Array], *shape: int) -> Array:
        """The sum of work(part, block) over all blocks of all members, added in a fixed order."""
        run, total = self.run, np.zeros(shape)
        with self.team.apart(), run.phase("Reading", self.n_local, "rows") as phase:
            for chosen in spans(len(self.parts), self._wave(total.nbytes)):
                run.check()
                parts = self.parts[chosen]
                terms = run.map(lambda part: work(part, self.block(part)), parts)[::-1]
                while terms:
                    total += terms.pop()
                phase.advance(parts[-1].stop - parts[0].start)
        self.passes += 1
        return self.team.sum(total)

    def visit(self, work: Callable[[slice, Array], None]) -> None:
        """A pass that adds nothing up."""

        def term(part: slice, block: Array) -> Array:
            work(part, block)
            return np.zeros(1)

        self.total(term, 1)

    def check_finite(self, part: slice, block: Array) -> None:
        if (bad := ~np.isfinite(block)).any():
            row, column = map(int, np.unravel_index(np.argmax(bad), bad.shape))
            what = "a missing value (NaN)" if np.isnan(block[row, column]) else "an infinity"
            place = self.source.describe_place(self.in_source(part).start + row, column)
            how = ", as --missing drop does in a fit" * bool(np.isnan(block[row, column]))
            raise InputError(
                f"{self.source.label} has {what} at {place}. Replace it, or drop that sample{how}."
            )

    def check_squares(self, squares: Array, part: slice, block: Array) -> None:
        """Refuse a block whose sums of squares are not finite."""
        if not (squares < _LARGEST_SQUARE).all():
            self.check_finite(part, block)
            raise InputError(
                f"{self.source.label} or its target has values too large to square. "
                "Change their unit."
            )

    def _wave(self, term_bytes: int) -> int:
        """How many blocks to hand to the threads at once."""
        if len(self.parts) < 2:
            return 1
        threads, room = self.run.threads, self.run.budget.share(0.7)
        if term_bytes <= _SMALL_TERM and room >= threads * (self.task_bytes + term_bytes * _WAVE):
            return _WAVE * threads
        return min(room // (self.task_bytes + term_bytes), threads)
