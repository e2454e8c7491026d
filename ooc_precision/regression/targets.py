"""The target of a regression: an array, a file, or a column of the data."""

import dataclasses
import os
import re
import threading
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ooc_precision.data.formats.registry import open_file, split_name
from ooc_precision.data.hints import GapCodes, Hints
from ooc_precision.data.source import TILE_VALUES, Source, View, listing, quoted
from ooc_precision.runtime.arrays import Array, spans
from ooc_precision.runtime.errors import InputError
from ooc_precision.runtime.run import Run

#: The values for a range of the source's samples. Any thread may ask.
Values = Callable[[slice], Array]

_ONE_EACH = "Give one value for each sample."
_MISSING = re.compile(r"|#?N/?A|NaN|nan|<NA>")
_LABEL_BYTES = 150


def names_file(y: Any, source: Source) -> bool:
    """A column's name goes before a file's."""
    if not isinstance(y, str | os.PathLike) or y in (source.names or ()):
        return False
    return os.path.isfile(split_name(os.fspath(y))[0])  # noqa: PTH113  (Path raises on odd names)


def split_target(
    data: Any, source: Source, y: Any, hints: Hints, run: Run
) -> tuple[Source, Values]:
    """The variables without the target, and the target. `source` is `data`, opened."""
    if isinstance(y, str | os.PathLike) and not names_file(y, source):
        return _split_column(data, source, os.fspath(y), hints, run)
    return source, open_target(y, source, hints, run)


def open_target(y: Any, source: Source, hints: Hints, run: Run) -> Values:
    """An array or a file, with a value for each sample of `source`."""
    if isinstance(y, str | os.PathLike):
        length, values = _open_file(os.fspath(y), source, hints, run)
    else:
        length, values = _held(_as_vector(y))
    _check_length(length, source)
    return values


def as_numbers(values: Array, first_row: int) -> Array:
    """Finite float64 values."""
    try:
        numbers = values.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"The target must be numbers ({error}). Check it.") from error
    if not (finite := np.isfinite(numbers)).all():
        raise InputError(
            f"The target has NaN or an infinity at row {first_row + int(np.argmin(finite))}, "
            "counting from 0. Replace it, or drop that sample, as --missing drop does for a gap."
        )
    return numbers


def with_gaps(values: Values, codes: GapCodes) -> Values:
    """The target with NaN for each code."""

    def read(part: slice) -> Array:
        own = values(part)
        if own.dtype.kind not in "fiu":
            return own
        coded = np.isin(own, np.array(codes.numbers, own.dtype if own.dtype.kind == "f" else float))
        return np.where(coded, np.nan, own) if coded.any() else own

    return read if codes.numbers else values


def absent_values(values: Values, length: int) -> Array:
    import pandas as pd

    absent = np.zeros(length, bool)
    for part in spans(length, TILE_VALUES):
        absent[part] = pd.isna(values(part))
    return absent


def values_at(values: Values, rows: Array) -> Values:
    """The target of some ascending rows."""

    def read(part: slice) -> Array:
        wanted = rows[part]
        first, stop = (int(wanted[0]), int(wanted[-1]) + 1) if len(wanted) else (0, 0)
        return values(slice(first, stop))[wanted - first]

    return read


def _check_length(length: int, source: Source) -> None:
    if length != source.n_samples:
        raise InputError(
            f"Inconsistent numbers of samples: the target has {length:,}, and {source.label} has "
            f"{source.n_samples:,}. {_ONE_EACH}"
        )


def _as_vector(y: Any) -> Array:
    from sklearn.utils.validation import column_or_1d

    try:
        return column_or_1d(y, warn=True)
    except (TypeError, ValueError) as error:
        raise InputError(f"Cannot use the target: {error} {_ONE_EACH}") from error


def _held(vector: Array) -> tuple[int, Values]:
    return len(vector), vector.__getitem__


def _held_text(labels: Sequence[str], hints: Hints) -> tuple[int, Values]:
    codes = hints.gaps.words | {f"{number:g}" for number in hints.gaps.numbers}
    gaps = {label for label in set(labels) if _MISSING.fullmatch(label) or label.lower() in codes}
    if gaps and hints.missing != "drop":
        row = next(row for row, label in enumerate(labels) if label in gaps)
        raise InputError(
            f"The target has no label at row {row}, counting from 0. Fill it in, or use "
            "--missing drop."
        )
    return _held(np.array([None if label in gaps else label for label in labels], object))


def _open_file(name: str, data: Source, hints: Hints, run: Run) -> tuple[int, Values]:
    if name.lower().endswith(".npy"):
        return _open_npy(name)
    try:
        source = run.own(open_file(name, Hints(decimal=hints.decimal, gaps=hints.gaps), run))
    except InputError:
        if (labels := _read_labels(Path(name), data.n_samples, run)) is None:
            raise
        return _held_text(labels, hints)
    _check_shape(name, (source.n_samples, source.n_variables))
    if source.left_out:
        data.notes.append(f"The target is {source.describe_variable(0)} of {name}.")
    one, upright = slice(0, 1), source.n_variables == 1

    def read(part: slice) -> Array:
        return (source.read(part, one) if upright else source.read(one, part)).ravel()

    return source.n_samples * source.n_variables, read


def _check_shape(name: str, shape: tuple[int, ...]) -> None:
    if len(shape) not in (1, 2) or (len(shape) == 2 and 1 not in shape):
        raise InputError(f"The target {name} has shape {shape}. {_ONE_EACH}")


def _open_npy(name: str) -> tuple[int, Values]:
    try:
        whole = np.lib.format.open_memmap(name, "r")
    except Exception as error:  # A damaged header fails in many ways.
        raise InputError(
            f"Cannot read the target {name} ({error}). Write numbers or text with numpy.save."
        ) from error
    _check_shape(name, whole.shape)
    if whole.dtype.kind not in "fiubUS":
        raise InputError(f"The target {name} holds {whole.dtype} values. Give numbers or labels.")
    dtype, offset, size = whole.dtype, whole.offset, whole.size
    # A map of its own for each read, since mapped pages count as resident.
    return size, lambda part: np.array(np.memmap(name, dtype, "r", offset, size)[part])


def _read_labels(path: Path, n_samples: int, run: Run) -> list[str] | None:
    """A word on each line, perhaps under a heading. None if the file is not like that."""
    from ooc_precision.data.tables.spelling import decode
    from ooc_precision.data.tables.streams import TextStream

    if not path.is_file() or not os.access(path, os.R_OK):
        return None
    run.budget.require(2 * _LABEL_BYTES * n_samples, f"{n_samples:,} labels", "number the classes")
    text = TextStream.open(path, run).read(_LABEL_BYTES * (n_samples + 1))
    lines = text.rstrip().splitlines()
    if not lines or b"\0" in text or any(re.search(rb"^[^\"]*[,;\t]", line) for line in set(lines)):
        return None
    labels = [decode(line) for line in lines]
    if 2 * sum(bool(re.match(r"[-+.\d]+(e.*)?$", label)) for label in labels) > len(labels):
        return None
    return labels[len(labels) == n_samples + 1 and labels[0] not in labels[1:] :]


def _split_column(
    data: Any, source: Source, name: str, hints: Hints, run: Run
) -> tuple[Source, Values]:
    """Columns are numbered as --labels numbers them."""
    width, left_out = source.n_variables + len(source.left_out), list(source.left_out)
    if name in (names := list(source.names or ())):
        column = names.index(name)
    elif re.fullmatch(r"-?[1-9]\d{0,9}", name, re.ASCII) and abs(int(name)) <= width:
        place = int(name) - 1 if int(name) > 0 else width + int(name)
        if place in left_out:
            return source, _text_column(data, source, str(place + 1), hints, run)
        column = place - sum(other < place for other in left_out)
    else:
        return source, _text_column(data, source, name, hints, run)
    rest = WithoutColumn(source, column)
    return rest, rest.dropped


def _text_column(data: Any, source: Source, name: str, hints: Hints, run: Run) -> Values:
    """A column that the reader left out of the variables."""
    if source.left_out and name in getattr(data, "columns", ()):
        return open_target(data[name], source, hints, run)
    labels = None
    if source.left_out and isinstance(data, str | os.PathLike):
        as_labels = dataclasses.replace(hints, labels=name, keep_row_names=True)
        try:
            with open_file(os.fspath(data), as_labels, run) as again:
                labels = again.row_names
        except InputError as error:
            if type(error) is not InputError:
                raise
    if labels is None:
        known = listing(map(quoted, source.names), source.n_variables) if source.names else ""
        raise InputError(
            f"The target {name} is neither a file nor a column of {source.label}. Give a path, a "
            f"column's name{known and f' ({known})'}, or its number from 1."
        )
    length, values = _held_text(labels, hints)
    _check_length(length, source)
    return values


class WithoutColumn(View):
    """All variables of another source but one."""

    def __init__(self, inner: Source, column: int) -> None:
        super().__init__(inner)
        self.n_variables -= 1
        self.names = inner.names and [name for k, name in enumerate(inner.names) if k != column]
        self._column, self._last = column, threading.local()

    def read(self, samples: slice, variables: slice) -> Array:
        first, stop, column = variables.start, variables.stop, self._column
        if not first <= column <= stop:
            after = first > column
            return self.inner.read(samples, slice(first + after, stop + after))
        block = self.inner.read(samples, slice(first, stop + 1))
        # Kept so that a pass, which asks for the target next, reads each block once.
        self._last.seen = (samples, block[:, column - first].copy())
        return np.delete(block, column - first, axis=1)

    def dropped(self, samples: slice) -> Array:
        seen, values = getattr(self._last, "seen", (None, None))
        if values is not None and seen == samples:
            return values
        if self.by_variable or self.n_variables > self.n_samples:
            return self.inner.read(samples, slice(self._column, self._column + 1))[:, 0]
        return self.inner.read(samples, slice(0, self.n_variables + 1))[:, self._column].copy()

    def describe_variable(self, index: int) -> str:
        return self.inner.describe_variable(index + (index >= self._column))

    def describe_place(self, sample: int, variable: int) -> str:
        return self.inner.describe_place(sample, variable + (variable >= self._column))
