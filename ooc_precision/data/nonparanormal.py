"""The nonparanormal transform: each value becomes the normal score of its rank in its variable.

The score is Φ⁻¹(rank / (n + 1)), and tied values share their mean rank.
"""

import numpy as np
import scipy  # Its `special` is slow to load, and loads on first use.

from ooc_precision.data.missing import Checked
from ooc_precision.data.panel import variable_major
from ooc_precision.data.raw import ScratchStore, working_copy
from ooc_precision.data.source import TILE_VALUES, ArraySource, Source, View
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.jit import exact_kernel
from ooc_precision.runtime.run import Run

_RESIDENT_SHARE = 0.2  # of the free memory; reading the scores makes another copy
_WORK_BYTES = 48  # for each value that is being ranked
# New samples are ranked against this many quantiles in all, and these bounds for each variable.
_QUANTILES, _FEWEST_EACH, _MOST_EACH = 2**22, 9, 2000


class _Scores(View):
    def __init__(self, original: Source, scores: Source) -> None:
        super().__init__(original, scores.dtype)
        self.by_variable, self.in_memory = True, scores.in_memory
        self._scores = scores

    @property
    def grain(self) -> tuple[int, int]:
        return 1, 1

    def read(self, samples: slice, variables: slice) -> Array:
        return self._scores.read(samples, variables)


def normal_scores(
    source: Source, allow_missing: bool, run: Run, of_variables: int | None = None
) -> tuple[Source, Array]:
    """The transformed data, in which NaN stays NaN, and the quantiles that `LikeTraining` needs.

    Row j of those holds the number of values of variable j, and then evenly spaced quantiles.
    If the source is a part of the data, `of_variables` counts those of the whole.
    """
    n, p, dtype = source.n_samples, source.n_variables, source.float_type
    knots = min(n, max(_QUANTILES // (of_variables or p), _FEWEST_EACH), _MOST_EACH)
    run.budget.require(8 * p * (knots + 1) + _WORK_BYTES * n, f"ranking {n:,} samples")
    quantiles, everything = np.full((p, knots + 1), np.nan), slice(0, n)
    values: Source = Checked(source, allow_missing)
    if not (source.streams_variables or n * p <= TILE_VALUES):
        values = working_copy(values, run)
    resident = run.budget.fits(n * p * dtype.itemsize / _RESIDENT_SHARE)
    held = np.empty((p, n), dtype) if resident else ScratchStore((n, p), dtype, run)
    room = run.budget.share(0.4) // (_WORK_BYTES * n)
    width = max(min(room // run.threads, TILE_VALUES // 4 // n), 1)
    with run.phase("Ranking", p, "variables") as phase:

        def rank(part: slice) -> None:
            run.check()
            block = variable_major(values.read(everything, part), np.float64)
            _rank_shares(block, np.argsort(block, axis=1), quantiles[part])
            scipy.special.ndtri(block, out=block)
            if isinstance(held, ScratchStore):
                held.write(everything, part, block.T)
            else:
                held[part] = block
            phase.advance(len(block))

        for wave in spans(p, width * max(room // width, 1)):
            run.map(rank, spans(wave.stop, width, wave.start))
    values.close()
    return _Scores(source, held if isinstance(held, Source) else ArraySource(held.T)), quantiles


class LikeTraining(View):
    """New samples, with the normal scores of their ranks among the training values."""

    def __init__(self, inner: Source, quantiles: Array) -> None:
        super().__init__(inner, np.float64)
        self._quantiles = np.ascontiguousarray(quantiles, np.float64)

    def read(self, samples: slice, variables: slice) -> Array:
        block = variable_major(self.inner.read(samples, variables), np.float64)
        _interpolate_shares(block, self._quantiles[variables])
        return scipy.special.ndtri(block, out=block).T


@exact_kernel
def _rank_shares(block: Array, order: Array, quantiles: Array) -> None:
    """Replace each row's values by rank / (count + 1), and keep its count and quantiles."""
    for i in range(len(block)):
        row, ascending = block[i], order[i]
        count = len(row)
        while count and np.isnan(row[ascending[count - 1]]):
            count -= 1
        quantiles[i, 0] = count
        knots = min(quantiles.shape[1] - 1, count)
        for knot in range(knots):
            place = knot * (count - 1) / max(knots - 1, 1)
            low, high = row[ascending[int(place)]], row[ascending[min(int(place) + 1, count - 1)]]
            quantiles[i, 1 + knot] = low + (place - int(place)) * (high - low)
        first = 0
        while first < count:
            stop = first + 1
            while stop < count and row[ascending[stop]] == row[ascending[first]]:
                stop += 1
            for tied in range(first, stop):
                row[ascending[tied]] = (first + stop + 1) / (2 * (count + 1))
            first = stop


@exact_kernel
def _interpolate_shares(block: Array, quantiles: Array) -> None:
    """Replace each row's values by rank / (count + 1), where ranks lie between the quantiles."""
    for i in range(len(block)):
        count = quantiles[i, 0]
        knots = quantiles[i, 1 : 1 + int(min(count, quantiles.shape[1] - 1))]
        for k in range(block.shape[1]):
            if np.isnan(block[i, k]) or len(knots) == 0:
                block[i, k] = np.nan
                continue
            value = min(max(block[i, k], knots[0]), knots[-1])
            below, above = np.searchsorted(knots, value), np.searchsorted(knots, value, "right")
            place = (below + above - 1) / 2
            if below == above and 0 < below < len(knots):
                place = below - (knots[below] - value) / (knots[below] - knots[below - 1])
            block[i, k] = (1 + place * (count - 1) / max(len(knots) - 1, 1)) / (count + 1)
