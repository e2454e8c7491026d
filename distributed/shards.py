"""Data whose rows are split among the ranks."""

import os
from typing import Any

import numpy as np

from ooc_precision.data.beside.covariates import matched
from ooc_precision.data.beside.matching import Samples
from ooc_precision.data.formats.registry import split_name
from ooc_precision.data.hints import GapCodes
from ooc_precision.data.raw import RawFile, RawSource
from ooc_precision.data.sample_table import SampleTable, stacked
from ooc_precision.data.source import Source, View
from ooc_precision.data.views import VariableSubset
from ooc_precision.runtime.arrays import Array, offsets, spans
from ooc_precision.runtime.errors import InputError

from .parts import RowRange
from .ranks import Ranks
from .run import RankRun

RANK_MARK = "{rank}"
_TRADED_VALUES = 2**20
_MOST_SHARD_NOTES = 8


def names_shards(data: Any) -> bool:
    return isinstance(data, str | os.PathLike) and RANK_MARK in str(data)


def own_input(data: Any, ranks: Ranks) -> Any:
    """A path with this rank's number for {rank}. Anything else is returned as it is."""
    if not names_shards(data):
        return data
    if (beyond := split_name(str(data).replace(RANK_MARK, str(ranks.size)))[0]).exists():
        raise InputError(
            f"No rank would read {beyond}: shards are numbered from 0, and the last rank is "
            f"{ranks.size - 1}. Start one rank for each shard."
        )
    return str(data).replace(RANK_MARK, str(ranks.rank))


def every_input(ranks: Ranks, *paths: str) -> set[str]:
    """The paths that any rank reads."""
    return {path.replace(RANK_MARK, str(rank)) for path in paths for rank in range(ranks.size)}


def check_same_input(source: Source, ranks: Ranks) -> None:
    """The shape and a corner of the data are enough to tell a shard from a copy."""
    n, p = source.n_samples, source.n_variables
    corner = source.read(slice(0, min(n, 8)), slice(0, min(p, 64))) if n * p else np.empty(0)
    if (sketch := (n, p, corner.tobytes())) != ranks.broadcast(sketch):
        raise InputError(
            f"The input of rank {ranks.rank} differs from that of rank 0. Give every rank "
            "the same data, or use --sharded (sharded=True) if each has its own samples."
        )


def in_shard(notes: list[str], rank: int) -> list[str]:
    """Each note keeps its type, which says whether it is a warning."""
    return [type(note)(f"In the shard of rank {rank}: {note}") for note in notes]


def _joined_notes(own: list[str], ranks: Ranks) -> list[str]:
    """What all shards share, and then the first few notes that only some have."""
    every = ranks.allgather(own)
    shared = [note for note in every[0] if all(note in notes for notes in every)]
    others = [
        note
        for rank, notes in enumerate(every)
        for note in in_shard([note for note in notes if note not in shared], rank)
    ]
    more = len(others) - _MOST_SHARD_NOTES
    return (
        shared + others[:_MOST_SHARD_NOTES] + [f"And {more:,} more notes on shards."] * (more > 0)
    )


def own_covariates(own: Source, given: Any, gaps: GapCodes, run: RankRun) -> SampleTable:
    """This shard's rows of a table for the samples of all."""
    counts, names = zip(*run.control.allgather((own.n_samples, own.row_names)), strict=True)
    labels = None if any(part is None for part in names) else [n for part in names for n in part]
    with run.apart():
        columns = matched(given, Samples("the shards", sum(counts), labels), gaps, own.notes, run)
    mine = slice(*offsets(np.array(counts))[run.ranks.rank :][:2])
    return SampleTable({name: column[mine] for name, column in columns.items()}, own.input_rows())


def _joined_covariates(own: SampleTable, ranks: Ranks) -> SampleTable:
    tables = ranks.allgather(own)
    for rank, table in enumerate(tables):
        if table.columns.keys() != tables[0].columns.keys():
            raise InputError(
                f"The covariates of rank {rank} are {', '.join(table.columns)}, and those of rank "
                f"0 are {', '.join(tables[0].columns)}. Give every shard the same columns."
            )
    return stacked(tables)


class Shards(Source):
    """The shape of all ranks' rows together. Only `own` can be read."""

    def __init__(self, own: Source, ranks: Ranks) -> None:
        described = ranks.allgather((own.label, own.n_samples, own.n_variables, own.dtype))
        labels, counts, widths, dtypes = zip(*described, strict=True)
        names = ranks.broadcast(own.names)
        if len(set(widths)) > 1:
            other = next(rank for rank, width in enumerate(widths) if width != widths[0])
            raise InputError(
                f"The shard of rank {other} ({labels[other]}) has {widths[other]:,} variables, and "
                f"that of rank 0 has {widths[0]:,}. Give every shard the same columns."
            )
        if names is not None and own.names is not None and list(names) != list(own.names):
            raise InputError(
                f"The shard of rank {ranks.rank} ({own.label}) names its variables differently "
                "from that of rank 0. Give every shard the same columns, in the same order."
            )
        label = f"{labels[0]} with the other shards"
        super().__init__(label, (sum(counts), widths[0]), np.result_type(*dtypes), names)
        self.own, self.notes = own, _joined_notes(own.notes, ranks)
        self.geometry = ranks.broadcast(own.geometry)
        if own.covariates is not None:
            self.covariates = _joined_covariates(own.covariates.at(own.input_rows()), ranks)
        self._labels, self._firsts = labels, offsets(np.array(counts))

    def describe_place(self, sample: int, variable: int) -> str:
        rank = int(np.searchsorted(self._firsts, sample, side="right")) - 1
        place = super().describe_place(sample - int(self._firsts[rank]), variable)
        return f"{place}, in the shard of rank {rank} ({self._labels[rank]})"

    def read(self, samples: slice, variables: slice) -> Array:
        raise TypeError("No rank can read the samples of all shards.")


class _Continued(View):
    """A shard, after the last sample of the shards before it."""

    def __init__(self, inner: Source, earlier: Array) -> None:
        super().__init__(inner, np.result_type(inner.dtype, earlier))
        self.n_samples, self._earlier = inner.n_samples + 1, earlier

    def read(self, samples: slice, variables: slice) -> Array:
        shape = samples.stop - samples.start, variables.stop - variables.start
        block, own = np.empty(shape, self.dtype), slice(max(samples.start - 1, 0), samples.stop - 1)
        if samples.start == 0:
            block[:1] = self._earlier[:, variables]
        if own.stop > own.start:
            block[own.start - own.stop :] = self.inner.read(own, variables)
        return block

    def input_rows(self) -> Array:
        return np.r_[-1, self.inner.input_rows()]

    def describe_sample(self, index: int) -> str:
        return self.inner.describe_sample(index - 1) if index else "the end of the shard before"

    def describe_place(self, sample: int, variable: int) -> str:
        if sample == 0:
            return f"{self.describe_sample(0)}, {self.describe_variable(variable)}"
        return self.inner.describe_place(sample - 1, variable)


def continued(own: Source, ranks: Ranks) -> Source:
    """The shard, extended so that the change from one shard to the next is not lost."""
    n, p = own.n_samples, own.n_variables
    last = np.array(own.read(slice(n - 1, n), slice(0, p))) if n else None
    earlier = [row for row in ranks.allgather(last)[: ranks.rank] if row is not None]
    # `Shards` refuses a shard of another width.
    return _Continued(own, earlier[-1]) if earlier and earlier[-1].size == p else own


def own_rows(source: Source, ranks: Ranks) -> Source:
    """This rank's shard, or its share of the rows of one input."""
    if isinstance(source, Shards):
        return source.own
    return RowRange(source, ranks.part(source.n_samples))


class _Traded(VariableSubset):
    """A rank's variables, read from the copy that it was sent."""

    def __init__(self, source: Source, columns: Array, copy: RawFile) -> None:
        super().__init__(source, columns)
        self.by_variable = self.in_memory = False
        self._copy = RawSource(self.label, copy, (self.n_samples, self.n_variables), self.dtype)

    @property
    def grain(self) -> tuple[int, int]:
        return 1, 1

    def read(self, samples: slice, variables: slice) -> Array:
        return self._copy.read(samples, variables)


def to_columns(source: Source, owners: Array, run: RankRun) -> Source:
    """Read this rank's rows, and trade them for all the rows of its variables, kept on disk."""
    ranks, rows, copy = run.ranks, own_rows(source, run.ranks), RawFile(run)
    counts = np.array(run.control.allgather(rows.n_samples))
    columns = [np.flatnonzero(owners == rank) for rank in range(ranks.size)]
    row_bytes = len(columns[ranks.rank]) * source.dtype.itemsize
    with run.phase("Trading rows for columns", int(counts.max()), "samples") as phase:
        for samples in spans(counts.max(), _TRADED_VALUES // source.n_variables):
            run.check()
            block = np.empty((0, source.n_variables))
            if samples.start < rows.n_samples:
                present = slice(samples.start, min(samples.stop, rows.n_samples))
                block = rows.read(present, slice(0, source.n_variables))
            pieces = ranks.alltoall([block.take(some, axis=1) for some in columns])
            for first, piece in zip(offsets(counts)[:-1] + samples.start, pieces, strict=True):
                if piece.size:
                    copy.write(piece.astype(source.dtype, copy=False), int(first) * row_bytes)
            phase.advance(samples.stop - samples.start)
    return _Traded(source, columns[ranks.rank], copy)
