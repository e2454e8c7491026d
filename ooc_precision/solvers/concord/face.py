"""A Newton step on the nonzeros of Ω, for small problems on which coordinate descent crawls."""

import numpy as np
import scipy.linalg as la

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.concord.neighbourhoods import Neighbourhoods

# The factorisation cannot be interrupted, and takes about two seconds at this size.
_MOST_ENTRIES = 4000
# With few samples the Hessian is singular. This much of its diagonal makes it regular, so that
# the step runs along its null space until entries reach zero.
_DAMPING = 1e-9
_SPEEDUP = 40  # Of a step's size³ operations over a sweep's updates, on one AVX2 core.
_OVERHEAD = 300_000


def cost(size: int, run: Run) -> float:
    """Of a step on `size` entries, in updates of a sweep; infinite where there is no room."""
    if size > _MOST_ENTRIES or not run.budget.fits(24 * size * size):
        return np.inf
    return _OVERHEAD + size**3 / _SPEEDUP


def newton_target(
    neighbourhoods: Neighbourhoods,
    ridge: float,
    penalties: Array,
    values: Array,
    product: Array,
    run: Run,
) -> Array | None:
    """Where the quadratic model leads without a change of sign, or None if it is not convex."""
    pattern, face = neighbourhoods.pattern, np.flatnonzero(values)
    diagonal, x = (pattern.rows == pattern.columns)[face], values[face]
    twins = 2.0 - diagonal
    gradient = (product[pattern.upper[face]] + product[pattern.lower[face]]) / 2 + ridge * x
    gradient += np.where(diagonal, -1 / x, np.copysign(penalties[face], x))
    hessian = _quadratic_form(neighbourhoods, face)
    hessian.flat[:: len(x) + 1] += twins * ridge + np.where(diagonal, x, np.inf) ** -2
    unit = hessian.diagonal() ** -0.5
    hessian *= unit
    hessian *= unit[:, None]
    hessian.flat[:: len(x) + 1] += _DAMPING
    with run.threaded_blas(len(hessian) ** 3, side=len(hessian)):
        factor, failed = la.lapack.dpotrf(hessian.T, lower=True, overwrite_a=True)
        if failed:
            return None
        direction = -la.lapack.dpotrs(factor, twins * gradient * unit, lower=True)[0]
        inverse = la.lapack.dpotri(factor, lower=True, overwrite_c=True)[0]
    target = np.zeros_like(values)
    target[face] = unit * _walk(x / unit, direction, inverse, penalties[face] > 0)
    return target


def _quadratic_form(neighbourhoods: Neighbourhoods, face: Array) -> Array:
    """The Hessian of ½ tr(ΩSΩ) in the pairs of the face."""
    pattern, out = neighbourhoods.pattern, np.zeros((len(face), len(face)))
    in_face = np.full(len(pattern.indices), -1)
    in_face[pattern.upper[face]] = in_face[pattern.lower[face]] = np.arange(len(face))
    for row in range(len(pattern.indptr) - 1):
        in_row = in_face[pattern.indptr[row] : pattern.indptr[row + 1]]
        used = np.flatnonzero(in_row >= 0)
        out[np.ix_(in_row[used], in_row[used])] += neighbourhoods.block(row)[np.ix_(used, used)]
    return out


def _walk(x: Array, direction: Array, lower_inverse: Array, signed: Array) -> Array:
    """Follow the direction. Hold each signed entry that reaches zero, and aim again without it."""
    free, held = np.ones(len(x), bool), np.empty((np.count_nonzero(signed), len(x)))
    for count in range(len(held)):
        crossing = np.flatnonzero(signed & free & (x * (x + direction) < 0))
        if not len(crossing):
            break
        shares = -x[crossing] / direction[crossing]
        k, share = crossing[shares.argmin()], shares.min()
        x, direction = x + share * direction, (1 - share) * direction
        column = np.append(lower_inverse[k, :k], lower_inverse[k:, k])
        column -= held[:count, k] @ held[:count]
        free[k] = False
        if not column[k] > 0:
            return x * free
        held[count] = column / np.sqrt(column[k])
        direction -= column * (direction[k] / column[k])
    return (x + direction) * free
