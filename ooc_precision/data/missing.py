"""Missing values: their codes, the samples that have them, and their replacement by the mean."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ooc_precision.data.moments import refuse_non_finite
from ooc_precision.data.source import READ_RUN, TILE_VALUES, Caution, Source, View, listing
from ooc_precision.data.views import SampleSubset
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run
from ooc_precision.runtime.threads import prefetched

_TINY_SHARD = 10  # Samples. So few may all have a gap, while the other shards have enough.
_CHEAP_VALUES = 2**24  # A pass over so few takes no time next to the start of a fit.


@dataclass(frozen=True)
class Observed:
    """For each variable, how many values it has and their mean, which is 0 if it has none."""

    counts: Array
    mean: Array


def observe(source: Source, run: Run) -> Observed:
    n, p, tiles = source.n_samples, source.n_variables, source.tiles()
    counts = np.zeros(p, np.int64)
    # Sums are taken about each variable's first value, so that a constant stays one.
    origin, total = np.zeros((2, p))
    blocks = prefetched(lambda tile: source.read(*tile), tiles)
    with run.phase("Finding missing values", n * p, "values") as phase:
        for (samples, variables), block in zip(tiles, blocks, strict=True):
            run.check()
            refuse_non_finite(source, block, samples, variables, allow_missing=True)
            present = ~np.isnan(block)
            first = block[present.argmax(axis=0), np.arange(block.shape[1])]
            fresh = (counts[variables] == 0) & ~np.isnan(first)
            origin[variables][fresh] = first[fresh]
            with np.errstate(over="ignore", invalid="ignore"):
                total[variables] += np.sum(block - origin[variables], axis=0, where=present)
            counts[variables] += present.sum(axis=0)
            phase.advance(block.size)
    return Observed(counts, origin + total / np.maximum(counts, 1))


def fill(block: Array, values: Array) -> Array:
    """A (samples, variables) block with each NaN replaced by its variable's value."""
    absent = np.isnan(block)
    if not absent.any():
        return block
    out = block.astype(np.result_type(block, values), order="K")
    np.copyto(out, values, where=absent)
    return out


class Filled(View):
    """The data with `mean` where it has no value. In float32 a large mean would lose the spread."""

    def __init__(self, inner: Source, mean: Array) -> None:
        super().__init__(inner, np.float64)
        self._mean = mean

    def read(self, samples: slice, variables: slice) -> Array:
        block = self.inner.read(samples, variables).astype(np.float64, copy=False)
        return fill(block, self._mean[variables])


class Checked(View):
    """Refuses infinities as it is read, and NaN unless `allow_missing`."""

    def __init__(self, inner: Source, allow_missing: bool) -> None:
        super().__init__(inner)
        self._allow_missing = allow_missing

    def read(self, samples: slice, variables: slice) -> Array:
        block = self.inner.read(samples, variables)
        refuse_non_finite(self.inner, block, samples, variables, self._allow_missing)
        return block


class CodesAsGaps(View):
    """The data with NaN for each of the `codes`."""

    def __init__(self, inner: Source, codes: Sequence[float]) -> None:
        super().__init__(inner, inner.float_type)
        self.row_names, self.left_out = inner.row_names, inner.left_out
        # A float32 file holds -99.99 only as nearly as it can.
        with np.errstate(over="ignore"):
            self._codes = np.array(codes).astype(inner.dtype if inner.dtype.kind == "f" else float)

    def read(self, samples: slice, variables: slice) -> Array:
        block = self.inner.read(samples, variables).astype(self.dtype)
        for code in self._codes:
            block[block == code] = np.nan
        return block


def empty_samples(source: Source, run: Run) -> Array:
    """The samples without any value. Only those that the first variable lacks are read further."""
    if source.dtype.kind != "f" or not source.n_samples * source.n_variables:
        return np.empty(0, np.int64)

    def all_gaps(view: Source, variables: slice) -> Array:
        found = []
        for part in spans(view.n_samples, TILE_VALUES // (variables.stop - variables.start)):
            run.check()
            found.append(
                part.start + np.flatnonzero(np.isnan(view.read(part, variables)).all(axis=1))
            )
        return np.concatenate(found)

    rows, done = all_gaps(source, slice(0, 1)), 1
    while len(rows) and done < source.n_variables:
        stop = min(done + min(16 * done, TILE_VALUES), source.n_variables)
        rows, done = rows[all_gaps(SampleSubset(source, rows), slice(done, stop))], stop
    return rows


def shows_empty_samples_cheaply(source: Source) -> bool:
    """Whether reading the first variable costs much less than reading all."""
    n, p = source.n_samples, source.n_variables
    width = max(source.grain[1], 1 if source.by_variable or source.in_memory else READ_RUN)
    return source.in_memory or n * p <= _CHEAP_VALUES or 8 * width <= p


def _without(source: Source, dropped: Array, why: str, run: Run) -> Source:
    n = source.n_samples
    run.budget.require(24 * n, f"choosing among {n:,} samples")
    shown = listing(map(source.describe_sample, dropped), len(dropped), 3)
    note = f"Left out {len(dropped):,} of {n:,} samples {why}: {shown}."
    subset = SampleSubset(source, np.delete(np.arange(n), dropped))
    subset.notes, subset.left_out = source.notes, source.left_out
    subset.notes.append(note)
    return subset


def without_empty_samples(source: Source, run: Run) -> Source:
    empty = empty_samples(source, run)
    if len(empty) in (0, source.n_samples):
        return source
    return _without(source, empty, "that have no value", run)


def complete_samples(source: Source, run: Run, also: Array | None = None) -> Source:
    """The samples without a gap. `also` marks those that have one elsewhere, as in a target."""
    n, p, tiles = source.n_samples, source.n_variables, source.tiles()
    incomplete = np.zeros(n, bool) if also is None else also.copy()
    n_gaps = np.zeros(p, np.int64)
    blocks = prefetched(lambda tile: np.isnan(source.read(*tile)), tiles)
    with run.phase("Finding missing values", n * p, "values") as phase:
        for (samples, variables), gaps in zip(tiles, blocks, strict=True):
            run.check()
            incomplete[samples] |= gaps.any(axis=1)
            n_gaps[variables] += gaps.sum(axis=0)
            phase.advance(gaps.size)
    if not len(dropped := np.flatnonzero(incomplete)):
        return source
    subset = _without(source, dropped, "that have a gap", run)
    if 2 * len(dropped) > n and n_gaps.any():
        worst = int(n_gaps.argmax())
        loss = (
            f"--missing drop leaves {subset.n_samples:,} of {n:,} samples. The most gaps, "
            f"{n_gaps[worst]:,}, are in {source.describe_variable(worst)}. Leave out such "
            "variables, or for a graph use --missing pairwise."
        )
        if subset.n_samples < 2 and n > _TINY_SHARD:
            raise InputError(f"{source.label}: {loss}")
        subset.notes.append(Caution(loss))
    return subset
