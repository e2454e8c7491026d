"""Samples in groups, which are the parts of one input or several inputs."""

import contextlib
import os
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ooc_precision.data.beside.groups import Membership
from ooc_precision.data.source import Caution, Source, View, listing, quoted
from ooc_precision.data.views import SampleSubset, VariableSubset
from ooc_precision.runtime.arrays import Array, offsets
from ooc_precision.runtime.errors import InputError

_MOST_NOTES = 8


def named(label: Any) -> str:
    return f"group {quoted(label) if isinstance(label, str) else label}"


@contextlib.contextmanager
def in_group(label: Any, among: int) -> Iterator[None]:
    """Say in a refusal which group it concerns."""
    try:
        yield
    except InputError as error:
        if among > 1:
            error.args = (f"In {named(label)}: {error}",)
        raise


def joined_notes(labels: Sequence[Any], notes: Sequence[Sequence[str]]) -> list[str]:
    """What all groups share, and the first few of the other notes. Warnings come first there."""
    shared = [note for note in notes[0] if all(note in own for own in notes)]
    others = [
        type(note)(f"In {named(label)}: {note}")
        for label, own in zip(labels, notes, strict=True)
        for note in own
        if note not in shared
    ]
    others.sort(key=lambda note: not isinstance(note, Caution))
    more = len(others) - _MOST_NOTES
    return shared + others[:_MOST_NOTES] + [f"And {more:,} more notes on groups."] * (more > 0)


class Labelled(View):
    """An input whose samples have a group each."""

    def __init__(self, inner: Source, membership: Membership) -> None:
        super().__init__(inner)
        self.membership = membership

    def read(self, samples: slice, variables: slice) -> Array:
        return self.inner.read(samples, variables)

    def split(self, kept: Source, drop: bool) -> dict[Any, Source]:
        """The groups in a view of this that may lack some samples."""
        labels, codes, _ = self.membership
        codes = codes[np.searchsorted(self.input_rows(), kept.input_rows())]
        if len(lost := np.flatnonzero(codes < 0)):
            rows = listing(map(kept.describe_sample, lost.tolist()), len(lost))
            if not drop or not labels:
                raise InputError(
                    f"The label of the group is missing at {rows} of {self.label}, counting from "
                    "0. Fill it in, or use --missing drop."
                )
            self.notes.append(f"Left out {len(lost):,} sample(s) without a group: {rows}.")
        order = np.argsort(codes, kind="stable")
        parts = np.split(order, np.searchsorted(codes[order], np.arange(len(labels))))[1:]
        return {label: SampleSubset(kept, rows) for label, rows in zip(labels, parts, strict=True)}


class Grouped(Source):
    """The samples of one group after another. All have the same variables."""

    def __init__(self, groups: Mapping[Any, Source], label: str, notes: list[str]) -> None:
        self.labels, self.parts = list(groups), list(groups.values())
        first, sizes = self.parts[0], np.array([part.n_samples for part in self.parts])
        dtype = np.result_type(*(part.dtype for part in self.parts))
        names = next((part.names for part in self.parts if part.names is not None), None)
        super().__init__(label, (sizes.sum(), first.n_variables), dtype, names)
        self.notes, self.geometry, self.firsts = notes, first.geometry, offsets(sizes)

    def read(self, samples: slice, variables: slice) -> Array:
        blocks = [np.empty((0, variables.stop - variables.start), self.dtype)]
        for part, first in zip(self.parts, self.firsts.tolist(), strict=False):
            own = slice(max(samples.start - first, 0), min(samples.stop - first, part.n_samples))
            blocks += [part.read(own, variables)] if own.start < own.stop else []
        return np.concatenate(blocks)

    def describe_variable(self, index: int) -> str:
        return self.parts[0].describe_variable(index)

    def gather_notes(self) -> None:
        """Take over what the groups have noted so far."""
        self.notes += joined_notes(self.labels, [part.notes for part in self.parts])
        for part in self.parts:
            part.notes.clear()

    def subset(self, rows: Array) -> "Grouped":
        pieces = np.split(rows, np.searchsorted(rows, self.firsts[1:-1]))
        each = zip(self.labels, self.parts, pieces, self.firsts, strict=False)
        groups = {label: SampleSubset(part, own - first) for label, part, own, first in each}
        return Grouped(groups, self.label, [])


def as_grouped(source: Source) -> Grouped:
    """Of a `Grouped`, or of some of its samples."""
    if isinstance(source, Grouped):
        return source
    assert isinstance(source, SampleSubset) and isinstance(source.inner, Grouped)
    return source.inner.subset(source.input_rows())


def several_inputs(data: Any, names: Any) -> dict[Any, Any] | None:
    """By label, if `data` is a list or a dict of inputs. `names` are labels for a list's."""
    if not (isinstance(data, Mapping | list | tuple) and len(data)):
        return None
    inputs = list(data.values() if isinstance(data, Mapping) else data)
    paths = [os.fspath(each) for each in inputs if isinstance(each, str | os.PathLike)]
    matrices = [isinstance(each, Source) or len(getattr(each, "shape", ())) > 1 for each in inputs]
    if len(paths) + sum(matrices) < len(inputs):
        return None
    labels: list[Any] = list(data) if isinstance(data, Mapping) else list(range(len(inputs)))
    if names is not None:
        listed = names.split(",") if isinstance(names, str) else names
        labels = np.ravel(np.array(listed, object)).tolist()
    elif len(paths) == len(inputs) and not isinstance(data, Mapping):
        stems = [Path(path.removesuffix(".gz")).stem for path in paths]
        labels = stems if len(set(stems)) == len(stems) else paths
    labels = [label.item() if isinstance(label, np.generic) else label for label in labels]
    labels = [label if isinstance(label, int | float) else str(label) for label in labels]
    if not len(inputs) == len(labels) == len(set(map(str, labels))):
        raise InputError(
            f"Each of the {len(inputs)} inputs is a group, and needs a label of its own; got "
            f"{listing(map(repr, labels), len(labels))}. Give each input once, and as groups "
            "either nothing or one label for each."
        )
    return dict(zip(labels, inputs, strict=True))


class _Reordered(VariableSubset):
    """All variables of a source, in another order."""

    def __init__(self, inner: Source, columns: Array, names: Sequence[str]) -> None:
        super().__init__(inner, columns)
        self.names, self.by_variable = names, inner.by_variable and inner.in_memory

    def read(self, samples: slice, variables: slice) -> Array:
        wanted = self._columns[variables]
        ascending = np.sort(wanted)
        block = VariableSubset(self.inner, ascending, self.n_variables)
        return block.read(samples, slice(0, len(wanted)))[:, np.searchsorted(ascending, wanted)]


def like_first(source: Source, first: Source, owners: tuple[str, str]) -> Source:
    """`source` with the variables of `first`, in their order. `owners` name the two."""
    own, other = owners
    if source.geometry and first.geometry:
        same = np.array_equal(source.geometry.indices, first.geometry.indices)
        if how := first.geometry.mismatch(source.geometry) or (not same and "other voxels vary"):
            raise InputError(
                f"The image of {own} does not match that of {other}: {how}. Give images on one "
                "grid, and one --mask."
            )
    if source.names is not None and first.names is not None:
        places, known = {name: k for k, name in enumerate(source.names)}, set(first.names)
        unmatched = {
            f"of {other} is not in {own}": [name for name in first.names if name not in places],
            f"of {own} is not in {other}": [name for name in source.names if name not in known],
        }
        if causes := [
            f"The variable {listing(map(quoted, lost), len(lost))} {where}."
            for where, lost in unmatched.items()
            if lost
        ]:
            raise InputError(f"{' '.join(causes)} Give every group the same variables.")
        columns = np.array([places[name] for name in first.names], np.int64)
        return _Reordered(source, columns, first.names) if (np.diff(columns) < 0).any() else source
    if source.n_variables != first.n_variables:
        raise InputError(
            f"There are {source.n_variables:,} variables in {own}, and {first.n_variables:,} in "
            f"{other}. Give every group the same variables."
        )
    if (source.names is None) != (first.names is None):
        source.notes.append(Caution("Not all inputs name their variables, so those go by order."))
    return source
