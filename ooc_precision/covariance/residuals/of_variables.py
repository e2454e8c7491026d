"""Wide data: covariates and factors are taken out of each variable's vector.

Components are found among the samples, so processes that each hold some of the variables exchange
only a few vectors of that length.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ooc_precision.covariance.residuals.factors import principal_axes
from ooc_precision.data.adjustment import Adjustment, Removal, reciprocal, unexplained
from ooc_precision.data.source import Source, View
from ooc_precision.data.variables import hold
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run
from ooc_precision.runtime.team import Team

# Values in a block: few enough for the cache, or many, for a read or a product with itself.
_CACHED_VALUES, _LARGE_VALUES = 2**18, 2**20
_BLOCK_BYTES = 32  # for each value of a block that is being worked on
# Up to here, forming the samples' Gram matrix costs less than the passes of an iteration.
_CHEAP_GRAM = 1000


class Residuals(NamedTuple):
    #: As `hold` leaves data. A variable keeps its gaps.
    held: Array | Source
    mean: Array
    raw_std: Array
    std: Array
    adjustment: Adjustment


def hold_residuals(
    source: Source, removal: Removal, team: Team, gaps: Array | None = None
) -> Residuals:
    """`source` has all samples of this process's variables. With `gaps`, NaN is allowed."""
    run, n, p, basis = team.run, source.n_samples, source.n_variables, removal.basis
    with team.apart():
        width = len(basis.centre) + removal.degrees + removal.factors
        run.budget.require(
            16 * p * width + _BLOCK_BYTES * n, "covariates and factors", "give fewer"
        )
        held, moments = hold(source, run, gaps)
        mean, raw = moments.mean(), moments.scale()
        if not removal.centre:
            mean, raw = np.zeros(p), np.hypot(mean, raw)
        vectors = _Vectors(held, gaps is not None, run)
        coefficients, std = vectors.take_out(mean, basis.vectors)
        scale = std = unexplained(std, raw, mean, source.float_type)
    components = np.empty((0, p))
    if removal.factors:
        unit = reciprocal(scale * np.sqrt(n))
        times = vectors.gram_operator(unit, team)
        variances, scores = principal_axes(times, n, removal.factors, source.float_type, team)
        with team.apart():
            loadings, std = vectors.take_out(np.zeros(p), scores)
        components = np.ascontiguousarray((loadings * unit[:, None] / np.sqrt(variances)).T)
        std = unexplained(std, raw, mean, source.float_type)
    found = Adjustment(basis.centre, basis.mixture @ coefficients.T, components, scale)
    return Residuals(vectors.held, mean, raw, std, found)


class _Less(View):
    def __init__(self, inner: Source, shift: Array, basis: Array, coefficients: Array) -> None:
        super().__init__(inner, inner.float_type)
        self._shift, self._basis, self._coefficients = shift, basis, coefficients

    def read(self, samples: slice, variables: slice) -> Array:
        rows = self.inner.read(samples, variables).T - self._shift[variables, None]
        if self._basis.size:
            rows -= self._coefficients[variables] @ self._basis[samples].T
        return rows.astype(self.dtype, copy=False).T


class _Vectors:
    """Those in memory are changed in place. Others are left where they are, and changed as read."""

    def __init__(self, held: Array | Source, has_gaps: bool, run: Run) -> None:
        self.held, self._has_gaps, self._run = held, has_gaps, run
        self._p, self._n = (
            (held.n_variables, held.n_samples) if isinstance(held, Source) else held.shape
        )
        self._room = run.budget.share(0.3) // _BLOCK_BYTES

    def _shares(self, large: bool = False) -> list[list[slice]]:
        """Each thread's blocks of variables."""
        values = _LARGE_VALUES if large or isinstance(self.held, Source) else _CACHED_VALUES
        threads = max(min(self._run.threads, self._room // self._n), 1)
        width = min(min(values, self._room // threads) // self._n, -(-self._p // threads))
        parts = spans(self._p, width)
        return [parts[first::threads] for first in range(max(min(threads, len(parts)), 1))]

    def _block(self, part: slice) -> Array:
        self._run.check()
        if isinstance(self.held, Source):
            return self.held.read(slice(0, self._n), part).T
        return self.held[part]

    def take_out(self, mean: Array, basis: Array) -> tuple[Array, Array]:
        """Leave the residuals on orthonormal columns. Returns the coefficients, and their std."""
        coefficients, std = np.empty((self._p, basis.shape[1])), np.empty(self._p)
        shift = mean.copy()

        def work(parts: list[slice]) -> None:
            for part in parts:
                rows = self._block(part) - mean[part, None]
                if self._has_gaps:
                    offsets, coefficients[part] = _regress_observed(rows, basis)
                    shift[part] += offsets
                    rows -= offsets[:, None]
                else:
                    coefficients[part] = rows @ basis
                if basis.size:
                    rows -= coefficients[part] @ basis.T
                known = np.nan_to_num(rows) if self._has_gaps else rows
                std[part] = np.sqrt(np.vecdot(known, known) / self._n)
                if not isinstance(self.held, Source):
                    self.held[part] = rows

        self._run.map(work, self._shares())
        if isinstance(self.held, Source):
            self.held = _Less(self.held, shift, basis, coefficients)
        return coefficients, std

    def gram_operator(self, unit: Array, team: Team) -> Callable[[Array], Array]:
        """Products with ZᵀZ, where Z has the vectors times `unit` of all processes as its rows."""

        def total(term: Callable[[Array, Array], Array], width: int) -> Array:
            def work(parts: list[slice]) -> Array:
                out = np.zeros((self._n, width))
                for part in parts:
                    rows = np.nan_to_num(self._block(part)) if self._has_gaps else self._block(part)
                    out += term(rows, unit[part, None])
                return out

            with team.apart():
                own = np.sum(self._run.map(work, self._shares(term is square)), axis=0)
            return team.sum(own)

        def square(rows: Array, scale: Array) -> Array:
            z = np.multiply(rows, scale, out=np.empty(rows.shape, rows.dtype), casting="same_kind")
            return z.T @ z

        def times(block: Array) -> Array:
            single = np.ascontiguousarray(block, np.float32)

            def term(rows: Array, scale: Array) -> Array:
                weights = rows @ (single if rows.dtype == np.float32 else block) * scale * scale
                return rows.T @ weights.astype(rows.dtype, copy=False)

            return total(term, block.shape[1])

        copies = 3 * self._run.threads + 1
        if self._n <= _CHEAP_GRAM and self._run.budget.fits(2 * copies * 8 * self._n**2):
            return total(square, self._n).__matmul__
        return times


def _regress_observed(rows: Array, basis: Array) -> tuple[Array, Array]:
    """Each row's intercept and coefficients, from the samples in which it has a value."""
    design = np.column_stack([np.full(len(basis), len(basis) ** -0.5), basis])
    out = np.nan_to_num(rows) @ design
    for row in np.flatnonzero((absent := np.isnan(rows)).any(axis=1)):
        lost = design[absent[row]]
        values, axes = np.linalg.eigh(np.eye(design.shape[1]) - lost.T @ lost)
        out[row] = axes @ (out[row] @ axes * reciprocal(values * (values > 1e-10)))
    return out[:, 0] * design[0, 0], out[:, 1:]
