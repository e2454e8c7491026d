"""Steps that change many edges at once, each of which gains what it would have gained alone."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components, minimum_spanning_tree

from ooc_precision.covariance.pairs import Pairs, join
from ooc_precision.linalg.ordering import clusters
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.greedy.correlations import LANES, Correlations
from ooc_precision.solvers.greedy.gains import Limits, Scratch, select
from ooc_precision.solvers.greedy.groups import Groups
from ooc_precision.solvers.greedy.model import Factored, Model

# The variables of a dense block. Its three matrices then stay in the cache.
_BLOCK = 384
# Small groups share a block if they start within the same window of positions.
_WINDOW = 1024
_LEAST_QUOTA = 16  # Edges for which a block is worth its columns of W.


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
    """Take the steps of blocks that share no group, and so do not disturb each other."""
    model, p = fitted.model, fitted.model.pattern.size
    diagonal, owner = model.t[:p].copy(), np.full(p, -1)
    results = list(_stepped(fitted, layer, closed, correlations, run))
    for number, (block, result) in enumerate(zip(layer, results, strict=True)):
        diagonal[block.positions], owner[block.positions] = result.diagonal, number
    first, second = owner[model.pattern.rows], owner[model.pattern.columns]
    outside = (first < 0) | (first != second)
    edges = join(result.edges for result in results)
    return model.changed(diagonal, outside, edges, np.concatenate([r.s for r in results]))


def cluster_blocks(model: Model, enter: float, n_wanted: int, turn: int) -> list[Block]:
    """Blocks for `step_at_once` that are clusters of the graph. They differ from turn to turn."""
    rng, pattern = np.random.default_rng(turn), model.pattern
    weights = model.s[pattern.size :] ** 4 * rng.exponential(size=pattern.n_edges)
    found = clusters(pattern, weights, _BLOCK - 7 * (turn % 8))
    found = [found[k] for k in rng.permutation(len(found))[: -(-n_wanted // _LEAST_QUOTA)]]
    sizes = np.cumsum([len(members) for members in found])
    quotas = np.diff(np.rint(sizes / sizes[-1] * n_wanted), prepend=0).astype(int)
    limits = Limits(enter, -np.inf, 0)
    return [Block(m, limits._replace(quota=int(q))) for m, q in zip(found, quotas, strict=True)]


def step_at_once(
    fitted: Factored, blocks: list[Block], closed: Array, correlations: Correlations, run: Run
) -> tuple[Model, Array]:
    """The model with the edges that any block adds at zero, and the sum of all blocks' steps.

    The blocks share no variable. Each steps as if it were alone, which needs only one factor.
    The sum may go too far.
    """
    model, p = fitted.model, fitted.model.pattern.size
    results = list(_stepped(fitted, blocks, closed, correlations, run))
    edges, s = join(r.edges for r in results), np.concatenate([r.s for r in results])
    new = np.flatnonzero(model.pattern.find(edges.rows, edges.columns) < 0)
    added = edges.where(new)._replace(values=np.zeros(len(new)))
    wider = model.changed(model.t[:p], np.arange(model.pattern.n_edges), added, s[new])
    entries = np.concatenate(
        [*(block.positions for block in blocks), p + wider.pattern.find(edges.rows, edges.columns)]
    )
    reached = np.concatenate([*(result.diagonal for result in results), edges.values])
    return wider, np.bincount(entries, reached - wider.t[entries], len(wider.t))


class _Stepped(NamedTuple):
    """T within a block after its steps, and S at its edges."""

    diagonal: Array
    edges: Pairs
    s: Array


def _stepped(
    fitted: Factored, blocks: list[Block], closed: Array, correlations: Correlations, run: Run
) -> Iterator[_Stepped]:
    """Run the forward and backward steps on the dense W of each block."""
    matrix = fitted.model.pattern.matrix(fitted.model.t)

    def step(task: tuple[Block, Array]) -> _Stepped:
        run.check()
        (positions, limits), s = task
        size = len(positions)
        w = np.hstack(
            run.map(lambda part: fitted.factor.block(positions, part), spans(size, LANES))
        )
        t = np.ascontiguousarray(matrix[positions][:, positions].toarray())
        pairs, listed = np.empty((size * size // 2, 2), np.int32), np.argwhere(np.tril(t, -1))
        pairs[: len(listed)] = listed
        select(
            s, w, t, closed[positions], limits, pairs, len(listed), Scratch(*np.empty((5, size)))
        )
        later, earlier = np.nonzero(np.tril(t, -1))
        found = Pairs(positions[earlier], positions[later], t[later, earlier])
        return _Stepped(t.diagonal().copy(), found, s[later, earlier])

    for wave in spans(len(blocks), run.threads * correlations.team.size):
        tasks = [(b, correlations.block(b.positions, b.positions)) for b in blocks[wave]]
        yield from run.distribute(step, tasks)
