"""The best low-rank part for a given Θ, by Davidson's method.

With W = Θ⁻¹, take the solutions of (S - μI) v = σ Wv with vᵀWv = 1. Each σ > 1 gives a column
v √(1 - 1/σ) of F, where L = FFᵀ, and a column Wv √(σ - 1) of U, where Σ = (Θ - L)⁻¹ = W + UUᵀ.
That identity is exact however rough the vectors are. If they are exact, (S - Σ)F = μF.
"""

import dataclasses
import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigh

from ooc_precision.covariance.base import Covariance
from ooc_precision.linalg.shifted import solve_shifted
from ooc_precision.linalg.tall import combination, products
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.latent.basis import Basis

_SPARE = 6  # vectors beyond the rank, which show that no factor was missed
_HELD_BLOCKS = 4
_WHOLE_BELOW = 100  # Up to this size, the basis is everything.
_MOST_STEPS = 200
_ROUGH, _SURE = 1e-2, 1e-3  # residuals over μ, of vectors beyond the rank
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


class Aim(NamedTuple):
    #: Gives μ from the `excesses`.
    mu: Callable[[Array], float]
    #: The rank whose `excesses` are wanted, even if μ gives fewer factors.
    rank: int
    #: The residual over μ that the factors' vectors may have.
    accuracy: float
    #: Whether to make sure that the next eigenvector is the largest one left.
    sure: bool = False

    def of_next(self, slack: float) -> float:
        """The residual that it may have, if its eigenvalue lies this share below μ.

        At a thirtieth of that, eigenvectors above μ make up a thousandth of it at most, though
        every step from a random start has favoured them.
        """
        wanted = max(_SURE, slack / 30) if self.sure else max(_ROUGH, slack / 8)
        return max(min(wanted, slack / 2), self.accuracy)


def find_modes(
    covariance: Covariance, theta: sp.csr_array, aim: Aim, near: Modes | None, run: Run
) -> Modes:
    """`near` are the modes of a similar Θ."""
    p, rng = covariance.n_variables, np.random.default_rng(0)
    basis, fresh, allowed = Basis(covariance, theta, run), np.empty((p, 0)), 0
    count = max(aim.rank, near.rank if near else 0) + _SPARE
    for step in range(_MOST_STEPS + 1):
        run.check()
        if count > allowed:
            size = _VECTOR_BYTES * p * min(count, p) - 24 * p * basis.size
            run.budget.require(size, f"{count - _SPARE:,} factors", "raise mu, or lower rank")
            allowed = count
        if p <= max(_WHOLE_BELOW, _HELD_BLOCKS * count):
            basis = Basis(covariance, theta, run)
            basis.extend(np.eye(p))
            return _Best(basis, aim).modes()
        if near is not None and step == 0:  # One step toward the new Θ needs no product with S.
            shifts = _shifts(near.sigma, near.mu, near.v.shape[1])
            fresh = near.w + solve_shifted(theta, shifts, near.v - theta @ near.w, run)
        if (missing := count - basis.size - fresh.shape[1]) > 0:
            drawn = rng.standard_normal((p, max(missing, count // 2 * bool(basis.size))))
            drawn += 100 * covariance.times(drawn, run) / covariance.diagonal[:, None]
            fresh = np.hstack([fresh, drawn])
        grown = basis.extend(fresh)
        best = _Best(basis, aim)
        unmet, count = best.unmet(), best.count
        if step == _MOST_STEPS or (basis.size >= count and not (grown and unmet.any())):
            break
        shifts = _shifts(best.sigma, best.mu, len(unmet))[unmet]
        fresh = solve_shifted(theta, shifts, np.compress(unmet, best.errors, axis=1), run)
        if basis.size + len(shifts) > _HELD_BLOCKS * count:
            basis.restart(best.worth_keeping)
    return best.modes()


def _shifts(sigma: Array, mu: float, count: int) -> Array:
    """A residual r calls for a step of (μI + σW)⁻¹r in v, and so of (μΘ + σI)⁻¹r in Wv."""
    return np.append(sigma, np.ones(count - len(sigma))) / mu


class _Best:
    """The factors within a basis, then the next eigenvectors of S - Σ, and their residuals."""

    def __init__(self, basis: Basis, aim: Aim) -> None:
        self._basis, self._aim = basis, aim
        identity, w, s = basis.projections
        # The basis is well conditioned under W, and need not be under I.
        squares, axes = eigh(identity, w)
        axes = axes[:, (kept := squares > 1e-14 * squares[-1])] / np.sqrt(squares[kept])
        excess = axes.T @ (s - w) @ axes
        self._excesses = np.linalg.eigvalsh(excess)[::-1]
        self.mu = mu = aim.mu(self._excesses)
        sigma, factors = (part[..., ::-1] for part in eigh(s - mu * identity, w))
        rank = int(np.count_nonzero(sigma > 1))
        self.sigma, factors = sigma[:rank], factors[:, :rank]
        self.count = count = max(rank, aim.rank) + _SPARE
        u = factors * np.sqrt(self.sigma - 1)
        in_axes = axes.T @ w @ u
        values, others = np.linalg.eigh(excess - in_axes @ in_axes.T)
        values, others = values[::-1][rank:count], axes @ others[:, ::-1][:, rank : 2 * count]
        self.worth_keeping = np.hstack([factors, others])
        self._mix, others = self.worth_keeping[:, :count], others[:, : len(values)]
        of_w = np.hstack([factors * self.sigma, others + u @ (u.T @ w @ others)])
        self.errors = basis.residuals(self._mix, self._mix * np.append([mu] * rank, values), of_w)
        self._squares = products(errors := [self.errors], errors, basis.run) / mu**2
        self._lengths = self._mix.T @ identity @ self._mix
        self._sizes = np.sqrt(abs(self._squares.diagonal() / self._lengths.diagonal()))
        self._slack = 1 - values[0] / mu if len(values) else math.inf

    def unmet(self) -> Array:
        """The vectors to improve. The spare ones go together, which speeds up the first of them."""
        rank, aim, sizes = len(self.sigma), self._aim, self._sizes
        unmet = sizes > aim.accuracy
        loose = (sizes[rank : aim.rank + 1] > _ROUGH).any()
        unmet[rank:] = loose or (sizes[rank : rank + 1] > aim.of_next(self._slack)).any()
        return unmet

    def modes(self) -> Modes:
        basis, rank = self._basis, len(self.sigma)
        residual = float(self._sizes[rank : rank + 1].sum()) - self._slack
        if rank:
            own = self._squares[:rank, :rank], self._lengths[:rank, :rank]
            residual = max(residual, math.sqrt(abs(eigh(*own, eigvals_only=True)[-1])))
        v, w = (combination(blocks, self._mix, basis.run) for blocks in (basis.v, basis.w))
        return Modes(self.mu, self.sigma, v, w, self._excesses, max(residual, 0))
