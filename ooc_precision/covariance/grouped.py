"""The covariances of several groups of samples, as the blocks on the diagonal of one S."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import PairList
from ooc_precision.covariance.prepare import Prepared
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.run import Run


class Layers(NamedTuple):
    """A symmetric matrix for each group, as a row of `values` on one pattern of the variables."""

    pattern: Pattern
    values: Array

    @property
    def edge_values(self) -> Array:
        return self.values[:, self.pattern.size :]

    def scaled(self, factors: Array) -> "Layers":
        """With each row and column times its factor in that group."""
        ends = factors[:, self.pattern.rows] * factors[:, self.pattern.columns]
        return Layers(self.pattern, self.values * np.hstack([factors * factors, ends]))

    def among(self, members: Array) -> "Layers":
        """On some ascending variables, which are numbered again from 0."""
        pattern, place = self.pattern, np.full(self.pattern.size, -1, np.int32)
        place[members] = np.arange(len(members))
        rows, columns = place[pattern.rows], place[pattern.columns]
        edges = np.flatnonzero((rows >= 0) & (columns >= 0))
        values = self.values[:, np.append(members, pattern.size + edges)]
        return Layers(Pattern(len(members), rows[edges], columns[edges]), values)


def pattern_of(keys: Array, size: int) -> Pattern:
    """From ascending `Pattern.key`s."""
    return Pattern(size, *(end.astype(np.int32) for end in np.divmod(keys, max(size, 1))))


def stacked(blocks: sp.csr_array, n_groups: int) -> sp.csr_array:
    """The equal blocks on a diagonal, one above the other."""
    size = blocks.shape[0] // n_groups
    return sp.csr_array(
        (blocks.data, blocks.indices % size, blocks.indptr), (blocks.shape[0], size)
    )


class Numbering:
    """Where each group's variables stand in the whole. Those that are constant in it have none."""

    def __init__(self, varies: Array) -> None:
        self.n_groups, self.n_variables = varies.shape
        #: For each group and variable, its place or -1.
        self.places = np.where(varies, np.cumsum(varies).reshape(varies.shape) - 1, -1)
        self.places = self.places.astype(np.int32)
        #: For each place.
        self.groups, self.variables = (each.astype(np.int32) for each in np.nonzero(varies))

    def spread(self, values: Array) -> Array:
        """From a value for each place to one for each group and variable, with 1 for the rest."""
        return np.append(values, 1.0)[self.places]

    def layers(self, matrix: sp.csr_array) -> Layers:
        upper, p = sp.triu(matrix, 1, format="coo"), self.n_variables
        upper.eliminate_zeros()
        keys = self.variables[upper.row].astype(np.int64) * p + self.variables[upper.col]
        keys, edges = np.unique(keys, return_inverse=True)
        values = np.zeros((self.n_groups, p + len(keys)))
        values[:, :p] = self.spread(matrix.diagonal())
        values[self.groups[upper.row], p + edges] = upper.data
        return Layers(pattern_of(keys, p), values)


class GroupedCovariance(Covariance):
    """`sizes` are the groups' effective numbers of samples."""

    def __init__(self, parts: Sequence[Covariance], numbering: Numbering, sizes: Array) -> None:
        n_samples = sum(part.n_samples for part in parts)
        super().__init__(n_samples, np.concatenate([part.diagonal for part in parts]))
        self.numbering, self.sizes, self._parts = numbering, sizes, parts
        self._firsts = offsets(np.array([part.n_variables for part in parts])).tolist()

    def _each(self) -> Iterator[tuple[int, Covariance, slice]]:
        for k, part in enumerate(self._parts):
            if part.n_variables:
                yield k, part, slice(self._firsts[k], self._firsts[k + 1])

    def screen(self, threshold: float, run: Run) -> PairList:
        pairs = PairList(run)
        for k, part, own in self._each():
            if part.n_variables > 1:
                with run.checkpoint.scope(f"group-{k}"):
                    for chunk in part.screen(threshold, run).chunks():
                        pairs.add(chunk.shifted(own.start, own.start))
        return pairs

    def screen_product(self, weights: Any, threshold: float, run: Run) -> PairList:
        pairs = PairList(run)
        for k, part, own in self._each():
            with run.checkpoint.scope(f"group-{k}"):
                for chunk in part.screen_product(weights[:, own], threshold, run).chunks():
                    pairs.add(chunk.shifted(0, own.start))
        return pairs

    def entries(self, rows: Array, columns: Array, run: Run) -> Array:
        out, groups = np.zeros(len(rows)), self.numbering.groups
        owners = np.where(groups[rows] == groups[columns], groups[rows], -1)
        for k, part, own in self._each():
            if len(at := np.flatnonzero(owners == k)):
                out[at] = part.entries(rows[at] - own.start, columns[at] - own.start, run)
        return out

    def block(self, rows: Array, columns: Array, run: Run) -> Array:
        out, groups = np.zeros((len(rows), len(columns))), self.numbering.groups
        for k, part, own in self._each():
            a, b = (np.flatnonzero(groups[side] == k) for side in (rows, columns))
            if len(a) and len(b):
                found = part.block(rows[a] - own.start, columns[b] - own.start, run)
                if found.shape == out.shape:
                    return found
                out[np.ix_(a, b)] = found
        return out

    def product(self, weights: Any, run: Run) -> Array:
        products = [part.product(weights[:, own], run) for _, part, own in self._each()]
        return np.hstack([np.empty((weights.shape[0], 0)), *products])


@dataclass(frozen=True)
class PreparedGroups(Prepared):
    """The means and scales of one group follow those of another, as in S."""

    parts: Sequence[Prepared] = ()


def in_every_group(covariance: GroupedCovariance, rows: Array, columns: Array, run: Run) -> Array:
    """S for some pairs of variables, as (pairs, groups). It is NaN where one is constant."""
    places = covariance.numbering.places
    out = np.full((len(rows), len(places)), np.nan)
    for k, own in enumerate(places):
        both = np.flatnonzero((own[rows] >= 0) & (own[columns] >= 0))
        out[both, k] = covariance.entries(own[rows[both]], own[columns[both]], run)
    return out
