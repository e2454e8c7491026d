"""Reading an input in groups. Each is transformed, adjusted and standardised alone."""

import os
from collections.abc import Collection
from typing import Any

import numpy as np

from ooc_precision.data.beside.covariates import (
    matched,
    possible_names,
    with_covariates,
    without_columns,
)
from ooc_precision.data.beside.groups import read_groups
from ooc_precision.data.beside.matching import Samples
from ooc_precision.data.beside.reading import names_file
from ooc_precision.data.grouped import (
    Grouped,
    Labelled,
    as_grouped,
    in_group,
    joined_notes,
    like_first,
    named,
    several_inputs,
)
from ooc_precision.data.sample_table import SampleTable
from ooc_precision.data.source import Caution, Source, listing
from ooc_precision.parameters.declaration import parameterized
from ooc_precision.parameters.reading import Reading
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

_NO_GROUPS = "No groups were given, so all samples are one. Give a label for each as groups."


@parameterized
class GroupedReading(Reading):
    #: The argument `groups` of the call that is under way.
    _groups = None

    def _open(self, data: Any, run: Run, covariates: Any = None) -> Source:
        self._check_reading(covariates)
        notes: list[str]
        if (inputs := several_inputs(data, self._groups)) is not None:
            groups, label, notes = self._open_several(inputs, covariates, run), "The data", []
        elif self._groups is None:
            whole = self._as_samples(self._open_with(data, covariates, run), run)
            groups, label, notes = {0: whole}, whole.label, [Caution(_NO_GROUPS)]
        elif self.precomputed:
            raise InputError("A precomputed S has no samples to label. Give one for each group.")
        else:
            whole = self._open_with(data, covariates, run)
            assert isinstance(whole, Labelled)
            groups = whole.split(self._as_samples(whole, run), self.missing == "drop")
            label, notes = whole.label, whole.notes
            if not groups:
                raise InputError(f"{label} has no samples. Give a row for each.")
        for key, part in groups.items():
            with in_group(key, len(groups)):
                groups[key] = self._transformed(part, run)
        if (inputs or self._groups is not None) and not self.precomputed:
            _refuse_small(groups)
        source = Grouped(groups, label, notes)
        source.gather_notes()
        return source

    def _open_with(
        self,
        data: Any,
        covariates: Any,
        run: Run,
        wanted: Collection[str] | None = None,
        **known: Any,
    ) -> Source:
        """With `groups` for its samples, the result is `Labelled`."""
        if (groups := self._groups) is None:
            return super()._open_with(data, covariates, run, wanted, **known)
        names = frozenset(possible_names(covariates) + [groups] * isinstance(groups, str))
        source = self._open_input(data, run, covariates=names, keep_row_names=True, **known)
        membership = read_groups(source, data, groups, self._hints.gaps, run)
        if covariates is not None:
            source = with_covariates(source, covariates, self._hints.gaps, run, wanted)
        if membership.column is not None:
            source = without_columns(source, [membership.column])
        return Labelled(source, membership)

    def _open_several(self, inputs: dict[Any, Any], covariates: Any, run: Run) -> dict[Any, Source]:
        """Covariates are columns of each input, or one table for the samples of all."""
        in_each = (
            covariates is not None and possible_names(covariates) and not names_file(covariates)
        )
        opened: dict[Any, Source] = {}
        for key, data in inputs.items():
            with in_group(key, len(inputs)):
                if in_each:
                    opened[key] = Reading._open_with(self, data, covariates, run)
                else:
                    opened[key] = self._open_input(data, run, keep_row_names=covariates is not None)
        if covariates is not None and not in_each:
            self._deal_covariates(list(opened.values()), covariates, run)
        owners = {
            key: os.fspath(data) if isinstance(data, str | os.PathLike) else named(key)
            for key, data in inputs.items()
        }
        for key, source in opened.items():
            with in_group(key, len(inputs)):
                opened[key] = self._as_samples(source, run)
        first = next(
            (key for key, own in opened.items() if own.names is not None), next(iter(opened))
        )
        aligned = {
            key: like_first(source, opened[first], (owners[key], owners[first]))
            for key, source in opened.items()
        }
        if self.precomputed and any(aligned[key] is not opened[key] for key in opened):
            raise InputError(
                "The matrices list their variables in different orders. Use one order."
            )
        return aligned

    def _deal_covariates(self, sources: list[Source], table: Any, run: Run) -> None:
        firsts = offsets(np.array([source.n_samples for source in sources]))
        labels = [name for source in sources for name in source.row_names or ()]
        known = labels if len(set(labels)) == firsts[-1] else None
        samples = Samples("all the inputs", int(firsts[-1]), known)
        notes: list[str] = []
        columns = matched(table, samples, self._hints.gaps, notes, run)
        for source, first, stop in zip(sources, firsts, firsts[1:], strict=False):
            own = {name: column[first:stop] for name, column in columns.items()}
            source.covariates = SampleTable(own, source.input_rows())
            source.notes += notes

    def _examine(self, source: Source, std: Array | None, run: Run) -> list[str]:
        grouped, examine = as_grouped(source), super()._examine
        stds = [None] * len(grouped.parts) if std is None else np.split(std, len(grouped.parts))
        found = [examine(part, own, run) for part, own in zip(grouped.parts, stds, strict=True)]
        return joined_notes(grouped.labels, found)


def _refuse_small(groups: dict[Any, Source]) -> None:
    if small := [key for key, part in groups.items() if part.n_samples < 2]:
        sizes = (f"{named(key)} has {groups[key].n_samples}" for key in small)
        raise InputError(
            f"Each group needs at least 2 samples, and {listing(sizes, len(small))}. Leave such "
            "groups out, or join them to others."
        )
