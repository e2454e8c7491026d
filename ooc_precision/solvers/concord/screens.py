"""Ways to list the pairs at which G = (ΩS + SΩ)/2 may exceed a threshold in magnitude.

Each returns, in the upper triangle, upper bounds on |G| at the pairs that it lists. The screens of
all rows raise their threshold if far more than `most_each` entries of a mean row pass, and return
it too.
"""

import hashlib

import numpy as np
import scipy.sparse as sp

from ooc_precision.covariance.base import Covariance
from ooc_precision.covariance.pairs import PairList, Pairs, pairs_above
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run
from ooc_precision.solvers.concord.combined import Combiner
from ooc_precision.solvers.concord.problem import Entries, in_order, upper_keys

_BYTES_PER_LISTED = 100
_ROUNDING = 4 * float(np.finfo(np.float32).eps)
#: The largest ‖v_i‖² / threshold at which `screen_halves` vouches for row i.
MOST_SKEW = 0.5
_OVERRUN, _SAMPLED_VALUES = 1.25, 2**18


def screen_multiple(
    covariance: Covariance, factor: float, threshold: float, most_each: int, run: Run
) -> tuple[Entries, float]:
    """For Ω = factor × I, where G is a multiple of S."""
    p, listed = covariance.n_variables, covariance.screen(threshold / factor, run)
    (rows, columns, values), cut = _largest(listed, most_each * p / 2, run)
    bounds = _by_key(upper_keys(rows, columns, p), factor * abs(values))
    return bounds, max(threshold, factor * cut)


def screen_sides(
    covariance: Covariance, matrix: sp.csr_array, threshold: float, most_each: int, run: Run
) -> tuple[Entries, float]:
    """From all of ΩS: a pair is listed if either of its two entries is."""
    p, listed = covariance.n_variables, covariance.screen_product(matrix, threshold, run)
    (rows, columns, values), cut = _largest(listed, most_each * p, run)
    keys, pair = np.unique(upper_keys(rows, columns, p), return_inverse=True)
    threshold = max(threshold, cut)
    rises = (abs(values) - threshold) * np.where(rows == columns, 1, 0.5)
    return Entries(keys, threshold + np.bincount(pair, rises, len(keys))), threshold


def screen_one_side(
    covariance: Covariance, matrix: sp.csr_array, chosen: Array, threshold: float, run: Run
) -> Entries:
    """From some rows of ΩS. A listed pair has no bound, as its other entry is not seen."""
    rows, columns, _ = _collect(covariance.screen_product(matrix[chosen], threshold, run), run)
    keys = np.unique(upper_keys(chosen[rows], columns, covariance.n_variables))
    return Entries(keys, np.full(len(keys), np.inf))


def screen_halves(
    covariance: Covariance,
    matrix: sp.csr_array,
    centre: float,
    skews: Array,
    threshold: float,
    most_each: int,
    combiner: Combiner,
    run: Run,
) -> tuple[Entries, float] | None:
    """From one triangle, at half the cost of `screen_sides`; None without the data.

    With S = ZZᵀ and c the `centre`, let U and V be (Ω ± cI) Z / (2√c). Then G = UUᵀ - VVᵀ, and V is
    small where Ω is near cI. Write `skews[i]`, which is ‖v_i‖² / threshold, as sin² θ_i, and screen
    the vectors u_i / cos θ_i. A pair that is not listed has

        |G_ij| ≤ threshold (cos θ_i cos θ_j + sin θ_i sin θ_j) ≤ threshold,

    unless one of its skews exceeds `MOST_SKEW`.
    """
    p, lengths = covariance.n_variables, np.sqrt(skews * threshold)
    cosines = np.sqrt(1 - np.minimum(skews, MOST_SKEW))
    scaling = sp.diags_array(1 / (2 * np.sqrt(centre) * cosines))
    weights = sp.csr_array(scaling @ (matrix + centre * sp.eye_array(p)))
    longest = np.max((np.sqrt(centre * covariance.diagonal) + lengths) / cosines)
    rounding = _ROUNDING * float(longest) ** 2
    digest = hashlib.sha256(weights.data.tobytes() + weights.indices.tobytes()).hexdigest()[:16]
    with combiner(covariance, weights, run) as halves, run.checkpoint.scope(f"halves-{digest}"):
        if halves is None:
            return None
        listed = halves.screen(threshold - rounding, run)
    del halves, weights
    (rows, columns, values), cut = _largest(listed, most_each * p / 2, run)
    bounds = (abs(values) + rounding) * cosines[rows] * cosines[columns]
    bounds += lengths[rows] * lengths[columns]
    return _by_key(upper_keys(rows, columns, p), bounds), cut + rounding if cut else threshold


def screen_rows(
    covariance: Covariance, matrix: sp.csr_array, chosen: Array, threshold: float, run: Run
) -> Entries:
    """In a few rows of G, which are computed whole."""
    p, listed = covariance.n_variables, PairList(run)
    for part in spans(len(chosen), run.budget.share(0.4, at_most=2**28) // (40 * p)):
        run.check()
        some = chosen[part]
        both = covariance.product(sp.vstack([matrix[some], _identity_rows(some, p)], "csr"), run)
        twice = both[: len(some)] + both[len(some) :] @ matrix
        listed.add(pairs_above(twice, 2 * threshold).shifted(part.start, 0))
    rows, columns, values = _collect(listed, run)
    return in_order(upper_keys(chosen[rows], columns, p), abs(values) / 2)


def _by_key(keys: Array, values: Array) -> Entries:
    """For distinct keys, which need no stable sort."""
    return Entries(keys, values).where(np.argsort(keys))


def _identity_rows(rows: Array, p: int) -> sp.csr_array:
    return sp.csr_array((np.ones(len(rows)), rows, np.arange(len(rows) + 1)), (len(rows), p))


def _largest(listed: PairList, most: float, run: Run) -> tuple[Pairs, float]:
    """About `most` entries, and the magnitude that they exceed; or all of them, and 0.

    A few hubs can list far more than a sample of the rows foretold.
    """
    if listed.size <= _OVERRUN * most:
        return _collect(listed, run), 0.0
    step = 1 + listed.size // _SAMPLED_VALUES
    sample = np.concatenate([abs(chunk.values[::step]) for chunk in listed.chunks()])
    cut, kept = float(np.quantile(sample, 1 - most / listed.size)), PairList(run)
    for chunk in listed.chunks():
        kept.add(chunk.where(abs(chunk.values) > cut))
    return _collect(kept, run), cut


def _collect(listed: PairList, run: Run) -> Pairs:
    run.budget.require(_BYTES_PER_LISTED * listed.size, f"{listed.size:,} candidate pairs")
    return listed.collect()
