"""Symmetric matrices UUᵀ, known by their tall factors."""

import numpy as np

from ooc_precision.linalg.tall import combination, products
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run

_ROWS_AT_A_TIME, _MOST_ROWS = 16, 128
_CLOSE_ENOUGH = 1.2


def row_squares(factor: Array) -> Array:
    """The diagonal of UUᵀ."""
    return np.einsum("ij,ij->i", factor, factor)


def _mean_and_step(old: Array, new: Array) -> tuple[Array, Array]:
    """The m and the least d for which new newᵀ - old oldᵀ = m dᵀ + d mᵀ."""
    rank = max(old.shape[1], new.shape[1])
    old, new = (np.pad(each, ((0, 0), (0, rank - each.shape[1]))) for each in (old, new))
    if rank:
        left, _, right = np.linalg.svd(old.T @ new)
        old, new = old @ left, new @ right.T
    return (old + new) / 2, new - old


def largest_change(old: Array, new: Array) -> float:
    """A close upper bound on the entries of new newᵀ - old oldᵀ, in magnitude.

    The rows with the longest steps are worked out, and the others bounded.
    """
    mean, step = _mean_and_step(old, new)
    # A weak column takes long steps to little effect.
    balance = ((row_squares(step.T) + 1e-300) / (row_squares(mean.T) + 1e-30)) ** 0.25
    mean, step = mean * balance, step / balance
    lengths, reach = np.sqrt(row_squares(step)), 2 * np.sqrt(row_squares(mean).max())
    order, worst = np.argsort(-lengths, kind="stable"), 0.0
    for part in spans(len(order), _ROWS_AT_A_TIME):
        rest = reach * lengths[order[part.start]]
        if rest <= _CLOSE_ENOUGH * worst or part.start >= _MOST_ROWS:
            return float(max(worst, rest))
        block = mean @ step[order[part]].T + step @ mean[order[part]].T
        worst = max(worst, block.max(), -block.min())
    return float(worst)


def positive_part(factors: list[Array], weights: Array, rank: int, run: Run) -> Array:
    """The factor of Σ weight · UUᵀ with only its `rank` largest eigenvalues, if positive."""
    signs = np.repeat(weights, [factor.shape[1] for factor in factors])
    if not len(signs):
        return factors[0]
    if len(signs) > len(factors[0]):
        whole = np.hstack(factors)
        values, vectors = _largest_positive((whole * signs) @ whole.T, rank)
        return vectors * np.sqrt(values)
    squares, axes = np.linalg.eigh(products(factors, factors, run))
    root = axes * np.sqrt(np.maximum(squares, 0))
    values, vectors = _largest_positive((root.T * signs) @ root, rank)
    return combination(factors, signs[:, None] * (root @ vectors) / np.sqrt(values), run)


def _largest_positive(matrix: Array, count: int) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(matrix)
    kept = np.flatnonzero(values > 1e-12 * abs(values).max())[::-1][:count]
    return values[kept], vectors[:, kept]
