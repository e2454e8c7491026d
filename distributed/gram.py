"""Transpose reduction: tall data, split by rows, becomes one Gram matrix."""

import numpy as np

from ooc_precision.covariance.gram import centred_gram, gram_bytes
from ooc_precision.data.source import Source
from ooc_precision.runtime.arrays import Array, spans

from .run import RankRun


def reduce_gram(rows: Source, run: RankRun) -> tuple[Array, Array]:
    """The centred Gram matrix and the mean of all ranks' rows, on every rank. One pass."""
    n, p = rows.n_samples, rows.n_variables
    with run.apart():
        run.budget.require(gram_bytes(p), f"the Gram matrix of {p:,} variables")
        gram, mean = np.zeros((p, p)), np.zeros(p)
        if n:
            gram, moments = centred_gram(rows, run)
            moments.scale()  # Refuses spreads beyond the range of float64.
            mean = moments.mean()
    counts = run.control.allgather(n)
    # About one rank's mean, so that a constant variable keeps exactly no spread.
    origin = run.ranks.broadcast(mean, root=int(np.argmax(counts)))
    offset = run.ranks.sum(n * (mean - origin)) / sum(counts)
    deviation = np.sqrt(n) * (mean - origin - offset)
    for part in spans(p, 256):
        gram[part] += np.outer(deviation[part], deviation)
    run.ranks.sum_in_place(gram)
    # The two sides of the diagonal were added up in different orders.
    for row in range(p):
        gram[row, row:] = gram[row:, row]
    return gram, origin + offset
