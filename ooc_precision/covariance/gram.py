"""Tall data, reduced to its Gram matrix in one pass."""

import numpy as np
from scipy.linalg.blas import dsyr, dsyrk

from ooc_precision.data.moments import Moments, refuse_non_finite
from ooc_precision.data.panel import variable_major
from ooc_precision.data.source import Source
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run
from ooc_precision.runtime.threads import prefetched

_BLOCK_VALUES = 2**20
_LEAST_ROWS = 256  # Fewer samples at a time leave BLAS waiting for memory.


def _block_rows(p: int) -> int:
    return max(_BLOCK_VALUES // p, _LEAST_ROWS)


def gram_bytes(p: int) -> int:
    """What `centred_gram` allocates for p variables."""
    return 8 * p * (p + 5 * _block_rows(p))


def centred_gram(source: Source, run: Run) -> tuple[Array, Moments]:
    """The sum over samples of (x - mean)(x - mean)ᵀ, and the moments of the same pass."""
    n, p = source.n_samples, source.n_variables
    run.budget.require(gram_bytes(p), f"the Gram matrix of {p:,} variables")
    gram, total, varies = np.zeros((p, p), order="F"), np.zeros(p), np.zeros(p, bool)
    parts, everything, moments = spans(n, _block_rows(p)), slice(0, p), Moments(source)
    # Centring near the mean keeps the final correction from cancelling digits.
    moments.add(variable_major(source.read(parts[0], everything), float), parts[0], everything)
    origin = moments.mean()

    def centred(samples: slice) -> tuple[Array, Array]:
        values = source.read(samples, everything)
        with np.errstate(over="ignore", invalid="ignore"):
            block = np.subtract(values, origin, dtype=np.float64)
            sums = block.sum(axis=0)
        if not np.isfinite(sums).all():
            refuse_non_finite(source, values, samples, everything)
        return block, sums

    with run.phase("Reading", n, "samples") as phase, run.threaded_blas(n * p * p, p):
        for block, sums in prefetched(centred, parts):
            run.check()
            total += sums
            varies[~varies] = block[:, ~varies].any(axis=0)
            columns, trans = (block, 1) if block.flags.f_contiguous else (block.T, 0)
            dsyrk(1.0, columns, beta=1.0, c=gram, trans=trans, lower=1, overwrite_c=1)
            phase.advance(len(block))
    dsyr(-1 / n, total, lower=1, a=gram, overwrite_a=1)
    for column in range(p):
        gram[column, column:] = gram[column:, column]
    moments.replace(origin, total / n, gram.diagonal().copy(), varies)
    return gram.T, moments


def covariance_from_gram(gram: Array, n_samples: int, scale: Array, standardize: bool) -> Array:
    """S over the variables that are not constant, in the Gram matrix's own memory."""
    kept = np.flatnonzero(scale)
    factor = 1 / scale[kept] if standardize else np.ones(len(kept))
    out = gram.reshape(-1)[: len(kept) ** 2].reshape(len(kept), len(kept))
    for row, variable in enumerate(kept):
        out[row] = gram[variable, kept] * (factor[row] * factor) / n_samples
    if standardize:
        np.fill_diagonal(out, 1.0)
    return out
