"""The largest eigenvalues of a positive semidefinite operator, from few products with blocks."""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.team import Team

_WHOLE_BELOW = 600  # Up to this size, one dense decomposition beats the iteration.
_SPARE = 4  # Further vectors in a block, so that a small gap after the last one does not matter.
_LANES = 8  # BLAS is quickest on blocks of a multiple of this.
_HELD_BLOCKS, _LEAST_BLOCKS = 12, 4
_MOST_PRODUCTS = 1000
_TOL, _ROUNDINGS = 1e-6, 100  # of a residual, relative to its eigenvalue: the larger of these


def leading_eigenpairs(
    times: Callable[[Array], Array], size: int, count: int, rounding: float, team: Team
) -> tuple[Array, Array]:
    """`count` eigenvalues in falling order, and their vectors as columns.

    This is block Lanczos with thick restarts, which grows its basis by the residuals.
    `rounding` is the relative error of `times`. Raises LinAlgError if it does not converge.
    """
    run, block = team.run, -(-(count + _SPARE) // _LANES) * _LANES
    if size <= _LEAST_BLOCKS * block or (size <= _WHOLE_BELOW and run.budget.fits(40 * size**2)):
        run.budget.require(40 * size**2, f"{count:,} components")
        return team.agree(_largest(times(np.eye(size)), count))
    run.budget.require(32 * size * block * _LEAST_BLOCKS, f"{count:,} components", "ask for fewer")
    room = np.clip(run.budget.share(0.5) // (32 * size * block), _LEAST_BLOCKS, _HELD_BLOCKS)
    # As rows, so that the part in use is contiguous.
    basis, images = np.empty((2, min(int(room) * block, size), size))
    projected, used = np.empty((0, 0)), 0
    fresh = _orthonormal(np.random.default_rng(0).standard_normal((block, size)), basis[:0])
    with run.phase("Finding components", unit="passes") as phase:
        for _ in range(_MOST_PRODUCTS):
            run.check()
            new = slice(used, used := used + len(fresh))
            basis[new], images[new] = fresh, times(fresh.T).T
            projected = np.pad(projected, (0, len(fresh)))
            projected[new] = images[new] @ basis[:used].T
            full = used + block > len(basis)
            values, mix = _largest(projected, 2 * block if full else block)
            vectors, products = mix.T @ basis[:used], mix.T @ images[:used]
            residuals = (products - values[:, None] * vectors)[:block]
            allowed = max(_TOL, _ROUNDINGS * rounding) * values[:block] + 2 * rounding * values[0]
            unmet = np.linalg.norm(residuals, axis=1) > allowed
            if team.agree(not unmet[:count].any()):
                return team.agree((values[:count], vectors[:count].T))
            if full:
                used, projected = len(values), np.diag(values)
                basis[:used], images[:used] = vectors, products
            fresh = team.agree(_orthonormal(residuals[unmet], basis[:used]))
            phase.advance()
    raise np.linalg.LinAlgError("The leading eigenvectors did not converge.")


def _largest(matrix: Array, count: int) -> tuple[Array, Array]:
    """From the lower triangle."""
    last = len(matrix) - 1
    values, vectors = scipy.linalg.eigh(matrix, subset_by_index=[max(last + 1 - count, 0), last])
    return values[::-1], vectors[:, ::-1]


def _orthonormal(rows: Array, basis: Array) -> Array:
    """Twice, as the first round magnifies what is left of the basis in nearly dependent rows."""
    for _ in range(2):
        rows = scipy.linalg.qr((rows - (rows @ basis.T) @ basis).T, mode="economic")[0].T
    return rows
