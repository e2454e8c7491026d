"""Transforms that learn nothing from the training data, and so are views of the input.

A sample's new values follow from its own, or from those of the sample before it. So they are the
same in a fit, a fold, a shard and `score`.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ooc_precision.data.moments import refuse_non_finite
from ooc_precision.data.source import Caution, Source, View, listing
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run
from ooc_precision.runtime.threads import prefetched

_COUNTS_PER_SAMPLE = 10_000
_RARE_SHARE = 0.1  # Present in fewer samples, a variable's log-ratio is mostly the sample's offset.


class _Survey(NamedTuple):
    """One pass over counts. Gaps are passed over."""

    # For each sample:
    total: Array
    least_positive: Array
    sum_of_logs: Array
    n_positive: Array
    n_zeros: Array
    #: For each variable, the samples in which it is positive.
    prevalence: Array
    whole: bool


def _refuse_where(
    wrong: Array, source: Source, samples: slice, variables: slice, need: str, remedy: str
) -> None:
    if wrong.any():
        row, column = map(int, np.unravel_index(wrong.argmax(), wrong.shape))
        sample, variable = samples.start + row, variables.start + column
        value = source.read(slice(sample, sample + 1), slice(variable, variable + 1))[0, 0]
        place = source.describe_place(sample, variable)
        raise InputError(f"{need}, and {source.label} has {value:g} at {place}. {remedy}.")


def _survey(source: Source, name: str, run: Run) -> _Survey:
    n, p, tiles = source.n_samples, source.n_variables, source.tiles()
    run.budget.require(64 * n + 8 * p, f"--transform {name} on {n:,} samples")
    total, sum_of_logs, n_positive, n_zeros = np.zeros((4, n))
    least, prevalence, whole = np.full(n, np.inf), np.zeros(p, np.int64), True
    need = f"--transform {name} needs counts or shares, which are not negative"
    remedy = "Give the data before any logarithm or centring, or leave out the transform"
    blocks = prefetched(lambda tile: source.read(*tile), tiles)
    with run.phase("Totalling", n * p, "values") as phase:
        for (samples, variables), block in zip(tiles, blocks, strict=True):
            run.check()
            refuse_non_finite(source, block, samples, variables, allow_missing=True)
            _refuse_where(block < 0, source, samples, variables, need, remedy)
            positive = block > 0
            rows, values = np.nonzero(positive)[0], block[positive].astype(np.float64)
            total[samples] += np.bincount(rows, values, len(block))
            sum_of_logs[samples] += np.bincount(rows, np.log(values), len(block))
            n_positive[samples] += np.bincount(rows, minlength=len(block))
            n_zeros[samples] += np.count_nonzero(block == 0, axis=1)
            np.minimum.at(least[samples], rows, values)
            prevalence[variables] += np.count_nonzero(positive, axis=0)
            whole = whole and bool((values == np.floor(values)).all())
            phase.advance(block.size)
    if empty := np.count_nonzero(n_positive == 0):
        first = source.describe_sample(int(n_positive.argmin()))
        source.notes.append(
            Caution(
                f"{empty:,} sample(s) without any count became all zeros, the first at {first}. "
                "They can make false edges: leave them out."
            )
        )
    return _Survey(total, least, sum_of_logs, n_positive, n_zeros, prevalence, whole)


class _LogCounts(View):
    """log(1 + counts per 10,000)."""

    def __init__(self, inner: Source, run: Run) -> None:
        super().__init__(inner, inner.float_type)
        counts = _survey(inner, "log-counts", run)
        self._factor = _COUNTS_PER_SAMPLE / np.where(counts.total > 0, counts.total, 1)
        if not counts.whole:
            self.notes.append(
                Caution(
                    "--transform log-counts met values that are not whole numbers. If they are "
                    "logarithms already, leave it out."
                )
            )

    def read(self, samples: slice, variables: slice) -> Array:
        block = self.inner.read(samples, variables) * self._factor[samples, None]
        return np.log1p(block, out=block).astype(self.dtype, copy=False)


class _CentredLogRatios(View):
    """Logarithms less their mean over the sample.

    A zero counts as half the sample's least positive value. Unlike a count added to every value,
    that gives counts and their shares one result, and leaves data without zeros exact.
    """

    def __init__(self, inner: Source, run: Run) -> None:
        super().__init__(inner, inner.float_type)
        counts = _survey(inner, "clr", run)
        self._floor = np.where(counts.n_positive > 0, counts.least_positive / 2, 1)
        logs = counts.sum_of_logs + counts.n_zeros * np.log(self._floor)
        self._centre = logs / np.maximum(counts.n_positive + counts.n_zeros, 1)
        if zeros := int(counts.n_zeros.sum()):
            self.notes.append(
                f"For clr, {zeros:,} zero(s) counted as half their sample's least positive value."
            )
        if len(rare := np.flatnonzero(counts.prevalence < _RARE_SHARE * self.n_samples)) > 1:
            listed = listing(map(self.describe_variable, rare.tolist()), len(rare))
            self.notes.append(
                Caution(
                    f"{len(rare):,} variables are zero in over {1 - _RARE_SHARE:.0%} of the "
                    f"samples: {listed}. Their log-ratios move together for that reason alone, "
                    "which makes false edges: leave them out."
                )
            )

    def read(self, samples: slice, variables: slice) -> Array:
        block = np.maximum(self.inner.read(samples, variables), self._floor[samples, None])
        np.log(block, out=block)
        block -= self._centre[samples, None]
        return block.astype(self.dtype, copy=False)


class _Differences(View):
    """Each sample less the one before it, so there is one fewer."""

    def __init__(self, inner: Source, run: Run) -> None:
        super().__init__(inner, inner.float_type)
        self.n_samples = max(inner.n_samples - 1, 0)

    def _levels(self, samples: slice, variables: slice) -> Array:
        block = self.inner.read(samples, variables)
        refuse_non_finite(self.inner, block, samples, variables, allow_missing=True)
        return block.astype(np.float64, copy=False)

    def read(self, samples: slice, variables: slice) -> Array:
        levels = self._levels(slice(samples.start, samples.stop + 1), variables)
        return np.diff(levels, axis=0).astype(self.dtype, copy=False)

    def input_rows(self) -> Array:
        return self.inner.input_rows()[1:]

    def describe_sample(self, index: int) -> str:
        return self.inner.describe_sample(index + 1)

    def describe_place(self, sample: int, variable: int) -> str:
        """A change stands where its later value does, unless the earlier one is the gap."""
        earlier = self.inner.read(slice(sample, sample + 1), slice(variable, variable + 1))
        return self.inner.describe_place(sample + int(not np.isnan(earlier[0, 0])), variable)


class _LogReturns(_Differences):
    def _levels(self, samples: slice, variables: slice) -> Array:
        prices = super()._levels(samples, variables)
        need = "--transform returns needs prices above 0"
        remedy = "Use --transform difference, or --missing-values if that marks a gap"
        _refuse_where(prices <= 0, self.inner, samples, variables, need, remedy)
        return np.log(prices)


#: Those that compare a sample with the one before it.
CHANGES: dict[str, Callable[[Source, Run], Source]] = {
    "returns": _LogReturns,
    "difference": _Differences,
}
TRANSFORMS = {"clr": _CentredLogRatios, "log-counts": _LogCounts} | CHANGES


def transformed(source: Source, name: str | None, run: Run) -> Source:
    """The source as it is, unless `name` is in `TRANSFORMS`."""
    return TRANSFORMS[name](source, run) if name in TRANSFORMS else source
