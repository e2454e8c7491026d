"""A random part of the data that is quick to read and to screen."""

import itertools
import math

import numpy as np

from ooc_precision.data.missing import Checked
from ooc_precision.data.source import TILE_VALUES, Source
from ooc_precision.data.views import windows
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run

_SCREEN_WORK = 1e11  # samples × variables², about half a second on two cores
_LEAST_VARIABLES = 300
_MOST_PRECOMPUTED = 4000
_RUNS = 16  # Samples are taken in runs, which read well.
_MEMORY_SHARE = 0.15
_BAND = 512  # samples in one read


def subsample(
    source: Source, most_samples: float, allow_missing: bool, run: Run
) -> tuple[Array, Array]:
    """Evenly spaced samples of random variables, the variables in random order, and their rows."""
    n, p, values = source.n_samples, source.n_variables, _room(source, run)
    least = min(p, _LEAST_VARIABLES)
    height = int(min(n, most_samples, max(values // least, 2 * _RUNS)))
    width = min(p, max(min(values // height, int(math.sqrt(_SCREEN_WORK / height))), least))
    length = height // _RUNS
    starts = np.arange(_RUNS) * (n // _RUNS)
    rows = np.arange(n) if height == n else (starts[:, None] + np.arange(length)).ravel()
    return _read(Checked(source, allow_missing), rows, _random_variables(p, width), run), rows


def submatrix(source: Source, run: Run) -> Array:
    """The part of a precomputed S on random variables, in random order."""
    p = source.n_variables
    chosen = _random_variables(p, min(p, _MOST_PRECOMPUTED, math.isqrt(_room(source, run))))
    rows = np.sort(chosen)
    return _read(Checked(source, False), rows, chosen, run)[np.searchsorted(rows, chosen)]


def _room(source: Source, run: Run) -> int:
    return run.budget.share(_MEMORY_SHARE) // source.float_type.itemsize


def _random_variables(p: int, count: int) -> Array:
    return np.random.default_rng(0).choice(p, count, replace=False)


def _read(source: Source, rows: Array, columns: Array, run: Run) -> Array:
    """Ascending rows of any columns."""
    out, order = np.empty((len(rows), len(columns)), source.float_type, "F"), np.argsort(columns)
    ascending = columns[order]
    breaks = np.flatnonzero(np.diff(rows, prepend=-2, append=-2) != 1)
    with run.phase("Sampling", len(rows), "samples") as phase:
        for first, last in itertools.pairwise(breaks.tolist()):
            for band in spans(last, _BAND, first):
                samples = slice(int(rows[band.start]), int(rows[band.stop - 1]) + 1)
                for window, part in windows(ascending, TILE_VALUES // (band.stop - band.start)):
                    run.check()
                    block = source.read(samples, window)
                    out[band, order[part]] = block[:, ascending[part] - window.start]
                phase.advance(band.stop - band.start)
    return out
