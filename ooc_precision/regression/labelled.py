"""The samples of a regression, with their target."""

from dataclasses import dataclass

import numpy as np

from ooc_precision.data.source import TransposedSource
from ooc_precision.regression.targets import Values, as_numbers
from ooc_precision.runtime.arrays import Array
from ooc_precision.runtime.errors import InputError
from ooc_precision.solvers.regression.rows import Rows

_MOST_CLASSES = 1000


@dataclass(frozen=True)
class Labelled:
    """This process's samples, and the target of its source."""

    rows: Rows
    values: Values

    def numbers(self, part: slice) -> Array:
        """The target of some local rows."""
        place = self.rows.in_source(part)
        return as_numbers(self.values(place), place.start)

    def all_numbers(self) -> Array:
        """The target of all processes' rows."""
        rows = self.rows
        return np.concatenate(rows.team.gather(self.numbers(slice(0, rows.n_local))))

    def columns(self) -> Rows:
        """This process's part of the variables, each with the samples of all."""
        team = self.rows.team
        return Rows(TransposedSource(self.rows.source), team.portion(self.rows.width), team)


def encode_labels(data: Labelled) -> tuple[Array, Array]:
    """The sorted classes of all processes, and each local sample's place among them."""
    rows = data.rows
    found: list[Array] = []
    with rows.team.apart():
        for part in rows.parts:
            rows.run.check()
            place = rows.in_source(part)
            found = [_distinct([*found, _checked_labels(data.values(place), place.start)])]
    classes = _distinct([own for theirs in rows.team.gather(found) for own in theirs])
    if len(classes) < 2:
        raise InputError(f"The target has one class, {classes[0]}. Give samples of at least two.")
    rows.run.budget.require(2 * rows.n_local, f"the labels of {rows.n_local:,} samples")
    labels = np.empty(rows.n_local, np.int16)
    for part in rows.parts:
        labels[part] = np.searchsorted(classes, data.values(rows.in_source(part)))
    return classes, labels


def _checked_labels(values: Array, first_row: int) -> Array:
    if values.dtype.kind == "f" and (as_numbers(values, first_row) % 1).any():
        raise InputError("Unknown label type: continuous. Give class labels, or fit a lasso.")
    if values.dtype.kind == "O" and not all(isinstance(value, str) for value in values):
        raise InputError(
            "Unknown label type: the target has missing labels, or objects other than text. Give "
            "every sample a number or a text label."
        )
    return values


def _distinct(groups: list[Array]) -> Array:
    if len({group.dtype.kind in "fiub" for group in groups}) > 1:
        raise InputError("The target is numbers in one shard and text in another. Make them alike.")
    classes = np.unique(np.concatenate(groups))
    if len(classes) > _MOST_CLASSES:
        raise InputError(
            f"The target has over {_MOST_CLASSES:,} classes. Give class labels, or fit a lasso."
        )
    return classes
