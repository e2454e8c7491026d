"""The screen of all groups, and the components that the pairs which leave zero join."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from ooc_precision.covariance.grouped import GroupedCovariance, in_every_group
from ooc_precision.covariance.pairs import Pairs
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.glasso.components import screen_level
from ooc_precision.solvers.glasso.shape import coupling
from ooc_precision.solvers.joint.penalty import JointPenalty

_STRIP_VALUES = 2**21
_WORTH_SPLITTING = 300  # variables


def joined(labels: Array, rows: Array, columns: Array) -> Array:
    """The labels of components, after these pairs have joined theirs."""
    apart = np.flatnonzero(labels[rows] != labels[columns])
    if not len(apart):
        return labels
    ends = labels[rows[apart]], labels[columns[apart]]
    links = sp.csr_array((np.ones(len(apart), bool), ends), (len(labels),) * 2)
    return connected_components(links, directed=False)[1][labels]


class Screened:
    """A pair that the screen left out stays at zero while every |W_k| is within `margin`."""

    def __init__(self, covariance: GroupedCovariance, penalty: JointPenalty, run: Run) -> None:
        self.covariance, self.penalty, self._run = covariance, penalty, run
        self.numbering = numbering = covariance.numbering
        self.std = numbering.spread(np.sqrt(covariance.diagonal))
        level = penalty.level(numbering.n_groups)
        self.margin = level - screen_level(level)
        self._kept = covariance.screen(screen_level(level), run)
        self.n_pairs = self._kept.size
        #: For each group and variable, its pairs that the screen kept.
        self.degrees = np.zeros(self.std.shape)
        #: Each variable's component. For each of those, its size and its coupling.
        self.labels, strengths = self._components()
        self.sizes = np.bincount(self.labels)
        self.couplings = coupling(strengths, self.labels)

    def _chunks(self) -> Iterator[tuple[Pairs, Array]]:
        """Pairs of variables, with their S in the group that follows."""
        variables, groups = self.numbering.variables, self.numbering.groups
        for rows, columns, values in self._kept.chunks():
            self._run.check()
            yield Pairs(variables[rows], variables[columns], values), groups[rows]

    def _components(self) -> tuple[Array, Array]:
        """Pairs that one group lifts alone come first, so that few need S in the other groups."""
        (alpha, beta, fused), (count, p) = self.penalty, self.std.shape
        labels, strengths = np.arange(p), np.zeros(count * p)
        for pairs, groups in self._chunks():
            sizes = abs(pairs.values)
            labels = joined(labels, *pairs.where(sizes > alpha + (1 + fused) * beta)[:2])
            beyond = np.maximum(sizes - alpha - beta, 0)
            beyond /= self.std[groups, pairs.rows] * self.std[groups, pairs.columns]
            for end in pairs[:2]:
                places = groups.astype(np.int64) * p + end
                strengths += np.bincount(places, beyond, count * p)
                self.degrees += np.bincount(places, None, count * p).reshape(count, p)
        for pairs, _ in self._chunks():
            rows, columns, _ = pairs.where(labels[pairs.rows] != labels[pairs.columns])
            moves = self.penalty.moves(in_every_group(self.covariance, rows, columns, self._run))
            labels = joined(labels, rows[moves], columns[moves])
        return np.unique(labels, return_inverse=True)[1], strengths.reshape(count, p).max(axis=0)

    def near_pairs(self, members: Array, pair_bytes: int) -> tuple[Array, Array]:
        """The keys among the members, and S, of the pairs that a W within `margin` could move."""
        size, place = len(members), np.full(len(self.labels), -1, np.int64)
        place[members] = np.arange(size)
        keys, values, total = [np.empty(0, np.int64)], [np.empty((0, len(self.std)))], 0
        for pairs, _ in self._chunks():
            inside = self.labels[pairs.rows] == self.labels[pairs.columns]
            rows, columns, _ = pairs.where(inside & (place[pairs.rows] >= 0))
            s = in_every_group(self.covariance, rows, columns, self._run)
            near = self.penalty.moves(s, self.margin)
            keys.append(place[rows[near]] * size + place[columns[near]])
            values.append(s[near])
            total += len(keys[-1])
            needed = 4 * total * (s.shape[1] + 1) * 8
            self._run.budget.require(needed, f"over {total:,} candidate pairs", "raise alpha")
        distinct, first = np.unique(np.concatenate(keys), return_index=True)
        purpose = f"{len(distinct):,} candidate pairs"
        self._run.budget.require(pair_bytes * len(distinct), purpose, "raise alpha")
        return distinct, np.concatenate(values)[first]

    def blocks(self, members: Array) -> Array:
        """For each group and member, a label. Θ_k is zero between different ones.

        A variable is alone where it is constant. Under the group penalty, an edge of one group
        needs a path of |S_k| > alpha in that group itself.
        """
        places, size = self.numbering.places[:, members], len(members)
        own = np.unique(self.labels[members], return_inverse=True)[1]
        labels = np.where(places >= 0, own, size + np.arange(size))
        large = np.flatnonzero(np.bincount(own) >= _WORTH_SPLITTING)
        for component in () if self.penalty.fused and self.penalty.beta else large:
            for k in range(len(places)):
                inside = np.flatnonzero(labels[k] == component)
                labels[k, inside] = 2 * size + inside[self._roots(places[k, inside])]
        return labels

    def _roots(self, places: Array) -> Array:
        """For each of one group's places, the first that |S| > alpha connects it with."""
        labels, run = np.arange(len(places)), self._run
        for strip in spans(len(places), _STRIP_VALUES // max(len(places), 1)):
            run.check()
            block = self.covariance.block(places[strip], places[strip.start :], run)
            rows, columns = np.nonzero(np.abs(block, out=block) > self.penalty.alpha)
            labels = joined(labels, rows + strip.start, columns + strip.start)
        _, firsts, which = np.unique(labels, return_index=True, return_inverse=True)
        return firsts[which]
