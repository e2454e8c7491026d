"""The centred data, with each variable on one rank."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ooc_precision.data.panel import Panel
from ooc_precision.data.variables import Variables
from ooc_precision.runtime.arrays import Array, spans

from .run import RankRun


class DealtVariables:
    """Indices count the variables that are not constant. Every method is collective."""

    def __init__(self, local: Variables, owners: Array, run: RankRun) -> None:
        #: This rank's vectors, in memory or on disk, and their indices in ascending order.
        self.local = local
        self.mine = np.flatnonzero(owners == run.ranks.rank).astype(np.int32)
        # Sorting 16-bit numbers takes linear time.
        self.owners = owners.astype(np.min_scalar_type(run.ranks.size))
        self._owned_before = np.cumsum(np.append(False, owners == run.ranks.rank), dtype=np.int32)
        self.n_samples, self.n_variables = local.n_samples, len(owners)

    def local_indices(self, indices: Array) -> Array:
        """Where this rank keeps variables that it owns. Not collective."""
        return self._owned_before[indices]

    def by_owner(self, indices: Array, run: RankRun) -> list[Array]:
        """For each rank, the positions in `indices` of the variables that it owns."""
        owners = self.owners[indices]
        ends = np.cumsum(np.bincount(owners, minlength=run.ranks.size))
        return np.split(np.argsort(owners, kind="stable"), ends[:-1])

    def shared(self, indices: Array, run: RankRun) -> Panel:
        """The same vectors on every rank."""
        positions = self.by_owner(indices, run)
        own = self.local.panel(self.local_indices(indices[positions[run.ranks.rank]]))
        return self._assemble(run.ranks.allgather(own, "shared"), positions)

    def fetch(self, indices: Array, run: RankRun) -> Panel:
        """The vectors that this rank names, which may differ from those that others name."""
        ranks, positions = run.ranks, self.by_owner(indices, run)
        asked = ranks.alltoall([indices[some] for some in positions])

        def answers() -> Iterator[Panel]:
            """One at a time, so that a rank whose vectors all others want holds a single copy."""
            for by in range(ranks.size):
                answer = self.local.panel(self.local_indices(asked[(ranks.rank + by) % ranks.size]))
                yield ranks.shift(answer, by, "fetch")

        sources = [(ranks.rank - by) % ranks.size for by in range(ranks.size)]
        return self._assemble(answers(), [positions[source] for source in sources])

    def combine(self, weights: Any, run: RankRun) -> Array:
        """The rows of weights @ Z on every rank, for the same CSR matrix on all."""
        with run.apart():
            partial = self.local.combine(weights[:, self.mine], run)
        return run.ranks.sum_in_place(partial)

    def stream(self, width: int, first: int = 0) -> Iterator[tuple[Array, Panel]]:
        """This rank's variables from index `first` on, `width` at a time. Not collective."""
        parts = spans(len(self.mine), width, start=int(self._owned_before[first]))
        return zip((self.mine[part] for part in parts), self.local.panels(parts), strict=True)

    def _assemble(self, panels: Any, positions: list[Array]) -> Panel:
        count = sum(map(len, positions))
        out = Panel(np.empty((count, self.n_samples), self.local.dtype), *np.empty((2, count)))
        for panel, where in zip(panels, positions, strict=True):
            for target, part in zip(out.parts, panel.parts, strict=True):
                target[where] = part
        return out
