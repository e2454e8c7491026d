"""The part of the data that is examined: all of a small table, and a few megabytes of any other."""

import itertools
from dataclasses import dataclass

import numpy as np

from ooc_precision.data.source import Source
from ooc_precision.data.views import VariableSubset
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.run import Run

_MOST_VALUES, _MOST_VARIABLES = 2**19, 1024
_BYTES_PER_VALUE = 64  # With the temporaries of the checks.
_RUNS = 8  # Neighbours are taken in runs, which read well and show a series' steps.
_WIDEST = 8  # Variables that are added for their large standard deviation, as a code gives them.
_UNSEEN_VARIANCE = 1.25
#: The most samples that are blamed together.
MOST_SUSPECTS = 5


@dataclass(frozen=True)
class Excerpt:
    source: Source
    samples: Array
    variables: Array
    #: In float64, with NaN for whatever is not finite.
    values: Array


def take_excerpt(
    source: Source, std: Array | None, run: Run, most_variables: int = _MOST_VARIABLES
) -> Excerpt:
    """`std` of all samples, if known, leads to far values that the runs would miss."""
    room = max(min(_MOST_VALUES, run.budget.share(0.2) // _BYTES_PER_VALUE), 2**12)
    variables = _runs(source.n_variables, min(most_variables, room // min(source.n_samples, 256)))
    if std is not None and len(std) > len(variables):
        variables = np.union1d(variables, np.argpartition(std, -_WIDEST)[-_WIDEST:])
    part = VariableSubset(source, variables, source.grain[1] - 1)
    samples = _runs(source.n_samples, max(room // len(variables), 256))
    values = _read(part, samples, run)
    if std is not None and len(samples) < source.n_samples:
        centred, mean, std = *centre(values), std[variables]
        seen = sums_of_squares(centred) / np.maximum(np.isfinite(values).sum(axis=0), 1)
        if (std**2 > _UNSEEN_VARIANCE * seen).any():
            unseen = np.setdiff1d(_farthest_samples(part, mean, std, room, run), samples)
            at = np.searchsorted(samples, unseen)
            samples = np.insert(samples, at, unseen)
            values = np.insert(values, at, _read(part, unseen, run), axis=0)
    return Excerpt(source, samples, variables, values)


def centre(values: Array) -> tuple[Array, Array]:
    """The values less their variable's mean, with 0 in the gaps, and the means."""
    if np.isfinite(mean := values.mean(axis=0)).all():
        return values - mean, mean
    present = ~np.isnan(values)
    mean = values.sum(axis=0, where=present) / np.maximum(present.sum(axis=0), 1)
    return np.where(present, values - mean, 0.0), mean


def remoteness(centred: Array, std: Array) -> Array:
    """For each sample. Fourth powers favour one that is far out in some variables."""
    squares = centred / np.where(std > 0, std, np.inf)
    np.square(squares, out=squares)
    squares[np.isnan(squares)] = 0
    return np.einsum("ij,ij->i", squares, squares)


def sums_of_squares(values: Array) -> Array:
    """For each variable, without a copy of the values."""
    return np.einsum("ij,ij->j", values, values)


def _runs(total: int, most: int) -> Array:
    if total <= most:
        return np.arange(total)
    length = most // _RUNS
    return (np.linspace(0, total - length, _RUNS, dtype=int)[:, None] + np.arange(length)).ravel()


def _read(source: Source, samples: Array, run: Run) -> Array:
    out, everything = np.empty((len(samples), source.n_variables)), slice(0, source.n_variables)
    starts = np.flatnonzero(np.diff(samples, prepend=-2, append=-2) != 1).tolist()
    for first, stop in itertools.pairwise(starts):
        run.check()
        out[first:stop] = source.read(
            slice(int(samples[first]), int(samples[stop - 1]) + 1), everything
        )
    out[np.isinf(out)] = np.nan
    return out


def _farthest_samples(source: Source, mean: Array, std: Array, room: int, run: Run) -> Array:
    samples, scores = np.empty(0, np.int64), np.empty(0)
    for part in spans(source.n_samples, max(room // source.n_variables, source.grain[0])):
        run.check()
        block = source.read(part, slice(0, source.n_variables))
        samples = np.r_[samples, part.start : part.stop]
        scores = np.r_[scores, remoteness(block - mean, std)]
        top = np.argpartition(-scores, min(MOST_SUSPECTS, len(scores) - 1))[: MOST_SUSPECTS + 1]
        samples, scores = samples[top], scores[top]
    return samples
