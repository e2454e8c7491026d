"""Orderings and partitions of a pattern, by METIS. A long one can raise `Stopped`."""

import itertools

import numpy as np

from ooc_precision.linalg import metis
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array, offsets, spans

_WORTH_ORDERING = 64


def metis_bytes(pattern: Pattern) -> int:
    """About what METIS allocates, as measured on expanders, which coarsen worst."""
    return 200 * pattern.n_edges + 150 * pattern.size


def fill_reducing_order(pattern: Pattern) -> Array:
    """The variables in the order in which to eliminate them."""
    if pattern.size < _WORTH_ORDERING or 3 * pattern.n_edges > pattern.size**2:
        return np.argsort(pattern.row_sums(), kind="stable")
    if pattern.n_edges == 0:
        return np.arange(pattern.size)
    return metis.nested_dissection(*pattern.adjacency[:2])


def clusters(pattern: Pattern, weights: Array, largest: int) -> list[Array]:
    """Sets of at most `largest` variables, with little weight on the edges between them."""
    count = -(-pattern.size // int(0.95 * largest + 1)) if pattern.size > largest else 1
    labels = np.arange(pattern.size) * count // pattern.size
    if count > 1 and pattern.n_edges > 0:
        labels = metis.partition(count, *_weighted(pattern, weights))
    order, bounds = np.argsort(labels, kind="stable"), offsets(np.bincount(labels))
    # METIS may leave a part empty or too large.
    return [
        order[part]
        for first, last in itertools.pairwise(bounds)
        for part in spans(last, largest, first)
    ]


def nested_clusters(pattern: Pattern, weights: Array, size: int) -> Array:
    """An order in which each run of about `size` variables, or of twice that, is a cluster."""
    if pattern.n_edges == 0 or pattern.size <= size:
        return np.arange(pattern.size)
    labels = metis.partition(-(-pattern.size // size), *_weighted(pattern, weights), halving=True)
    return np.argsort(labels, kind="stable")


def _weighted(pattern: Pattern, weights: Array) -> tuple[Array, Array, Array]:
    starts, neighbours, edges = pattern.adjacency
    levels = (1 + 100 * weights / max(weights.max(), 1e-300)).astype(np.int64)
    return starts, neighbours, levels[edges]
