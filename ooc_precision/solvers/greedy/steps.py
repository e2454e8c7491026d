"""Steps that change many edges at once, each of which gains what it would have gained alone."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from ooc_precision.covariance.pairs import Pairs, join
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.greedy.correlations import LANES, Correlations
from ooc_precision.solvers.greedy.gains import Limits, select
from ooc_precision.solvers.greedy.groups import Groups
from ooc_precision.solvers.greedy.model import Factored, Model

# The variables of a dense block. Its three matrices then stay in the cache.
_BLOCK = 384
# Small groups share a block if they start within the same window of positions.
_WINDOW = 1024


class Block(NamedTuple):
    positions: Array
    limits: Limits


def components(model: Model) -> Array:
    pattern = model.pattern
    links = pattern.off_diagonal(np.ones(pattern.n_edges))
    return connected_components(links, directed=False)[1]


def bridge(
    model: Model, w: Array, pairs: Pairs, labels: Array, correlations: Correlations
) -> Model:
    """Join components by the best forest of `pairs`, which come in descending order of gain.

    Such edges change no covariance within a component, so their steps are exact and independent.
    """
    if not pairs.size:
        return model
    p, ends = model.pattern.size, np.sort([labels[pairs.rows], labels[pairs.columns]], axis=0)
    firsts = np.unique(model.pattern.key(*ends), return_index=True)[1]
    ranks = sp.csr_array((firsts + 1.0, tuple(ends[:, firsts])), (p, p))
    rows, columns, _ = pairs.where(np.sort(minimum_spanning_tree(ranks).data.astype(int) - 1))
    s = correlations.entries(rows, columns)
    slope = s / ((1 - s) * (1 + s))
    rise = np.bincount(rows, slope * s, p) + np.bincount(columns, slope * s, p)
    added = Pairs(rows, columns, -slope / np.sqrt(w[rows] * w[columns]))
    return model.changed(model.t[:p] + rise / w[:p], np.arange(model.pattern.n_edges), added, s)


def layers(pairs: Pairs, limits: Limits, groups: Groups) -> Iterator[list[Block]]:
    """Put the variables of pairs into blocks, in order. The blocks of a layer share no group.

    A pair with a value above zero is one to add, and raises its block's quota.
    """
    windows = groups.start[pairs.rows] // _WINDOW
    order = np.argsort(windows, kind="stable")
    starts = np.flatnonzero(np.diff(windows[order])) + 1
    queues = [_blocks(pairs.where(some), limits) for some in np.split(order, starts)]
    for layer in itertools.zip_longest(*queues):
        yield [block for block in layer if block is not None]


def _blocks(pairs: Pairs, limits: Limits) -> Iterator[Block]:
    while pairs.size:
        ends = np.column_stack(pairs.where(slice(_BLOCK * 8))[:2]).ravel()
        appearances = np.sort(np.unique(ends, return_index=True)[1])
        count = (appearances[_BLOCK] if len(appearances) > _BLOCK else len(ends)) // 2
        quota = np.count_nonzero(pairs.values[:count] > 0)
        yield Block(np.unique(ends[: 2 * count]), limits._replace(quota=int(quota)))
        pairs = pairs.where(slice(count, None))


def step_blocks(
    fitted: Factored, layer: list[Block], closed: Array, correlations: Correlations, run: Run
) -> Model:
    """Run the forward and backward steps on the dense W of each block."""
    model, p = fitted.model, fitted.model.pattern.size
    matrix, diagonal = model.pattern.matrix(model.t), model.t[:p].copy()
    edges, correlation = [], []

    def step(task: tuple[Block, Array]) -> tuple[Array, Pairs, Array]:
        run.check()
        (positions, limits), s = task
        size = len(positions)
        w = np.hstack(
            run.map(lambda part: fitted.factor.block(positions, part), spans(size, LANES))
        )
        t = np.ascontiguousarray(matrix[positions][:, positions].toarray())
        pairs, listed = np.empty((size * size // 2, 2), np.int32), np.argwhere(np.tril(t, -1))
        pairs[: len(listed)] = listed
        select(s, w, t, closed[positions], limits, pairs, len(listed), np.empty((5, size)))
        later, earlier = np.nonzero(np.tril(t, -1))
        found = Pairs(positions[earlier], positions[later], t[later, earlier])
        return t.diagonal().copy(), found, s[later, earlier]

    owner = np.full(p, -1)
    for wave in spans(len(layer), run.threads * correlations.team.size):
        tasks = [(b, correlations.block(b.positions, b.positions)) for b in layer[wave]]
        for number, (own, found, s) in enumerate(run.distribute(step, tasks), wave.start):
            diagonal[layer[number].positions], owner[layer[number].positions] = own, number
            edges.append(found)
            correlation.append(s)
    first, second = owner[model.pattern.rows], owner[model.pattern.columns]
    outside = (first < 0) | (first != second)
    return model.changed(diagonal, outside, join(edges), np.concatenate(correlation))
