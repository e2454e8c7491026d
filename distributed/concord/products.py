"""HP-CONCORD's products. Each rank holds one tile of ΩS, and the entries of Ω inside it."""

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import PairList, pairs_above
from ooc_precision.covariance.screen import dense_products
from ooc_precision.data.panel import Panel
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.solvers.concord.problem import Entries, in_order, keys_of, union

from ..covariance import DealtCovariance
from ..leader import round_alike
from ..ranks import even_parts
from ..run import RankRun
from .layout import Layout

_STRIP_VALUES = 2**18
_BYTES_PER_ENTRY = 100


class _Tiled:
    def __init__(self, layout: Layout, p: int, run: RankRun) -> None:
        self._layout, self._size, self._run = layout, p, run
        self.rounds_alike = round_alike(run)
        self._shape = tuple(part.stop - part.start for part in (layout.rows, layout.columns))

    def share(self, upper: Entries) -> Entries:
        both = upper.mirrored(self._size)
        rows, columns = self._in_tile(both.keys)
        height, width = self._shape
        return both.where((rows >= 0) & (rows < height) & (columns >= 0) & (columns < width))

    def whole(self, share: Entries) -> Entries:
        upper = share.where(share.keys // self._size <= share.keys % self._size)
        size = self._run.control.sum(len(upper.keys))
        self._run.budget.require(_BYTES_PER_ENTRY * size, f"a result of {size:,} pairs")
        shares = self._run.ranks.allgather(upper, "result")
        return in_order(*map(np.concatenate, zip(*shares, strict=True)))

    def total(self, keys: Array, *terms: Array) -> Array:
        return self._run.ranks.sum(np.array([values.sum() for values in terms]))

    def largest(self, value: float) -> float:
        return float(self._run.ranks.max(value))

    def _in_tile(self, keys: Array) -> tuple[Array, Array]:
        rows, columns = np.divmod(keys, self._size)
        return rows - self._layout.rows.start, columns - self._layout.columns.start

    def _select(self, tile: Array, needed: Array, threshold: float) -> Entries:
        """The entries of (W + Wᵀ)/2 that are needed or exceed the threshold."""
        layout, run = self._layout, self._run
        twice = layout.plus_transpose(tile)
        with run.apart():
            listed = PairList(run)
            for strip in spans(len(twice), _STRIP_VALUES // max(self._shape[1], 1)):
                found = pairs_above(twice[strip], 2 * threshold)
                listed.add(found.shifted(layout.rows.start + strip.start, layout.columns.start))
            run.budget.require(_BYTES_PER_ENTRY * listed.size, f"{listed.size:,} candidate pairs")
            rows, columns, _ = listed.collect()
        keys = union(needed, keys_of(rows, columns, self._size))
        return Entries(keys, twice[self._in_tile(keys)] / 2)

    def _add_product(self, weights: sp.csr_array, vectors: Panel, out: Array) -> None:
        parts = even_parts(len(out), self._run.threads)
        self._run.map(lambda part: vectors.add_combinations(weights[part], out[part]), parts)


class Cov(_Tiled):
    """Columns of S stay in place, and the sparse step rotates."""

    name = "cov"

    def __init__(self, covariance: Covariance, layout: Layout, run: RankRun) -> None:
        super().__init__(layout, covariance.n_variables, run)
        self._columns = Panel.of(_columns_of_s(covariance, layout, run))
        self._product, self._change = np.zeros((2, *self._shape[::-1]))

    def curvature(self, step: Entries) -> float:
        layout, shape = self._layout, (self._shape[1], self._size)
        rows, columns = self._in_tile(step.keys)
        own = (step.values, columns.astype(np.int32), (rows + layout.rows.start).astype(np.int32))
        team = layout.rotated_team.allgather(own, "replicate")
        self._change[:] = 0
        for values, *coordinates in layout.rotate(
            tuple(map(np.concatenate, zip(*team, strict=True)))
        ):
            self._add_product(
                sp.csr_array((values, coordinates), shape), self._columns, self._change
            )
        return float(self.total(step.keys, step.values * self._change[columns, rows])[0])

    def accept(self) -> None:
        self._product += self._change

    def gradient(self, iterate: Entries, needed: Array, threshold: float) -> Entries:
        return self._select(self._product.T, needed, threshold)


class Obs(_Tiled):
    """Rows of Ω and of Y = ΩZ stay in place, and the data Z rotates."""

    name = "obs"

    def __init__(self, covariance: DealtCovariance, layout: Layout, run: RankRun) -> None:
        super().__init__(layout, covariance.n_variables, run)
        part = layout.rotated_part
        place = slice(part.start - layout.columns.start, part.stop - layout.columns.start)
        self._data = place, _fetch(covariance, part, run)
        self._rows = self._change = np.zeros((self._shape[0], covariance.n_samples))

    def curvature(self, step: Entries) -> float:
        weights = sp.csc_array((step.values, self._in_tile(step.keys)), self._shape)
        partial = np.zeros_like(self._rows)
        for place, vectors in self._layout.rotate(self._data):
            self._add_product(weights[:, place].tocsr(), vectors, partial)
        self._change = self._layout.fixed_team.sum(partial)
        return float(self.total(step.keys, self._change**2)[0]) / self._layout.fixed_team.size

    def accept(self) -> None:
        self._rows = self._rows + self._change

    def gradient(self, iterate: Entries, needed: Array, threshold: float) -> Entries:
        tile, rows = np.empty(self._shape), Panel.of(self._rows)
        for place, vectors in self._layout.rotate(self._data):
            dense_products(rows, vectors, tile[:, place], self._run)
        return self._select(tile, needed, threshold)


def _fetch(covariance: DealtCovariance, part: slice, run: RankRun) -> Panel:
    return covariance.variables.fetch(np.arange(part.start, part.stop), run)


def _columns_of_s(covariance: Covariance, layout: Layout, run: RankRun) -> Array:
    """S[:, rows of the tile]. Each member of a team meets its share of the data, then they pool."""
    p, mine = covariance.n_variables, layout.rows
    if not isinstance(covariance, DealtCovariance):
        with run.apart():
            return covariance.block(np.arange(p), np.arange(mine.start, mine.stop), run)
    layer, team, own = layout.layer, layout.fixed_team, _fetch(covariance, mine, run)
    out, turns = np.empty((p, len(own))), even_parts(layer.size, team.size)
    guest, turned = own, 0
    for turn in range(turns[team.rank].start, turns[team.rank].stop):
        guest, turned = layer.shift(guest, turn - turned, "form S"), turn
        dense_products(guest, own, out[layout.fixed_parts[layer.rank - turn]], run)
    parts = [[layout.fixed_parts[layer.rank - t] for t in range(s.start, s.stop)] for s in turns]
    pooled = team.allgather([out[part] for part in parts[team.rank]], "pool S")
    for theirs, blocks in zip(parts, pooled, strict=True):
        for part, block in zip(theirs, blocks, strict=True):
            out[part] = block
    return out
