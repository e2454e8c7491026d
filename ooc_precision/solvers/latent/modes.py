"""The best low-rank part for a given Θ, by Davidson's method.

With W = Θ⁻¹, take the solutions of (S - μI) v = σ Wv with vᵀWv = 1. Each σ > 1 gives a column
v √(1 - 1/σ) of F, where L = FFᵀ, and a column Wv √(σ - 1) of U, where Σ = (Θ - L)⁻¹ = W + UUᵀ.
That identity is exact however rough the vectors are. If they are exact, (S - Σ)F = μF.
"""

import dataclasses
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from ooc_precision.covariance.base import Covariance
from ooc_precision.linalg.low_rank import row_squares
from ooc_precision.linalg.shifted import solve_shifted
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.latent.basis import Basis

_SPARE = 6  # vectors beyond the rank, which show that no factor was missed
_HELD_BLOCKS = 4
_WHOLE_BELOW = 100  # Up to this size, the basis is everything.
_MOST_STEPS = 200
_VECTOR_BYTES = 24 * _HELD_BLOCKS + 80  # for each entry of a block


@dataclass(frozen=True)
class Modes:
    mu: float
    #: The σ above 1, in falling order.
    sigma: Array
    #: Their v and Wv, followed by those of the next eigenvectors of S - Σ.
    v: Array
    w: Array
    #: Estimates of the largest eigenvalues of S - W. Those above μ are the factors.
    excesses: Array
    #: Over μ: the norm of S - Σ - μI on the columns of F, or how far it has an eigenvalue above 0.
    residual: float

    @property
    def rank(self) -> int:
        return len(self.sigma)

    def of_covariance(self) -> Array:
        """U."""
        return self.w[:, : self.rank] * np.sqrt(self.sigma - 1)

    def of_precision(self) -> Array:
        """F."""
        return self.v[:, : self.rank] * np.sqrt(1 - 1 / self.sigma)

    def gain(self) -> float:
        """What L adds to the objective."""
        return float((np.log(self.sigma) + 1 - self.sigma).sum())

    def factors_alone(self) -> "Modes":
        """A start from which the search for further factors begins at random."""
        return dataclasses.replace(self, v=self.v[:, : self.rank], w=self.w[:, : self.rank])

    def shifts(self) -> Array:
        """A residual r calls for a step of (μI + σW)⁻¹r in v, and so of (μΘ + σI)⁻¹r in Wv."""
        return np.append(self.sigma, np.ones(self.v.shape[1] - self.rank)) / self.mu


class Aim(NamedTuple):
    #: Gives μ from the `excesses`.
    mu: Callable[[Array], float]
    #: The rank whose `excesses` are wanted, even if μ gives fewer factors.
    rank: int
    #: The residuals over μ that the factors' vectors may have, and the next ones.
    factors: float
    following: float


def find_modes(
    covariance: Covariance, theta: sp.csr_array, aim: Aim, near: Modes | None, run: Run
) -> Modes:
    """`near` are the modes of a similar Θ."""
    p, rng = covariance.n_variables, np.random.default_rng(0)
    basis, fresh, allowed = Basis(covariance, theta, run), np.empty((p, 0)), 0
    count = max(aim.rank, near.rank if near else 0) + _SPARE
    if near is not None:  # One step toward the new Θ needs no product with S.
        fresh = near.w + solve_shifted(theta, near.shifts(), near.v - theta @ near.w)
    for _ in range(_MOST_STEPS):
        run.check()
        if count > allowed:
            size = _VECTOR_BYTES * p * min(count, p) - 24 * p * basis.size
            run.budget.require(size, f"{count - _SPARE:,} factors", "raise mu, or lower rank")
            allowed = count
        if p <= max(_WHOLE_BELOW, _HELD_BLOCKS * count):
            basis = Basis(covariance, theta, run)
            basis.extend(np.eye(p))
            return _best_in(basis, aim).modes
        if (missing := count - basis.size - fresh.shape[1]) > 0:
            drawn = rng.standard_normal((p, max(missing, count // 2 * bool(basis.size))))
            drawn += 100 * covariance.times(drawn, run) / covariance.diagonal[:, None]
            fresh = np.hstack([fresh, drawn])
        grown = basis.extend(fresh)
        modes, mix, errors, unmet = _best_in(basis, aim)
        count = max(modes.rank, aim.rank) + _SPARE
        if basis.size >= count and not (grown and unmet.any()):
            break
        unmet[modes.rank :] |= unmet[modes.rank :].any()
        if basis.size + count > _HELD_BLOCKS * count:
            basis.restart(mix)
        fresh = solve_shifted(theta, modes.shifts()[unmet], errors[:, unmet])
    return modes


class _Best(NamedTuple):
    modes: Modes
    #: The combinations of the basis that are worth keeping.
    mix: Array
    #: The residual of each vector of the modes, and whether it is too large.
    errors: Array
    unmet: Array


def _best_in(basis: Basis, aim: Aim) -> _Best:
    identity, w, s = basis.projections
    # The basis is well conditioned under W, and I need not be.
    lengths, axes = eigh(identity, w)
    axes = axes[:, lengths > 1e-14 * lengths[-1]] / np.sqrt(lengths[lengths > 1e-14 * lengths[-1]])
    excess = axes.T @ (s - w) @ axes
    mu = aim.mu(excesses := np.linalg.eigvalsh(excess)[::-1])
    sigma, factors = (part[..., ::-1] for part in eigh(s - mu * identity, w))
    rank = int(np.count_nonzero(sigma > 1))
    sigma, factors, count = sigma[:rank], factors[:, :rank], max(rank, aim.rank) + _SPARE
    u = axes.T @ w @ factors * np.sqrt(sigma - 1)
    values, others = (part[..., ::-1][..., rank:] for part in np.linalg.eigh(excess - u @ u.T))
    mix, values = np.hstack([factors, axes @ others[:, : 2 * count - rank]]), values[: count - rank]
    v, wv, errors = basis.mixed(mix[:, :count])
    errors -= v * np.append(np.full(rank, mu), values)
    errors -= wv * np.append(sigma, np.ones(len(values)))
    errors[:, rank:] -= wv[:, :rank] @ ((u * np.sqrt(sigma - 1)).T @ others[:, : len(values)])
    sizes = np.sqrt(row_squares(errors.T) / row_squares(v.T)) / mu
    residual, allowed = 0.0, np.full(len(sizes), np.inf)
    if rank:
        squares = (part[:, :rank].T @ part[:, :rank] for part in (errors, v))
        residual = float(np.sqrt(abs(eigh(*squares, eigvals_only=True)[-1]))) / mu
    allowed[:rank], allowed[rank : max(rank, aim.rank) + 1] = aim.factors, aim.following
    if len(values):
        slack = 1 - values[0] / mu
        allowed[rank] = max(min(aim.following, slack / 2), aim.factors)
        residual = max(residual, sizes[rank] - slack)
    return _Best(Modes(mu, sigma, v, wv, excesses, residual), mix, errors, sizes > allowed)
