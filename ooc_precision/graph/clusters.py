"""Groups of variables. Clusters are numbered from 0 by falling size."""

from typing import Any

import numpy as np
import scipy.sparse as sp

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError

# Each pass starts from the last one's clusters; after two, modularity gains under 1%.
_LEIDEN_PASSES = 2


def by_size(labels: Array) -> Array:
    """The same partition, renumbered from the largest cluster down. Ties keep their order."""
    _, first, inverse, sizes = np.unique(
        labels, return_index=True, return_inverse=True, return_counts=True
    )
    return np.argsort(np.lexsort((first, -sizes)))[inverse]


def modularity_clusters(adjacency: sp.csr_array, resolution: float = 1.0, seed: int = 0) -> Array:
    """Leiden clusters (Traag et al. 2019), weighting each edge by its magnitude."""
    from graspologic_native import leiden_csr

    labels = np.arange(adjacency.shape[0])
    linked = np.flatnonzero(np.diff(adjacency.indptr))
    if len(linked):
        graph = adjacency[linked][:, linked]
        weights = np.nan_to_num(abs(graph.data), nan=1.0)
        _, found = leiden_csr(
            graph.indptr.astype(np.int64),
            graph.indices.astype(np.int32),
            weights / weights.mean(),
            len(linked),
            resolution=float(resolution),
            iterations=_LEIDEN_PASSES,
            seed=int(seed),
        )
        labels[linked[list(found)]] = len(labels) + np.fromiter(found.values(), np.int64)
    return by_size(labels)


def persistence_clusters(heights: Array, neighbors: Any, persistence: float) -> Array:
    """The basins of `heights` over a neighbour graph, merged where a peak is not prominent.

    The sweep goes from the highest vertex down. A vertex with no swept neighbour starts a basin;
    any other joins the neighbouring basin with the highest peak. Where basins meet, one whose peak
    is at most `persistence` above the meeting point is merged into the basin it meets.

    Vertices of height 0 are swept by their distance from the others, and join the nearest basin.
    In the order of their numbers, they would make stripes across an image.
    """
    from scipy.sparse.csgraph import dijkstra

    size = len(heights)
    if neighbors.shape != (size, size):
        raise InputError(
            f"The neighbour graph has shape {neighbors.shape}, and the model has {size:,} "
            "variables. Give a row and a column for each."
        )
    pattern = sp.csr_array(neighbors) != 0
    pattern, raised = sp.csr_array(pattern + pattern.T), np.flatnonzero(heights > 0)
    distances = np.zeros(size)
    if 0 < len(raised) < size:
        pattern.indices, pattern.indptr = pattern.indices.astype("i4"), pattern.indptr.astype("i4")
        distances = dijkstra(pattern, indices=raised, unweighted=True, min_only=True)
    # From here on a vertex is known by its rank, so the smaller of two is the higher.
    order = np.lexsort((distances, -heights))
    higher = sp.csr_array(sp.tril(pattern[order][:, order], -1))
    level, bounds = heights[order].tolist(), higher.indptr.tolist()
    distance = distances[order].tolist()
    # A basin is a cluster; a range is all that is connected so far. Each is named by its peak.
    basins, ranges = list(range(size)), list(range(size))
    for vertex in range(size):
        met: dict[int, int] = {}
        nearer = []
        for other in higher.indices[bounds[vertex] : bounds[vertex + 1]].tolist():
            peak, basin = _root(ranges, other), _root(basins, other)
            met[peak] = min(basin, met.get(peak, basin))
            if distance[other] < distance[vertex]:
                nearer.append(basin)
        if met:
            highest = min(met)
            basins[vertex], ranges[vertex] = min(nearer or met.values()), highest
            for peak, basin in met.items():
                ranges[peak] = highest
                if peak != highest and level[peak] - level[vertex] <= persistence:
                    first, second = sorted((basin, _root(basins, met[highest])))
                    basins[second] = first
    labels = np.empty(size, np.int64)
    labels[order] = [_root(basins, vertex) for vertex in range(size)]
    return by_size(labels)


def _root(parents: list[int], vertex: int) -> int:
    while parents[vertex] != vertex:
        parents[vertex] = vertex = parents[parents[vertex]]
    return vertex


def modularity(adjacency: sp.csr_array, labels: Array) -> float:
    """Newman's modularity of a partition, weighting each edge by its magnitude."""
    entries = sp.coo_array(abs(adjacency))
    total = entries.data.sum()
    if not total > 0:
        return 0.0
    within = entries.data[labels[entries.row] == labels[entries.col]].sum()
    shares = np.bincount(labels[entries.row], entries.data) / total
    return float(within / total - shares @ shares)
