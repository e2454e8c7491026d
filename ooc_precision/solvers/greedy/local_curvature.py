"""A guess at the inverse Hessian of the likelihood, for graphs with many loops.

The Hessian is the covariance of the products x_i x_j on the pattern, for x drawn from the model.
Each product is regressed on a few earlier ones nearby, which gives a sparse factor of the inverse
(Vecchia's approximation). In a random order the first variables lie far apart, so all scales are
covered. The covariances come from draws of x.
"""

import heapq
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.jit import bare_kernel, kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.greedy.inverse import GroupedFactor

_DRAWS = 256
# A variable's products are regressed this many at a time, with this many in all. Tuned on a scan.
_AT_ONCE, _WIDTH = 16, 80
_MOST_VISITED = 2000
_HUB = 16  # Variables with more edges go first, so that no variable has many earlier neighbours.
_RIDGE = 1e-13
_VARIABLES_PER_TASK = 512


class _Products(NamedTuple):
    """Those of variable v are from starts[rank[v]] on: v with itself, and with earlier ones."""

    rank: Array
    starts: Array
    owners: Array
    partners: Array


class _Graph(NamedTuple):
    indptr: Array
    indices: Array
    lengths: Array


def local_bytes(pattern: Pattern) -> int:
    return 24 * _DRAWS * pattern.size + 16 * _WIDTH * (pattern.size + pattern.n_edges)


def local_inverse(
    pattern: Pattern, s: Array, factor: GroupedFactor, run: Run
) -> Callable[[Array], Array]:
    """A positive definite map from changes in W to changes in T."""
    p, size, rng = pattern.size, len(s), np.random.default_rng(0)
    noise = np.eye(p) if p <= _DRAWS else rng.standard_normal((p, _DRAWS)) / np.sqrt(_DRAWS)
    draws, degrees = factor.colour(noise), pattern.row_sums()
    del noise
    variables = np.lexsort((rng.random(p), -degrees * (degrees > _HUB)))
    rank = np.argsort(variables)
    ends = np.concatenate([np.tile(np.arange(p), (2, 1)), [pattern.rows, pattern.columns]], axis=1)
    owners, partners = np.where(rank[ends[0]] > rank[ends[1]], ends, ends[::-1])
    order = np.argsort(rank[owners], kind="stable")
    products = _Products(rank, offsets(np.bincount(rank[owners])), owners[order], partners[order])
    indptr, indices, edges = pattern.adjacency
    graph = _Graph(indptr, indices, 1e-3 - np.log(np.clip(abs(s[p:]), 1e-3, 1))[edges])
    regressors, weights = np.zeros((size, _WIDTH), np.int32), np.zeros((size, _WIDTH))

    def regress(part: slice) -> None:
        run.check()
        _regress(variables[part], products, graph, draws, regressors, weights)

    run.map(regress, spans(p, _VARIABLES_PER_TASK))
    rows = np.arange(0, weights.size + 1, _WIDTH)
    root = sp.csr_array((weights.ravel(), regressors.ravel(), rows), (size, size))
    root.eliminate_zeros()
    twice_diagonal = 1.0 + (order < p)

    def apply(change: Array) -> Array:
        out = np.empty(size)
        out[order] = twice_diagonal * (root.T @ (root @ change[order]))
        return out

    return apply


@kernel
def _nearest(variable: int, products: Any, graph: Any, visitor: Array, out: Array) -> int:
    """Fill `out` with the products of the earlier variables that are nearest in the graph."""
    queue, count, visited = [(0.0, variable)], 0, 0
    while queue and count < len(out) and visited < _MOST_VISITED:
        distance, v = heapq.heappop(queue)
        if visitor[v] == variable:
            continue
        visitor[v], visited, rank = variable, visited + 1, products.rank[v]
        if rank < products.rank[variable]:
            first = products.starts[rank]
            for product in range(first, min(products.starts[rank + 1], first + len(out) - count)):
                out[count] = product
                count += 1
        for entry in range(graph.indptr[v], graph.indptr[v + 1]):
            neighbour: Any = np.int64(graph.indices[entry])
            if visitor[neighbour] != variable:
                heapq.heappush(queue, (distance + graph.lengths[entry], neighbour))
    return count


@bare_kernel
def _enlist(item: int, chosen: Array, count: int) -> int:
    """The place of an item among the first `count` chosen, or `count` after appending it."""
    for place in range(count):
        if chosen[place] == item:
            return place
    chosen[count] = item
    return count


@bare_kernel
def _factor_hessian(
    chosen: Array, products: Any, draws: Array, variables: Array, ends: Array, w: Array, out: Array
) -> None:
    """The Cholesky factor of the covariance of some products."""
    n_variables = 0
    for k in range(2 * len(chosen)):
        variable = (products.partners if k % 2 else products.owners)[chosen[k // 2]]
        a = ends[k] = _enlist(variable, variables, n_variables)
        if a == n_variables:
            n_variables += 1
            for b in range(n_variables):
                one, other, total = draws[variable], draws[variables[b]], 0.0
                for draw in range(len(one)):
                    total += one[draw] * other[draw]
                w[a, b] = w[b, a] = total
    for e in range(len(chosen)):
        first, second, row = w[ends[2 * e]], w[ends[2 * e + 1]], out[e]
        for f in range(e + 1):
            k, m, earlier = ends[2 * f], ends[2 * f + 1], out[f]
            entry = rest = first[k] * second[m] + first[m] * second[k]
            for g in range(f):
                rest -= row[g] * earlier[g]
            row[f] = rest / earlier[f] if f < e else np.sqrt(max(rest, 0.0) + _RIDGE * entry)


@kernel
def _regress(
    variables: Array, products: Any, graph: Any, draws: Array, regressors: Array, weights: Array
) -> None:
    """Write the rows of the inverse's factor that belong to the products of some variables."""
    visitor, (near, chosen) = np.full(len(draws), -1), np.empty((2, _WIDTH), np.int64)
    involved, ends = np.empty((2, 2 * _WIDTH), np.int64)
    w, lower = np.empty((2 * _WIDTH, 2 * _WIDTH)), np.empty((_WIDTH, _WIDTH))
    for v in variables:
        n_near = _nearest(v, products, graph, visitor, near)
        start, stop = products.starts[products.rank[v]], products.starts[products.rank[v] + 1]
        for first in range(start, stop, _AT_ONCE):
            own, count = min(stop - first, _AT_ONCE), 0
            # The squares of the own products' variables matter most, and then the nearest.
            for k in range(own + 1 + n_near):
                partner = products.partners[first + k] if k < own else v
                product = products.starts[products.rank[partner]] if k <= own else near[k - own - 1]
                if product < first and count + own < _WIDTH:
                    count += _enlist(product, chosen, count) == count
            for k in range(own):
                chosen[count + k] = first + k
            _factor_hessian(chosen[: count + own], products, draws, involved, ends, w, lower)
            for e in range(count, count + own):
                row = weights[chosen[e]]
                row[e] = 1.0
                for f in range(e, -1, -1):
                    regressors[chosen[e], f] = chosen[f]
                    row[f] /= lower[f, f]
                    for g in range(f):
                        row[g] -= row[f] * lower[f, g]
