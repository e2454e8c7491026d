"""A few samples that make the graph by themselves."""

import math

import numpy as np

from ooc_precision.data.cautions.excerpt import (
    MOST_SUSPECTS,
    Excerpt,
    centre,
    remoteness,
    sums_of_squares,
)
from ooc_precision.data.source import listing
from ooc_precision.data.tables.grid import table_behind
from ooc_precision.runtime.arrays import Array

_APART = 6  # How many times as remote as the next sample a suspect is.
_CHANCE = 0.005  # That Gaussian samples stand as far out, in one variable.


def dominant_samples(excerpt: Excerpt) -> tuple[Array, str] | None:
    """Their places in the excerpt, and what they do."""
    if len(excerpt.values) < 4:
        return None
    centred, _ = centre(excerpt.values)
    scores = remoteness(centred, np.sqrt(sums_of_squares(centred) / len(centred)))
    most = max(min(MOST_SUSPECTS, len(scores) // 3), 1)
    order = np.argsort(-scores)[: most + 1]
    for count in range(most, 0, -1):
        apart = scores[order[count - 1]] > _APART * scores[order[count]]
        if apart and (effect := _effect(excerpt, order[:count])):
            return np.sort(order[:count]), effect
    return None


def _effect(excerpt: Excerpt, suspects: Array) -> str | None:
    """Compare the sums of squares and products with and without the suspects."""
    from scipy.special import betaincinv

    n, k = excerpt.source.n_samples, len(suspects)
    rest, mean = centre(np.delete(excerpt.values, suspects, axis=0))
    rest *= math.sqrt((n - k) / len(rest))
    far = np.nan_to_num(excerpt.values[suspects] - mean)
    # farᵀfar is then what the suspects add, with the shift of the mean.
    far -= (1 - math.sqrt(1 - k / n)) * far.mean(axis=0)
    own, added = np.square(rest).sum(axis=0), np.square(far).sum(axis=0)
    varies = np.flatnonzero(own + added > 0)
    share = added[varies] / (own + added)[varies]
    # For Gaussian samples that share has a beta distribution.
    by_chance = 1 - betaincinv((n - k - 1) / 2, k / 2, _CHANCE / math.comb(n, k))
    if np.count_nonzero(share > by_chance) < max(2, len(varies) // 50):
        return None
    if (held := np.mean(share > max(by_chance, 0.5))) > 0.5:
        return f"most of the variance of {held:.0%} of the variables"
    some = varies[:: len(varies) // 512 + 1]
    without = rest[:, some].T @ rest[:, some]
    together = _correlations(without + far[:, some].T @ far[:, some])
    level = np.clip(math.sqrt(4 * math.log(excerpt.source.n_variables) / n), 0.1, 0.9)
    strong = np.triu(abs(together) > level, 1)
    made = (_correlations(without)[strong] / together[strong]) < 0.5
    if made.any() and made.mean() > 0.5:
        return f"{made.mean():.0%} of the correlations beyond {level:.1g}"
    return None


def _correlations(products: Array) -> Array:
    norms = np.sqrt(np.where(products.diagonal() > 0, products.diagonal(), np.inf))
    return products / norms / norms[:, None]


def describe_dominance(excerpt: Excerpt, places: Array, effect: str) -> str:
    source, samples = excerpt.source, excerpt.samples[places].tolist()
    one = len(samples) == 1
    remedy = "remove it" if one else "remove them"
    table, transposed = table_behind(source)
    if table is not None and transposed:
        remedy = f"add {table.flag_to_leave_out(source.input_rows()[samples].tolist())}"
    return (
        f"{'One sample makes' if one else f'{len(samples)} samples make'} the graph: "
        f"{listing(map(source.describe_sample, samples), len(samples), MOST_SUSPECTS)} "
        f"{'gives' if one else 'give'} {effect}. For an identifier, a total or an error, {remedy}. "
        "For a true outlier, use --transform nonparanormal."
    )
