"""An approximate inverse of the Hessian Δ ↦ WΔW on a sparse pattern.

Under strong coupling, the far entries of W hang on each row's mass: what is left of T's diagonal
once its edges are set against it. The Hessian is stiff in those p directions, and mild in those
that keep every mass. With P for the masses of a step, and Z for a cheap step with given masses,

    M = Z K Zᵀ + (I - ZP) S (I - ZP)ᵀ.

K inverts the Hessian in the masses by a Laplacian. S is R ↦ TRT, rescaled for hubs and cliques.
"""

from typing import Any, NamedTuple

import numpy as np

from ooc_precision.linalg import lanes
from ooc_precision.linalg.pattern import Pattern
from ooc_precision.linalg.sandwich import sparse_sandwich
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.jit import bare_kernel
from ooc_precision.runtime.run import Run

_DAMPING = 0.7  # of the two Jacobi steps in Z
_LEAST_SPREAD = 0.02


class _Edges(NamedTuple):
    rows: Array
    columns: Array
    #: What a unit on the edge adds to the mass of its row, and of its column.
    to_row: Array
    to_column: Array
    #: The root of the diagonal of S, about; and half its square on the edges that Z may use.
    scale: Array
    give: Array


class Preconditioner:
    """At T = x, given W on the pattern, and W times `lanes.WIDTH` columns of signs."""

    def __init__(
        self, pattern: Pattern, x: Array, w: Array, signs: Array, images: Array, run: Run
    ) -> None:
        p, t = pattern.size, x[: pattern.size]
        self._pattern, self._run = pattern, run
        # W² is estimated from the probes, but for the terms in 1/t, which are known.
        far = images - signs * (1 / t).astype(images.dtype)[:, None]
        square = np.empty(len(x))
        square[:p] = np.einsum("ik,ik->i", far, far) / lanes.WIDTH + (2 * w[:p] - 1 / t) / t
        self._scale, self._unit, self._diagonal = np.empty(len(x)), np.ones(len(x)), t * t
        self._scale[:p], self._own_give = t, t * t
        ends, held = (pattern.rows, pattern.columns), np.empty((3, pattern.n_edges), np.float32)
        self._edges = _Edges(*ends, held[0], held[1], self._scale[p:], held[2])
        _describe(self._edges, x, w, far, square, self._unit[p:], self._diagonal)
        self._null = np.sqrt(square[:p])
        self._stiffness = np.maximum(self.to_masses(square), 1e-3 * square[:p])
        spread = np.maximum(self.to_masses(w), _LEAST_SPREAD * w[:p])
        self._links = np.empty(pattern.n_edges, np.float32)
        _link(self._edges, x[p:], spread**-0.5, self._links)

    def apply(self, gradient: Array, free: Array) -> Array:
        """M times a gradient, as a step in the `free` entries."""
        pull = self.to_masses(gradient)
        scale = self._scale * free
        rest = self.less_masses(gradient, pull)
        rest *= scale
        step = sparse_sandwich(self._pattern, self._unit, rest, self._run)
        step *= scale
        masses = pull / self._stiffness
        _add_laplacian(self._edges, self._links, self._null, pull, masses)
        self.add_masses(step, masses - self.masses(step))
        return step

    def masses(self, step: Array) -> Array:
        """P."""
        out = step[: self._pattern.size].copy()
        _add_edges(self._edges, step[len(out) :], np.bool_(False), out)
        return out

    def less_masses(self, gradient: Array, pull: Array) -> Array:
        """The gradient less Pᵀ pull: what is left of it once the masses are right."""
        out = gradient.copy()
        out[: len(pull)] -= pull
        _add_ends(self._edges, -pull, np.bool_(False), out[len(pull) :])
        return out

    def add_masses(self, step: Array, masses: Array) -> None:
        """Add Z masses to a step."""
        p, levels = len(masses), self._levels(masses)
        step[:p] += masses - self._normal(levels) + self._own_give * levels
        _add_ends(self._edges, levels, np.bool_(True), step[p:])

    def to_masses(self, gradient: Array) -> Array:
        """Zᵀ."""
        own = gradient[: self._pattern.size]
        weighted = self._own_give * own - self._normal(own)
        _add_edges(self._edges, gradient[len(own) :], np.bool_(True), weighted)
        return np.asarray(own + self._levels(weighted))

    def _normal(self, levels: Array) -> Array:
        """P D Pᵀ, for the diagonal D by which Z spreads a mass over a row."""
        out = self._diagonal * levels
        _add_normal(self._edges, levels, out)
        return np.asarray(out)

    def _levels(self, masses: Array) -> Array:
        first = _DAMPING * masses / self._diagonal
        return np.asarray(first + _DAMPING * (masses - self._normal(first)) / self._diagonal)


@bare_kernel
def _describe(
    edges: Any, x: Array, w: Array, far: Array, square: Array, unit: Array, diagonal: Array
) -> None:
    """An edge acts on far entries of W like these multiples of the diagonal at its two ends."""
    p = len(diagonal)
    for edge in range(len(unit)):
        i, j = np.uint32(edges.rows[edge]), np.uint32(edges.columns[edge])
        a, b = lanes.load(far, i * lanes.WIDTH), lanes.load(far, j * lanes.WIDTH)
        both = lanes.total(lanes.multiply(a, b)) / lanes.WIDTH
        both += w[p + edge] * (x[i] + x[j]) / (x[i] * x[j])
        square[p + edge] = both
        share = 2 * both / (square[i] * square[j] + both * both)
        to_row, to_column = share * square[j], share * square[i]
        lesser = min(x[i], x[j])
        # Within a clique, the entries of TRT add up to more than the restricted inverse has.
        apart = lesser * (min(w[i], w[j]) - abs(w[p + edge]))
        scale = lesser / np.sqrt(max(apart, 1.0))
        give = scale * scale / 2 if x[p + edge] != 0 else 0.0
        edges.to_row[edge], edges.to_column[edge] = to_row, to_column
        edges.scale[edge], edges.give[edge] = scale, give
        unit[edge] = x[p + edge] / np.sqrt(x[i] * x[j])
        diagonal[i] += give * to_row * to_row
        diagonal[j] += give * to_column * to_column


@bare_kernel
def _link(edges: Any, values: Array, factors: Array, links: Array) -> None:
    for edge in range(len(links)):
        i, j = np.uint32(edges.rows[edge]), np.uint32(edges.columns[edge])
        alike = np.sqrt(edges.to_row[edge] * edges.to_column[edge])
        links[edge] = abs(values[edge]) * alike * factors[i] * factors[j]


@bare_kernel
def _add_laplacian(edges: Any, links: Array, null: Array, pull: Array, out: Array) -> None:
    """Its null vector is the square of `null`."""
    for edge in range(len(links)):
        i, j = np.uint32(edges.rows[edge]), np.uint32(edges.columns[edge])
        ratio = (null[j] / null[i]) ** 2
        out[i] += links[edge] * (ratio * pull[i] - pull[j])
        out[j] += links[edge] * (pull[j] / ratio - pull[i])


@bare_kernel
def _add_edges(edges: Any, values: Array, weighted: bool, out: Array) -> None:
    for edge in range(len(values)):
        value = values[edge] * (2 * edges.give[edge] if weighted else 1.0)
        out[np.uint32(edges.rows[edge])] += edges.to_row[edge] * value
        out[np.uint32(edges.columns[edge])] += edges.to_column[edge] * value


@bare_kernel
def _add_ends(edges: Any, levels: Array, weighted: bool, out: Array) -> None:
    for edge in range(len(out)):
        i, j = np.uint32(edges.rows[edge]), np.uint32(edges.columns[edge])
        both = edges.to_row[edge] * levels[i] + edges.to_column[edge] * levels[j]
        out[edge] += both * (edges.give[edge] if weighted else 0.5)


@bare_kernel
def _add_normal(edges: Any, levels: Array, out: Array) -> None:
    for edge in range(len(edges.rows)):
        i, j = np.uint32(edges.rows[edge]), np.uint32(edges.columns[edge])
        weight = np.float64(edges.give[edge]) * edges.to_row[edge] * edges.to_column[edge]
        out[i] += weight * levels[j]
        out[j] += weight * levels[i]
