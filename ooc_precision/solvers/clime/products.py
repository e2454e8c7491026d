"""The large entries of weights @ S, from the strong entries of S where those settle it."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import PairList, Pairs
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.clime.problem import row_of_each

_CHUNK = 2**17
# An entry of S computed alone costs about as much as this many screened ones.
SCREENED_PER_ENTRY = 200
_MOST_SHORTCUT_TERMS = 400


@dataclass(frozen=True)
class Envelope:
    """|S| ≤ threshold + excess, entry by entry."""

    threshold: float
    excess: sp.csr_array

    @staticmethod
    def of(covariance: Covariance, strong: PairList, threshold: float) -> "Envelope":
        rows, columns, values = strong.collect()
        shape = (covariance.n_variables,) * 2
        upper = sp.csr_array((abs(values) - threshold, (rows, columns)), shape)
        diagonal = sp.diags_array(np.maximum(covariance.diagonal - threshold, 0))
        return Envelope(threshold, sp.csr_array(upper + upper.T + diagonal))


def products_at(
    covariance: Covariance, weights: sp.csr_array, rows: Array, variables: Array, run: Run
) -> Array:
    """(weights @ S)[rows[k], variables[k]] for each k."""
    out = np.empty(len(rows))
    longest = int(np.diff(weights.indptr).max(initial=1))
    for part in spans(len(rows), run.budget.share(0.2) // (100 * longest)):
        terms = weights[rows[part]]
        owners = row_of_each(terms)
        entries = covariance.entries(terms.indices, variables[part][owners], run)
        out[part] = np.bincount(owners, terms.data * entries, terms.shape[0])
    return out


def large_products(
    covariance: Covariance, envelope: Envelope | None, weights: sp.csr_array, limit: float, run: Run
) -> Iterator[Pairs]:
    """Every entry of weights @ S above `limit` in magnitude, and perhaps a few below."""
    lengths = np.diff(weights.indptr)
    unsettled = lengths > 0
    if envelope is not None:
        magnitudes = abs(weights)
        room = limit - envelope.threshold * magnitudes.sum(axis=1)
        degrees = np.diff(envelope.excess.indptr)[weights.indices]
        reach = np.bincount(row_of_each(weights), degrees, len(lengths))
        affordable = min(covariance.n_variables / SCREENED_PER_ENTRY, _MOST_SHORTCUT_TERMS)
        settled = np.flatnonzero((room > 0) & (reach <= affordable))
        unsettled[settled] = False
        mean_reach = 1 + reach[settled].sum() / max(len(settled), 1)
        for part in spans(len(settled), int(run.budget.share(0.2) / (60 * mean_reach))):
            bounds = magnitudes[settled[part]] @ envelope.excess
            rows = settled[part][row_of_each(bounds)]
            doubtful = bounds.data >= room[rows]
            rows, variables = rows[doubtful], bounds.indices[doubtful]
            yield Pairs(rows, variables, products_at(covariance, weights, rows, variables, run))
    if len(screened := np.flatnonzero(unsettled)):
        for chunk in covariance.screen_product(weights[screened], limit, run).chunks():
            for part in spans(chunk.size, _CHUNK):
                rows, variables, values = chunk.where(part)
                yield Pairs(screened[rows], variables, values)
