"""CONCORD's objective and its optimality conditions.

    minimise  -Σ log ω_ii + ½ tr(ΩSΩ) + Σ_{i≠j} penalty_ij |ω_ij| + (ridge/2) ‖Ω‖²

The gradient of the smooth part is (ΩS + SΩ)/2 + ridge Ω - diag(1/ω_ii).
"""

import hashlib
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.solvers.solution import Penalty


class Entries(NamedTuple):
    """Entries of a p × p matrix by their keys, row * p + column, in ascending order."""

    keys: Array
    values: Array

    def where(self, which: Array) -> "Entries":
        return Entries(self.keys[which], self.values[which])

    def at(self, keys: Array, default: float = 0.0) -> Array:
        """The values at any keys, and `default` where there is no entry."""
        if not len(self.keys):
            return np.full(len(keys), default)
        found = np.minimum(np.searchsorted(self.keys, keys), len(self.keys) - 1)
        return np.where(self.keys[found] == keys, self.values[found], default)

    def matrix(self, p: int) -> sp.csr_array:
        rows, columns = np.divmod(self.keys, p)
        indptr = offsets(np.bincount(rows, minlength=p))
        return sp.csr_array((self.values, columns, indptr), shape=(p, p))

    def symmetric_matrix(self, p: int) -> sp.csr_array:
        """The matrix with this upper triangle, without stored zeros."""
        halved = np.where(self.keys % (p + 1) == 0, 0.5, 1.0) * self.values
        half = Entries(self.keys, halved).matrix(p)
        return sp.csr_array(half + half.T)

    def mirrored(self, p: int) -> "Entries":
        """Both triangles, from the upper one."""
        rows, columns = np.divmod(self.keys, p)
        off = rows != columns
        keys = np.concatenate([self.keys, columns[off] * p + rows[off]])
        return in_order(keys, np.concatenate([self.values, self.values[off]]))


def keys_of(rows: Array, columns: Array, p: int) -> Array:
    return rows.astype(np.int64) * p + columns


def upper_keys(rows: Array, columns: Array, p: int) -> Array:
    return keys_of(np.minimum(rows, columns), np.maximum(rows, columns), p)


def in_order(keys: Array, values: Array) -> Entries:
    """Sort by key. Of several values at one key, the first stays."""
    entries = Entries(keys, values).where(np.argsort(keys, kind="stable"))
    return entries.where(np.diff(entries.keys, prepend=-1) > 0)


def union(*keys: Array) -> Array:
    """The distinct keys, in order. Fastest if each part is in order."""
    merged = np.sort(np.concatenate(keys), kind="stable")
    return merged[np.diff(merged, prepend=-1) > 0]


def violations(gradient: Array, values: Array, penalties: Array) -> Array:
    """The size of the smallest subgradient at each entry."""
    at_zero = np.maximum(abs(gradient) - penalties, 0)
    return np.where(values == 0, at_zero, abs(gradient + np.copysign(penalties, values)))


class Problem:
    def __init__(self, covariance: Covariance, penalty: Penalty, ridge: float) -> None:
        self.covariance = covariance
        self.size = covariance.n_variables
        self.alpha = float(penalty.alpha)
        self.ridge = float(ridge)
        rows, columns, values = penalty.exceptions
        #: In the upper triangle.
        self.exceptions = in_order(keys_of(rows, columns, self.size), values.astype(np.float64))

    @property
    def may_run_away(self) -> bool:
        """Whether some pair has no penalty, so that there may be no minimum."""
        return self.ridge == 0 and not (self.alpha > 0 and self.exceptions.values.all())

    def on_diagonal(self, keys: Array) -> Array:
        return keys % (self.size + 1) == 0

    def penalties(self, keys: Array) -> Array:
        out = np.full(len(keys), self.alpha)
        if len(self.exceptions.keys):
            out = self.exceptions.at(upper_keys(*np.divmod(keys, self.size), self.size), self.alpha)
        out[self.on_diagonal(keys)] = 0.0
        return out

    def without_edges(self) -> Entries:
        """The best diagonal matrix."""
        keys = np.arange(self.size) * (self.size + 1)
        return Entries(keys, (self.covariance.diagonal + self.ridge) ** -0.5)

    def first_iterate(self, start: sp.csr_array | None) -> Entries:
        """The upper triangle of `start`, made feasible."""
        diagonal = self.without_edges()
        if start is None:
            return diagonal
        upper = sp.triu(start, format="coo")
        keys, values = keys_of(upper.row, upper.col, self.size), upper.data.astype(np.float64)
        allowed = np.isfinite(self.penalties(keys)) & (values != 0)
        kept = allowed & ((values > 0) | ~self.on_diagonal(keys))
        return in_order(np.append(keys[kept], diagonal.keys), np.append(values[kept], diagonal[1]))

    def gradient(self, entries: Entries, symmetric_product: Array) -> Array:
        """The gradient at these entries of Ω, given (ΩS + SΩ)/2 there."""
        out = symmetric_product + self.ridge * entries.values
        diagonal = self.on_diagonal(entries.keys)
        out[diagonal] -= 1 / entries.values[diagonal]
        return out

    def objective_terms(self, entries: Entries, symmetric_product: Array) -> Array:
        """What each entry adds to the objective. One in the upper triangle has a twin."""
        keys, values = entries
        out = values * (symmetric_product + self.ridge * values) / 2
        out += np.where(values == 0, 0, self.penalties(keys)) * abs(values)
        diagonal = self.on_diagonal(keys)
        out[diagonal] -= np.log(values[diagonal])
        return out

    def state_name(self, solver: str) -> str:
        """A checkpoint's name that no other penalty shares."""
        digest = hashlib.sha256(np.array([self.alpha, self.ridge]).tobytes())
        for part in self.exceptions:
            digest.update(part.tobytes())
        return f"concord-{solver}-{digest.hexdigest()[:16]}"
