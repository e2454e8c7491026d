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

from ooc_precision.linalg import lanes
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.jit import bare_kernel, kernel
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.greedy.inverse import GroupedFactor

# On a scan, a quarter of the draws or half the width doubles the steps of a refit.
_DRAWS, _DRAWS_AT_ONCE = 1024, 64
# A variable's products are regressed this many at a time, with this many in all.
_AT_ONCE, _WIDTH = 16, 72
_MOST_VISITED = 2000
_HUB = 16  # Variables with more edges go first, so that no variable has many earlier neighbours.
_RIDGE = 2e-7  # Covers the rounding of a covariance in float32.
_VARIABLES_PER_TASK, _LEAST_TASKS = 512, 4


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


class _Root(NamedTuple):
    """The factor of the inverse. A row ends with its own product, and is padded with zeros."""

    regressors: Array
    weights: Array


def local_bytes(pattern: Pattern) -> int:
    return 5 * _DRAWS * pattern.size + 8 * _WIDTH * (pattern.size + pattern.n_edges)


def local_inverse(
    pattern: Pattern, s: Array, factor: GroupedFactor, run: Run
) -> Callable[[Array], Array]:
    """A positive definite map from changes in W to changes in T."""
    p, size, rng = pattern.size, len(s), np.random.default_rng(0)
    draws, degrees = _draw(p, factor, run), pattern.row_sums()
    variables = np.lexsort((rng.random(p), -degrees * (degrees > _HUB)))
    rank = np.argsort(variables)
    ends = np.concatenate([np.tile(np.arange(p), (2, 1)), [pattern.rows, pattern.columns]], axis=1)
    owners, partners = np.where(rank[ends[0]] > rank[ends[1]], ends, ends[::-1])
    order = np.argsort(rank[owners], kind="stable")
    products = _Products(rank, offsets(np.bincount(rank[owners])), owners[order], partners[order])
    indptr, indices, edges = pattern.adjacency
    lengths = 1e-3 - np.log(np.clip(abs(s[p:]), 1e-3, 1))[edges]
    graph = _Graph(indptr, indices, lengths)
    root = _Root(np.zeros((size, _WIDTH), np.uint32), np.zeros((size, _WIDTH), np.float32))
    nearby = np.argsort(factor.elimination_rank)  # Neighbours share draws, which stay in the cache.

    def regress(part: slice) -> None:
        run.check()
        _regress(nearby[part], products, graph, draws, root)

    run.map(regress, spans(p, min(_VARIABLES_PER_TASK, p // _LEAST_TASKS + 1)))
    twice_diagonal = 1.0 + (order < p)

    def apply(change: Array) -> Array:
        product, out = np.zeros((2, size))
        _multiply(root, change[order], product)
        out[order] = twice_diagonal * product
        return out

    return apply


def _draw(p: int, factor: GroupedFactor, run: Run) -> Array:
    """A float32 row for each variable. Their products are about W, or just W if there are few."""
    parts = spans(min(p, _DRAWS), _DRAWS_AT_ONCE)
    draws = lanes.aligned(p * len(parts) * _DRAWS_AT_ONCE, np.float32).reshape(p, -1)

    def fill(part: slice) -> None:
        run.check()
        if p <= _DRAWS:
            noise = np.eye(p, _DRAWS_AT_ONCE, -part.start)
        else:
            signs = np.random.default_rng(part.start).integers(
                2, size=(p, _DRAWS_AT_ONCE), dtype=bool
            )
            noise = (signs - 0.5) * (2 / np.sqrt(_DRAWS))
        noise = factor.colour(noise)
        noise[abs(noise) < 1e-15] = 0  # Their products would be denormal numbers, which are slow.
        draws[:, part.start : part.start + _DRAWS_AT_ONCE] = noise

    run.map(fill, parts)
    return draws


@bare_kernel
def _multiply(root: Any, vector: Array, out: Array) -> None:
    """Add rootᵀ root vector."""
    for row in range(len(vector)):
        regressors, weights, total = root.regressors[row], root.weights[row], 0.0
        for k in range(_WIDTH):
            total += weights[k] * vector[regressors[k]]
        for k in range(_WIDTH):
            out[regressors[k]] += weights[k] * total
            if regressors[k] == row:
                break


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
def _covariances(draws: Array, variables: Array, w: Array) -> None:
    """W among some variables. Four sums at a time share their loads of one side."""
    length = draws.shape[1]
    for a in range(len(variables)):
        own = variables[a] * length
        for b in range(0, a + 1, 4):
            b1, b2, b3 = min(b + 1, a), min(b + 2, a), min(b + 3, a)
            at0, at1 = variables[b] * length, variables[b1] * length
            at2, at3 = variables[b2] * length, variables[b3] * length
            sum0 = sum1 = sum2 = sum3 = lanes.zeros(draws)
            for k in range(0, length, lanes.WIDTH):
                mine = lanes.load(draws, own + k)
                sum0 = lanes.add_product(sum0, mine, lanes.load(draws, at0 + k))
                sum1 = lanes.add_product(sum1, mine, lanes.load(draws, at1 + k))
                sum2 = lanes.add_product(sum2, mine, lanes.load(draws, at2 + k))
                sum3 = lanes.add_product(sum3, mine, lanes.load(draws, at3 + k))
            for other, total in ((b, sum0), (b1, sum1), (b2, sum2), (b3, sum3)):
                w[a, other] = w[other, a] = lanes.total(total)
        w[a, a] *= 1 + _RIDGE


@bare_kernel
def _factor_hessian(
    chosen: Array, products: Any, draws: Array, variables: Array, ends: Array, w: Array, out: Array
) -> None:
    """The Cholesky factor of the covariance of some products."""
    count = 0
    for k in range(2 * len(chosen)):
        variable = (products.partners if k % 2 else products.owners)[chosen[k // 2]]
        ends[k] = _enlist(variable, variables, count)
        count += ends[k] == count
    _covariances(draws, variables[:count], w)
    for f in range(len(chosen)):
        first, second, own, inverse = w[ends[2 * f]], w[ends[2 * f + 1]], out[f], 0.0
        for e in range(f, len(chosen)):
            k, m, row = ends[2 * e], ends[2 * e + 1], out[e]
            entry = rest = first[k] * second[m] + first[m] * second[k]
            for g in range(f):
                rest -= row[g] * own[g]
            if e == f:
                rest = abs(rest) + _RIDGE**2 * entry
                inverse = 1 / np.sqrt(rest)
            row[f] = rest * inverse


@kernel
def _regress(variables: Array, products: Any, graph: Any, draws: Array, root: Any) -> None:
    """Write the rows of the inverse's factor that belong to the products of some variables."""
    visitor, (near, chosen) = np.full(len(draws), -1), np.empty((2, _WIDTH), np.int64)
    involved, ends = np.empty((2, 2 * _WIDTH), np.int64)
    w, lower = np.empty((2 * _WIDTH, 2 * _WIDTH)), np.empty((_WIDTH, _WIDTH))
    row = np.empty(_WIDTH)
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
                for f in range(e + 1):
                    row[f] = f == e
                for f in range(e, -1, -1):
                    weight, earlier = row[f] / lower[f, f], lower[f]
                    root.regressors[chosen[e], f], root.weights[chosen[e], f] = chosen[f], weight
                    for g in range(f):
                        row[g] -= weight * earlier[g]
